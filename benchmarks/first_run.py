"""The seconds of REML, a Gaussian fit and a robust fit of blue_tit, with nothing compiled."""

import argparse
import os
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from benchmarks.reference import reference_data

FORMULA = "tarsus ~ sex + additive(id) + (1|fosternest)"


def three_fits(folder: str, cache: str) -> list[tuple[float, float]]:
    """The wall and CPU seconds of each, as a user would run them. Imports count with the first."""
    clock = [(time.perf_counter(), time.process_time())]
    os.environ["NUMBA_CACHE_DIR"] = cache  # Numba reads this when it is imported.
    import hetgen as hg

    records = hg.read_records(Path(folder, "records.csv"))
    pedigree = hg.read_pedigree(Path(folder, "pedigree.csv"))
    hg.Model(FORMULA, records, pedigree).reml()
    clock.append((time.perf_counter(), time.process_time()))
    for family in ("gaussian", "student"):
        hg.Model(FORMULA, records, pedigree, family=family).fit(seed=1, progress=False)
        clock.append((time.perf_counter(), time.process_time()))
    return [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(clock)]


def main() -> None:
    # Not at the top, because other checkouts load this file too, and may lack that module.
    from benchmarks.checkouts import HERE, in_checkout

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    trees = {"this": HERE, "other": parser.parse_args().against}
    if (data := reference_data()) is None:
        return
    print("Wall seconds, and CPU seconds in brackets.")
    print(f"checkout cache  {'REML':>14}{'Gaussian':>14}{'robust':>14}{'together':>14}")
    totals = {}
    for name, tree in trees.items():
        if tree is None:
            continue
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "filled"):
                rows = in_checkout(tree, three_fits, str(data / "blue_tit"), cache)
                totals[name, state] = [sum(column) for column in zip(*rows, strict=True)]
                cells = [f"{wall:.1f} ({cpu:.1f})" for wall, cpu in [*rows, totals[name, state]]]
                print(f"{name:8} {state:7}" + "".join(f"{x:>14}" for x in cells), flush=True)
    if trees["other"]:
        pairs = zip(totals["this", "empty"], totals["other", "empty"], strict=True)
        wall, cpu = (this / other for this, other in pairs)
        print(f"With an empty cache the ratio is {wall:.2f} ({cpu:.2f}). Target: at most 0.5.")


if __name__ == "__main__":
    main()
