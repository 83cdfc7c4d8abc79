"""Normal and t densities of partly missing, partly hidden vectors, for many records at once.

Small axes come first and the long ones, (draw, record), last: a covariance is (T, T, S, n).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from hetgen.families.interval import log_between as log_between

# A quadrature ends where the integrand is this far below its peak, on the log scale.
_NEGLIGIBLE = 11.0
_MOST_NODES = 500
_NORMAL_NODES = 16


class Exact(NamedTuple):
    """A normal density of the exact values, log p = constant − squares/2, and what it leaves.

    ``mean`` and ``covariance`` are those of the hidden values, given the exact ones.
    """

    constant: np.ndarray
    squares: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


def condition(
    deviation: np.ndarray, covariance: np.ndarray, exact: np.ndarray, latent: list[int]
) -> Exact:
    """Condition on one trait after another, skipping those of a record that are not ``exact``."""
    order = [t for t in range(len(deviation)) if t not in latent] + latent
    constant = squares = np.zeros(())
    mean = np.zeros((len(deviation), 1, 1))
    for t in order:
        variance = covariance[t, t]
        if exact[t].any():
            error = deviation[t] - mean[t]
            weight = exact[t] / variance
            constant = constant - np.log(2 * np.pi * variance) * (exact[t] / 2)
            squares = squares + error * error * weight
            if t != order[-1] or len(latent) > 1:
                slope = covariance[t] * weight
                mean = mean + slope * error
                covariance = covariance - slope[:, None] * covariance[t]
    return Exact(constant, squares, mean, covariance)


def normal_rule(
    dimensions: int, draws: int, rng: np.random.Generator | None
) -> list[tuple[np.ndarray, float]]:
    """Points and log weights for a mean over standard normals: in two or more, random by draw."""
    if dimensions < 1:
        return [(np.empty(0), 0.0)]
    if dimensions == 1:
        points, weights = special.roots_hermitenorm(_NORMAL_NODES)
        return list(zip(points[:, None], np.log(weights / weights.sum()), strict=True))
    assert rng is not None
    return [
        (z, -np.log(_NORMAL_NODES))
        for z in rng.standard_normal((_NORMAL_NODES, dimensions, draws, 1))
    ]


def log_gamma_integral(shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """log ∫ w^(shape−1)·exp(−rate·w) dw."""
    return special.gammaln(shape) - shape * np.log(rate)


def log_integrals(
    integrands: Callable[[np.ndarray], Sequence[tuple[np.ndarray, np.ndarray]]],
    centre: np.ndarray,
    information: np.ndarray,
) -> list[np.ndarray]:
    """log ∫ exp(f(s)) ds for a few functions f, by the trapezoid rule, outward from ``centre``.

    s is the log of a gamma weight, and ``information`` about 1/Var(s). The integrands are smooth
    and vanish at both ends, so the error falls exponentially with the step; it is below 0.001
    here. ``integrands(s)`` gives each f(s) with a ceiling on it further out. An outlier has a
    second peak at a small weight, and the ceiling stops the rule from ending before it.
    """
    step = 1.3 / np.sqrt(information + 1)
    nodes = [[value] for value, _ in integrands(centre)]
    peaks = [values[0] for values in nodes]
    for direction in (-1, 1):
        for distance in range(1, _MOST_NODES):
            finished = True
            for i, (value, ceiling) in enumerate(integrands(centre + direction * distance * step)):
                nodes[i].append(value)
                peaks[i] = np.maximum(peaks[i], value)
                finished = finished and not (ceiling - peaks[i] > -_NEGLIGIBLE).any()
            if finished:
                break
    return [
        peak + np.log(step * sum(np.exp(value - peak) for value in values))
        for values, peak in zip(nodes, peaks, strict=True)
    ]
