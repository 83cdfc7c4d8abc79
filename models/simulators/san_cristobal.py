"""Muscle scores like the Maine-Anjou data of San Cristobal, Foulley & Manfredi (1993)."""

import numpy as np
import pandas as pd

from hetgen.models.population import drop_genes
from hetgen.models.simulation import Simulation, by_id, related_bulls

# Table I: the number of levels of each factor.
LEVELS = {
    "classifier": 12,
    "condition": 4,
    "sex": 2,
    "age": 7,
    "region": 5,
    "parity": 10,
    "year": 7,
    "month": 12,
}
# Table Va: the variances at the first levels, and each level's effect on the log variance.
BASELINES = {"var_residual": 115.86, "var_sire": 10.22}
LOG_VARIANCES: dict[str, dict[str, list[float]]] = {
    "residual": {
        "classifier": [0, -0.07, -0.11, -0.24, 0, -0.22, -0.51, 0.03, -0.21, -0.11, -0.58, -0.80],
        "condition": [0, -0.29, -0.42, 0],
        "year": [0, 0.08, -0.14, -0.21, -0.21, -0.09, -0.01],
        "month": [0, 0.15, 0.12, 0.15, 0.17, 0.19, 0.05, 0.03, 0.16, 0.01, -0.01, 0.17],
    },
    "genetic": {"sex": [0, -0.76]},
}


def simulate(seed: int | None = None, *, calves: int = 8575, sires: int = 142) -> Simulation:
    """Calves of related sires, whose residual and sire variances follow Table Va.

    The paper prints no effects on the mean, so these are drawn with an SD of 2 around a score of
    55. Levels are assigned at random, which the real ones were not.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    calves, sires
        How many there are of each.

    Returns
    -------
    hetgen.models.Simulation
        Its records have the columns sire, muscle, and the factors of Table I with levels from 1.
        Sex 1 is male.

    Examples
    --------
    >>> len(hg.models.san_cristobal.simulate(seed=1).pedigree)
    142
    """
    rng = np.random.default_rng(seed)
    pedigree = related_bulls(rng, sires)
    standardised = drop_genes(rng, pedigree, 1.0)
    sire = rng.permutation(calves) % sires
    level = {name: rng.permutation(calves) % count for name, count in LEVELS.items()}

    truth, sd = dict(BASELINES), {}
    for (part, effects), baseline in zip(LOG_VARIANCES.items(), BASELINES.values(), strict=True):
        eta = sum(np.array(values)[level[name]] for name, values in effects.items())
        sd[part] = np.sqrt(baseline * np.exp(eta))  # eq. 6 and 7
        for name, values in effects.items():
            for number, value in enumerate(values[1:], start=2):
                truth[f"log_var_{part}[C({name})[T.{number}]]"] = value

    mean = 55 + sum(rng.normal(0, 2, count)[level[name]] for name, count in LEVELS.items())
    muscle = rng.normal(mean + sd["genetic"] * standardised[sire], sd["residual"])  # eq. 9
    factors = {name: codes + 1 for name, codes in level.items()}
    records = pd.DataFrame({"sire": pedigree.ids[sire], **factors, "muscle": muscle})
    merits = by_id(pedigree.ids, sire=standardised * BASELINES["var_sire"] ** 0.5)
    return Simulation(records, pedigree, truth, merits)
