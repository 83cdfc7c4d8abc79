"""Least squares on sparse columns of moderate condition: aliasing, and standard errors."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Up to this many columns are dropped in the formula's order, and have their inverse found.
SMALL = 2_000
_RIDGE = 1e-13
_ALIASED = 1e-9
_CLEAR = 1e6
# Null vectors are found while they hold no more numbers than this, so many at a time.
_NULL_CELLS, _BLOCK_CELLS = 200_000_000, 1_000_000


class LeastSquares:
    """XᵀX, scaled to a unit diagonal and factorised without pivoting.

    ``groups`` numbers the term of each column. By default the ``order`` is one with little fill.
    """

    def __init__(
        self, matrix: sparse.sparray, groups: np.ndarray, order: np.ndarray | None = None
    ) -> None:
        self.matrix = matrix
        self.order = _sparse_order(matrix, groups) if order is None else order
        gram = matrix.T @ matrix
        self.norms = np.sqrt(gram.diagonal())
        self.norms[self.norms == 0] = 1
        scale = sparse.diags_array(1 / self.norms)
        gram = sparse.csc_array(scale @ gram @ scale + _RIDGE * sparse.eye_array(len(groups)))
        options = {"SymmetricMode": True, "Equil": False}
        ordered = gram[self.order][:, self.order].tocsc()
        self._factor = splu(ordered, "NATURAL", diag_pivot_thresh=0, options=options)

    @property
    def pivots(self) -> np.ndarray:
        """The share of each column's sum of squares that those before it leave unexplained."""
        return self._factor.U.diagonal()[np.argsort(self.order)]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """(XᵀX)⁻¹·right."""
        result = np.empty(right.shape)
        result[self.order] = self._factor.solve((right.T / self.norms).T[self.order])
        return (result.T / self.norms).T

    def fit(self, response: np.ndarray) -> np.ndarray:
        """The coefficients of a regression, with one refinement that removes the ridge."""
        first = self.solve(self.matrix.T @ response)
        return first + self.solve(self.matrix.T @ (response - self.matrix @ first))


def clearly_independent(matrix: sparse.csr_array, groups: np.ndarray) -> bool:
    """Whether the columns are so far from collinear that no rounding could hide an alias."""
    sizes = abs(matrix.data)
    if not (len(sizes) and sizes.min() > 1e-100 and sizes.max() < 1e100):
        return False
    # The inverse of XᵀX stretches a random vector by about 1/_RIDGE if any column is aliased.
    solver, z = LeastSquares(matrix, groups), np.random.default_rng(0).normal(size=(3, len(groups)))
    return bool(abs(solver.solve((z * solver.norms).T).T * solver.norms).max() < _CLEAR)


def independent_columns(matrix: sparse.csr_array, groups: np.ndarray) -> np.ndarray:
    """Which columns are not a linear combination of those before them.

    In a large matrix the largest term goes first. For covariates that may lie far from zero, see
    `hetgen.design.aliasing`.
    """
    p = matrix.shape[1]
    keep = _entries(matrix) > 0
    if not keep.any():
        return keep
    basis = LeastSquares(matrix, groups).pivots > _ALIASED
    if basis[keep].all():
        return keep
    order = np.arange(p) if p <= SMALL else np.argsort(~_in_largest(groups), kind="stable")
    if p > SMALL and (keep & ~basis).sum() * p <= _NULL_CELLS:
        # Factorising in that order could fill everything in, as a year does among its herds.
        columns, places = sparse.csc_array(matrix)[:, order], np.argsort(order)
        null = _null_vectors(columns, groups[order], basis[order], (keep & ~basis)[order])
        keep &= ~np.isin(places, _last_entries(null))
        solver = LeastSquares(columns[:, places[keep]], groups[keep])
        if keep.sum() == basis.sum() and (solver.pivots > _ALIASED).all():
            return keep
    return LeastSquares(matrix, groups, order).pivots > _ALIASED


