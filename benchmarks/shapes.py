"""Sampling on data shaped like users' own, in CPU seconds, and beside another checkout.

The other checkout loads this file by its path, so it imports only what commit 2deb6b1 has.
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numba.core import event

import hetgen as hg
from benchmarks.efficiency import Efficiency, variances, worst
from benchmarks.mcmcglmm import Case, has_mcmcglmm, mcmcglmm
from benchmarks.reference import reference_data
from hetgen.models import dairy, sorensen_waagepetersen
from hetgen.models.population import drop_genes

BIRDS = "y ~ additive(id) + permanent(id) + (1|year)"
MERINO = "Sex + C(Yearbi) + C(YearDbi) + C(Agem) + C(Birls) + C(Weanls) + additive(Id)"
TRAITS = ("Woolwt", "Diamtr", "Bodywt", "Length", "Crimp", "Densty")
TRAITS += ("Yield", "Wrinkl", "Birwt", "Weanwt", "Flcwt")

# Each shape's draws; and the other checkout's sampler and draws, if it is run there.
SHAPES: dict[str, tuple[int, tuple[str, int] | None]] = {
    "birds": (4_000, ("auto", 2_000)),
    "birds, pruned": (4_000, None),
    "mice": (4_000, None),
    "mice, t": (4_000, ("auto", 2_000)),
    "mice, cage": (4_000, ("auto", 1_500)),
    "merino, 4": (15_000, ("auto", 2_000)),
    "merino, 6": (5_000, None),
    "merino, 11": (4_000, None),
    "cows": (2_000, ("single-site", 6_000)),
    "cows, heteroskedastic t": (2_000, ("auto", 400)),
    "sows": (15_000, ("auto", 15_000)),
}


def wild_birds(generations: int = 39) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Records of breeding females, and a pedigree that holds every ringed chick.

    Each year has 300 broods of 7. Of the 600 parents, 160 hatched here and the rest immigrated.
    """
    rng = np.random.default_rng(1)
    tables, mothers, chicks, last = [], [], np.empty(0, int), 0
    for year in range(generations):
        recruits = rng.permutation(chicks)[:160]
        immigrants = last + 1 + np.arange(600 - len(recruits))
        sires, dams = rng.permutation(np.r_[recruits, immigrants]).reshape(2, -1)
        chicks = immigrants[-1] + 1 + np.arange(7 * 300)
        last = chicks[-1]
        tables.append(pd.DataFrame({"id": immigrants, "sire": 0, "dam": 0}))
        tables.append(pd.DataFrame({"id": chicks, "sire": sires.repeat(7), "dam": dams.repeat(7)}))
        seen = dams[:184].repeat(np.tile([1, 2], 92))
        mothers.append(pd.DataFrame({"id": seen, "year": year}))
    table, records = pd.concat(tables, ignore_index=True), pd.concat(mothers, ignore_index=True)
    pedigree = hg.Pedigree.from_frame(table)
    own = drop_genes(rng, pedigree, 0.3) + rng.normal(0, 0.2**0.5, len(table))
    records["y"] = own[pedigree.locate(records["id"])] + rng.normal(0, 0.5**0.5, len(records))
    records["y"] += rng.normal(size=generations)[records["year"]]
    return records, table


def birds(pruned: bool, generations: int = 39) -> Case:
    records, table = wild_birds(generations)
    if pruned:
        table = hg.Pedigree.from_frame(table).prune(records["id"].unique()).to_frame()
    return Case("birds", BIRDS, records, table, 3_000, {})


