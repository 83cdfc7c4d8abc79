"""The equations (Jᵀ·D·J + Q)·x = r, whose values change at every iteration and whose pattern never.

SciPy would find the pattern of each product anew, at several times the cost of the arithmetic.
"""

import numpy as np
from scipy import sparse

from hetgen.jit import compiled
from hetgen.kernels.sweeps import sweep_equations
from hetgen.mme import Cholesky, analyse
from hetgen.mme.cholesky import decompose
from hetgen.mme.pattern import positions


class NormalEquations:
    """Assembles and draws from the equations of a sparse J and a sparse, symmetric Q.

    The two arguments give their patterns, with positive entries. The coefficient matrix is then
    passed around as its stored values alone.
    """

    def __init__(self, design: sparse.csr_array, prior: sparse.csr_array) -> None:
        self.design, self.prior = design, prior
        numbered = sparse.csr_array(
            (np.arange(design.nnz), design.indices, design.indptr), design.shape
        )
        self.by_column = numbered.tocsc()
        self.whole = sparse.csr_array(design.T @ design + prior + sparse.eye_array(prior.shape[0]))

    def analyse(self, max_flops: float) -> None:
        """Prepare `factorise`, or raise `TooLarge`."""
        self.pattern, entries = analyse(self.whole, max_flops=max_flops), self.whole.tocoo()
        self.lower = np.flatnonzero(entries.row >= entries.col)
        self.places = positions(self.pattern, entries.row[self.lower], entries.col[self.lower])

    def assemble(
        self, design: np.ndarray, weights: np.ndarray, prior: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of Jᵀ·D·J + Q, and Jᵀ·D·residuals, from the values of J, D and Q."""
        return _assemble(
            (self.design.indptr, self.design.indices, design),
            (self.by_column.indptr, self.by_column.indices, self.by_column.data),
            (self.prior.indptr, self.prior.indices, prior),
            (self.whole.indptr, self.whole.indices),
            np.array(weights, float),
            np.array(residuals, float),
        )

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self.whole.indices, self.whole.indptr), self.whole.shape)

    def factorise(self, values: np.ndarray) -> Cholesky:
        factor = np.zeros(self.pattern.factor_size)
        factor[self.places] = values[self.lower]
        return Cholesky(self.pattern, factor, decompose(self.pattern, factor))

    def sweep(self, values: np.ndarray, rhs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One single-site sweep from zero."""
        return sweep_equations(rng, self.whole.indptr, self.whole.indices, values, rhs)


@compiled
def _assemble(
    design: tuple,
    by_column: tuple,
    prior: tuple,
    whole: tuple,
    weights: np.ndarray,
    residuals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row of the matrix is summed in a dense vector, and then gathered (Gustavson 1978)."""
    starts, columns, values = design
    column_starts, rows, sources = by_column
    prior_starts, prior_columns, prior_values = prior
    whole_starts, whole_columns = whole
    size = len(whole_starts) - 1
    result, rhs, row = np.empty(len(whole_columns)), np.zeros(size), np.zeros(size)
    for i in range(size):
        for entry in range(column_starts[i], column_starts[i + 1]):
            record = rows[entry]
            weighted = weights[record] * values[sources[entry]]
            rhs[i] += weighted * residuals[record]
            for other in range(starts[record], starts[record + 1]):
                row[columns[other]] += weighted * values[other]
        for entry in range(prior_starts[i], prior_starts[i + 1]):
            row[prior_columns[entry]] += prior_values[entry]
        for entry in range(whole_starts[i], whole_starts[i + 1]):
            result[entry], row[whole_columns[entry]] = row[whole_columns[entry]], 0.0
    return result, rhs
