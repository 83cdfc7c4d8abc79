"""A population with markers and unknown-parent groups, whose trait comes from the markers."""

import numpy as np
import pandas as pd

from benchmarks import herds
from hetgen.models.population import random_mating

GENERATIONS = 10
ORIGINS = {"north": 0.0, "east": 0.1, "south": 0.2, "west": 0.3}
GROUPS = [f"{origin}{period}" for period in range(GENERATIONS // 2) for origin in ORIGINS]
CHROMOSOMES, CAUSAL = 25, 1000


def simulate(
    animals: int, genotyped: int, markers: int
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The animals, their records and their allele counts.

    A tenth of the dams are unknown. Unknown parents are grouped by origin and by pairs of
    generations. They bring their group's effect, and new alleles in linkage equilibrium. The column
    genes holds the true breeding value: the groups' part, and the sum over 1,000 of the markers.

    The last generation has no records. A fifth of the genotyped animals are of it; the others are
    sires, and animals of the three generations before it.
    """
    rng, size = np.random.default_rng(1), animals // GENERATIONS
    table = random_mating(rng, generations=GENERATIONS, size=size, sires=max(size // 100, 20))
    table.loc[rng.random(len(table)) < 0.1, "dam"] = pd.NA
    generation = table["generation"].to_numpy()
    parents = table[["sire", "dam"]].fillna(0).to_numpy(int) - 1
    group = generation // 2 * len(ORIGINS) + rng.integers(len(ORIGINS), size=len(table))
    effects = np.add.outer(0.1 * np.arange(GENERATIONS // 2), list(ORIGINS.values())).ravel()
    table["genotyped"] = typed = _choose_genotyped(rng, generation, parents, genotyped)

    # Frequencies are in 256ths, since a random byte is the cheapest draw.
    levels = rng.integers(13, 244, markers, np.uint8)
    causal = rng.choice(markers, CAUSAL, replace=False)
    p, a = levels[causal] / 256, rng.normal(size=CAUSAL)
    a *= np.sqrt(herds.TRUTH["var_additive"] / (2 * p * (1 - p) @ a**2))
    genes, of_groups, counts = np.zeros(len(table)), np.zeros(len(table)), []
    haplotypes = np.empty((2, 0, 0), np.uint8)
    for born in np.arange(len(table)).reshape(GENERATIONS, size):
        of = parents[born]
        haplotypes = np.array([_gametes(rng, haplotypes, x % size, x >= 0, levels) for x in of.T])
        alleles = haplotypes[:, :, causal // 8] >> (7 - causal % 8).astype(np.uint8) & 1
        of_groups[born] = np.where(of >= 0, of_groups[of], effects[group[born], None]).mean(axis=1)
        genes[born] = of_groups[born] + (alleles[0] + alleles[1] - 2 * p) @ a
        unpacked = np.unpackbits(haplotypes[:, typed[born]], axis=2, count=markers)
        counts.append(unpacked[0] + unpacked[1])

    table["genes"] = genes
    for side in ("sire", "dam"):
        table[side] = table[side].astype(object).where(table[side].notna(), np.array(GROUPS)[group])
    records = table.loc[generation < GENERATIONS - 1, ["id", "sex", "genes"]]
    ids = pd.Index(table.loc[typed, "id"])
    return table, herds.with_trait(rng, records), pd.DataFrame(np.vstack(counts), ids, copy=False)


def _choose_genotyped(
    rng: np.random.Generator, generation: np.ndarray, parents: np.ndarray, number: int
) -> np.ndarray:
    typed = np.zeros(len(generation), bool)
    typed[np.unique(parents[generation > 0, 0])[-(number // 5) :]] = True
    young = generation == GENERATIONS - 1
    typed[rng.choice(np.flatnonzero(young), number // 5, replace=False)] = True
    recent = np.flatnonzero((generation >= GENERATIONS - 4) & ~young & ~typed)
    typed[rng.choice(recent, number - typed.sum(), replace=False)] = True
    return typed


def _gametes(
    rng: np.random.Generator,
    haplotypes: np.ndarray,
    parent: np.ndarray,
    known: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """One gamete of each parent, with eight markers a byte, on chromosomes of one Morgan."""
    width, parent = -(-len(levels) // 8), parent[known]
    gametes = np.empty((len(known), width), np.uint8)
    for row in np.flatnonzero(~known):
        gametes[row] = np.packbits(rng.integers(256, size=len(levels), dtype=np.uint8) < levels)
    if len(parent):
        switches = np.zeros((len(parent), width), np.uint8)
        switches.flat[rng.integers(switches.size, size=CHROMOSOMES * len(parent))] = 255
        starts = np.arange(CHROMOSOMES) * width // CHROMOSOMES
        switches[:, starts] = 255 * rng.integers(2, size=(len(parent), CHROMOSOMES))
        second = np.bitwise_xor.accumulate(switches, axis=1)
        gametes[known] = haplotypes[0, parent] & ~second | haplotypes[1, parent] & second
    return gametes
