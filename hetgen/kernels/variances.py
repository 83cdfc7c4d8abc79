"""Variances and covariance matrices, given the sums of squares of what they govern."""

import math

import numpy as np

from hetgen.jit import compiled
from hetgen.kernels.matrices import assign, cholesky, invert, trace_of_product
from hetgen.kernels.prior_densities import (
    INVERSE,
    KIND,
    LOWER,
    MATRIX,
    PARAMETER,
    POWER,
    RATE,
    TAIL,
    UPPER,
    WISHART,
    from_coordinates,
    is_free,
    log_density,
    log_prior,
    to_coordinates,
)
from hetgen.kernels.slicing import slice_sampler

# With this many vectors for each component, at most this share of a matrix's draws come from the
# likelihood. The rest stay slice steps, which no prior can stop.
_MANY, _FROM_LIKELIHOOD = 50, 0.95


@compiled
def _log_variance_density(x: float, data: tuple[float, float, np.ndarray]) -> float:
    squares, count, density = data
    return log_density(math.exp(x), density) + x - 0.5 * (count * x + squares * math.exp(-x))


_slice_variance = slice_sampler(_log_variance_density)


@compiled
def draw_variance(
    rng: np.random.Generator, current: float, squares: float, count: float, density: np.ndarray
) -> float:
    """σ² given ``count`` normal values with this sum of squares.

    Under a conjugate or bounded uniform prior it is a scaled inverse chi-square, truncated to the
    bounds (Strandén & Gianola, eq. 21 to 25). Any other prior, or bounds that hold little of
    that distribution, get a slice step from ``current``.
    """
    if density[LOWER] == density[UPPER]:
        return density[LOWER]
    shape = 0.5 * count - density[POWER] - 1
    if density[RATE] == 0 and density[TAIL] == 0 and shape > 0:
        for _ in range(20):
            variance = (0.5 * squares + density[INVERSE]) / rng.standard_gamma(shape)
            if density[LOWER] < variance < density[UPPER]:
                return variance
    width = 4 / math.sqrt(count + 1)
    return math.exp(_slice_variance(rng, math.log(current), width, (squares, count, density)))


@compiled
def _marginal_density(x: float, data: tuple[np.ndarray, np.ndarray, np.ndarray]) -> float:
    precisions, squares, density = data
    variance, twice, product = math.exp(x), 0.0, 1.0
    for level in range(len(squares)):
        divisor = 1 + variance * precisions[level]
        twice += variance * squares[level] / divisor
        product *= divisor
        if product > 1e100:
            twice, product = twice - math.log(product), 1.0
    return log_density(variance, density) + x + 0.5 * (twice - math.log(product))


_slice_marginal = slice_sampler(_marginal_density)


@compiled
def draw_marginal_variance(
    rng: np.random.Generator,
    current: float,
    precisions: np.ndarray,
    squares: np.ndarray,
    density: np.ndarray,
) -> float:
    """σ² of independent normal effects that are integrated out (methods, eq. 29).

    Effect u has the likelihood exp(s·u − ½·precision·u²), and ``squares`` holds s².
    """
    return math.exp(_slice_marginal(rng, math.log(current), 1.5, (precisions, squares, density)))


@compiled
def draw_inverse_wishart(rng: np.random.Generator, df: float, scale: np.ndarray) -> np.ndarray:
    """By Bartlett's decomposition, with the parameters of `hetgen.priors.InverseWishart`."""
    k = len(scale)
    factor = cholesky(invert(scale, None)[0])
    root, wishart = np.zeros((k, k)), np.zeros((k, k))
    for m in range(k):
        for j in range(m + 1):
            z = rng.standard_normal() if j < m else math.sqrt(2 * rng.standard_gamma((df - m) / 2))
            for i in range(m, k):
                root[i, j] += factor[i, m] * z
    for i in range(k):
        for j in range(k):
            for m in range(k):
                wishart[i, j] += root[i, m] * root[j, m]
    return invert(wishart, None)[0]


@compiled
def _coordinate_density(
    value: float, data: tuple[np.ndarray, int, np.ndarray, np.ndarray, float, np.ndarray]
) -> float:
    x, coordinate, matrix, scatter, count, prior = data
    x[coordinate] = value
    total = from_coordinates(x, matrix)
    inverse, log_det = invert(matrix, None)
    total += log_prior(matrix, prior)
    return total - 0.5 * (count * log_det + trace_of_product(inverse, scatter))


_slice_coordinate = slice_sampler(_coordinate_density)


@compiled
def _prior_weight(matrix: np.ndarray, prior: np.ndarray) -> float:
    """The log of the prior over Jeffreys's |Σ|^(−(k + 1)/2), up to a constant."""
    log_det = invert(matrix, None)[1]
    for j in range(len(matrix)):
        log_det -= math.log(matrix[j, j])
    return log_prior(matrix, prior) + 0.5 * (len(matrix) + 1) * log_det


@compiled
def _prior_is_weak(
    rng: np.random.Generator, count: float, scatter: np.ndarray, prior: np.ndarray
) -> bool:
    """A random verdict, from two draws of the likelihood. It must not see the present matrix."""
    first = _prior_weight(draw_inverse_wishart(rng, count, scatter), prior)
    second = _prior_weight(draw_inverse_wishart(rng, count, scatter), prior)
    return abs(first - second) < 1 and rng.random() < _FROM_LIKELIHOOD


@compiled
def draw_covariance(
    rng: np.random.Generator,
    matrix: np.ndarray,
    scatter: np.ndarray,
    count: float,
    prior: np.ndarray,
) -> None:
    """Update a covariance matrix in place, given Σ x·xᵀ over ``count`` normal vectors.

    It is inverse Wishart under that prior or a flat one (Blasco, 6.3). Otherwise each free SD and
    partial correlation gets slice steps; or, where many vectors outweigh the prior, most draws
    come from the likelihood and are accepted by the prior.
    """
    k = len(matrix)
    free, scale = is_free(prior, k), scatter.copy()
    for i in range(k):
        free = free and is_free(prior, i)
        for j in range(k):
            scale[i, j] += prior[i, MATRIX + j]
    if free and prior[0, KIND] == WISHART and count + prior[0, PARAMETER] > k - 1:
        assign(matrix, draw_inverse_wishart(rng, count + prior[0, PARAMETER], scale))
        return
    if free and count >= _MANY * k and _prior_is_weak(rng, count, scatter, prior):
        for _ in range(2):
            new = draw_inverse_wishart(rng, count, scatter)
            ratio = _prior_weight(new, prior) - _prior_weight(matrix, prior)
            if ratio > -rng.standard_exponential():
                assign(matrix, new)
        return
    x, width = to_coordinates(matrix), 3 / math.sqrt(count + 1)
    for step in range(2 * len(x)):
        j = step % len(x)
        if is_free(prior, j):
            x[j] = _slice_coordinate(rng, x[j], width, (x, j, matrix, scatter, count, prior))
    from_coordinates(x, matrix)
