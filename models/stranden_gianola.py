"""An animal model with t residuals and t breeding values.

Strandén, I. & Gianola, D. (1999). Mixed effects linear models with t-distributions for
quantitative genetic analysis: a Bayesian approach. Genetics Selection Evolution 31, 25–42.
"""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

import hetgen as hg
from hetgen.model import Model
from hetgen.models.arguments import Priors, choose, formula, overriding
from hetgen.models.reproductions import reproducer
from hetgen.models.sibs import sib_families
from hetgen.models.simulators.stranden_gianola import simulate
from hetgen.pedigree import Pedigree
from hetgen.priors import Grid, Prior, ScaledInverseChiSquared

if TYPE_CHECKING:
    import pymc as pm

__all__ = ["build", "reproduce", "sib_families", "simulate", "specify", "steps"]

reproduce = reproducer("stranden_gianola")

Residuals = Literal["gaussian", "clustered", "univariate"]

# Section 4.2: the degrees of freedom that each model allows.
GRIDS = {
    "gaussian": None,
    "clustered": Grid((4, 10, 100, 1000)),
    "univariate": Grid((4, 6, 8, 10, 12, 14)),
}


def build(
    records: pd.DataFrame,
    pedigree: hg.Pedigree,
    *,
    trait: str = "milk",
    fixed: str = "C(herd)",
    animal: str = "id",
    residuals: "Residuals" = "univariate",
    cluster: str = "herd",
    genetic_nu: float | hg.priors.Positive | hg.priors.Grid | None = None,
    priors: dict | None = None,
    centred: bool = False,
) -> "pm.Model":
    """The augmented posterior of eq. 14, with the priors of section 4.2.

    Sample it with `steps`. PyMC's own step draws ν given the weights, and so almost never moves it.

    Parameters
    ----------
    records, pedigree, trait, fixed, animal, residuals, cluster, genetic_nu, priors
        As in `specify`.
    centred
        Make the random effects themselves the free variables.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> cows = hg.models.stranden_gianola.simulate(seed=1, generations=1)
    >>> model = hg.models.stranden_gianola.build(cows.records, cows.pedigree)
    """
    import pymc as pm

    spec = specify(
        records, pedigree, trait=trait, fixed=fixed, animal=animal, residuals=residuals,
        cluster=cluster, genetic_nu=genetic_nu, priors=priors,
    )  # fmt: skip
    data = hg.blocks.Arrays(spec, records)
    y, X, cow = data.y, data.X, data.locate(animal)

    with pm.Model() as model:
        b = pm.Flat("b", shape=X.columns, transform=X.whitened)  # eq. 4

        # eq. 7 and 6: τ·T/χ²(τ) is InverseGamma(τ/2, τ·T/2), here with τ = 4, Tu = 3/8, Te = 1/8.
        # Under a t, σ² is a squared scale and not a variance.
        name_u = "scale2_additive" if genetic_nu else "var_additive"
        name_e = "var_residual" if residuals == "gaussian" else "scale2_residual"
        sigma2_u = pm.InverseGamma(name_u, 2, 2 * 3 / 8)
        sigma2_e = pm.InverseGamma(name_e, 2, 2 * 1 / 8)

        s2_u, s2_e = None, 1
        if genetic_nu:  # eq. 5: s²u ~ χ²(νu)/νu, for all animals or for each family
            family = data.families
            nu_u = hg.blocks.degrees_of_freedom("nu_additive", genetic_nu)  # eq. 11
            s2_u = pm.Gamma("weight_additive", nu_u / 2, nu_u / 2, shape=len(set(family)))[family]
        if residuals != "gaussian":  # eq. 3: s²e ~ χ²(ν)/ν, for each herd or for each record
            herd = data.factorize(cluster)[0] if residuals == "clustered" else np.arange(len(y))
            grid = [4, 10, 100, 1000] if residuals == "clustered" else [4, 6, 8, 10, 12, 14]
            index = pm.Categorical("nu_index", np.ones(len(grid)) / len(grid))  # eq. 10
            nu = pm.Deterministic("nu", pm.math.constant(grid, dtype="float64")[index])
            s2_e = pm.Gamma("weight_residual", nu / 2, nu / 2, shape=len(set(herd)))[herd]

        # eq. 5: u ~ N(0, A·σ²u/s²u)
        u = hg.blocks.random_effects(
            "u_additive", pedigree, sigma2_u, weights=s2_u, centred=centred
        )
        pm.Normal("y", X @ b + u[cow], pm.math.sqrt(sigma2_e / s2_e), observed=y)  # eq. 1 and 3
    return hg.blocks.finish(model, data, priors)


