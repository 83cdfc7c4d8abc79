"""Rabbits, for the examples in chapter 6 of Blasco. The chapter gives no true values."""

from typing import Literal

import numpy as np
import pandas as pd

from hetgen.models.arguments import choose
from hetgen.models.population import drop_genes, random_mating
from hetgen.models.simulation import Simulation, by_id, require
from hetgen.pedigree import Pedigree

WEIGHT = "C(season) + C(parity) + dam_weight"
EFFECTS = {"Intercept": 200.0, "C(season)[T.2]": -30.0, "C(parity)[T.2]": 40.0, "dam_weight": 0.08}
GENETIC = np.array([[1200.0, 12.0], [12.0, 0.9]])
RESIDUAL = np.array([[2800.0, 20.0], [20.0, 4.5]])
PERMANENT = 0.6
LITTERS = 3


def simulate(
    seed: int | None = None,
    *,
    model: Literal["fixed", "mixed", "two_traits"] = "mixed",
    rabbits: int = 1200,
) -> Simulation:
    """Weaning weights in grams, by season, parity and the dam's weight, over four generations.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    model
        ``"fixed"`` has unrelated rabbits, and ``"mixed"`` related ones. With ``"two_traits"`` each
        doe also has three records of litter_size, numbered in the column litter, and a tenth of the
        weights are missing. A weight shares its row, and so a residual covariance, with the first
        litter.
    rabbits
        The number of rabbits.

    Returns
    -------
    hetgen.models.Simulation
        The records and the truth.

    Examples
    --------
    >>> rabbits = hg.models.blasco.simulate(seed=1, model="two_traits", rabbits=200)
    >>> rabbits.options["repeated"]
    ['litter_size']
    """
    traits = choose("model", model, {"fixed": 1, "mixed": 1, "two_traits": 2})
    require(rabbits >= 16, "There must be at least 16 rabbits.")
    rng = np.random.default_rng(seed)
    size = rabbits // 4
    animals = random_mating(rng, generations=4, size=size, sires=size // 15 + 2, dams=size // 5 + 2)
    pedigree = Pedigree.from_frame(animals[["id", "sire", "dam"]])
    genes = drop_genes(rng, pedigree, GENETIC)
    n, u = len(animals), genes[pedigree.locate(animals["id"])]
    e = rng.multivariate_normal([0, 0], RESIDUAL, n, method="cholesky")
    season, parity = rng.integers(2, size=(2, n))
    dam_weight = rng.normal(4000, 400, n + 1).round()[animals["dam"].fillna(animals["id"])]
    x = np.column_stack([np.ones(n), season, parity, dam_weight])
    records = animals.assign(season=season + 1, parity=parity + 1, dam_weight=dam_weight)
    records["weight"] = x @ list(EFFECTS.values()) + e[:, 0] + (0 if model == "fixed" else u[:, 0])

    if traits == 1:
        truth = {f"b[{name}]": value for name, value in EFFECTS.items()}
        truth["var_residual"] = RESIDUAL[0, 0]
        if model == "fixed":
            return Simulation(records.drop(columns=["sire", "dam"]), None, truth, by_id([]))
        truth["var_additive"] = GENETIC[0, 0]
        return Simulation(records, pedigree, truth, by_id(pedigree.ids, additive=genes[:, 0]))

    doe = (records["sex"] == "F").to_numpy()
    ability = 8 + u[:, 1] + rng.normal(0, PERMANENT**0.5, n)
    first = records.assign(litter=1, litter_size=np.where(doe, ability + e[:, 1], np.nan))
    first["weight"] = first["weight"].mask(doe & (rng.random(n) < 0.2))
    later = (
        first.assign(litter=litter, weight=np.nan, litter_size=ability + 0.5 + noise)[doe]
        for litter, noise in enumerate(rng.normal(0, RESIDUAL[1, 1] ** 0.5, (LITTERS - 1, n)), 2)
    )
    truth = {"var_permanent[litter_size]": PERMANENT}
    for name, matrix in (("additive", GENETIC), ("residual", RESIDUAL)):
        truth[f"var_{name}[weight]"], truth[f"var_{name}[litter_size]"] = np.diag(matrix)
        truth[f"cov_{name}[weight, litter_size]"] = matrix[0, 1]
    return Simulation(
        pd.concat([first, *later], ignore_index=True),
        pedigree,
        truth,
        by_id(pedigree.ids, weight=genes[:, 0], litter_size=genes[:, 1]),
        {"traits": {"weight": WEIGHT, "litter_size": "C(litter)"}, "repeated": ["litter_size"]},
    )
