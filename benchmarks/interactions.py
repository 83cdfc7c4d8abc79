"""CPU seconds to build a model with herd-years, however they are written."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import hetgen as hg

FORMULAS = ("C(cell)", "C(herd):C(year)", "C(herd)*C(year)")


def build_times(herds: int, formulas: list[str]) -> list[float]:
    """With ten years, and two records a cell on average, so that an eighth of them are empty."""
    rng, n = np.random.default_rng(1), 20 * herds
    records = pd.DataFrame({"herd": rng.integers(herds, size=n), "year": rng.integers(10, size=n)})
    records = records.assign(cell=10 * records["herd"] + records["year"], y=rng.normal(size=n))
    hg.Model("y ~ C(year)", records)
    times = []
    for formula in formulas:
        began = time.process_time()
        hg.Model(f"y ~ {formula}", records)
        times.append(time.process_time() - began)
    return times


def main() -> None:
    # Not at the top, because other checkouts load this file too, and may lack that module.
    from benchmarks.checkouts import HERE, in_checkout

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, for the smallest case")
    other = parser.parse_args().against
    print("herds  " + "".join(f"{formula:>17}" for formula in FORMULAS))
    runs = [(HERE, 500, FORMULAS, ""), (HERE, 1_000, FORMULAS, "")]
    runs += [(other, 500, FORMULAS[:2], "  other checkout")] if other else []
    for tree, herds, formulas, remark in runs:
        times = in_checkout(tree, build_times, herds, formulas)
        print(f"{herds:5}  " + "".join(f"{x:17.2f}" for x in times) + remark, flush=True)


if __name__ == "__main__":
    main()