def mice(folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The records, and G in their order. G is given to hetgen, as it is to BGLR."""
    records = hg.read_records(folder / "mice" / "records.csv")
    relationship = hg.Relationship.from_genotypes(next((folder / "mice").glob("genotypes*")))
    return records, relationship.matrix(records["id"]).to_numpy()


def shape(name: str, folder: str) -> Callable[[], hg.Model]:
    """What builds the model of this name from data that are already in memory."""
    kind, _, form = name.partition(", ")
    if kind == "birds":
        return birds(form == "pruned").model
    if kind == "mice":
        records, matrix = mice(Path(folder))
        formula = "y ~ sex + additive(id)" + " + (1|cage)" * (form == "cage")
        model = partial(hg.Model, formula, records, family="student" if form == "t" else "gaussian")
        return lambda: model(hg.Relationship(matrix, records["id"]))
    if kind == "merino":
        records = hg.read_records(Path(folder, "merino", "records.csv"))
        pedigree = hg.Pedigree.from_frame(records, id="Id", sire="SId", dam="DId")
        return partial(
            hg.Model, [f"{x} ~ {MERINO}" for x in TRAITS[: int(form)]], records, pedigree
        )
    if kind == "cows":
        cows = dairy.simulate(1, cows=40_000, herds=800)
        robust: dict[str, Any] = {"family": "student", "residual_variance": "~ inverse_gamma(herd)"}
        return partial(
            hg.Model, dairy.FORMULA, cows.records, cows.pedigree, **robust if form else {}
        )
    sows = sorensen_waagepetersen.simulate(1)
    return partial(sorensen_waagepetersen.specify, sows.records, sows.pedigree, **sows.options)


class CpuClock(event.Listener):
    """CPU seconds, apart from those in which Numba compiles or loads compiled code."""

    def __init__(self) -> None:
        self._left_out, self._depth = 0.0, 0

    def on_start(self, _: event.Event) -> None:
        self._depth += 1
        self._left_out -= time.process_time() * (self._depth == 1)

    def on_end(self, _: event.Event) -> None:
        self._left_out += time.process_time() * (self._depth == 1)
        self._depth -= 1

    def time(self, call: Callable[[], Any]) -> tuple[Any, float]:
        self._left_out = time.process_time()
        with event.install_listener("numba:compiler_lock", self):
            return call(), time.process_time() - self._left_out


def timed(build: Callable[[], hg.Model], **options: Any) -> tuple[float, float, str]:
    """The smallest ESS of one chain, the CPU seconds with the model's set-up, and the sampler."""
    options = {"chains": 1, "cores": 1, "seed": 1, "progress": False, **options}
    fit, seconds = CpuClock().time(lambda: build().fit(**options))
    return float(worst(variances(fit), seconds).ess), seconds, fit.info["sampler"]


def sample(name: str, folder: str, sampler: str, draws: int, seed: int) -> tuple[float, float, str]:
    timed(birds(False, 6).model, draws=4, tune=0)  # The first fit imports the engine.
    return timed(shape(name, folder), sampler=sampler, draws=draws, seed=seed)


def reml_birds(pruned: bool) -> float:
    birds(False, 6).model().reml()
    case = birds(pruned)
    return min(CpuClock().time(lambda: case.model().reml())[1] for _ in range(3))


def bglr(folder: Path, iterations: int = 6_000) -> Efficiency | None:
    records, matrix = mice(folder)
    with tempfile.TemporaryDirectory() as temporary:
        records.to_csv(Path(temporary, "records.csv"), index=False)
        matrix.tofile(Path(temporary, "matrix.bin"))
        command = ["Rscript", str(Path(__file__).with_name("bglr.R")), temporary, str(iterations)]
        try:
            seconds = subprocess.run(command, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            print("BGLR was not run: it needs R, with that package installed.")
            return None
        draws = pd.read_csv(Path(temporary, "draws.csv"))
    return worst({name: draws[name].to_numpy()[None] for name in draws}, float(seconds))


def show(name: str, ess: float, seconds: float, sampler: str) -> None:
    print(f"{name:42} {ess / seconds:8.2f} {ess:6.0f} {seconds:8.2f}  {sampler}", flush=True)


def main() -> None:
    # Not at the top, because other checkouts load this file too, and may lack that module.
    from benchmarks.checkouts import HERE, in_checkout

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    parser.add_argument("--alone", action="store_true", help="leave MCMCglmm and BGLR out")
    parser.add_argument("--only", default="", help="run the shapes whose names begin with this")
    parser.add_argument("--seeds", type=int, default=1, help="the runs of each shape")
    options, data = parser.parse_args(), reference_data()
    print(f"{'case':42}    ESS/s    ESS  seconds  sampler")
    for name, (draws, other) in SHAPES.items():
        if not name.startswith(options.only) or (name.startswith(("mice", "merino")) and not data):
            continue
        for seed in range(1, options.seeds + 1):
            show(name, *in_checkout(HERE, sample, name, str(data), "auto", draws, seed))
            if options.against and other:
                found = in_checkout(options.against, sample, name, str(data), *other, seed)
                show(f"{name}, other checkout", *found)
        if name == "mice" and data and not options.alone and (theirs := bglr(data)):
            show("mice, BGLR", *theirs[:2], "RKHS")
        if name == "birds, pruned" and not options.alone and has_mcmcglmm():
            for prior in ("flat", "expanded"):
                show("birds, pruned, MCMCglmm", *mcmcglmm(birds(True), prior)[:2], prior)
        if name.startswith("birds"):
            print(f"{name}, REML: {in_checkout(HERE, reml_birds, name != 'birds'):.2f} s")


if __name__ == "__main__":
    main()
