"""What the linear-time pedigree pass saves NUTS, and what integrating out the effects does.

    python -m benchmarks.nuts [--draws 1000] [--animals 10000] [--only collapsed]

Two parts need the blue_tit and holstein_milk reference data. Compilation is never counted.
"""

import argparse
import time
import timeit
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import hetgen as hg
from benchmarks.efficiency import measure
from benchmarks.reference import reference_data
from hetgen.blocks.assemble import to_pymc
from hetgen.design.types import Design
from hetgen.engines import nuts
from hetgen.models.population import drop_genes, random_mating


def with_dense_factor(design: Design) -> Design:
    """The same model, with its breeding values as a dense triangular factor of A times z."""
    animals, *others = design.terms
    structure = replace(animals.structure, kind="matrix")
    return replace(design, terms=(replace(animals, structure=structure), *others))


def sampling_seconds(design: Design, draws: int) -> tuple[float, float]:
    """The time for two chains on one core, warm-up included; and the gradients for each draw."""
    result = nuts.sample(design, draws=draws, tune=draws, chains=2, cores=1, seed=1, progress=False)
    return float(result.info["sampling_seconds"]), result.stats["n_steps"].mean()


def gradient_seconds(animals: int) -> float:
    """The best CPU time for the log density and gradient of an animal model."""
    rng = np.random.default_rng(1)
    table = random_mating(rng, generations=10, size=animals // 10, sires=max(animals // 500, 5))
    pedigree = hg.Pedigree.from_frame(table[["id", "sire", "dam"]])
    genes = drop_genes(rng, pedigree, 1.0)[pedigree.locate(table["id"])]
    table["y"] = rng.normal(genes, 1.5)
    model = to_pymc(hg.Model("y ~ sex + additive(id)", table, pedigree).design)
    point = model.initial_point()
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    function.set_extra_values({})
    x = np.concatenate([point[value.name].ravel() for value in model.value_vars])
    function(x)
    return (
        min(timeit.repeat(lambda: function(x), timer=time.process_time, number=50, repeat=7)) / 50
    )


def collapsed_beside_plain(folder: Path, draws: int) -> None:
    """The smallest ESS a second over the variances. Warm-up and drawing the effects count."""
    build = partial(
        hg.Model,
        "milk ~ C(lact) + log(dim) + additive(id) + permanent(id) + (1|herd)",
        hg.read_records(folder / "records.csv"),
        hg.read_pedigree(folder / "pedigree.csv"),
    )
    rates = []
    for name, collapsed in {"collapsed": True, "non-centred": False}.items():
        found, fit = measure(build, "nuts", collapsed=collapsed, chains=2, draws=draws, tune=draws)
        rates.append(found.rate)
        print(
            f"holstein_milk, {name:<12}{found.rate:6.2f} a second: ESS {found.ess:.0f} "
            f"({found.worst}) in {found.seconds:.0f} s, {fit.draws.stats['n_steps'].mean():.1f} "
            f"gradients a draw, {fit.draws.stats['diverging'].sum()} divergences",
            flush=True,
        )
    print(f"{'ratio':<24}{rates[0] / rates[1]:8.1f}      target: at least 10")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=1000, help="in each chain, and as warm-up")
    parser.add_argument("--animals", type=int, default=10_000, help="in the smaller pedigree")
    parser.add_argument("--only", choices=["collapsed"], help="run only this part")
    options = parser.parse_args()

    if reference := reference_data():
        collapsed_beside_plain(reference / "holstein_milk", options.draws)
    if options.only:
        return
    if reference:
        folder = reference / "blue_tit"
        data = hg.read_records(folder / "records.csv"), hg.read_pedigree(folder / "pedigree.csv")
        design = hg.Model("tarsus ~ sex + additive(id) + (1|fosternest)", *data).design
        seconds = []
        for name, each in {
            "pedigree pass": design,
            "dense factor": with_dense_factor(design),
        }.items():
            took, steps = sampling_seconds(each, options.draws)
            seconds.append(took)
            print(f"blue_tit, {name:<14}{took:8.2f} s    {steps:.0f} gradients a draw")
        print(f"{'speed-up':<24}{seconds[1] / seconds[0]:8.1f}      target: at least 5")

    costs = {size: gradient_seconds(size) for size in (options.animals, 10 * options.animals)}
    for size, cost in costs.items():
        print(f"{f'{size:,} animals':<24}{cost * 1e3:8.3f} ms   for one gradient")
    small, large = costs.values()
    print(f"{'ratio':<24}{large / small:8.1f}      target: at most 15")


if __name__ == "__main__":
    main()
