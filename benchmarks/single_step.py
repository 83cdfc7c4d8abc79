"""A heteroskedastic t single-step model with groups: its cost, and what half an hour buys."""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import hetgen as hg
from benchmarks import genomes, herds
from benchmarks.isolated import isolated, peak_megabytes
from benchmarks.million import OPTIONS, median_seconds, sweep_of
from hetgen.results.summaries.summary import as_text

# The cost of a sweep does not depend on the markers, so those models are built from fewer.
MARKERS_FOR_SWEEPS = 5000


def build(
    table: pd.DataFrame, records: pd.DataFrame, counts: pd.DataFrame
) -> tuple[hg.Model, hg.Relationship, hg.Pedigree]:
    pedigree = hg.Pedigree.from_frame(table[["id", "sire", "dam"]], groups=genomes.GROUPS)
    h = hg.Relationship.single_step(pedigree, counts)
    return hg.Model(herds.FORMULA, records, h, **OPTIONS), h, pedigree  # type: ignore[arg-type]


def report_sweeps(animals: int, genotyped: int, profile: bool, rounds: int = 21) -> None:
    """Print what a sweep costs with ten times the animals. The two models take turns."""
    calls: list[Callable[[], object]] = [
        sweep_of(build(*genomes.simulate(size, genotyped, MARKERS_FOR_SWEEPS))[0], profile)
        for size in (animals, 10 * animals)
    ]
    small, large = np.transpose(
        [[median_seconds(call, 3, time.process_time) for call in calls] for _ in range(rounds)]
    )
    print(f"{genotyped:,} genotyped animals. Medians of {rounds} rounds, and quartiles:")
    for label, values in {
        f"A sweep of {animals:,} animals, in ms": 1000 * small,
        f"A sweep of {10 * animals:,} animals, in ms": 1000 * large,
        "Their ratio (target: 15)": large / small,
    }.items():
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        print(f"  {label}: {median:.1f} ({low:.1f} to {high:.1f})", flush=True)


def one_chain(model: hg.Model, iterations: int) -> hg.Fit:
    tune = min(1000, iterations // 5)
    thin = max((iterations - tune) // 2000, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hg.ConvergenceWarning)
        draws = (iterations - tune) // thin
        return model.fit(draws=draws, tune=tune, thin=thin, chains=1, seed=1, progress=False)


def report_accuracy(label: str, fit: hg.Fit | hg.RemlFit, table: pd.DataFrame) -> None:
    """Correlations of estimated and true values in the last generation, which has no records."""
    young = table[table["generation"] == genomes.GENERATIONS - 1]
    for kind, animals in young.groupby(np.where(young["genotyped"], "genotyped", "other")):
        ebv = fit.breeding_values().loc[animals["id"].astype(str), "ebv"]
        slope = np.polyfit(ebv, animals["genes"], 1)[0]
        print(
            f"{label}, {len(animals):,} young {kind} animals: accuracy "
            f"{np.corrcoef(ebv, animals['genes'])[0, 1]:.3f}, regression on the ebv {slope:.2f}.",
            flush=True,
        )


def long_run(animals: int, genotyped: int, markers: int, minutes: float, profile: bool) -> None:
    table, records, counts = genomes.simulate(animals, genotyped, markers)
    began = time.process_time()
    model = build(table, records, counts)[0]
    print(f"Built in {time.process_time() - began:.0f} CPU seconds. Target: about 120.")
    sweep = median_seconds(sweep_of(model, profile), 21, time.process_time)
    iterations = int(60 * minutes * 0.97 / sweep)
    print(f"A sweep takes {1000 * sweep:.1f} ms.", flush=True)
    began = time.process_time()
    fit = one_chain(model, iterations)
    print(f"{iterations:,} sweeps in {(time.process_time() - began) / 60:.1f} CPU minutes.")
    summary = fit.summary()
    shown = summary.loc[list(herds.TRUTH)].assign(truth=herds.TRUTH)
    print(as_text(shown[["truth", "estimate", "sd", "ess_bulk"]]))
    ess = summary.loc[summary.index.str.startswith("group_effect"), "ess_bulk"]
    print(f"ESS of {len(ess)} group effects: {ess.min():.0f} to {ess.max():.0f}.")
    report_accuracy("Single step, t", fit, table)
    print(f"Peak memory {peak_megabytes():,.0f} MB. Target: under 6,000.", flush=True)


def simpler_models(animals: int, genotyped: int, markers: int, iterations: int) -> None:
    """The same data with normal residuals of one variance, by REML; and without the genotypes."""
    table, records, counts = genomes.simulate(animals, genotyped, markers)
    h, pedigree = build(table, records, counts)[1:]
    report_accuracy("Single step, Gaussian", hg.Model(herds.FORMULA, records, h).reml(), table)
    model = hg.Model(herds.FORMULA, records, pedigree, **OPTIONS)  # type: ignore[arg-type]
    report_accuracy("Pedigree, t", one_chain(model, iterations), table)


def main() -> None:
    parts = ["long", "simpler", "sweeps"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=100_000)
    parser.add_argument("--genotyped", type=int, default=5000)
    parser.add_argument("--markers", type=int, default=50_000)
    parser.add_argument("--minutes", type=float, default=30, help="CPU minutes of the long run")
    parser.add_argument("--iterations", type=int, default=10_000, help="of the pedigree model")
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--profile", action="store_true", help="time each update of a sweep")
    arguments = parser.parse_args()
    sizes = arguments.animals, arguments.genotyped, arguments.markers
    if "long" in arguments.only:
        isolated(long_run, *sizes, arguments.minutes, arguments.profile)
    if "simpler" in arguments.only:
        isolated(simpler_models, *sizes, arguments.iterations)
    if "sweeps" in arguments.only:
        isolated(report_sweeps, *sizes[:2], arguments.profile)


if __name__ == "__main__":
    main()
