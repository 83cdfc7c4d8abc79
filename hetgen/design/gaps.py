"""Records that lack some traits, and the precision of the residuals that they have."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Gaps:
    """The distinct sets of observed traits (P × T), and the ``index`` of each record's set."""

    patterns: np.ndarray
    index: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray) -> "Gaps":
        codes = observed @ 2 ** np.arange(observed.shape[1])
        _, first, index = np.unique(codes, return_index=True, return_inverse=True)
        return cls(observed[first], index)

    def inverses(self, matrix: np.ndarray) -> np.ndarray:
        """Each record's `inverse_among` its traits: from (..., T, T) to (..., n, T, T)."""
        return inverse_among(matrix[..., None, :, :], self.patterns).take(self.index, axis=-3)

    def log_dets(self, matrix: np.ndarray) -> np.ndarray:
        """Each record's log determinant of a matrix (T × T) over its traits."""
        return np.linalg.slogdet(_padded(matrix, self.patterns))[1][self.index]

    def precisions(self, matrix: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The precision of residuals with the covariance matrix·sd·sdᵀ, for sd (..., n, T)."""
        return self.inverses(matrix) / (sd[..., :, None] * sd[..., None, :])


def inverse_among(matrix: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The inverse of each matrix over its observed traits (..., T), with zeros for the others."""
    padded = _padded(matrix, observed)
    inverse = 1 / padded if matrix.shape[-1] == 1 else np.linalg.inv(padded)
    return inverse * (observed[..., :, None] & observed[..., None, :])


def _padded(matrix: np.ndarray, observed: np.ndarray) -> np.ndarray:
    both = observed[..., :, None] & observed[..., None, :]
    return np.where(both, matrix, np.eye(observed.shape[-1]))
