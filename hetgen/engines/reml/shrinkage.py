"""Random factors in a variance formula, by empirical Bayes (San Cristobal et al. 1993, eq. 27–30).

The levels v of a factor are N(mean, ξ) on the log variance. Given ξ they are estimated by their
posterior mode. The likelihood, taken as quadratic around that mode, is a linear mixed model for
v, and ξ is its REML estimate: the value at which the paper's EM iteration stops.

An inverse-gamma factor is taken as the normal with the mean and variance of its logarithm, much
as the paper's eq. 21 stands for eq. 19.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.linalg import lu_factor, lu_solve

from hetgen.design.types import Factor
from hetgen.engines.reml.layout import CovarianceBlock, ParameterLayout, RandomFactor, split
from hetgen.engines.reml.local_coordinates import LocalCoordinates, plain_coordinates
from hetgen.priors import SHAPE_FLOOR, Fixed


class Shrinkage:
    """The priors of a layout's random factors. ξ is a vector of the free entries of ``blocks``."""

    def __init__(self, layout: ParameterLayout) -> None:
        self.factors = layout.random
        self.blocks = [_block(factor) for factor in self.factors]
        self.places = np.concatenate([np.empty(0, int), *(x.places.ravel() for x in self.factors)])

    def start(self) -> np.ndarray:
        return np.concatenate([[], *(block.start(0.05) for block in self.blocks)])

    def matrices(self, xi: np.ndarray) -> list[np.ndarray]:
        """Each factor's covariance matrix between traits: (..., T, T)."""
        return [*map(CovarianceBlock.matrix, self.blocks, split(self.blocks, xi))]

    def over_levels(self, matrices: list[np.ndarray]) -> sparse.csr_array:
        """Matrices between traits, as one matrix over ``places``."""
        pieces = [
            sparse.kron(matrix, sparse.eye_array(factor.places.shape[1]), format="csr")
            for factor, matrix in zip(self.factors, matrices, strict=True)
        ]
        return sparse.csr_array(sparse.block_diag(pieces) if pieces else (0, 0))

    def prior(self, xi: np.ndarray) -> "NormalPrior":
        means, matrices = [np.empty(0)], self.matrices(xi)
        for factor, matrix in zip(self.factors, matrices, strict=True):
            mean = np.zeros(len(matrix))
            if isinstance(factor.source, Factor):
                alpha = shape_for(np.diag(matrix))
                mean = np.log(alpha - 1) - special.digamma(alpha)
            means.append(np.repeat(mean, factor.places.shape[1]))
        precision = self.over_levels([np.linalg.inv(matrix) for matrix in matrices])
        return NormalPrior(
            self.places, np.concatenate(means), self.over_levels(matrices), precision
        )


@dataclass(frozen=True, eq=False)
class NormalPrior:
    """θ[places] ~ N(mean, covariance)."""

    places: np.ndarray
    mean: np.ndarray
    covariance: sparse.csr_array
    precision: sparse.csr_array


class Working:
    """The marginal likelihood of ξ where ℓ = pullᵀv − ½·vᵀ·data·v, for v about its prior mean.

    With Λ = Var(v), it is ½·pullᵀ·Λ·w − ½·log|I + data·Λ|, where w = (I + data·Λ)⁻¹·pull.
    """

    def __init__(
        self, shrinkage: Shrinkage, data: np.ndarray, pull: np.ndarray, xi: np.ndarray
    ) -> None:
        self._shrinkage, self._data, self._pull, self.xi = shrinkage, data, pull, xi
        covariance = shrinkage.over_levels(shrinkage.matrices(xi))
        self._factor = lu_factor(np.eye(len(data)) + data @ covariance)
        self._w = lu_solve(self._factor, pull)
        log_det = np.log(abs(np.diag(self._factor[0]))).sum()
        self.value = float(pull @ (covariance @ self._w) - log_det) / 2

    def at(self, xi: np.ndarray) -> "Working":
        return Working(self._shrinkage, self._data, self._pull, xi)

    @cached_property
    def coordinates(self) -> LocalCoordinates:
        return plain_coordinates(self._shrinkage.blocks, self.xi)

    @cached_property
    def score(self) -> np.ndarray:
        w = self._w
        return np.array([w @ (d @ w) - (d * self._projection).sum() for d in self._directions]) / 2

    @cached_property
    def information(self) -> np.ndarray:
        variates = np.array([d @ self._w for d in self._directions]).reshape(-1, len(self._w))
        return variates @ self._projection @ variates.T / 2

    @cached_property
    def _projection(self) -> np.ndarray:
        return lu_solve(self._factor, self._data)

    @cached_property
    def _directions(self) -> list[sparse.csr_array]:
        blocks = self._shrinkage.blocks
        return [
            self._shrinkage.over_levels([direction * (other is block) for other in blocks])
            for block, x in zip(blocks, split(blocks, self.xi), strict=True)
            for direction in block.directions(x)
        ]


def shape_for(xi: np.ndarray) -> np.ndarray:
    """The α at which the log of an inverse-gamma factor has the variance ξ = ψ′(α), or 2 at least.

    The imaginary part of ξ is carried through to first order, for the delta method.
    """
    alpha = 0.5 + 1 / xi.real
    for _ in range(6):
        alpha = np.maximum(alpha, 1)
        alpha = alpha + (xi.real - special.polygamma(1, alpha)) / special.polygamma(2, alpha)
    shifted = alpha + (xi - xi.real) / special.polygamma(2, np.maximum(alpha, 1))
    return np.where(alpha > SHAPE_FLOOR, shifted, SHAPE_FLOOR)


def log_variance_of(alpha: np.ndarray) -> np.ndarray:
    """The inverse of `shape_for`."""
    finite = np.where(np.isinf(alpha), 1, alpha)
    xi = special.polygamma(1, finite.real) + (finite - finite.real) * special.polygamma(
        2, finite.real
    )
    return np.where(np.isinf(alpha), 0, xi)


def _block(factor: RandomFactor) -> CovarianceBlock:
    source, traits = factor.source, np.arange(len(factor.places))
    unit = np.ones(len(traits))
    if not isinstance(source, Factor):
        return CovarianceBlock.of(source.prior, unit, traits.tolist(), None)
    known = special.polygamma(1, source.alpha.value) if isinstance(source.alpha, Fixed) else np.nan
    return CovarianceBlock(unit * known, np.eye(len(traits)), unit, traits)
