"""Genes that act on the residual variance.

After Sorensen, D. & Waagepetersen, R. (2003). Normal linear models with genetically structured
residual variance heterogeneity: a case study. Genetical Research 82, 207–222.
"""

from typing import TYPE_CHECKING, Any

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
    records: pd.DataFrame, pedigree: Pedigree, *, centred: bool = False, **options: Any
) -> "pm.Model":
    """A repeatability model for both the mean and the log variance. Options: see `specify`."""
    import pymc as pm

    from hetgen import blocks

    spec = specify(records, pedigree, **options)
    design = spec.design
    (trait,) = design.traits

    def effects(name: str, term: Any) -> Any:
        variance = blocks.dispersion(design, term)
        u = blocks.random_effects(name, term.structure, variance, centred=centred)
        return u[term.effects[0].index]

    with pm.Model() as model:
        # (a, a*) ~ N(0, A ⊗ G): breeding values for the mean and for the log variance
        a = effects("effects_additive", design.terms[0])
        # p and p*: an animal's permanent environment, on each of the two
        p = effects("u_permanent", design.terms[1])
        p_star = effects("u_log_residual_permanent", design.terms[2])

        # y ~ N(Xb + a + p, σ²e·exp(Wγ + a* + p*))
        mean = blocks.fixed_effects(design) + a[:, 0] + p
        eta = blocks.log_linear(design, "residual") + a[:, 1] + p_star
        variance = blocks.dispersion(design) * pm.math.exp(eta)
        pm.Normal("y", mean, pm.math.sqrt(variance), observed=trait.y)
        blocks.report(design)
        blocks.attach(spec)
    return model


def steps(model: "pm.Model") -> list:
    """Gibbs steps for what has a standard conditional, for ``pm.sample(step=...)``.

    NUTS gets the effects on the variance, and needs them as ``build`` leaves them: not centred.
    """
    take = hg.steps.Assignment(model)
    return [
        *take(hg.steps.LocationEffects, "b", "u_permanent*"),  # the mixed model equations
        *take(hg.steps.Variance, "log_var_residual", "var_*", "sd_*"),  # from sums of squares
        *take(hg.steps.TruncatedNormalScale, "var_permanent", "sd_permanent"),  # p = σp·z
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
    """The same model as an ``hg.Model``, with hetgen's default priors unless others are given.

    A skewed trait mimics a genetic correlation between the mean and the variance, so check the
    skewness of the records against that of the posterior predictions.
    """
    own = (f"additive({animal})", f"permanent({animal})")
    return Model(
        formula(trait, fixed, *own),
        records,
        pedigree,
        residual_variance=formula("", fixed_on_variance, *own).strip(),
        priors=priors,
    )
