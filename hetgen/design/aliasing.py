"""Which columns of a formula are aliased, and which new records can then not be estimated."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hetgen.design.anatomy import Anatomy
from hetgen.design.cells import cells_of
from hetgen.design.centring import Centring, Regression, centre
from hetgen.design.collinearity import SMALL, LeastSquares, clearly_independent, independent_columns
from hetgen.design.records import Records


@dataclass(frozen=True, eq=False)
class Aliasing:
    """The columns to ``keep``, and random combinations ``null`` that are zero in every record."""

    keep: np.ndarray
    null: np.ndarray

    def estimable(self, matrix: sparse.csr_array) -> np.ndarray:
        """Which rows, of all the formula's columns, are combinations of the fitted records."""
        return (abs(matrix @ self.null) <= 1e-9 * (1 + abs(matrix) @ abs(self.null))).all(axis=1)


def find_aliasing(anatomy: Anatomy, given: sparse.csr_array, records: Records) -> Aliasing:
    """Drop each column that is a combination of those before it, to within its own rounding."""
    p = given.shape[1]
    weights, null = np.random.default_rng(0).uniform(1, 2, p), np.zeros((p, 2))
    factors = np.flatnonzero(~anatomy.numeric)
    if len(factors) < p and clearly_independent(given, anatomy.groups):
        return Aliasing(np.arange(p), null)
    matrix = sparse.csc_array(given)
    lost = factors[~independent_columns(given[:, factors], anatomy.groups[factors])]
    kept = np.setdiff1d(factors, lost)
    null[lost, 0] = weights[lost]
    if len(lost) and len(kept):
        null[kept, 0] = -LeastSquares(matrix[:, kept], anatomy.groups[kept]).fit(
            matrix @ null[:, 0]
        )

    rest = np.setdiff1d(np.arange(p), lost)
    if len(factors) == p:
        return Aliasing(rest, null)
    found = _centred(anatomy.take(rest), matrix[:, rest], records)
    keep = rest[~found.aliased]
    if found.aliased.any():
        sizes = np.maximum(abs(matrix[:, rest]).max(axis=0).toarray().ravel(), 1e-300)
        vectors = found.mixing[:, found.aliased]
        lengths = abs(vectors).T @ sizes
        null[rest, 1] = vectors @ (weights[: len(lengths)] / np.where(lengths > 1e-290, lengths, 1))
        if p <= SMALL:
            earliest = np.delete(rest, _latest(vectors.toarray().T * sizes))
            if np.array_equal(earliest, keep) or (
                len(earliest) == len(keep)
                and not _centred(anatomy.take(earliest), matrix[:, earliest], records).aliased.any()
            ):
                keep = earliest
    return Aliasing(keep, null)


def _centred(anatomy: Anatomy, matrix: sparse.csc_array, records: Records) -> Centring:
    cells = {
        covariate: cells_of(anatomy.take(columns), matrix[:, columns], records)
        for covariate, columns in anatomy.by_covariate.items()
    }
    low = anatomy.rounding_errors(matrix, records)
    none = np.zeros(matrix.shape[1], bool)
    known = {covariate: found for covariate, found in cells.items() if found is not None}
    return centre(Regression(anatomy, matrix, low, known, np.ones(len(records)), none, none))


def _latest(vectors: np.ndarray) -> list[int]:
    """One column for each null vector (a row), as late in the formula as they can be."""
    vectors = vectors / abs(vectors).max(axis=1, keepdims=True)
    dropped = []
    for j in reversed(range(vectors.shape[1])):
        if len(vectors) and abs(vectors[:, j]).max() > 1e-10:
            best = abs(vectors[:, j]).argmax()
            pivot, vectors = vectors[best] / vectors[best, j], np.delete(vectors, best, axis=0)
            vectors -= np.outer(vectors[:, j], pivot)
            dropped.append(j)
    return dropped
