"""The compiled engine beside MCMCglmm, on six models under flat priors.

Each runs one chain on one core. Set-up and warm-up count and compilation does not, the ESS is the
same estimator's, and MCMCglmm is credited with the better of flat and parameter-expanded priors.
"""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hetgen as hg
from benchmarks.efficiency import Efficiency, measure, worst
from benchmarks.reference import reference_data
from hetgen.models import gorjanc, kizilkaya_tempelman

DRAWS = 5_000


class Case(NamedTuple):
    name: str
    formula: str | list[str]
    records: pd.DataFrame
    pedigree: pd.DataFrame | None
    iterations: int  # MCMCglmm's: enough for its ESS to be measured
    options: dict[str, Any]

    def model(self) -> hg.Model:
        pedigree = None if self.pedigree is None else hg.Pedigree.from_frame(self.pedigree)
        return hg.Model(self.formula, self.records, pedigree, priors="flat", **self.options)


def cases() -> Iterator[Case]:
    sires = gorjanc.simulate(1, h2=0.01).records
    yield Case("gorjanc", "y ~ C(herd) + sire(sire)", sires, None, 8_000, {})
    calves = kizilkaya_tempelman.simulate(1, population="IV").records
    formula = "score ~ sex + (1|herd) + sire(sire)"
    yield Case("kizilkaya", formula, calves, None, 15_000, {"family": "ordinal"})
    folder = reference_data()
    if folder is None:
        return
    real: dict[str, tuple[str | list[str], int]] = {
        "blue_tit": ("tarsus ~ sex + additive(id) + (1|fosternest)", 25_000),
        "holstein_milk": (
            "y ~ C(lact) + log(dim) + additive(id) + permanent(id) + (1|herd)",
            15_000,
        ),
        "gryphon": (["birth_weight ~ additive(id)", "tarsus_length ~ additive(id)"], 25_000),
        "mastitis": ("cases ~ log(dim) + sire(sire) + (1|herd)", 40_000),
    }
    for name, (formulas, iterations) in real.items():
        records = hg.read_records(folder / name / "records.csv")
        if name == "holstein_milk":
            records["y"] = records["milk"] / 1000
        if name == "gryphon":
            records = records.dropna(subset=["birth_weight", "tarsus_length"], how="all")
        pedigree = hg.read_pedigree(folder / name / "pedigree.csv").to_frame()
        options = {"family": "poisson"} if name == "mastitis" else {}
        yield Case(name, formulas, records, pedigree, iterations, options)


def has_mcmcglmm() -> bool:
    command = ["Rscript", "-e", "library(MCMCglmm)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def mcmcglmm(case: Case, prior: str) -> Efficiency:
    with tempfile.TemporaryDirectory() as folder:
        case.records.to_csv(Path(folder, "records.csv"), index=False)
        if case.pedigree is not None:
            case.pedigree.to_csv(Path(folder, "pedigree.csv"), index=False)
        script = str(Path(__file__).with_suffix(".R"))
        command = ["Rscript", script, folder, case.name, prior, str(case.iterations)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            print(f"MCMCglmm failed on {case.name} with {prior} priors: {done.stderr.strip()}")
            return Efficiency(0.0, 1.0, "failed")
        draws = pd.read_csv(Path(folder, "draws.csv"))
    return worst({name: draws[name].to_numpy()[None] for name in draws}, float(done.stdout))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", action="store_true", help="leave MCMCglmm out")
    parser.add_argument("--case", help="run only the case of this name")
    arguments = parser.parse_args()
    beside = not arguments.alone and has_mcmcglmm()
    print("Smallest ESS a second. Target: 10 times MCMCglmm on each, 25 in geometric mean.")
    print("case            hetgen (ESS, s)         flat (ESS)   expanded (ESS)   ratio  worst")
    ratios = []
    for case in cases():
        if arguments.case not in (None, case.name):
            continue
        ours, _ = measure(case.model, "gibbs", draws=DRAWS)
        line = f"{case.name:14} {ours.rate:7.0f} ({ours.ess:4.0f}, {ours.seconds:5.2f})"
        if beside:
            theirs = [mcmcglmm(case, prior) for prior in ("flat", "expanded")]
            ratios.append(ours.rate / max(run.rate for run in theirs))
            line += "".join(f" {run.rate:9.2f} ({run.ess:4.0f})" for run in theirs)
            line += f" {ratios[-1]:7.0f}"
        print(f"{line}  {ours.worst}", flush=True)
    if beside:
        print(f"geometric mean ratio {np.exp(np.log(ratios).mean()):.0f}")
    else:
        print("MCMCglmm was not run: it needs R, with that package installed.")


if __name__ == "__main__":
    main()
