"""A small dairy population with outlying lactations and unequal herd variances: the demo's data.

milk = lactation + herd + permanent environment + breeding value + e
e ~ t(ν), with the variance σ²e·factor[herd] and factor ~ InverseGamma(α, α − 1)
"""

import numpy as np

from hetgen.model import Model
from hetgen.models.population import drop_genes, random_mating
from hetgen.models.simulation import Simulation, by_id, labelled, require
from hetgen.pedigree import Pedigree

FORMULA = "milk ~ C(lactation) + (1|herd) + permanent(id) + additive(id)"

_GENERATIONS = 4
_TONNES_BY_LACTATION = np.array([8.0, 9.0, 9.5])
_VARIANCES = {"var_herd": 0.5, "var_permanent": 0.3, "var_additive": 0.6, "var_residual": 1.0}


def simulate(
    seed: int = 0,
    *,
    cows: int = 480,
    herds: int = 24,
    nu: float | None = 4.0,
    alpha: float | None = 4.0,
) -> Simulation:
    """Three lactations of each cow, in tonnes, over four generations.

    Parameters
    ----------
    seed
        The same seed gives the same data.
    cows, herds
        How many there are of each.
    nu
        The degrees of freedom of the t residuals. None gives normal residuals.
    alpha
        The shape α of the herds' variance factors. None gives one variance in all herds.

    Returns
    -------
    hetgen.models.Simulation
        Its records have the columns id, generation, herd, lactation and milk.

    Examples
    --------
    >>> from hetgen.models import dairy
    >>> len(dairy.simulate(seed=1, cows=120, herds=6).records)
    360
    """
    require(cows >= 40 and herds >= 2, "There must be at least 40 cows and 2 herds.")
    require(all(x is None or x > 2 for x in (nu, alpha)), "nu and alpha must exceed 2.")
    rng, sd = np.random.default_rng(seed), {k: x**0.5 for k, x in _VARIANCES.items()}
    size = 2 * (cows // _GENERATIONS)
    animals = random_mating(rng, generations=_GENERATIONS, size=size, sires=max(size // 24, 3))
    pedigree = Pedigree.from_frame(animals[["id", "sire", "dam"]])
    genes = drop_genes(rng, pedigree, _VARIANCES["var_additive"])

    females = animals.loc[animals["sex"] == "F", ["id", "generation"]]
    cow, lactation = np.divmod(np.arange(3 * len(females)), 3)
    herd = (rng.permutation(len(females)) % herds)[cow]
    errors = sd["var_residual"] * rng.standard_normal(len(cow))
    if nu is not None:
        errors *= np.sqrt((nu - 2) / rng.chisquare(nu, len(cow)))
    if alpha is not None:
        errors *= np.sqrt((alpha - 1) / rng.gamma(alpha, size=herds))[herd]
    records = females.iloc[cow].reset_index(drop=True)
    milk = (
        _TONNES_BY_LACTATION[lactation]
        + sd["var_herd"] * rng.standard_normal(herds)[herd]
        + sd["var_permanent"] * rng.standard_normal(len(females))[cow]
        + genes[pedigree.locate(records["id"])]
        + errors
    )
    records = records.assign(herd=labelled("H", herds)[herd], lactation=lactation + 1, milk=milk)

    shapes = {name: x for name, x in {"nu": nu, "alpha_herd": alpha}.items() if x is not None}
    truth = {**_VARIANCES, "h2": _VARIANCES["var_additive"] / sum(_VARIANCES.values()), **shapes}
    return Simulation(records, pedigree, truth, by_id(pedigree.ids, additive=genes))


def rivals(simulation: Simulation) -> dict[str, Model]:
    """The Gaussian model, the t, and the t with a variance factor for each herd.

    Parameters
    ----------
    simulation
        A result of `simulate`.

    Returns
    -------
    dict
        The three `hetgen.Model` objects by name.

    Examples
    --------
    >>> from hetgen.models import dairy
    >>> list(dairy.rivals(dairy.simulate(seed=1)))
    ['gaussian', 't', 'heteroskedastic_t']
    """
    data = FORMULA, simulation.records, simulation.pedigree
    return {
        "gaussian": Model(*data),
        "t": Model(*data, family="student"),
        "heteroskedastic_t": Model(
            *data, family="student", residual_variance="~ inverse_gamma(herd)"
        ),
    }
