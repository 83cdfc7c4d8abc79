"""The embryo-transfer nucleus of Strandén & Gianola (1999), section 4.1."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from hetgen.model import Model
from hetgen.models.simulation import Simulation, by_id, labelled, require
from hetgen.pedigree import Pedigree

VARIANCES = {"var_additive": 0.25, "var_residual": 0.75}
HERD_SD = 0.75**0.5
HERDS, BULLS, DAMS, DAUGHTERS = 4, 8, 32, 4


def simulate(seed: int | None = None, *, treated: float = 0.1, generations: int = 4) -> Simulation:
    """Milk records under BLUP selection, where the best cows get preferential treatment.

    Each of 32 dams has four daughters and a son by one of 8 bulls. The best 32 daughters and 8 sons
    on BLUP breed the next generation, and the other sons leave the pedigree.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    treated
        About this share of the cows gets preferential treatment.
    generations
        The number of generations after the founders. Four give 544 cows and 32 bulls.

    Returns
    -------
    hetgen.models.Simulation
        Its records have the columns id, generation, herd, milk and treatment, which is the part of
        milk that is due to treatment.

    Examples
    --------
    >>> len(hg.models.stranden_gianola.simulate(seed=1, treated=0.1).records)
    544
    """
    require(0 <= treated < 1, f"treated is a share from 0 to below 1, not {treated!r}.")
    require(generations >= 1, "There must be at least one generation.")
    rng = np.random.default_rng(seed)
    herd_effects = rng.normal(0, HERD_SD, HERDS)
    young = pd.DataFrame({"sire": None, "dam": None, "cow": np.arange(DAMS + BULLS) < DAMS})
    animals, records = young.iloc[:0], pd.DataFrame()
    for generation in range(generations + 1):
        young.index = pd.Index(labelled(f"G{generation}-", len(young)), dtype=object, name="id")
        animals = pd.concat([animals, young]) if generation else young
        pedigree = _pedigree(animals)
        animals.loc[young.index, "u"] = _inherit(rng, animals, young, pedigree)
        cows = animals.loc[young.index[young["cow"]], "u"]
        made = _lactations(rng, cows, herd_effects, treated).assign(generation=generation)
        records = pd.concat([records, made], ignore_index=True)
        if generation == 0:  # all founders breed
            young = _breed(rng, young, pd.Series(0.0, young.index))
        elif generation < generations:
            model = Model("milk ~ C(herd) + additive(id)", records, pedigree)
            young = _breed(rng, young, model.blup(VARIANCES).breeding_values()["ebv"])
    animals = animals[animals["cow"] | animals.index.isin(animals["sire"])]
    pedigree = _pedigree(animals)
    values = by_id(pedigree.ids, additive=animals["u"][pedigree.ids].to_numpy())
    return Simulation(records, pedigree, {**VARIANCES, "h2": 0.25}, values)


def _pedigree(animals: pd.DataFrame) -> Pedigree:
    return Pedigree.from_frame(animals[["sire", "dam"]].reset_index())


def _inherit(
    rng: np.random.Generator, animals: pd.DataFrame, young: pd.DataFrame, pedigree: Pedigree
) -> np.ndarray:
    mendelian = pedigree.mendelian_variance[pedigree.locate(young.index)]
    values = rng.normal(0, np.sqrt(VARIANCES["var_additive"] * mendelian))
    if "u" in animals:
        values += sum(animals["u"][young[parent]].to_numpy() for parent in ("sire", "dam")) / 2
    return values


def _lactations(
    rng: np.random.Generator, cows: pd.Series, herd_effects: np.ndarray, treated: float
) -> pd.DataFrame:
    u, herd = cows.to_numpy(), rng.permutation(len(cows)) % HERDS
    # The manager judges a cow almost without error, against the others of her generation.
    judged = u + rng.normal(0, np.sqrt(VARIANCES["var_additive"] / 100), len(u))
    value = ndtri(treated) + (judged - judged.mean()) / judged.std()
    treatment = np.where(value > 0, ndtr(value) * (herd_effects[herd] + 5 * HERD_SD), 0)  # eq. 28
    residual = rng.normal(0, np.sqrt(VARIANCES["var_residual"]), len(u))
    milk = herd_effects[herd] + u + residual + treatment  # eq. 27
    return pd.DataFrame({"id": cows.index, "herd": herd + 1, "milk": milk, "treatment": treatment})


def _breed(rng: np.random.Generator, candidates: pd.DataFrame, ebv: pd.Series) -> pd.DataFrame:
    # Rounded, so that full brothers tie exactly and the choice is the same on every machine.
    ranked = ebv[candidates.index].round(6).sort_values(ascending=False, kind="stable").index
    cow = candidates["cow"][ranked].to_numpy()
    dams, bulls = ranked[cow][:DAMS].to_numpy(), ranked[~cow][:BULLS].to_numpy()
    sires, size = bulls[rng.permutation(DAMS) % BULLS], DAUGHTERS + 1
    return pd.DataFrame(
        {
            "sire": np.repeat(sires, size),
            "dam": np.repeat(dams, size),
            "cow": np.arange(DAMS * size) % size < DAUGHTERS,
        }
    )
