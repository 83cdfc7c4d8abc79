"""The readers' time and memory as files grow, and their speed against another checkout's."""

import argparse
import csv
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import hetgen as hg
from benchmarks.isolated import isolated, peak_megabytes
from hetgen.models.population import random_mating

READERS = ("read_records", "read_pedigree")
# Run in a checkout's own folder, whose hetgen it then imports.
TIMER = """
import io, sys, time, hetgen
read = getattr(hetgen, sys.argv[1])
read(io.StringIO("id,sire,dam\\nC,A,B"))
start = time.process_time()
read(sys.argv[2])
print(time.process_time() - start)
"""


def population(rows: int) -> pd.DataFrame:
    """Eight columns, which serve both as records and as a pedigree."""
    rng = np.random.default_rng(1)
    table = random_mating(rng, generations=10, size=rows // 10, sires=max(rows // 1000, 1))
    table["herd"] = [f"H{herd}" for herd in rng.integers(rows // 100 + 1, size=len(table))]
    table["milk"] = rng.normal(9000, 1500, len(table)).round(1)
    table["fat"] = rng.normal(4, 0.4, len(table)).round(2)
    return table


def write_dialects(table: pd.DataFrame, folder: str) -> list[Path]:
    """As pandas writes it, as BLUPF90 takes it, and as R writes it with long ids and all digits."""
    paths = [Path(folder, name) for name in ("plain.csv", "spaces.txt", "quoted.csv")]
    table.to_csv(paths[0], index=False)
    table.to_csv(paths[1], index=False, sep=" ", na_rep="0")
    ids = {x: "NLD" + table[x].astype("string").str.zfill(11) for x in ("id", "sire", "dam")}
    long = table.assign(**ids, fat=table["fat"] / table["milk"]).sample(frac=1, random_state=1)
    long.to_csv(paths[2], index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
    return paths


def measure(reader: str, path: Path) -> tuple[float, float]:
    """CPU seconds, and megabytes beyond those of the loaded library."""
    read = getattr(hg, reader)
    read(io.StringIO("id,sire,dam\nC,A,B"))
    before, start = peak_megabytes(), time.process_time()
    read(path)
    return time.process_time() - start, peak_megabytes() - before


def growth(rows: int, folder: str) -> None:
    print(f"{rows:,} and {10 * rows:,} rows. Target: about 10 times the time and the memory.")
    print("reader          small s  large s  ratio  small MB  large MB  ratio")
    small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
    population(rows).to_csv(small, index=False)
    population(10 * rows).to_csv(large, index=False)
    for reader in READERS:
        (t0, m0), (t1, m1) = (isolated(measure, reader, path) for path in (small, large))
        print(
            f"{reader:14} {t0:8.2f} {t1:8.2f} {t1 / t0:6.1f} "
            f"{m0:9,.0f} {m1:9,.0f} {m1 / max(m0, 1):6.1f}"
        )


def against(other: Path, rows: int, folder: str) -> None:
    print(f"{rows:,} rows, in CPU seconds. Target: 3 times as fast as the first release.")
    print("file        reader           other     this  ratio")
    for path in write_dialects(population(rows), folder):
        for reader in READERS:
            theirs, ours = (
                float(
                    subprocess.check_output([sys.executable, "-c", TIMER, reader, path], cwd=tree)
                )
                for tree in (other, Path(__file__).parents[1])
            )
            print(f"{path.name:11} {reader:14} {theirs:7.2f} {ours:8.2f} {theirs / ours:6.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000, help="of the smaller or only file")
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.against:
            against(options.against, options.rows, folder)
        else:
            growth(options.rows, folder)


if __name__ == "__main__":
    main()
