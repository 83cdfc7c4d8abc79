"""Approximate reliabilities: their cost beside that of the solutions, and their error."""

import argparse
import os
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import hetgen as hg
from benchmarks import herds
from benchmarks.isolated import peak_megabytes
from hetgen.engines.reml import prediction

FARM = "~ C(farm) + C(sex) + C(year) + additive(id)"
# The upper triangles, by row, of the four-trait model in BLUPF90's tutorial.
MATRICES = {
    "additive": "41.967 22.512 24.058 26.907 17.489 19.738 24.257 28.775 34.741 56.668",
    "permanent": "15.546 15.237 10.490 1.4105 40.937 19.562 6.4840 27.782 4.5379 2.4410",
    "residual": "45.124 22.357 18.626 13.762 44.210 22.690 18.016 46.101 22.795 45.274",
}


def report_errors(folder: Path) -> None:
    pedigree = hg.read_pedigree(folder / "pedigree.csv", inbreeding=False)
    four = {
        f"var_{name}[y{i}]" if i == j else f"cov_{name}[y{i}, y{j}]": float(x)
        for name, text in MATRICES.items()
        for i, j, x in zip(*np.add(np.triu_indices(4), 1), text.split(), strict=True)
    }
    for file, formula, known in (
        ("records.csv", f"y1 {FARM}", {"var_additive": 38.538, "var_residual": 62.691}),
        ("records_repeated.csv", [f"y{t} {FARM} + permanent(id)" for t in range(1, 5)], four),
    ):
        model = hg.Model(formula, pd.read_csv(folder / file), pedigree)
        ours, exact = (
            model.blup(known, method=method).breeding_values().filter(like="reliability")
            for method in ("pcg", "direct")
        )
        error = (ours - exact).abs()
        columns = {"mean error": error.mean(), "largest": error.max(), "r": ours.corrwith(exact)}
        print(f"{file} (targets: 0.02 and 0.98)\n{pd.DataFrame(columns).round(4)}", flush=True)


def report_cost(animals: int) -> None:
    records, pedigree = herds.simulate(animals)
    model = hg.Model(herds.FORMULA.replace("y ~", "normal ~"), records, pedigree)
    seconds = {}

    def timed(name: str):
        function = getattr(prediction, name)

        def call(*arguments):
            began = time.process_time()
            result = function(*arguments)
            seconds[name] = time.process_time() - began
            return result

        return mock.patch.object(prediction, name, call)

    with timed("solve_iteratively"), timed("approximate_errors"):
        fit = model.blup({"var_herd": 0.2, "var_additive": 0.3, "var_residual": 0.65}, method="pcg")
    solve, errors = seconds["solve_iteratively"], seconds["approximate_errors"]
    values = fit.breeding_values().loc[records["id"].astype(str)]
    accuracy = np.corrcoef(values["ebv"], records["genes"])[0, 1]
    print(
        f"{animals:,} animals: the solve took {solve:.1f} CPU s in {fit.iterations} iterations, "
        f"and the reliabilities {errors:.1f} s, or {errors / solve:.2f} of it (target: 1).\n"
        f"Mean reliability {values['reliability'].mean():.3f}; squared accuracy {accuracy**2:.3f}. "
        f"Peak memory {peak_megabytes():,.0f} MB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=1_000_000)
    arguments = parser.parse_args()
    if folder := os.environ.get("HETGEN_REFERENCE_DATA"):
        report_errors(Path(folder) / "blupf90_sim")
    report_cost(arguments.animals)


if __name__ == "__main__":
    main()
