"""Updates of covariance matrices and of t tails, alike for the residual and for a term."""

import math

import numpy as np

from hetgen.engines.gibbs.state import ChainState
from hetgen.jit import compiled
from hetgen.kernels.matrices import assign
from hetgen.kernels.prior_densities import log_prior
from hetgen.kernels.variances import draw_covariance, draw_variance
from hetgen.kernels.weights import draw_degrees_of_freedom, draw_weights, scale_shift


@compiled
def accept_matrix(
    rng: np.random.Generator, matrix: np.ndarray, new: np.ndarray, prior: np.ndarray, extra: float
) -> bool:
    """Replace the matrix by Metropolis, for a move that was drawn without regard to its prior."""
    ratio = log_prior(new, prior) - log_prior(matrix, prior) + extra
    accepted = ratio > -rng.standard_exponential()
    if accepted:
        assign(matrix, new)
    return accepted


@compiled
def _times(matrix: np.ndarray, factor: float) -> np.ndarray:
    result = matrix.copy()
    for i in range(result.size):
        result.flat[i] *= factor
    return result


@compiled
def draw_single_variance(chain: ChainState, covariance_index: int) -> None:
    """One variance, given its sum of squares."""
    covariance = chain.covariances[covariance_index]
    matrix, squares, count = covariance.matrix, covariance.scatter[0, 0], covariance.members
    matrix[0, 0] = draw_variance(chain.rng, matrix[0, 0], squares, count, covariance.prior[0])


@compiled
def draw_covariance_matrix(chain: ChainState, covariance_index: int) -> None:
    """A covariance matrix, given its sums of squares and products."""
    covariance = chain.covariances[covariance_index]
    scatter, count = covariance.scatter, covariance.members
    draw_covariance(chain.rng, covariance.matrix, scatter, count, covariance.prior)


@compiled
def draw_tails(chain: ChainState, covariance_index: int) -> None:
    """ν with the weights integrated out, the weights, and their common scale (methods, eq. 18)."""
    covariance, rng = chain.covariances[covariance_index], chain.rng
    matrix, prior, nu = covariance.matrix, covariance.prior, covariance.nu
    counts, squares = covariance.cluster_counts, covariance.cluster_squares
    weights, size = covariance.cluster_weights, covariance.cluster_size
    new = draw_degrees_of_freedom(
        rng, nu[0], size, counts, squares, covariance.nu_density, covariance.nu_grid
    )
    growth = math.exp(scale_shift(nu[0], new, size))
    if accept_matrix(rng, matrix, _times(matrix, growth), prior, 0.0):
        nu[0] = new
        for c in range(len(squares)):
            squares[c] /= growth
    draw_weights(rng, nu[0], counts, squares, weights)

    # In large clusters the data know only scale/weight, so the two must also move together.
    if size > 2:
        total = 0.0
        for weight in weights:
            total += weight
        growth = 2 * rng.standard_gamma(0.5 * nu[0] * len(weights)) / (nu[0] * total)
        if accept_matrix(rng, matrix, _times(matrix, growth), prior, 0.0):
            for c in range(len(weights)):
                weights[c] *= growth