def _null_vectors(
    matrix: sparse.csc_array, groups: np.ndarray, basis: np.ndarray, others: np.ndarray
) -> Iterator[np.ndarray]:
    """For each of the ``others``, weights with which it and the ``basis`` columns add up to 0."""
    solver, lost = LeastSquares(matrix[:, basis], groups[basis]), np.flatnonzero(others)
    products, size = sparse.csc_array(solver.matrix.T @ matrix), max(1, _BLOCK_CELLS // len(basis))
    lengths = np.sqrt(matrix.power(2).sum(axis=0))
    for block in np.split(lost, range(size, len(lost), size)):
        for j, weights in zip(block, solver.solve(products[:, block].toarray()).T, strict=True):
            vector = np.zeros(len(basis))
            vector[basis], vector[j] = weights, -1
            yield vector * lengths


def _last_entries(vectors: Iterable[np.ndarray]) -> list[int]:
    """The places at which a combination of the vectors can end, by Gaussian elimination."""
    ending: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for vector in vectors:
        noise = 1e-6 * abs(vector).max()
        while len(used := np.flatnonzero(abs(vector) > noise)) and used[-1] in ending:
            places, values = ending[used[-1]]
            vector[places] -= vector[used[-1]] / values[-1] * values
        if len(used):
            ending[used[-1]] = used, vector[used]
    return list(ending)


def pivots(matrix: sparse.sparray, groups: np.ndarray, last: np.ndarray) -> np.ndarray:
    """`LeastSquares.pivots`, with the columns ``last`` after all others and in their own order."""
    order = _sparse_order(matrix, groups)
    return LeastSquares(matrix, groups, np.r_[order[~last[order]], np.flatnonzero(last)]).pivots


def unit_information(
    matrix: sparse.csr_array, groups: np.ndarray, records: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For independent columns X: the coefficients that best give a constant 1, and their scales.

    The scale of column j is √(m·(XᵀX)⁻¹[j, j]), where m ``records`` have that column. It is the
    standard error that one record would leave, per unit of residual SD, so it follows the units of
    a covariate and widens where columns are collinear. In a large matrix, all but the densest
    columns are taken as orthogonal.
    """
    p = matrix.shape[1]
    if p == 0:
        return np.zeros(0), np.zeros(0)
    solver = LeastSquares(matrix, groups)
    variances = solver.norms**-2.0
    exact = np.flatnonzero(records > (0 if p <= SMALL else np.sort(records)[-101]))
    units = np.zeros((p, len(exact)))
    units[exact, np.arange(len(exact))] = 1
    variances[exact] = solver.solve(units)[exact, np.arange(len(exact))]
    constant = solver.solve(matrix.sum(axis=0))
    sizes = abs(constant * solver.norms)
    return np.where(sizes < 1e-6 * sizes.max(), 0, constant), np.sqrt(records * abs(variances))


def with_constant(matrix: sparse.sparray) -> sparse.csr_array:
    """The columns, after one of ones."""
    return sparse.hstack([sparse.csr_array(np.ones((matrix.shape[0], 1))), matrix], "csr")


def is_indicator(matrix: sparse.csr_array) -> np.ndarray:
    """Which columns hold only zeros and ones."""
    return np.bincount(matrix.indices[matrix.data != 1], minlength=matrix.shape[1]) == 0


def _entries(matrix: sparse.sparray) -> np.ndarray:
    if matrix.format == "csc":
        return np.diff(matrix.indptr)
    return np.bincount(matrix.tocsr().indices, minlength=matrix.shape[1])


def _in_largest(groups: np.ndarray) -> np.ndarray:
    return groups == np.bincount(groups).argmax()


def _sparse_order(matrix: sparse.sparray, groups: np.ndarray) -> np.ndarray:
    """The levels of one factor do not overlap, so the largest fills nothing in if it goes first."""
    return np.lexsort([_entries(matrix), ~_in_largest(groups)])
