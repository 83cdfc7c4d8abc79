"""Litter sizes of sows whose genes act on the residual variance as well as on the mean."""

import numpy as np
import pandas as pd

from hetgen.models.population import drop_genes, random_mating
from hetgen.models.simulation import Simulation, by_id, require
from hetgen.pedigree import Pedigree

VARIANCES = {
    "var_additive": 1.6,
    "var_permanent": 0.6,
    "var_residual": 5.0,
    "var_log_residual_additive": 0.10,
    "var_log_residual_permanent": 0.05,
}
# By parity: the mean litter size, and the log residual variance relative to the first.
MEANS = np.array([10.0, 10.9, 11.5, 11.7])
LOG_VARIANCES = np.array([0.0, 0.2, 0.25, 0.25])
GENERATIONS = 5


def simulate(
    seed: int | None = None, *, litters: int = 10_000, sows: int = 4000, correlation: float = -0.6
) -> Simulation:
    """One to four litters from each sow, in five generations with a boar to 25 sows.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    litters, sows
        How many there are of each.
    correlation
        The genetic correlation between the mean and the log variance.

    Returns
    -------
    hetgen.models.Simulation
        Its records have the columns id, parity and litter_size. Litter size is not rounded, so that
        the model holds exactly.

    Examples
    --------
    >>> sows = hg.models.sorensen_waagepetersen.simulate(seed=1, litters=250, sows=100)
    >>> list(sows.breeding_values)
    ['additive', 'log_residual_additive']
    """
    require(10 <= sows <= litters <= 4 * sows, "Give at least 10 sows, with 1 to 4 litters each.")
    require(-1 < correlation < 1, f"correlation must lie between −1 and 1, not {correlation!r}.")
    rng = np.random.default_rng(seed)
    females = -(-sows // GENERATIONS)
    animals = random_mating(rng, generations=GENERATIONS, size=2 * females, sires=females // 25 + 2)
    ids = animals.loc[animals["sex"] == "F", "id"].to_numpy()[-sows:]
    pedigree = Pedigree.from_frame(animals[["id", "sire", "dam"]]).prune(ids)
    sd = {name.removeprefix("var_"): value**0.5 for name, value in VARIANCES.items()}
    scale = np.array([sd["additive"], sd["log_residual_additive"]])
    genes = drop_genes(rng, pedigree, np.outer(scale, scale) * [[1, correlation], [correlation, 1]])

    further = rng.choice(3 * sows, litters - sows, replace=False) // 3
    sow = np.sort(np.r_[np.arange(sows), further])
    parity = np.arange(litters) - np.searchsorted(sow, sow)
    own = genes[pedigree.locate(ids)]
    own += rng.normal(0, [sd["permanent"], sd["log_residual_permanent"]], (sows, 2))
    residual_sd = sd["residual"] * np.exp((LOG_VARIANCES[parity] + own[sow, 1]) / 2)
    size = rng.normal(MEANS[parity] + own[sow, 0], residual_sd)

    truth = {**VARIANCES, "corr_additive_log_residual_additive": correlation}
    for number in range(1, parity.max() + 1):
        truth[f"log_var_residual[C(parity)[T.{number + 1}]]"] = LOG_VARIANCES[number]
    records = pd.DataFrame({"id": ids[sow], "parity": parity + 1, "litter_size": size})
    values = by_id(pedigree.ids, additive=genes[:, 0], log_residual_additive=genes[:, 1])
    return Simulation(records, pedigree, truth, values)
