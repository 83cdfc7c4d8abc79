"""Sampling on data shaped like users' own, in CPU seconds, and beside another checkout."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hetgen as hg
from benchmarks.efficiency import variances, worst
from benchmarks.mcmcglmm import Case, has_mcmcglmm, mcmcglmm
from benchmarks.reference import reference_data
from hetgen.models import dairy
from hetgen.models.population import drop_genes

BIRDS = "y ~ additive(id) + permanent(id) + (1|year)"
MERINO = "Sex + C(Yearbi) + C(YearDbi) + C(Agem) + C(Birls) + C(Weanls) + additive(Id)"
TRAITS = ("Woolwt", "Diamtr", "Bodywt", "Length", "Crimp", "Densty")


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


def timed(build: Any, **options: Any) -> tuple[float, float, str]:
    """The smallest ESS of one chain, the CPU seconds with the model's set-up, and the sampler."""
    began = time.process_time()
    fit = build().fit(chains=1, cores=1, seed=1, progress=False, **options)
    seconds = time.process_time() - began
    return float(worst(variances(fit), seconds).ess), seconds, fit.info["sampler"]


def sample_birds(pruned: bool) -> tuple[float, float, str]:
    for sampler in ("collapsed", "single-site"):
        timed(birds(False, 6).model, draws=4, tune=0, animals=[], sampler=sampler)
    return timed(birds(pruned).model, draws=4_000)


def reml_birds(pruned: bool) -> float:
    birds(False, 6).model().reml()
    case = birds(pruned)
    began = time.process_time()
    case.model().reml()
    return time.process_time() - began


def sample_mice(folder: str, draws: int) -> tuple[float, float, str]:
    """G is given, as it is to BGLR."""
    records, matrix = pd.read_csv(Path(folder, "records.csv")), np.load(Path(folder, "matrix.npy"))

    def build(size: int | None = None) -> hg.Model:
        relationship = hg.Relationship(matrix[:size, :size], records["id"][:size])
        return hg.Model("y ~ sex + additive(id)", records[:size], relationship)

    for sampler in ("collapsed", "single-site"):
        timed(partial(build, 200), draws=4, tune=0, sampler=sampler)
    return timed(build, draws=draws)


def write_mice(source: Path, folder: str) -> None:
    records = hg.read_records(source / "records.csv")
    relationship = hg.Relationship.from_genotypes(next(source.glob("genotypes*")))
    records.to_csv(Path(folder, "records.csv"), index=False)
    np.save(Path(folder, "matrix.npy"), relationship.matrix(records["id"]).to_numpy())


def merino(folder: str, traits: int) -> hg.Model:
    records = hg.read_records(Path(folder, "records.csv"))
    pedigree = hg.Pedigree.from_frame(records, id="Id", sire="SId", dam="DId")
    return hg.Model([f"{name} ~ {MERINO}" for name in TRAITS[:traits]], records, pedigree)


def sample_merino(folder: str, traits: int, sampler: str, draws: int) -> tuple[float, float, str]:
    for name in ("collapsed", "single-site"):
        timed(partial(merino, folder, 2), draws=4, tune=0, sampler=name)
    return timed(partial(merino, folder, traits), draws=draws, sampler=sampler)


def sample_cows(cows: int, sampler: str, draws: int) -> tuple[float, float, str]:
    small, large = (dairy.simulate(1, cows=x, herds=x // 50) for x in (400, cows))
    for name in ("collapsed", "single-site"):
        build = partial(hg.Model, dairy.FORMULA, small.records, small.pedigree)
        timed(build, draws=4, tune=0, sampler=name)
    build = partial(hg.Model, dairy.FORMULA, large.records, large.pedigree)
    return timed(build, draws=draws, sampler=sampler)


def show(name: str, ess: float, seconds: float, sampler: str) -> None:
    print(f"{name:34} {ess / seconds:8.2f} {ess:6.0f} {seconds:8.2f}  {sampler}", flush=True)


def main() -> None:
    # Not at the top, because other checkouts load this file too, and may lack that module.
    from benchmarks.checkouts import HERE, in_checkout

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    parser.add_argument("--alone", action="store_true", help="leave MCMCglmm out")
    parser.add_argument("--only", choices=["birds", "mice", "merino", "cows"])
    options = parser.parse_args()
    trees = {"": HERE, **({", other checkout": options.against} if options.against else {})}
    print("case                                  ESS/s    ESS  seconds  sampler")
    if options.only in (None, "birds"):
        for suffix, tree in trees.items():
            show(f"birds{suffix}", *in_checkout(tree, sample_birds, False))
        show("birds, pruned by hand", *in_checkout(HERE, sample_birds, True))
        if not options.alone and has_mcmcglmm():
            for prior in ("flat", "expanded"):
                show("birds, pruned, MCMCglmm", *mcmcglmm(birds(True), prior)[:2], prior)
        for suffix, tree in trees.items():
            print(f"birds, REML{suffix}: {in_checkout(tree, reml_birds, False):.2f} s")
        print(f"birds, REML, pruned by hand: {in_checkout(HERE, reml_birds, True):.2f} s")
    if options.only in (None, "mice") and (data := reference_data()):
        with tempfile.TemporaryDirectory() as folder:
            write_mice(data / "mice", folder)
            for suffix, tree in trees.items():
                show(f"mice{suffix}", *in_checkout(tree, sample_mice, folder, 4_000))
    if options.only in (None, "merino") and (data := reference_data()):
        for suffix, tree in trees.items():
            found = in_checkout(tree, sample_merino, str(data / "merino"), 4, "auto", 2_000)
            show(f"merino, 4 traits{suffix}", *found)
    if options.only in (None, "cows"):
        for suffix, tree in trees.items():
            show(f"40,000 cows{suffix}", *in_checkout(tree, sample_cows, 40_000, "auto", 2_000))


if __name__ == "__main__":
    main()
