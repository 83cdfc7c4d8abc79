"""A heteroskedastic t animal model on a million animals: a sweep's cost, and what time buys."""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np

import hetgen as hg
from benchmarks import herds
from benchmarks.isolated import isolated, peak_megabytes
from hetgen.engines.gibbs import schedule
from hetgen.engines.gibbs.chain import Chain
from hetgen.engines.gibbs.layout import lay_out
from hetgen.engines.gibbs.plan import make_plan
from hetgen.results.summaries.summary import as_text

OPTIONS = {"family": "student", "residual_variance": "~ sex + inverse_gamma(herd)"}


def median_seconds(
    call: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> float:
    times = []
    for _ in range(repeats):
        began = clock()
        call()
        times.append(clock() - began)
    return float(np.median(times))


def sweep_of(model: hg.Model, profile: bool = False) -> Callable[[], object]:
    """A call that makes one whole iteration of single sites."""
    plan = make_plan(model.design, "single-site")
    layout = lay_out(plan, 0, {})
    chain = Chain(layout.template, layout.arena.memory(), np.random.default_rng(1))
    updates = schedule.iteration(plan, layout.template, tuning=False)
    sweep = chain.runner(updates)
    sweep(0, 30)
    if profile:
        runners = [chain.runner([update]) for update in updates]
        times = np.median(
            [[median_seconds(run, 1, time.process_time) for run in runners] for _ in range(9)],
            axis=0,
        )
        for update, seconds in zip(updates, times, strict=True):
            print(f"  {1000 * seconds:8.2f} ms  {update.function.__name__} {update.arguments}")
    return sweep


def sweep_and_product(
    animals: int, profile: bool = False
) -> tuple[Callable[[], object], Callable[[], object]]:
    """Two calls to time: one whole iteration, and one SciPy product with A⁻¹."""
    records, pedigree = herds.simulate(animals)
    sweep = sweep_of(hg.Model(herds.FORMULA, records, pedigree, **OPTIONS), profile)  # type: ignore[arg-type]
    inverse, vector = pedigree.inverse(), np.ones(len(pedigree))
    return sweep, lambda: inverse @ vector


def report_sweeps(animals: int, profile: bool, rounds: int = 61) -> float:
    """Print what a sweep costs, and return its seconds.

    The calls take turns, so that a drift in the machine's speed cancels from each round's ratios.
    Within a turn a call is repeated, so that it does not pay for a cache that another has emptied.
    """
    calls = [*sweep_and_product(animals, profile), sweep_and_product(animals // 10)[0]]
    sweep, product, tenth = np.transpose(
        [[median_seconds(call) for call in calls] for _ in range(rounds)]
    )
    print(f"{animals:,} animals. Medians of {rounds} rounds, and quartiles:")
    for label, values in {
        "A sweep, in ms": 1000 * sweep,
        "In products with A⁻¹ (target: 10)": sweep / product,
        "In sweeps over a tenth of them (target: 15)": sweep / tenth,
    }.items():
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        print(f"  {label}: {median:.1f} ({low:.1f} to {high:.1f})", flush=True)
    return float(np.median(sweep))


def long_run(animals: int, iterations: int, chains: int) -> None:
    records, pedigree = herds.simulate(animals)
    tune = min(500, iterations // 5)
    thin = max((iterations - tune) // 2000, 1)
    began = time.perf_counter()
    model = hg.Model(herds.FORMULA, records, pedigree, **OPTIONS)  # type: ignore[arg-type]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hg.ConvergenceWarning)
        fit = model.fit(
            draws=(iterations - tune) // thin, tune=tune, thin=thin, chains=chains, seed=1
        )
    values = fit.breeding_values().loc[records["id"].astype(str)]
    minutes = (time.perf_counter() - began) / 60
    print(f"{chains} × {iterations:,} sweeps in {minutes:.1f} minutes, set-up included.")
    table = fit.summary().loc[list(herds.TRUTH)]
    print(
        as_text(table.assign(truth=herds.TRUTH)[["truth", "estimate", "sd", "ess_bulk", "r_hat"]])
    )
    accuracy = np.corrcoef(values["ebv"], records["genes"])[0, 1]
    expected = np.sqrt(values["reliability"].mean())
    print(
        f"Accuracy of the breeding values {accuracy:.3f}; their reliabilities imply {expected:.3f}."
    )
    print(f"Peak memory {peak_megabytes():,.0f} MB. Target: under 4,000.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=1_000_000)
    parser.add_argument("--minutes", type=float, default=30, help="for the long run; 0 skips it")
    parser.add_argument("--chains", type=int, default=1, help="each gets a core of its own")
    parser.add_argument("--profile", action="store_true", help="time each update of a sweep")
    arguments = parser.parse_args()
    sweep = isolated(report_sweeps, arguments.animals, arguments.profile)
    if arguments.minutes:
        iterations = int(60 * arguments.minutes * 0.97 / sweep)
        isolated(long_run, arguments.animals, iterations, arguments.chains)


if __name__ == "__main__":
    main()