def steps(model: "pm.Model") -> list:
    """The Gibbs sampler of section 3, for ``pm.sample(step=...)``.

    With ``build(..., centred=True)`` it is the paper's own, and is faster. On the default model
    it draws u as Mendelian sampling terms, and σ²u as their scale.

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
    >>> from hetgen.models import stranden_gianola
    >>> cows = stranden_gianola.simulate(seed=1, generations=1)
    >>> model = stranden_gianola.build(cows.records, cows.pedigree, centred=True)
    >>> idata = pm.sample(model=model, step=stranden_gianola.steps(model), random_seed=1)
    """
    take = hg.steps.Assignment(model)
    return [
        *take(hg.steps.LocationEffects, "b", "u_additive*"),  # eq. 15
        # eq. 26 with the weights integrated out, and then the weights by eq. 18 or 19
        *take(hg.steps.DiscreteDegreesOfFreedom, "nu_index", weights="weight_residual"),
        *take(hg.steps.DiscreteDegreesOfFreedom, "nu_additive_index", weights="weight_additive"),
        *take(hg.steps.DegreesOfFreedom, "nu", weights="weight_residual"),
        *take(hg.steps.DegreesOfFreedom, "nu_additive", weights="weight_additive"),
        *take(hg.steps.GammaWeights, "weight_*"),  # eq. 18 and 19, where ν is known
        *take(hg.steps.Variance, "var_additive", "scale2_additive"),  # eq. 24 or 25
        *take(hg.steps.Variance, "var_residual", "scale2_residual"),  # eq. 21 or 22
        # Where u is not centred: Gorjanc et al., eq. 13, and eq. 26 given the weights
        *take(hg.steps.TruncatedNormalScale, "var_additive", "scale2_additive"),
        *take(hg.steps.DiscreteDegreesOfFreedom, "nu*_index"),
    ]


def specify(
    records: pd.DataFrame,
    pedigree: Pedigree,
    *,
    trait: str = "milk",
    fixed: str = "C(herd)",
    animal: str = "id",
    residuals: Residuals = "univariate",
    cluster: str = "herd",
    genetic_nu: float | Prior | None = None,
    priors: Priors = None,
) -> Model:
    """The paper's model as an ``hg.Model``, for any engine.

    Parameters
    ----------
    records
        The records, as a DataFrame.
    pedigree
        The pedigree.
    trait
        The column of the trait.
    fixed
        The fixed effects, as they are written in a formula.
    animal
        The column of the animals' ids.
    residuals
        ``"gaussian"`` is the paper's model G. ``"clustered"`` is t-H, with one weight for each
        cluster, and ``"univariate"`` is t-1, with one for each record.
    cluster
        The column of the clusters.
    genetic_nu
        None for normal breeding values. A number makes them one multivariate t with those degrees
        of freedom. A prior estimates them, from a weight for each unconnected family; see
        `sib_families` for the paper's half-sib and full-sib clusters.
    priors
        Replacements for those of section 4.2, such as ``{"nu": Gamma(2, 0.1)}`` or
        ``{"scale2_residual": Uniform(0, 10)}``. The paper's suit a trait with a variance near 1.

    Returns
    -------
    hetgen.Model
        The model, with the same posterior as that of `build`.

    Examples
    --------
    >>> cows = hg.models.stranden_gianola.simulate(seed=1, generations=1)
    >>> print(hg.models.stranden_gianola.specify(cows.records, cows.pedigree))
    """
    grid = choose("residuals", residuals, GRIDS)
    paper: dict[str, Any] = {"b": "flat"}
    paper["scale2_residual" if grid else "var_residual"] = ScaledInverseChiSquared(4, 1 / 8)
    paper["scale2_additive" if genetic_nu else "var_additive"] = ScaledInverseChiSquared(4, 3 / 8)
    genetic = f"additive({animal})"
    if grid:
        paper["nu"] = grid
    if genetic_nu:
        paper["nu_additive"] = genetic_nu
        genetic = f"student({genetic}, per={'family' if isinstance(genetic_nu, Prior) else 'all'})"
    return Model(
        formula(trait, fixed, genetic),
        records,
        pedigree,
        family="student" if grid else "gaussian",
        cluster=cluster if residuals == "clustered" else None,
        priors=overriding(paper, priors),
    )
