"""Genes that act on the residual variance.

After Sorensen, D. & Waagepetersen, R. (2003). Normal linear models with genetically structured
residual variance heterogeneity: a case study. Genetical Research 82, 207–222.
"""

from typing import TYPE_CHECKING

import pandas as pd

import hetgen as hg
from hetgen.model import Model
from hetgen.models.arguments import Priors, formula
from hetgen.models.simulators.sorensen_waagepetersen import simulate
from hetgen.pedigree import Pedigree

if TYPE_CHECKING:
    import pymc as pm

__all__ = ["build", "simulate", "specify", "steps"]


def build(
    records: pd.DataFrame,
    pedigree: hg.Pedigree,
    *,
    trait: str = "litter_size",
    fixed: str = "C(parity)",
    fixed_on_variance: str = "C(parity)",
    animal: str = "id",
    priors: dict | None = None,
    centred: bool = False,
) -> "pm.Model":
    """A repeatability model for both the mean and the log variance.

    The priors below are hetgen's defaults. With others, or with a covariate on the variance that
    is far from zero, the model is ``specify(...).to_pymc()``.

    Parameters
    ----------
    records, pedigree, trait, fixed, fixed_on_variance, animal, priors
        As in `specify`.
    centred
        Make the random effects themselves the free variables.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> sows = hg.models.sorensen_waagepetersen.simulate(seed=1, litters=250, sows=100)
    >>> model = hg.models.sorensen_waagepetersen.build(sows.records, sows.pedigree)
    """
    import pymc as pm

    spec = specify(
        records, pedigree, trait=trait, fixed=fixed, fixed_on_variance=fixed_on_variance,
        animal=animal, priors=priors,
    )  # fmt: skip
    data = hg.blocks.Arrays(spec, records)
    wide_b, wide_gamma = data.default_prior("mean"), data.default_prior("residual")
    if priors or wide_gamma.far:
        return spec.to_pymc(centred=centred)
    y, X, W, sow = data.y, data.X, data.W(), data.locate(animal)
    own, sows = data.factorize(animal)
    half_t, half_normal = hg.priors.HalfStudentT(3, y.std()), hg.priors.HalfNormal(0.5)  # on SDs

    with pm.Model() as model:
        # Wide normal priors, and a half-t on the residual SD of the average record
        b, gamma = wide_b.variable("b"), wide_gamma.variable("log_var_residual")
        var_e = pm.CustomDist(
            "var_residual",
            y.std() * pm.math.exp((wide_gamma.origin * gamma).sum() / 2),
            dist=lambda scale, size: pm.HalfStudentT.dist(nu=3, sigma=scale, size=size) ** 2,
            transform=pm.distributions.transforms.log,
        )

        # (a, a*) ~ N(0, A ⊗ G): breeding values for the mean and for the log variance
        G = hg.blocks.covariance(
            "covariance_additive",
            [half_t, half_normal],
            hg.priors.LKJ(1),
            start=[y.var() / 8, 0.05],
        )
        genes = hg.blocks.random_effects("effects_additive", pedigree, G, centred=centred)
        a, a_star = genes[:, 0], genes[:, 1]

        # p ~ N(0, I·σ²p) and p* ~ N(0, I·σ²p*): a sow's permanent environment, on each of the two
        var_p = hg.blocks.variance("var_permanent", half_t, start=y.var() / 8)
        var_p_star = hg.blocks.variance("var_log_residual_permanent", half_normal, start=0.05)
        p = hg.blocks.random_effects("u_permanent", sows, var_p, centred=centred)
        p_star = hg.blocks.random_effects(
            "u_log_residual_permanent", sows, var_p_star, centred=centred
        )

        # y ~ N(Xb + a + p, σ²e·exp(Wγ + a* + p*))
        mean = X @ b + a[sow] + p[own]
        variance = var_e * pm.math.exp(W @ gamma + a_star[sow] + p_star[own])
        pm.Normal("y", mean, pm.math.sqrt(variance), observed=y)
    return hg.blocks.finish(model, data)


def steps(model: "pm.Model") -> list:
    """Gibbs steps for what has a standard conditional, for ``pm.sample(step=...)``.

    NUTS gets the effects on the variance, and needs them as ``build`` leaves them: not centred.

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
    >>> from hetgen.models import sorensen_waagepetersen
    >>> sows = sorensen_waagepetersen.simulate(seed=1, litters=250, sows=100)
    >>> model = sorensen_waagepetersen.build(sows.records, sows.pedigree)
    >>> steps = sorensen_waagepetersen.steps(model)
    """
    take = hg.steps.Assignment(model)
    variances = "*var_residual", "var*_permanent"
    return [
        *take(hg.steps.LocationEffects, "b", "u_permanent*"),  # mixed model equations
        *take(hg.steps.Variance, *variances),  # each from its sum of squares
        *take(hg.steps.TruncatedNormalScale, "var_permanent"),  # p = σp·z
    ]


def specify(
    records: pd.DataFrame,
    pedigree: Pedigree,
    *,
    trait: str = "litter_size",
    fixed: str = "C(parity)",
    fixed_on_variance: str = "C(parity)",
    animal: str = "id",
    priors: Priors = None,
) -> Model:
    """The paper's model as an ``hg.Model``, for any engine.

    A skewed trait mimics a genetic correlation between the mean and the variance, so check the
    skewness of the records against that of the posterior predictions.

    Parameters
    ----------
    records
        The records, as a DataFrame.
    pedigree
        The pedigree.
    trait
        The column of the trait.
    fixed, fixed_on_variance
        The fixed effects on the mean and on the log variance, as they are written in a formula.
    animal
        The column of the animals' ids.
    priors
        Replacements for hetgen's default priors.

    Returns
    -------
    hetgen.Model
        The model, with the same posterior as that of `build`.

    Examples
    --------
    >>> sows = hg.models.sorensen_waagepetersen.simulate(seed=1, litters=250, sows=100)
    >>> print(hg.models.sorensen_waagepetersen.specify(sows.records, sows.pedigree))
    """
    own = (f"additive({animal})", f"permanent({animal})")
    return Model(
        formula(trait, fixed, *own),
        records,
        pedigree,
        residual_variance=formula("", fixed_on_variance, *own).strip(),
        priors=priors,
    )
