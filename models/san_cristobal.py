"""A sire model with log-linear models for the residual and the genetic variance.

San Cristobal, M., Foulley, J. L. & Manfredi, E. (1993). Inference about multiplicative
heteroskedastic components of variance in a mixed linear Gaussian model with an application to
beef cattle breeding. Genetics Selection Evolution 25, 3–30.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import hetgen as hg
from hetgen.design.formula import parse
from hetgen.errors import InputError
from hetgen.model import Model
from hetgen.models.arguments import Priors, formula, overriding
from hetgen.models.reproductions import reproducer
from hetgen.models.simulators.san_cristobal import LEVELS, simulate
from hetgen.pedigree import Pedigree
from hetgen.priors import FlatLog, Normal

if TYPE_CHECKING:
    import pymc as pm

__all__ = ["build", "reproduce", "simulate", "specify", "steps"]

reproduce = reproducer("san_cristobal")

ALL_FACTORS = " + ".join(f"C({factor})" for factor in LEVELS)


def build(
    records: pd.DataFrame,
    pedigree: hg.Pedigree | None = None,
    *,
    trait: str = "muscle",
    fixed: str = (  # eq. 31
        "C(classifier) + C(condition) + C(sex) + C(age) + C(region) + C(parity) + C(year)"
        " + C(month)"
    ),
    sire: str = "sire",
    residual_variance: str = "~ C(classifier) + C(condition) + C(year) + C(month)",  # eq. 32
    genetic_variance: str = "~ C(sex)",  # eq. 33
    priors: dict | None = None,
    centred: bool = False,
) -> "pm.Model":
    """A sire model with a mixed model for each of its log variances.

    Parameters
    ----------
    records, pedigree, trait, fixed, sire, residual_variance, genetic_variance, priors
        As in `specify`.
    centred
        Make the random effects themselves the free variables.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> calves = hg.models.san_cristobal.simulate(seed=1)
    >>> model = hg.models.san_cristobal.build(calves.records, calves.pedigree)
    """
    import pymc as pm

    spec = specify(
        records, pedigree, trait=trait, fixed=fixed, sire=sire, priors=priors,
        residual_variance=residual_variance, genetic_variance=genetic_variance,
    )  # fmt: skip
    data = hg.blocks.Arrays(spec, records)
    y, X, sires, sire = data.y, data.X, data.animals, data.locate(sire)
    W_e, W_u = data.W("residual"), data.W("genetic")

    with pm.Model() as model:
        b = pm.Flat("b", shape=X.columns, transform=X.whitened)

        # eq. 6 and 7: ln σ² = Wγ. The intercepts are the variances at the first levels.
        var_u = pm.HalfFlat("var_sire")
        var_e = pm.HalfFlat("var_residual")
        pm.Potential("flat_log_var_residual", -pm.math.log(var_e))  # flat on ln σ²e, like all of γe
        gamma_e = pm.Flat("log_var_residual", shape=W_e.columns, transform=W_e.whitened)
        gamma_u = pm.Normal("log_var_genetic", 0, 3, shape=W_u.columns, transform=W_u.whitened)
        eta = {"residual": W_e @ gamma_e, "genetic": W_u @ gamma_u}

        for part in ("residual", "genetic"):  # eq. 23 and 24: random effects v on ln σ²
            for name, level, labels in data.normal_terms(part):  # eq. 25 and 26: v ~ N(0, ξI)
                xi = pm.Gamma(f"var_{name}", 0.5, 2)  # so √ξ is half-normal, with the scale 0.5
                eta[part] += hg.blocks.random_effects(f"u_{name}", labels, xi)[level]
            for name, level, labels in data.inverse_gamma_terms(part):  # eq. 19 and 20
                alpha = pm.CustomDist(  # p(α) ∝ 1/(1 + α)², for α > 2
                    f"alpha_{name}",
                    dist=lambda size: pm.Pareto.dist(1, 3, size=size) - 1,
                    transform=pm.distributions.transforms.Interval(lower=np.float64(2)),
                )
                exp_v = pm.InverseGamma(f"factor_{name}", alpha, alpha - 1, shape=len(labels))
                eta[part] += pm.math.log(exp_v)[level]
        if data.proportional:  # a constant heritability
            eta["genetic"] = eta["residual"]

        # eq. 4 and 5: one merit for each sire, scaled to the stratum of each calf
        u = hg.blocks.random_effects("u_sire", sires, var_u, centred=centred)
        mean = X @ b + pm.math.exp(eta["genetic"] / 2) * u[sire]  # eq. 9
        variance = var_e * pm.math.exp(eta["residual"])
        pm.Normal("y", mean, pm.math.sqrt(variance), observed=y)  # eq. 8
    return hg.blocks.finish(model, data, priors)


def steps(model: "pm.Model") -> list:
    """Steps for ``pm.sample(step=...)``. The paper has no sampler; NUTS draws the variances.

    Parameters
    ----------
    model
        A model from `build`.

    Returns
    -------
    list
        The step for the fixed and the sire effects.

    Examples
    --------
    >>> from hetgen.models import san_cristobal
    >>> calves = san_cristobal.simulate(seed=1, calves=600, sires=20)
    >>> model = san_cristobal.build(calves.records, calves.pedigree, fixed="C(sex)")
    >>> idata = pm.sample(model=model, step=san_cristobal.steps(model), random_seed=1)
    """
    take = hg.steps.Assignment(model)
    return [*take(hg.steps.LocationEffects, "b", "u_sire*")]  # the mixed model equations, eq. 16


def specify(
    records: pd.DataFrame,
    pedigree: Pedigree | None = None,
    *,
    trait: str = "muscle",
    fixed: str = ALL_FACTORS,
    sire: str = "sire",
    residual_variance: str = "~ C(classifier) + C(condition) + C(year) + C(month)",
    genetic_variance: str = "~ C(sex)",
    priors: Priors = None,
) -> Model:
    """The paper's model as an ``hg.Model``. The defaults are its models 31, 32 and 33.

    Parameters
    ----------
    records
        The records, as a DataFrame.
    pedigree
        Without a pedigree the sires are unrelated.
    trait
        The column of the trait.
    fixed
        The fixed effects, as they are written in a formula.
    sire
        The column of the sires' ids.
    residual_variance, genetic_variance
        Fixed terms, normal ones such as ``(1|year)``, and log inverse-gamma ones such as
        ``inverse_gamma(year)``. ``genetic_variance="proportional"`` keeps heritability constant.
    priors
        Replacements for the paper's, which are flat. Effects on the log sire variance get N(0, 3²)
        instead, because a flat prior leaves their posterior improper.

    Returns
    -------
    hetgen.Model
        The model, with the same posterior as that of `build`. Its ``reml()`` is the paper's own
        method.

    Examples
    --------
    >>> calves = hg.models.san_cristobal.simulate(seed=1)
    >>> print(hg.models.san_cristobal.specify(calves.records, calves.pedigree))
    """
    paper: dict[str, Any] = {"default": "flat", "var_residual": FlatLog()}
    if parse(genetic_variance, records.columns, two_sided=False).fixed not in ("1", "proportional"):
        paper["log_var_genetic"] = Normal(0, 3)
    model = Model(
        formula(trait, fixed, f"sire({sire})"),
        records,
        pedigree,
        residual_variance=residual_variance,
        genetic_variance=genetic_variance,
        priors=overriding(paper, priors),
    )
    if len(model.design.terms[0].effects) > 1:
        raise InputError("For genes that act on the variance, see sorensen_waagepetersen.")
    return model
