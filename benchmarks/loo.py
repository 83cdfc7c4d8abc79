"""The seconds of LOO beside those of the fit, and the memory that LOO adds."""

import argparse
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

import hetgen as hg
from benchmarks.reference import reference_data

FORMULA = "I(milk / 1000) ~ C(lact) + log(dim) + additive(id) + permanent(id) + (1|herd)"


def milk(folder: str) -> tuple[Any, ...]:
    records = hg.read_records(Path(folder, "holstein_milk", "records.csv"))
    return FORMULA, records, hg.read_pedigree(Path(folder, "holstein_milk", "pedigree.csv"))


def tits(folder: str) -> tuple[Any, ...]:
    """One record an animal, so LOO also integrates over a shift of its relatives."""
    records = hg.read_records(Path(folder, "blue_tit", "records.csv"))
    pedigree = hg.read_pedigree(Path(folder, "blue_tit", "pedigree.csv"))
    return "tarsus ~ sex + additive(id) + (1|fosternest)", records, pedigree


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
CASES = {"milk": (milk, 1000), "tits": (tits, 1000), "birds": (birds, 1000), "cows": (cows, 250)}


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def fit_and_loo(folder: str, case: str, family: str) -> tuple[float, ...]:
    """The wall and CPU seconds of each after compilation, the elpd, and LOO's peak of memory.

    That is given in megabytes and in numbers a record. It comes from a second call, on a fit that
    has nothing cached, because tracing memory takes time.
    """
    build, draws = CASES[case]
    data = build(folder)
    hg.Model(*data, family=family).fit(draws=30, tune=0, chains=1, progress=False).loo()
    began = clocks()
    fit = hg.Model(*data, family=family).fit(draws=draws, seed=1, progress=False)
    fitted = clocks()
    elpd = fit.loo().elpd
    seconds = *(fitted - began), *(clocks() - fitted)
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
    print("Wall seconds, and CPU seconds in brackets. Target: a ratio of at most 1.")
    print(
        f"case  family   checkout{'fit':>16}{'LOO':>16}{'ratio':>16}        elpd      MB a record"
    )
    for case in [options.only] if options.only else CASES:
        trees = {"this": HERE, "other": options.against if case == "milk" else None}
        for family in [options.family] if options.family else ["gaussian", "student"]:
            for name, tree in trees.items():
                if tree is not None:
                    found = in_checkout(tree, fit_and_loo, str(data), case, family)
                    fit, loo, (elpd, megabytes, numbers) = np.split(np.array(found), [2, 4])
                    pairs = (f"{wall:.2f} ({cpu:.2f})" for wall, cpu in (fit, loo, loo / fit))
                    print(
                        f"{case:5} {family:8} {name:8}{''.join(f'{x:>16}' for x in pairs)} "
                        f"{elpd:11.1f} {megabytes:7.0f} {numbers:7.0f}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
