"""The zoo's steps beside NUTS alone, on the design of Gorjanc et al. with h² = 0.01.

One chain of each sampler runs on the same model. The warm-up counts and compilation does not.
Seconds are those of the CPU. Run: python -m benchmarks.steps
"""

import argparse
import time
from typing import Any

import numpy as np
import nutpie
import pymc as pm

from benchmarks.efficiency import worst
from hetgen.models import gorjanc

VARIANCES = ("var_sire", "var_residual")


def with_pymc(model: pm.Model, step: Any, draws: int, seed: int) -> tuple[Any, float]:
    """The draws, and the seconds from the first iteration to the last."""
    times: list[float] = []
    trace = pm.sample(
        draws,
        tune=1000,
        chains=1,
        model=model,
        step=step,
        random_seed=seed,
        quiet=True,
        compute_convergence_checks=False,
        callback=lambda **_: times.append(time.process_time()),
    )
    return trace, times[-1] - times[0]


def with_nutpie(compiled: Any, draws: int, seed: int) -> tuple[Any, float]:
    began = time.process_time()
    trace = nutpie.sample(compiled, draws=draws, tune=1000, chains=1, seed=seed, progress_bar=False)
    return trace, time.process_time() - began


def rates(trace: Any, seconds: float) -> tuple[float, float]:
    """The least ESS per second over the variances, and over them and the fixed effects."""
    variances = {name: trace["posterior"][name].values for name in VARIANCES}
    fixed = {f"b[{j}]": x for j, x in enumerate(np.moveaxis(trace["posterior"]["b"].values, 2, 0))}
    return worst(variances, seconds).rate, worst(variances | fixed, seconds).rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    draws, model = arguments.draws, gorjanc.build(gorjanc.simulate(1, h2=0.01).records)
    compiled, steps = nutpie.compile_pymc_model(model), gorjanc.steps(model)
    samplers = {
        "gorjanc.steps": lambda seed: with_pymc(model, steps, draws, seed),
        "PyMC's NUTS": lambda seed: with_pymc(model, pm.NUTS(model=model), draws, seed),
        "nutpie": lambda seed: with_nutpie(compiled, draws, seed),
    }
    print("| Sampler | Seconds | ESS per second, variances | With the herd effects |")
    print("|---|--:|--:|--:|")
    for name, run in samplers.items():
        runs = map(run, range(1, arguments.seeds + 1))
        seconds, own, every = np.mean([(x[1], *rates(*x)) for x in runs], axis=0)
        print(f"| {name} | {seconds:.1f} | {own:.0f} | {every:.0f} |", flush=True)


if __name__ == "__main__":
    main()
