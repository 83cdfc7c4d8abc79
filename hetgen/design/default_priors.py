"""Weak priors that follow the units of the traits and of the columns."""

import math
from dataclasses import replace

import numpy as np

from hetgen import priors
from hetgen.design.collinearity import unit_information, with_constant
from hetgen.design.types import Coefficients, Design, Effect, Trait
from hetgen.priors import Positive

# The prior SD of an effect on a log variance, in standard errors from a single record.
_LOG_VARIANCE_WIDTH = 1.5


def with_normal_defaults(design: Design) -> Design:
    """The Design with the default priors of its coefficients and thresholds."""
    log_linear = {}
    for part, x in design.log_linear.items():
        sd = _LOG_VARIANCE_WIDTH * _scales(x, np.ones(design.n, bool), implied=True)[1][1:]
        log_linear[part] = replace(x, prior_mean=np.zeros(len(sd)), prior_sd=sd)
    traits = tuple(_trait(trait, design.counts) for trait in design.traits)
    return replace(design, traits=traits, log_linear=log_linear)


def _trait(trait: Trait, counts: np.ndarray) -> Trait:
    seen, family = ~np.isnan(trait.y), trait.family
    centre, unit = trait.location_and_unit(counts)
    width, first = unit * family.prior_width, int(family.standardised)
    constant, sd = _scales(trait.fixed, seen, implied=bool(first))
    fixed = replace(trait.fixed, prior_mean=centre * constant[first:], prior_sd=width * sd[first:])
    if (ordinal := trait.ordinal) is not None:
        spread = width * max(float(sd[0]) if first else 0.0, 1)
        offset = float(np.average(trait.known_mean, weights=counts * seen))
        family = replace(
            ordinal, prior_mean=ordinal.fixed[1] if ordinal.fixed else offset, prior_sd=spread
        )
    return replace(trait, fixed=fixed, family=family)


def _scales(x: Coefficients, rows: np.ndarray, *, implied: bool) -> tuple[np.ndarray, np.ndarray]:
    """`unit_information`, with a constant in front if the model holds one elsewhere."""
    matrix, groups = x.matrix if rows.all() else x.matrix[rows], x.groups
    records = np.asarray((matrix != 0).sum(axis=0)) if x.basis is None else x.basis.records
    if implied:
        matrix = with_constant(matrix)
        groups, records = np.r_[0, groups + 1], np.r_[rows.sum(), records]
    return unit_information(matrix, groups, records)


def default_variance(design: Design, t: int, effect: Effect | None) -> Positive:
    """That of an effect on trait t, or of its residual."""
    trait = design.traits[t]
    if effect is not None and effect.target != "mean":
        return priors.HalfNormal(0.5)
    unit = trait.unit
    if effect is None:
        unit *= math.sqrt(np.median(design.weights))
    elif (effect.index >= 0).any():
        unit /= math.sqrt(np.mean(effect.value[effect.index >= 0] ** 2))
    return trait.family.variance_prior(unit)
