"""The CPU seconds of LOO beside those of the fit, and the memory that LOO adds."""

import argparse
import time
import tracemalloc
from pathlib import Path
from typing import Any

import hetgen as hg
from benchmarks.reference import reference_data

FORMULA = "I(milk / 1000) ~ C(lact) + log(dim) + additive(id) + permanent(id) + (1|herd)"


def milk(folder: str) -> tuple[Any, ...]:
    records = hg.read_records(Path(folder, "holstein_milk", "records.csv"))
    return FORMULA, records, hg.read_pedigree(Path(folder, "holstein_milk", "pedigree.csv"))


def birds(_: str) -> tuple[Any, ...]:
    """Pruned, since a default fit keeps no draws of the whole pedigree, and LOO needs them."""
    from benchmarks.shapes import BIRDS, wild_birds

    records, table = wild_birds()
    return BIRDS, records, hg.Pedigree.from_frame(table).prune(records["id"].unique())


def cows(_: str) -> tuple[Any, ...]:
    from hetgen.models import dairy

    simulation = dairy.simulate(1, cows=40_000, herds=800)
    return dairy.FORMULA, simulation.records, simulation.pedigree


# The default is 1,000 draws a chain. A fit of the cows keeps every effect only with fewer.
CASES = {"milk": (milk, 1000), "birds": (birds, 1000), "cows": (cows, 250)}


def fit_and_loo(folder: str, case: str, family: str) -> tuple[float, ...]:
    """The seconds of each after imports and compilation, the elpd, and LOO's peak of memory.

    That is given in megabytes and in numbers a record. It comes from a second call, on a fit that
    has nothing cached, because tracing memory takes time.
    """
    build, draws = CASES[case]
    data = build(folder)
    hg.Model(*data, family=family).fit(draws=30, tune=0, chains=1, progress=False).loo()
    began = time.process_time()
    fit = hg.Model(*data, family=family).fit(draws=draws, seed=1, cores=1, progress=False)
    fitted = time.process_time()
    elpd = fit.loo().elpd
    seconds = fitted - began, time.process_time() - fitted
    fit._likelihoods.clear()
    tracemalloc.start()
    fit.loo()
    peak = tracemalloc.get_traced_memory()[1]
    return *seconds, elpd, peak / 1e6, peak / 8 / fit.design.n


def main() -> None:
    # Not at the top, because other checkouts load this file too, and may lack that module.
    from benchmarks.checkouts import HERE, in_checkout

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, for holstein_milk")
    parser.add_argument("--only", choices=list(CASES))
    parser.add_argument("--family", choices=["gaussian", "student"])
    options = parser.parse_args()
    if (data := reference_data()) is None:
        return
    print("Target: a ratio of at most 1.")
    print("case  family   checkout     fit     LOO  ratio        elpd      MB  numbers a record")
    for case in [options.only] if options.only else CASES:
        trees = {"this": HERE, "other": options.against if case == "milk" else None}
        for family in [options.family] if options.family else ["gaussian", "student"]:
            for name, tree in trees.items():
                if tree is not None:
                    found = in_checkout(tree, fit_and_loo, str(data), case, family)
                    fit, loo, elpd, megabytes, numbers = found
                    print(
                        f"{case:5} {family:8} {name:8} {fit:7.1f} {loo:7.1f} {loo / fit:6.2f} "
                        f"{elpd:11.1f} {megabytes:7.0f} {numbers:7.0f}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
