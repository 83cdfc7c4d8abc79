"""Steps for the variables of a model that has hetgen's usual names.

Each function gives the steps that pass their own check, and leaves the rest to NUTS.
"""

from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any

import pymc as pm

from hetgen.errors import InputError
from hetgen.steps.base import GibbsStep
from hetgen.steps.factors import FactorShape, GammaWeights, VarianceFactors
from hetgen.steps.freedom import DegreesOfFreedom, DiscreteDegreesOfFreedom
from hetgen.steps.liabilities import Liabilities
from hetgen.steps.locations import LocationEffects, MissingRecords
from hetgen.steps.scales import Method, TruncatedNormalScale
from hetgen.steps.variances import Covariance, Variance

Steps = list[GibbsStep]


def latent(model: pm.Model, bounds: Any = None) -> Steps:
    """Liabilities, with their thresholds or else these bounds; and missing records."""
    steps: Steps = [MissingRecords(x, model=model) for x in free(model, "y_unobserved")]
    for name in free(model, "liability"):
        thresholds = "threshold" if bounds is None else None
        steps.append(Liabilities(name, thresholds=thresholds, bounds=bounds, model=model))
    return steps


def locations(model: pm.Model, *, single_site: bool = False) -> Steps:
    """All the effects that have a normal conditional: one block, unless that is too large."""
    return normal(model, free(model, "b", "u_*", "effects_*", "standardised"), single_site)


def normal(model: pm.Model, names: list[str], single_site: bool = False) -> Steps:
    """One step for those of these variables that have a joint normal conditional."""
    steps = allowed(LocationEffects, model, names, single_site=single_site)
    if not steps:
        names = [x for x in names if allowed(LocationEffects, model, x, single_site=True)]
        steps = allowed(LocationEffects, model, names, single_site=single_site)
    return steps or allowed(LocationEffects, model, names, single_site=True)


def tails(model: pm.Model) -> Steps:
    """The weights of each t, jointly with its degrees of freedom if those are unknown."""
    steps: Steps = []
    for weights in free(model, "weight_*"):
        nu = "nu" if weights == "weight_residual" else weights.replace("weight", "nu", 1)
        if free(model, nu):
            steps += allowed(DegreesOfFreedom, model, nu, weights=weights)
        elif free(model, f"{nu}_index"):
            joint = allowed(DiscreteDegreesOfFreedom, model, nu, weights=weights)
            steps += joint or [DiscreteDegreesOfFreedom(nu, model=model)]
        else:
            steps += allowed(GammaWeights, model, weights)
    return steps


def factors(model: pm.Model) -> Steps:
    """Inverse-gamma factors, each with its α."""
    steps: Steps = []
    for name in free(model, "factor_*"):
        if found := allowed(VarianceFactors, model, name):
            alpha = free(model, name.replace("factor", "alpha", 1))
            steps += [*found, *(FactorShape(x, model=model) for x in alpha)]
    return steps


def variances(model: pm.Model, *, method: Method = "gibbs", interweave: bool = False) -> Steps:
    """The variance or covariance matrix of each term, and of the residual.

    A variance whose log-linear effects need NUTS goes there with them, as they are correlated.
    """
    steps: Steps = []
    names = free(model, "var_*", "scale2_*")
    if free(model, "log_var_residual"):
        steps += allowed(Variance, model, "log_var_residual")
        if not steps:
            names = [x for x in names if x not in ("var_residual", "scale2_residual")]
    for name in names:
        centred = allowed(Variance, model, name)
        steps += centred or allowed(TruncatedNormalScale, model, name, method=method)
        for effects in free(model, f"u_{name.partition('_')[2]}") if interweave else ():
            steps += allowed(TruncatedNormalScale, model, name, effects=effects)
    for name in free(model, "covariance_*"):
        steps += allowed(Covariance, model, name)
    return steps


def free(model: pm.Model, *patterns: str) -> list[str]:
    """The free variables with one of these names, where * stands for any text."""
    return [rv.name for rv in model.free_RVs if any(fnmatchcase(rv.name, x) for x in patterns)]


def allowed(step: Callable[..., GibbsStep], model: pm.Model, names: Any, **options: Any) -> Steps:
    """The step for these variables, or none if it refuses them."""
    try:
        return [step(names, model=model, **options)] if names else []
    except InputError:
        return []
