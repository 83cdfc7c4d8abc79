"""Priors as arrays, and their log densities in compiled code."""

import math
from typing import TYPE_CHECKING

import numpy as np

from hetgen.jit import compiled
from hetgen.kernels.matrices import cholesky, invert
from hetgen.priors import LKJ, SHAPE_FLOOR, Density, Flat, Grid, Positive

if TYPE_CHECKING:
    from hetgen.design.types import CovariancePrior

# The columns of an encoded prior, which has a row for each variance. A Density comes first.
POWER, INVERSE, RATE, TAIL, KNEE, LOWER, UPPER, KIND, PARAMETER, MATRIX = range(10)
SEPARATE, WISHART, KNOWN_CORRELATIONS = range(3)


def encode_covariance(prior: "CovariancePrior") -> np.ndarray:
    """A covariance matrix's prior as one k × (9 + k) array."""
    k, joint = len(prior.variances), prior.joint
    encoded = np.zeros((k, MATRIX + k))
    encoded[:, :KIND] = [variance.density() for variance in prior.variances]
    if isinstance(joint, LKJ):
        encoded[:, KIND:MATRIX] = SEPARATE, joint.eta
    elif isinstance(joint, np.ndarray):
        encoded[:, KIND], encoded[:, MATRIX:] = KNOWN_CORRELATIONS, joint
    elif isinstance(joint, Flat):
        encoded[:, KIND:MATRIX] = WISHART, -(k + 1)
    else:
        encoded[:, KIND:MATRIX], encoded[:, MATRIX:] = (WISHART, joint.df), joint.scale
    return encoded


def encode_shape(prior: Positive | Grid) -> tuple[np.ndarray, np.ndarray]:
    """The prior on ν or α as a Density, and as a grid, which is empty if it is continuous."""
    if isinstance(prior, Grid):
        return np.array(Density()), np.array(prior.values)
    density = prior.density()
    return np.array(density._replace(lower=max(density.lower, SHAPE_FLOOR))), np.empty(0)


@compiled
def log_density(x: float, density: np.ndarray) -> float:
    """log p(x), up to a constant, for a `hetgen.priors.Density`; 0 where it fixes x."""
    if density[LOWER] == density[UPPER]:
        return 0.0
    if not density[LOWER] < x < density[UPPER]:
        return -math.inf
    smooth = density[POWER] * math.log(x) - density[INVERSE] / x - density[RATE] * x
    return smooth - density[TAIL] * math.log1p(x / density[KNEE])


@compiled
def log_prior(matrix: np.ndarray, prior: np.ndarray) -> float:
    """A covariance matrix's log prior, as a density of its log variances and its correlations.

    Rescaling a component leaves that measure unchanged, so it needs no Jacobian.
    """
    k = len(matrix)
    total = log_variances = 0.0
    for j in range(k):
        total += log_density(matrix[j, j], prior[j])
        log_variances += np.log(matrix[j, j])
    inverse, log_det = invert(matrix, None)
    if math.isnan(log_det):
        return -math.inf
    if prior[0, KIND] == SEPARATE:
        total += (prior[0, PARAMETER] - 1) * (log_det - log_variances)
    elif prior[0, KIND] == WISHART:
        total += 0.5 * (k - 1) * log_variances - 0.5 * (prior[0, PARAMETER] + k + 1) * log_det
        for i in range(k):
            for j in range(k):
                total -= 0.5 * prior[i, MATRIX + j] * inverse[i, j]
    return total + log_variances


@compiled
def is_free(prior: np.ndarray, coordinate: int) -> bool:
    """Whether the prior leaves this one of `to_coordinates` to be estimated."""
    if coordinate < len(prior):
        return prior[coordinate, LOWER] != prior[coordinate, UPPER]
    return prior[0, KIND] != KNOWN_CORRELATIONS


@compiled
def to_coordinates(matrix: np.ndarray) -> np.ndarray:
    """k log SDs, then the inverse tanh of each canonical partial correlation, row by row."""
    k = len(matrix)
    factor = cholesky(matrix)
    x = np.empty(k * (k + 1) // 2)
    position = k
    for i in range(k):
        x[i] = 0.5 * math.log(matrix[i, i])
        left = matrix[i, i]
        for j in range(i):
            x[position] = math.atanh(factor[i, j] / math.sqrt(left))
            left -= factor[i, j] ** 2
            position += 1
    return x


@compiled
def from_coordinates(x: np.ndarray, matrix: np.ndarray) -> float:
    """Fill the matrix, and return the log Jacobian that turns `log_prior` into a density of x."""
    k = len(matrix)
    factor = np.zeros((k, k))
    position, log_jacobian = k, 0.0
    for i in range(k):
        left = math.exp(x[i])
        for j in range(i):
            factor[i, j] = math.tanh(x[position]) * left
            left /= math.cosh(x[position])
            log_jacobian -= (k - j) * math.log(math.cosh(x[position]))
            position += 1
        factor[i, i] = left
        for j in range(i + 1):
            total = 0.0
            for m in range(j + 1):
                total += factor[i, m] * factor[j, m]
            matrix[i, j] = matrix[j, i] = total
    return log_jacobian
