"""The fixed, the mixed and the multivariate linear model.

Blasco, A. An Introduction to Bayesian Statistics and MCMC. Chapter 6, The linear model.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import hetgen as hg
from hetgen.errors import InputError, some
from hetgen.model import Model
from hetgen.models.arguments import Priors, formula, overriding
from hetgen.models.reproductions import reproducer
from hetgen.models.simulators.blasco import WEIGHT, simulate
from hetgen.pedigree import Pedigree

if TYPE_CHECKING:
    import pymc as pm

__all__ = ["build", "reproduce", "simulate", "specify", "steps"]

reproduce = reproducer("blasco")


def build(
    records: pd.DataFrame,
    pedigree: hg.Pedigree | None = None,
    *,
    traits: dict | None = None,
    animal: str = "id",
    repeated: tuple | list = (),
    priors: dict | None = None,
    centred: bool = False,
) -> "pm.Model":
    """y = Xb + Zu + Wp + e, with a gap in a row as an unknown.

    Parameters
    ----------
    records, pedigree, traits, animal, repeated, priors
        As in `specify`.
    centred
        Make the random effects themselves the free variables.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> rabbits = hg.models.blasco.simulate(seed=1, rabbits=200)
    >>> model = hg.models.blasco.build(rabbits.records, rabbits.pedigree)
    """

    import pymc as pm

    spec = specify(
        records, pedigree, traits=traits, animal=animal, repeated=repeated, priors=priors
    )
    data = hg.blocks.Arrays(spec, records)
    y, X, k = data.y, data.X, len(traits or [1])
    rabbit = None if pedigree is None else data.locate(animal)

    with pm.Model() as model:
        b = pm.Flat("b", shape=X.columns, transform=X.whitened)  # 6.1: each trait has its own
        mean = X @ b

        if k == 1:
            if pedigree is not None:  # 6.2: u ~ N(0, A·σ²u)
                var_u = pm.HalfFlat("var_additive")
                u = hg.blocks.random_effects("u_additive", pedigree, var_u, centred=centred)
                mean += u[rabbit]
            if repeated:  # 6.2: p ~ N(0, I·σ²p)
                doe, does = data.factorize(animal)
                var_p = pm.HalfFlat("var_permanent")
                mean += hg.blocks.random_effects("u_permanent", does, var_p, centred=centred)[doe]
            var_e = pm.HalfFlat("var_residual")
            pm.Normal("y", mean, pm.math.sqrt(var_e), observed=y)  # 6.1.1 and 6.2.1
        else:
            seen, matrix = ~np.isnan(y), hg.blocks.positive_definite
            if pedigree is not None:  # 6.3.1: u ~ N(0, A ⊗ G)
                G = pm.Flat("covariance_additive", shape=(k, k), transform=matrix(k))
                u = hg.blocks.random_effects("effects_additive", pedigree, G, centred=centred)
                mean += u[rabbit]
            if repeated:  # 6.3.1: p ~ N(0, I ⊗ P), on the m traits with repeated records
                has_p = np.isin(list(traits or ()), repeated)
                m, (doe, does) = has_p.sum(), data.factorize(animal, seen[:, has_p].any(axis=1))
                P = pm.Flat("covariance_permanent", shape=(m, m), transform=matrix(m))
                p = hg.blocks.random_effects("effects_permanent", does, P, centred=centred)
                mean += hg.blocks.lookup(p, doe) @ np.eye(k)[has_p]
            # 6.3.2: e ~ N(0, I ⊗ R). PyMC makes the residuals in the gaps its y_unobserved.
            R = pm.Flat("covariance_residual", shape=(k, k), transform=matrix(k))
            with warnings.catch_warnings(action="ignore", category=pm.exceptions.ImputationWarning):
                pm.MvNormal("y", mean * seen, cov=R, observed=np.ma.masked_invalid(y))
    return hg.blocks.finish(model, data, priors)


def steps(model: "pm.Model") -> list:
    """The Gibbs samplers of Figures 6.1 to 6.3, for ``pm.sample(step=...)``.

    With ``build(..., centred=True)`` they are the chapter's own. Several traits need that option:
    without it NUTS gets G and P.

    Parameters
    ----------
    model
        A model from `build`.

    Returns
    -------
    list
        The step methods. NUTS gets any variable that they leave.

    Examples
    --------
    >>> from hetgen.models import blasco
    >>> rabbits = blasco.simulate(seed=1, rabbits=200)
    >>> model = blasco.build(rabbits.records, rabbits.pedigree, centred=True)
    >>> idata = pm.sample(model=model, step=blasco.steps(model), random_seed=1)
    """
    take = hg.steps.Assignment(model)
    return [
        *take(hg.steps.MissingRecords, "y_unobserved"),  # 6.3.2
        *take(hg.steps.LocationEffects, "b", "u_*", "effects_*"),  # 6.1.2 and 6.2.2
        *take(hg.steps.Variance, "var_*"),  # 6.1.2 and 6.2.2: scaled inverse χ²
        *take(hg.steps.TruncatedNormalScale, "var_*"),  # where the effects are not centred
        *take(hg.steps.Covariance, "covariance_*", needs="centred=True"),  # 6.3: inverse Wishart
    ]


def specify(
    records: pd.DataFrame,
    pedigree: Pedigree | None = None,
    *,
    traits: Mapping[str, str] | None = None,
    animal: str = "id",
    repeated: Sequence[str] = (),
    priors: Priors = None,
) -> Model:
    """The chapter's model as an ``hg.Model``, for any engine.

    Parameters
    ----------
    records
        The records, as a DataFrame.
    pedigree
        Without a pedigree the model has no breeding values.
    traits
        Each trait's fixed effects. By default, weight on season, parity and dam_weight.
    animal
        The column of the animals' ids.
    repeated
        The traits with several records on an animal, which get a permanent effect.
    priors
        Replacements for the chapter's, which are flat, such as an ``InverseWishart`` for
        ``"cov_additive"``.

    Returns
    -------
    hetgen.Model
        The model, with the same posterior as that of `build`.

    Examples
    --------
    >>> rabbits = hg.models.blasco.simulate(seed=1, rabbits=200)
    >>> print(hg.models.blasco.specify(rabbits.records, rabbits.pedigree))
    """
    traits = traits or {"weight": WEIGHT}
    repeated = [repeated] if isinstance(repeated, str) else repeated
    if unknown := set(repeated) - set(traits):
        raise InputError(f"repeated names {some(unknown)}, but the traits are {some(traits)}.")
    genetic = [] if pedigree is None else [f"additive({animal})"]
    formulas = [
        formula(name, fixed, *genetic, *([f"permanent({animal})"] if name in repeated else []))
        for name, fixed in traits.items()
    ]
    return Model(formulas, records, pedigree, priors=overriding({"default": "flat"}, priors))
