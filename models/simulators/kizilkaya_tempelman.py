"""The populations of Kizilkaya & Tempelman (2005): section 4.1, and two like section 4.2."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from hetgen.models.arguments import choose
from hetgen.models.population import drop_genes
from hetgen.models.simulation import Simulation, by_id, labelled, related_bulls

Population = Literal["I", "II", "III", "IV", "piemontese_weight", "piemontese_ease"]

THRESHOLDS = (-0.5, 1.0, 2.0)


class Values(NamedTuple):
    """The females' mean and the males' lead; variances; and the α of the herd factors."""

    mean: float
    lead: float
    sires: list[list[float]]
    group: float
    female: float
    male: float
    alpha: float


# The Piemontese variances are those of Table II, with α = 2 + 1/σ²ν. It prints no means.
POPULATIONS = {
    "I": Values(0, 1, [[0.1]], 0.25, 1, 1.25, 3),
    "II": Values(0, 1, [[0.1]], 0.25, 1, 1.25, 12),
    "III": Values(0, 1, [[0.1]], 0.25, 1, 1.25, 50),
    "IV": Values(0, 1, [[0.1]], 0.25, 1, 1, math.inf),
    "piemontese_weight": Values(
        40, 3, [[1.13, 0.35], [0.35, 0.50]], 1.68, 10.19, 14.44, 2 + 0.60**-2
    ),
    "piemontese_ease": Values(
        0.3, 0.5, [[0.13, 0.02], [0.02, 0.02]], 0.13, 0.71, 1.09, 2 + 0.74**-2
    ),
}


def simulate(
    seed: int | None = None, *, population: Population = "I", calves: int | None = None
) -> Simulation:
    """Calves whose residual variance depends on their sex and herd.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    population
        ``"I"`` to ``"IV"`` have 2,500 calves of 50 unrelated sires in 100 herds, and herd variances
        that differ much, moderately, little and not at all. ``"piemontese_weight"`` and
        ``"piemontese_ease"`` have 8,847 calves in 66 herds, with herd-year-seasons, ages of dam,
        and 400 related sires and maternal grandsires.
    calves
        Another number of calves.

    Returns
    -------
    hetgen.models.Simulation
        In its records, y is the continuous trait, and factor is the herd's true variance factor.
        Except for birth weight, score cuts y into the categories 1 to 4 at −0.5, 1 and 2.

    Examples
    --------
    >>> calves = hg.models.kizilkaya_tempelman.simulate(seed=1, population="II")
    >>> len(calves.records)
    2500
    """
    true: Values = choose("population", population, POPULATIONS)
    rng = np.random.default_rng(seed)
    piemontese = len(true.sires) == 2
    n, herds = calves or (8847 if piemontese else 2500), 66 if piemontese else 100
    herd, male = rng.permutation(n) % herds, rng.permutation(n) % 2 == 1
    records = pd.DataFrame({"herd": labelled("H", herds)[herd], "sex": np.where(male, "M", "F")})
    mean = true.mean + true.lead * male
    truth = {"var_sire": true.sires[0][0], "var_residual": true.female}
    options: dict[str, Any] = {}

    if piemontese:
        pedigree = related_bulls(rng, 400)
        bulls, genes = pedigree.ids.to_numpy(), drop_genes(rng, pedigree, true.sires)
        mgs, age, season = (
            rng.integers(200, size=n),
            rng.integers(8, size=n),
            rng.integers(20, size=n),
        )
        group, name = herd * 20 + season, "herd_year_season"
        records = records.assign(mgs=bulls[mgs], age=age + 1, herd_year_season=group + 1)
        mean = mean + genes[mgs, 1] + rng.normal(0, 0.1 * true.female**0.5, 8)[age]
        truth |= {"cov_sire_mgs": true.sires[0][1], "var_mgs": true.sires[1][1]}
        options = {"fixed": "sex * C(age)", "group": name, "mgs": "mgs"}
    else:
        pedigree, bulls, group, name = None, labelled("S", 50), herd, "herd"
        genes = rng.normal(0, true.sires[0][0] ** 0.5, (50, 1))
        truth |= {"b[Intercept]": true.mean, "b[sex[T.M]]": true.lead}
    sire = rng.permutation(n) % len(bulls)
    mean = mean + genes[sire, 0] + rng.normal(0, true.group**0.5, group.max() + 1)[group]
    truth |= {
        f"var_{name}": true.group,
        "log_var_residual[sex[T.M]]": math.log(true.male / true.female),
    }

    factors = np.ones(herds)
    if true.alpha < math.inf:
        factors = (true.alpha - 1) / rng.gamma(true.alpha, size=herds)  # eq. 9
        truth["alpha_herd"] = true.alpha
    y = rng.normal(mean, np.sqrt(np.where(male, true.male, true.female) * factors[herd]))  # eq. 4
    records = records.assign(sire=bulls[sire], factor=factors[herd], y=y)
    if population != "piemontese_weight":
        records["score"] = 1 + np.searchsorted(THRESHOLDS, y)  # eq. 3
    if population == "piemontese_ease":
        options |= {"trait": "score", "family": "ordinal"}
        truth["threshold[3|4]"] = THRESHOLDS[2]
    values = by_id(bulls, **dict(zip(("sire", "mgs"), genes.T, strict=False)))
    return Simulation(records, pedigree, truth, values, options)
