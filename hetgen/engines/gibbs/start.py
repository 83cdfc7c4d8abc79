"""Rough values from which the chains set out."""

import math

import numpy as np

from hetgen.design.parameters import Parameters
from hetgen.design.types import CovariancePrior, Design, Effect
from hetgen.priors import SHAPE_FLOOR, Grid, Positive


def starting_values(design: Design) -> Parameters:
    """Effects of zero, and the trait's variance shared out, within the bounds of the priors."""
    count, traits = len(design.traits), design.traits

    def share(effect: Effect) -> float:
        if effect.target != "mean":
            return 0.05
        used = effect.value[effect.index >= 0]
        terms = sum(e.trait == effect.trait for term in design.terms for e in term.effects)
        return 0.4 * traits[effect.trait].unit ** 2 / terms / (np.mean(used**2) if len(used) else 1)

    residual = [0.6 * trait.unit**2 * np.median(design.weights) for trait in traits]
    thresholds = [
        x.ordinal.rough_thresholds(x.y)
        + x.family.standardised * x.known_mean[~np.isnan(x.y)].mean()
        for x in traits
        if x.ordinal
    ]
    return Parameters(
        residual=_matrix(design.residual, residual),
        b=np.concatenate([trait.fixed.prior_mean for trait in traits]),
        covariances={x.name: _matrix(x.prior, [*map(share, x.effects)]) for x in design.terms},
        effects={x.name: np.zeros((len(x.structure.levels), len(x.effects))) for x in design.terms},
        log_linear={
            part: np.zeros((count, len(x.columns))) for part, x in design.log_linear.items()
        },
        factors={x.name: np.ones((count, len(x.levels))) for x in design.factors},
        alphas={x.name: np.full(count, _shape(x.alpha)) for x in design.factors},
        thresholds=np.concatenate(thresholds) if thresholds else None,
        nu=None if design.tails is None else np.array(_shape(design.tails.nu)),
        term_nu={x.name: np.array(_shape(x.tails.nu)) for x in design.terms if x.tails},
        term_weights={x.name: np.ones(x.tails.index.max() + 1) for x in design.terms if x.tails},
    )


def starting_response(design: Design, thresholds: np.ndarray | None) -> np.ndarray:
    """Rough latent values (n × T), with zero for a gap."""
    y = np.nan_to_num(design.y)
    for t, trait in enumerate(design.traits):
        seen, own = ~np.isnan(trait.y), design.own_thresholds(thresholds, t)
        y[seen, t] = trait.family.rough_values(trait.y[seen], own, trait.unit)
    return y


def _inside(value: float, lower: float, upper: float) -> float:
    if lower < value < upper:
        return value
    return (lower + upper) / 2 if math.isfinite(upper) else 1.5 * lower


def _shape(prior: Positive | Grid) -> float:
    if isinstance(prior, Grid):
        return prior.values[len(prior.values) // 2]
    density = prior.density()
    return _inside(10.0, max(density.lower, SHAPE_FLOOR), density.upper)


def _matrix(prior: CovariancePrior, guesses: list[float]) -> np.ndarray:
    densities = [variance.density() for variance in prior.variances]
    variances = [_inside(g, d.lower, d.upper) for g, d in zip(guesses, densities, strict=True)]
    correlations = prior.joint if isinstance(prior.joint, np.ndarray) else np.eye(len(guesses))
    return correlations * np.sqrt(np.outer(variances, variances))
