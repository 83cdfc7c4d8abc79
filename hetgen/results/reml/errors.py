"""The errors of BLUP, from the inverse of the mixed model equations at a result's variances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hetgen import mme
from hetgen.design.types import Design
from hetgen.engines.reml.point import Estimates, Predictions
from hetgen.engines.reml.prediction import invertible
from hetgen.engines.reml.system import Solution, System

_BLOCK_CELLS = 2**21
# So few combinations are solved for one by one, which spares the selected inverse.
_FEW = 50


@dataclass(frozen=True, eq=False)
class Errors:
    """C⁻¹, where the unknowns are the working fixed effects and then the terms on a mean.

    Conjugate gradients leave no factor of C, and every error is then NaN. ``notes`` are the
    result's own, with which each of its tables begins.
    """

    design: Design
    solved: Predictions
    estimates: Estimates | None
    notes: tuple[str, ...]

    @property
    def known(self) -> bool:
        return self.solved.method != "pcg"

    @cached_property
    def solution(self) -> Solution:
        design, weights = self.design, self.solved.weights
        if self.estimates is None:
            values = invertible(design, self.solved.values)
        else:
            # This is where the search ended, before a negligible variance was rounded to zero.
            values = self.estimates.nudged.map(lambda x: np.real(x[0, 0]))
        equations = mme.build_equations(design)
        system = System(design, equations.incidence)
        dispersion = system.dispersion(values)
        dispersion = dispersion if weights is None else dispersion.reweighted(weights)
        return Solution(system, equations, dispersion)

    def covariance(self, rows: sparse.sparray | np.ndarray) -> np.ndarray:
        """L·C⁻¹·Lᵀ, where the columns of L stand for the first unknowns."""
        rows = sparse.csr_array(rows)
        result = np.full((rows.shape[0],) * 2, np.nan)
        for i in range(rows.shape[0] if self.known else 0):
            result[i] = rows @ self._solve(rows, i)
        return (result + result.T) / 2

    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        """The diagonal of `covariance`."""
        count, sizes = rows.shape[0], np.diff(rows.indptr)
        if not self.known:
            return np.full(count, np.nan)
        if count > _FEW and 0 < sizes.max() <= _FEW:
            found = self._from_entries(rows)
            if found is not None:
                return found
        return np.array([(rows[[i]] @ self._solve(rows, i))[0] for i in range(count)])

    def _solve(self, rows: sparse.csr_array, i: int) -> np.ndarray:
        return self.solution.solve_row(rows, i)[: rows.shape[1]]

    def _from_entries(self, rows: sparse.csr_array) -> np.ndarray | None:
        """From the entries of C⁻¹ that the rows need; None if that takes more solves than rows.

        The selected inverse has each pair of unknowns that a fitted record has. Another pair comes
        from solving for the one of the two that is in more such pairs.
        """
        size = len(self.solution.unknowns)

        def pairs(matrix: sparse.csr_array) -> np.ndarray:
            found = sparse.triu(abs(matrix).T @ abs(matrix), format="coo")
            return np.sort(found.row.astype(np.int64) * size + found.col)

        keys = pairs(rows)
        first, second = np.divmod(keys, size)
        observed = self.solution.system.observed.ravel()
        held = (first == second) | np.isin(keys, pairs(self.solution.incidence[observed]))
        lacking = np.flatnonzero(~held)
        degree = np.bincount(np.r_[first[lacking], second[lacking]], minlength=size)
        solved = np.where(degree[first] >= degree[second], first, second)
        lacking = lacking[np.argsort(solved[lacking], kind="stable")]
        columns, starts = np.unique(solved[lacking], return_index=True)
        if len(columns) >= rows.shape[0]:
            return None
        entries, units = np.empty(len(keys)), sparse.eye_array(size, format="csr")
        entries[held] = self.solution.inverse.at(first[held], second[held])
        for column, own in zip(columns, np.split(lacking, starts)[1:], strict=True):
            entries[own] = self._solve(units, column)[first[own] + second[own] - column]

        sizes, result = np.diff(rows.indptr), np.zeros(rows.shape[0])
        step = max(1, _BLOCK_CELLS // int(sizes.max()) ** 2)
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            places = rows.indptr[:-1][part, None] + np.arange(sizes.max())
            inside = places < rows.indptr[1:][part, None]
            places = np.where(inside, places, 0)
            index, weights = rows.indices[places].astype(np.int64), rows.data[places] * inside
            i, j = index[:, :, None], index[:, None, :]
            found = np.searchsorted(keys, np.minimum(i, j) * size + np.maximum(i, j))
            blocks = entries[np.minimum(found, len(keys) - 1)]
            result[part] = np.einsum("ni,nij,nj->n", weights, blocks, weights)
        return result
