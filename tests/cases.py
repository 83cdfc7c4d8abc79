"""One small simulated population, and small models on it that cover every feature."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import hetgen as hg
from hetgen.models.population import drop_genes, random_mating
from hetgen.priors import (
    LKJ,
    Grid,
    HalfNormal,
    InverseWishart,
    ScaledInverseChiSquared,
    Uniform,
)


@cache
def population(size=20, repeats=3, seed=1):
    """Records and their pedigree: three generations, the last two with repeated records."""
    rng = np.random.default_rng(seed)
    animals = random_mating(rng, generations=3, size=size, sires=size // 4)
    pedigree = hg.Pedigree.from_frame(animals[["id", "sire", "dam"]])
    genes = drop_genes(rng, pedigree, [[1.0, 0.4], [0.4, 0.8]])
    animals["mgs"] = animals["dam"].map(animals.set_index("id")["sire"])
    records = animals[animals["generation"] > 0]
    records = records.loc[records.index.repeat(repeats)].reset_index(drop=True)
    n = len(records)
    herd = rng.permutation(n) % 8
    records["herd"] = [f"H{number}" for number in herd]
    records["x"] = rng.normal(size=n)
    records["w"] = rng.uniform(0.5, 2, n)
    records["count"] = rng.integers(1, 4, n)
    sd = np.exp(0.25 * (records["sex"] == "M") + 0.25 * rng.normal(size=8)[herd]).to_numpy()
    noise = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], n) * sd[:, None]
    noise /= np.sqrt(rng.gamma(4, 1 / 4, (n, 1)))
    values = genes[pedigree.locate(records["id"])] + noise + 0.6 * rng.normal(size=(8, 2))[herd]
    records["y"] = 10 + values[:, 0] + 0.5 * records["x"] + 0.5 * (records["sex"] == "M")
    records["y2"] = np.where(np.arange(n) % 5 == 1, np.nan, values[:, 1] - 3)
    records["y1"] = records["y"].where(np.arange(n) % 5 != 3)
    quartiles = records["y"].quantile([0.25, 0.5, 0.75]).to_numpy()
    records["score"] = 1 + np.searchsorted(quartiles, records["y"])
    records["binary"] = (records["score"] > 2).astype(int)
    status = np.select(
        [records["y"] < quartiles[0] - 0.5, records["y"] > quartiles[2], np.arange(n) % 7 == 0],
        ["left", "right", "interval"],
        "none",
    )
    records["status"] = status
    records["limited"] = np.select(
        [status == "left", status == "right", status == "interval"],
        [quartiles[0] - 0.5, quartiles[2], np.floor(records["y"])],
        records["y"],
    )
    records["upper"] = records["limited"] + 1
    records["ill"] = (records["y2"] > -3).astype(float).where(records["y2"].notna())
    records["cases"] = rng.poisson(records["w"] * np.exp(0.4 * (records["y"] - 10)))
    return records, pedigree


def genotypes(pedigree, markers=300):
    """Allele counts for every animal, from unlinked markers dropped through the pedigree."""
    rng = np.random.default_rng(3)
    alleles = rng.integers(0, 2, (len(pedigree), 2, markers))
    for animal, side in np.argwhere(pedigree.parents >= 0):
        parent = alleles[pedigree.parents[animal, side]]
        alleles[animal, side] = parent[rng.integers(0, 2, markers), np.arange(markers)]
    return pd.DataFrame(alleles.sum(axis=1), pedigree.ids).add_prefix("snp")


def with_groups(pedigree):
    """The same pedigree, with the unknown parents in the groups G1 and G2."""
    table = pedigree.to_frame()
    rows = np.arange(len(table))
    for parent, step in (("sire", 3), ("dam", 4)):
        table[parent] = table[parent].where(
            table[parent].notna(), np.where(rows % step, "G1", "G2")
        )
    return hg.Pedigree.from_frame(table, groups=["G1", "G2"])


def single_step(pedigree):
    """With every other animal genotyped."""
    return hg.Relationship.single_step(pedigree, genotypes(pedigree).iloc[::2])


def space(herds=tuple(f"H{number}" for number in range(8))):
    """Herds along a road, each more like its neighbours."""
    places = np.arange(len(herds))
    return hg.Relationship(0.5 ** abs(places - places[:, None]), herds)


ANIMAL = "y ~ sex + x + additive(id)"
CENSORED = {"censored": "status", "censored_upper": "upper"}

CASES = {
    "fixed": ("y ~ sex + x", {}),
    "animal": (f"{ANIMAL} + (1|herd) + permanent(id)", {"weights": "w"}),
    "flat": (ANIMAL, {"priors": "flat"}),
    "own_priors": (
        f"{ANIMAL} + (1|herd)",
        {
            "priors": {
                "var_additive": ScaledInverseChiSquared(4, 0.5),
                "var_herd": 0.4,
                "var_residual": Uniform(0.5, 1.8),
                "b[x]": hg.priors.Normal(0, 0.1),
            }
        },
    ),
    "counts": ("y ~ sex + (1|herd)", {"counts": "count", "family": "student"}),
    "student": (ANIMAL, {"family": "student"}),
    "student_cluster_grid": (
        ANIMAL,
        {"family": "student", "cluster": "herd", "priors": {"nu": Grid((4, 10, 100))}},
    ),
    "student_effects": (
        "y ~ x + student(additive(id)) + student(1|herd)",
        {"priors": {"nu_additive": 5}},
    ),
    "log_linear": (ANIMAL, {"residual_variance": "~ sex + x + (1|herd)"}),
    "inverse_gamma_t": (
        ANIMAL,
        {"family": "student", "residual_variance": "~ sex + inverse_gamma(herd)"},
    ),
    "genetic_variance": (ANIMAL, {"genetic_variance": "~ sex + inverse_gamma(herd)"}),
    "proportional": (
        ANIMAL,
        {"residual_variance": "~ sex + inverse_gamma(herd)", "genetic_variance": "proportional"},
    ),
    "maternal": ("y ~ x + additive(id, maternal=dam)", {"priors": {"cov_additive": LKJ(2)}}),
    "grandsire": (
        "y ~ x + sire(sire, mgs=mgs)",
        {"priors": {"cov_sire": InverseWishart(5, [[1.0, 0.2], [0.2, 0.6]])}},
    ),
    "slopes": ("y ~ x + (1 + x|herd) + additive(1 + x|id)", {"priors": {"corr_herd_herd_x": 0.3}}),
    "ordinal": ("score ~ x + additive(id)", {"family": "ordinal"}),
    "binary": ("binary ~ x + (1|herd)", {"family": "ordinal", "counts": "count"}),
    "ordinal_fixed_thresholds": (
        "score ~ x + (1|herd)",
        {
            "family": "ordinal",
            "thresholds": (0, 1),
            "residual_variance": "~ sex + inverse_gamma(herd)",
        },
    ),
    "ordinal_t": ("score ~ x + (1|herd)", {"family": "ordinal_t", "residual_variance": "~ sex"}),
    "censored": (
        "limited ~ x + additive(id)",
        {"family": "student", "residual_variance": "~ sex", **CENSORED},
    ),
    "two_traits": (
        ["y1 ~ sex + x + additive(id)", "y2 ~ 1 + additive(id) + (1|herd)"],
        {"priors": "flat"},
    ),
    "two_traits_t": (
        ["y1 ~ x + (1|herd)", "y2 ~ 1 + (1|herd)"],
        {"family": "student", "residual_variance": "~ sex + inverse_gamma(herd)"},
    ),
    "linear_and_threshold": (
        ["y2 ~ 1 + additive(id)", "score ~ x + additive(id)"],
        {"family": ["gaussian", "ordinal"]},
    ),
    "offsets": (
        "y ~ x + offset(2 * w) + additive(id)",
        {"residual_variance": "~ sex + offset(log(w))", "genetic_variance": "~ offset(0.3 * x)"},
    ),
    "poisson": (
        "cases ~ x + offset(log(w)) + additive(id) + (1|herd)",
        {"family": "poisson", "residual_variance": "~ sex"},
    ),
    "two_ordinal_traits": (["score ~ x + (1|herd)", "ill ~ w + (1|herd)"], {"family": "ordinal"}),
    "count_and_censored_traits": (
        ["limited ~ x", "cases ~ 1 + additive(id)", "y2 ~ 1"],
        {
            "family": ["gaussian", "poisson", "gaussian"],
            "censored": ["status", None, None],
            "censored_upper": "upper",
        },
    ),
    "single_step": (ANIMAL, {"residual_variance": "~ sex"}),
    "parent_groups": (ANIMAL, {"family": "student"}),
    "related": (
        f"{ANIMAL} + dominance(id) + related(herd, matrix=space)",
        {
            "relationships": {
                "space": space(),
                "dominance": hg.Relationship.dominance(genotypes(population()[1])),
            }
        },
    ),
    "legendre": (
        "y ~ legendre(w, 2) + (1 + legendre(w, 1)|herd)",
        {"residual_variance": "~ legendre(w, 1)"},
    ),
    "uniformity": (
        ANIMAL,
        {
            "residual_variance": "~ additive(id) + permanent(id)",
            "priors": {"var_additive": HalfNormal(1)},
        },
    ),
}

# A PyMC model takes only one trait that is not Gaussian.
PYMC_CASES = {
    name: case
    for name, case in CASES.items()
    if name not in ("two_ordinal_traits", "count_and_censored_traits")
}

# What takes the place of the plain pedigree.
RELATIVES = {"single_step": single_step, "parent_groups": with_groups}


def model(name, **changes):
    """One of CASES as a model."""
    formula, options = CASES[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A skewed trait mimics")
        records, pedigree = population()
        relatives = RELATIVES[name](pedigree) if name in RELATIVES else pedigree
        return hg.Model(formula, records, relatives, **{**options, **changes})


def frame(text):
    """A table from lines of values parted by spaces, under a header; '.' is missing."""
    header, *rows = (line.split() for line in text.strip().splitlines())
    table = pd.DataFrame(rows, columns=header).replace(".", None)
    for column in table:
        numbers = pd.to_numeric(table[column], errors="coerce")
        if numbers.notna().sum() == table[column].notna().sum():
            table[column] = numbers
    return table
