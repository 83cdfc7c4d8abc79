"""Residual variances that differ by sex and by herd, in a linear or a threshold model.

Kizilkaya, K. & Tempelman, R. J. (2005). A general approach to mixed effects modeling of residual
variances in generalized linear mixed models. Genetics Selection Evolution 37, 31–56.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import hetgen as hg
from hetgen.model import Family, Model
from hetgen.models.arguments import Priors, formula, overriding
from hetgen.models.reproductions import reproducer
from hetgen.models.simulators.kizilkaya_tempelman import THRESHOLDS, simulate
from hetgen.pedigree import Pedigree

if TYPE_CHECKING:
    import pymc as pm

__all__ = ["build", "reproduce", "simulate", "specify", "steps"]

reproduce = reproducer("kizilkaya_tempelman")


def build(
    records: pd.DataFrame,
    pedigree: hg.Pedigree | None = None,
    *,
    trait: str = "y",
    family: "Family" = "gaussian",
    fixed: str = "sex",
    group: str = "herd",
    sire: str = "sire",
    mgs: str | None = None,
    heteroskedastic: bool = True,
    sex: str = "sex",
    herd: str = "herd",
    thresholds: tuple | list | None = (-0.5, 1.0),
    categories: tuple | list | None = None,
    priors: dict | None = None,
    centred: bool = False,
    liabilities: bool = False,
) -> "pm.Model":
    """The posterior of eq. 13, or of eq. 14, with the ``liabilities`` kept or integrated out.

    With unequal variances the model also holds ``h2_by_sex`` and, with maternal grandsires,
    ``h2_maternal_by_sex`` (Table III).

    Parameters
    ----------
    records, pedigree, trait, family, fixed, group, sire, mgs
        As in `specify`.
    heteroskedastic, sex, herd, thresholds, categories, priors
        As in `specify`.
    centred
        Make the random effects themselves the free variables.
    liabilities
        Keep an ordinal trait's liabilities as a variable, for `steps` to draw.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> calves = hg.models.kizilkaya_tempelman.simulate(seed=1)
    >>> model = hg.models.kizilkaya_tempelman.build(calves.records)
    """
    import pymc as pm

    spec = specify(
        records, pedigree, trait=trait, family=family, fixed=fixed, group=group, sire=sire,
        mgs=mgs, heteroskedastic=heteroskedastic, sex=sex, herd=herd, thresholds=thresholds,
        categories=categories, priors=priors,
    )  # fmt: skip
    data = hg.blocks.Arrays(spec, records)
    y, X, W, bulls, sire = data.y, data.X, data.W(), data.animals, data.locate(sire)
    name, (group, groups) = data.name(group), data.factorize(group)
    student = family in ("student", "ordinal_t")  # the paper leaves these as future work

    with pm.Model() as model:
        b = pm.Flat("b", shape=X.columns, transform=X.whitened)  # eq. 5
        var_h = pm.HalfFlat(f"var_{name}")  # eq. 7
        h = hg.blocks.random_effects(f"u_{name}", groups, var_h, centred=centred)  # eq. 6
        if mgs:  # eq. 7 and 6: (s, m) ~ N(0, G₀ ⊗ A)
            g0 = pm.Flat("covariance_sire", shape=(2, 2), transform=hg.blocks.positive_definite(2))
            u = hg.blocks.random_effects("effects_sire", bulls, g0, centred=centred)
            genetic = u[sire, 0] + hg.blocks.lookup(u[:, 1], data.locate(mgs))
        else:  # eq. 7 and 6: s ~ N(0, A·σ²s)
            var_s = pm.HalfFlat("var_sire")
            genetic = hg.blocks.random_effects("u_sire", bulls, var_s, centred=centred)[sire]
        mean = X @ b + h[group] + genetic  # eq. 1

        # eq. 8a. With thresholds=None, the last line fixes it at 1.
        variance = pm.HalfFlat("scale2_residual" if student else "var_residual")
        if heteroskedastic:
            name, (herd, herds) = data.name(herd), data.factorize(herd)
            log_gamma = pm.Flat("log_var_residual", shape=W.columns, transform=W.whitened)  # eq. 8b
            alpha = pm.CustomDist(  # eq. 10: p(α) ∝ 1/(1 + α)², for α > 2
                f"alpha_{name}",
                dist=lambda size: pm.Pareto.dist(1, 3, size=size) - 1,
                transform=pm.distributions.transforms.Interval(lower=np.float64(2)),
            )
            factor = pm.InverseGamma(f"factor_{name}", alpha, alpha - 1, shape=len(herds))  # eq. 9
            variance = variance * pm.math.exp(W @ log_gamma) * factor[herd]  # eq. 4: σ²e·γ·ν

        if family == "gaussian":
            pm.Normal("y", mean, pm.math.sqrt(variance), observed=y)  # eq. 2 and 18
        else:  # eq. 3 and 19: P(y = j) = Φ((τ[j] − mean)/σ) − Φ((τ[j − 1] − mean)/σ); or a t
            tau = data.thresholds(X @ b, centred=centred)  # eq. 12: flat, and in order
            nu = hg.blocks.degrees_of_freedom("nu", hg.priors.Gamma(2, 0.1)) if student else None
            hg.blocks.observe(
                "y", y, mean, variance, thresholds=tau, nu=nu, liabilities=liabilities
            )
    return hg.blocks.finish(model, data, priors, h2_by="sex")


def steps(model: "pm.Model") -> list:
    """The sampler of section 2, for ``pm.sample(step=...)``.

    With ``build(..., centred=True)`` it is the paper's own. An ordinal trait needs
    ``liabilities=True`` too, and without that NUTS gets most of the model.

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
    >>> from hetgen.models import kizilkaya_tempelman
    >>> model = kizilkaya_tempelman.build(kizilkaya_tempelman.simulate(1).records, centred=True)
    >>> idata = pm.sample(model=model, step=kizilkaya_tempelman.steps(model), random_seed=1)
    """
    take = hg.steps.Assignment(model)
    needs = "liabilities=True" if "threshold" in model.named_vars else None
    return [
        *take(hg.steps.Liabilities, "liability", thresholds="threshold"),  # from eq. 11 and 12
        *take(hg.steps.LocationEffects, "b", "u_*", "effects_*", needs=needs),  # eq. 15
        *take(hg.steps.Variance, "var_*", "log_var_residual"),  # eq. 16, for σ²e, γ, σ²h and σ²s
        *take(hg.steps.TruncatedNormalScale, "var_*"),  # where the effects are not centred
        *take(hg.steps.Covariance, "covariance_sire", needs="centred=True"),  # inverse Wishart
        *take(hg.steps.VarianceFactors, "factor_*"),  # after eq. 16
        *take(hg.steps.FactorShape, "alpha_*"),  # eq. 17
    ]


def specify(
    records: pd.DataFrame,
    pedigree: Pedigree | None = None,
    *,
    trait: str = "y",
    family: Family = "gaussian",
    fixed: str = "sex",
    group: str = "herd",
    sire: str = "sire",
    mgs: str | None = None,
    heteroskedastic: bool = True,
    sex: str = "sex",
    herd: str = "herd",
    thresholds: Sequence[float] | None = THRESHOLDS[:2],
    categories: Sequence[object] | None = None,
    priors: Priors = None,
) -> Model:
    """The paper's model as an ``hg.Model``, for any engine.

    Parameters
    ----------
    records
        The records, as a DataFrame.
    pedigree
        Without a pedigree the sires are unrelated.
    trait
        The column of the trait.
    family
        ``"gaussian"`` is the paper's linear model and ``"ordinal"`` its cumulative probit one.
        ``"student"`` and ``"ordinal_t"`` are the t models that it leaves as future work.
    fixed
        The fixed effects, as they are written in a formula.
    group, sire, mgs
        The columns of the random effects on the mean; ``mgs`` adds the maternal grandsire.
    heteroskedastic
        False gives all records one residual variance.
    sex, herd
        The columns of the fixed and of the random factor on the residual variance.
    thresholds
        The two fixed thresholds of an ordinal trait. None fixes its residual variance instead.
    categories
        An ordinal trait's categories, lowest first.
    priors
        Replacements for the paper's, which are flat apart from that of α.

    Returns
    -------
    hetgen.Model
        The model, with the same posterior as that of `build`.

    Examples
    --------
    >>> calves = hg.models.kizilkaya_tempelman.simulate(seed=1).records
    >>> print(hg.models.kizilkaya_tempelman.specify(calves, trait="score", family="ordinal"))
    """
    ordinal = family in ("ordinal", "ordinal_t")
    bulls = f"sire({sire}, mgs={mgs})" if mgs else f"sire({sire})"
    numbered = sex in records and pd.api.types.is_numeric_dtype(records[sex])
    sex = f"C({sex})" if numbered else sex
    return Model(
        formula(trait, fixed, f"(1|{group})", bulls),
        records,
        pedigree,
        family=family,
        residual_variance=f"~ {sex} + inverse_gamma({herd})" if heteroskedastic else "~ 1",
        thresholds=thresholds if ordinal else None,
        categories=categories,
        priors=overriding({"default": "flat"}, priors),
    )
