"""Genetic effects written as a = σ·u, so that a sampler can leave a variance near zero.

Gorjanc, G., Flisar, T., Martínez-Ávila, J. C. & García-Cortés, L. A. (2010). Simple
reparameterization to improve convergence in linear mixed models. Acta agriculturae Slovenica 96,
69–73.
"""

from typing import TYPE_CHECKING

import pandas as pd

import hetgen as hg
from hetgen.model import Model
from hetgen.models.arguments import Priors, formula, overriding
from hetgen.models.reproductions import reproducer
from hetgen.models.simulators.gorjanc import HERITABILITIES, simulate
from hetgen.pedigree import Pedigree

if TYPE_CHECKING:
    import pymc as pm

__all__ = ["HERITABILITIES", "build", "reproduce", "simulate", "specify", "steps"]

reproduce = reproducer("gorjanc")


def build(
    records: pd.DataFrame,
    pedigree: hg.Pedigree | None = None,
    *,
    trait: str = "y",
    fixed: str = "C(herd)",
    sire: str = "sire",
    animal: str | None = None,
    priors: dict | None = None,
    centred: bool = False,
) -> "pm.Model":
    """The reparameterised model (eq. 6), or with ``centred`` the conventional one (eq. 4).

    Parameters
    ----------
    records, pedigree, trait, fixed, sire, animal, priors
        As in `specify`.
    centred
        Make the sire or animal effects the free variables. The posterior is the same.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> model = hg.models.gorjanc.build(hg.models.gorjanc.simulate(seed=1).records)
    """
    import pymc as pm

    spec = specify(
        records, pedigree, trait=trait, fixed=fixed, sire=sire, animal=animal, priors=priors
    )
    data = hg.blocks.Arrays(spec, records)
    y, X, name = data.y, data.X, "additive" if animal else "sire"
    # In an animal model, each record's own animal takes the place of its sire.
    sires, sire = data.animals, data.locate(animal or sire)

    with pm.Model() as model:
        # eq. 5 and 7: flat priors on the herd effects and on both variances
        b = pm.Flat("b", shape=X.columns, transform=X.whitened)
        var_a = pm.HalfFlat(f"var_{name}")
        var_e = pm.HalfFlat("var_residual")

        if centred:
            # eq. 4: a ~ N(0, A·σ²a), so a small variance and small effects hold each other down
            a = hg.blocks.random_effects(f"u_{name}", sires, var_a, centred=True)
        else:
            # eq. 6: u ~ N(0, A) whatever the variance, which moves into the likelihood: a = σa·u
            dim = f"{name}_level"
            u = hg.blocks.random_effects("standardised", sires, 1.0, centred=True, dim=dim)
            a = pm.Deterministic(f"u_{name}", pm.math.sqrt(var_a) * u, dims=dim)
        pm.Normal("y", X @ b + a[sire], pm.math.sqrt(var_e), observed=y)  # eq. 4 or 6
    return hg.blocks.finish(model, data, priors)


def steps(model: "pm.Model") -> list:
    """The sampler of section 3, for ``pm.sample(step=...)``.

    On the centred model this is the conventional sampler that the paper compares itself with.
    The effects are first drawn as a block, since herd effects beside an intercept mix slowly one
    at a time.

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
    >>> from hetgen.models import gorjanc
    >>> model = gorjanc.build(gorjanc.simulate(seed=1, progeny=500, herds=5, sires=25).records)
    >>> idata = pm.sample(model=model, step=gorjanc.steps(model), random_seed=1)
    """
    take = hg.steps.Assignment(model)
    genetic = "var_sire", "var_additive"
    return [
        *take(hg.steps.LocationEffects, "b", "standardised", "u_*"),  # eq. 8 to 10
        # σa by Metropolis on eq. 15, with τ and ρ from eq. 13, in turn with u by eq. 9
        *take(
            hg.steps.TruncatedNormalScale,
            *genetic,
            method="metropolis",
            standardised="standardised",
        ),
        *take(hg.steps.Variance, *genetic),  # from eq. 5, in the conventional model
        *take(hg.steps.Variance, "var_residual"),  # eq. 11
    ]


def specify(
    records: pd.DataFrame,
    pedigree: Pedigree | None = None,
    *,
    trait: str = "y",
    fixed: str = "C(herd)",
    sire: str = "sire",
    animal: str | None = None,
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
    fixed
        The fixed effects, as they are written in a formula.
    sire
        The column of the sires' ids.
    animal
        The column of the animals' ids. It gives an animal model in place of the sire model.
    priors
        Replacements for the paper's, which are flat on the effects and on the variances.

    Returns
    -------
    hetgen.Model
        The model, with the same posterior as that of `build`.

    Examples
    --------
    >>> progeny = hg.models.gorjanc.simulate(seed=1, progeny=500, herds=5, sires=25)
    >>> print(hg.models.gorjanc.specify(progeny.records))
    """
    genetic = f"additive({animal})" if animal else f"sire({sire})"
    flat = overriding({"default": "flat"}, priors)
    return Model(formula(trait, fixed, genetic), records, pedigree, priors=flat)
