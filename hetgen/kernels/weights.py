"""The gamma weights and degrees of freedom of a t distribution (Strandén & Gianola 1999).

Cluster c holds ``counts[c]`` values, whose squares sum to ``squares[c]`` once divided by the
squared scale.
"""

import math

import numpy as np

from hetgen.jit import compiled
from hetgen.kernels.prior_densities import LOWER, UPPER, log_density
from hetgen.kernels.slicing import slice_sampler
from hetgen.priors import SHAPE_FLOOR


@compiled
def draw_weights(
    rng: np.random.Generator, nu: float, counts: np.ndarray, squares: np.ndarray, out: np.ndarray
) -> None:
    """Each weight is χ²(ν + count)/(ν + squares) (eq. 18 and 19)."""
    for c in range(len(out)):
        out[c] = 2 * rng.standard_gamma(0.5 * (nu + counts[c])) / (nu + squares[c])


@compiled
def log_t_likelihood(nu: float, shift: float, counts: np.ndarray, squares: np.ndarray) -> float:
    """The log density of eq. 3, up to a constant, with the log squared scale moved by ``shift``."""
    divisor = math.exp(-shift) / nu
    total, c = 0.0, 0
    while c < len(counts):
        # Clusters of one size share their gamma functions, and one logarithm serves for many.
        first, count, product, logs = c, counts[c], 1.0, 0.0
        while c < len(counts) and counts[c] == count:
            product *= 1 + squares[c] * divisor
            if product > 1e150:
                logs, product = logs + math.log(product), 1.0
            c += 1
        constant = math.lgamma(0.5 * (nu + count)) - math.lgamma(0.5 * nu)
        total += (c - first) * (constant + 0.5 * count * math.log(divisor))
        total -= 0.5 * (nu + count) * (logs + math.log(product))
    return total


@compiled
def scale_shift(old: float, new: float, size: float) -> float:
    """How far the log squared scale should follow a change in ν, in clusters of this size.

    σ²·(1 + size/ν)^(2/size) is orthogonal to ν in the Fisher information, so holding it still
    takes ν along the ridge of the likelihood. A size of zero holds the scale still.
    """
    return 2 * (math.log1p(size / old) - math.log1p(size / new)) / size if size else 0.0


@compiled
def _log_nu_density(
    x: float, data: tuple[float, float, np.ndarray, np.ndarray, np.ndarray]
) -> float:
    current, size, counts, squares, density = data
    nu = SHAPE_FLOOR + math.exp(x)
    prior = log_density(nu, density)
    if prior == -math.inf:
        return prior
    return prior + x + log_t_likelihood(nu, scale_shift(current, nu, size), counts, squares)


_slice_nu = slice_sampler(_log_nu_density)


@compiled
def draw_category(rng: np.random.Generator, log_masses: np.ndarray) -> int:
    """An index, with probability proportional to exp(log_masses), by Gumbel's maximum."""
    best, chosen = -math.inf, 0
    for j in range(len(log_masses)):
        key = log_masses[j] - math.log(rng.standard_exponential())
        if key > best:
            best, chosen = key, j
    return chosen


@compiled
def draw_degrees_of_freedom(
    rng: np.random.Generator,
    current: float,
    size: float,
    counts: np.ndarray,
    squares: np.ndarray,
    density: np.ndarray,
    grid: np.ndarray,
) -> float:
    """ν with the weights integrated out, which must therefore be drawn next.

    The prior is equal on ``grid`` or, if that is empty, ``density``. Unless ``size`` is zero the
    scale moves too, by `scale_shift`, and the caller must accept that by its prior ratio.
    """
    if len(grid):
        log_masses = np.empty(len(grid))
        for j in range(len(grid)):
            shift = scale_shift(current, grid[j], size)
            log_masses[j] = log_t_likelihood(grid[j], shift, counts, squares)
        return grid[draw_category(rng, log_masses)]
    if density[LOWER] == density[UPPER]:
        return current
    width = min(2.0, 30 / math.sqrt(len(counts)))
    data = (current, size, counts, squares, density)
    return SHAPE_FLOOR + math.exp(_slice_nu(rng, math.log(current - SHAPE_FLOOR), width, data))
