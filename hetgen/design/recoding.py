"""The change from a formula's columns as they are written to the working ones."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hetgen.design import accurate
from hetgen.design.anatomy import Anatomy
from hetgen.design.cells import Rows, cells_of, recoded
from hetgen.design.centring import Regression, centre
from hetgen.design.collinearity import is_indicator
from hetgen.design.prior_choice import Stance
from hetgen.design.records import Records

_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Recoding:
    """The working columns are X·factors·mixing: first the factors' cells, and then the centring.

    ``groups`` numbers the working terms, and ``records`` counts those that each column has.
    """

    anatomy: Anatomy
    factors: sparse.csc_array
    mixing: sparse.csc_array
    groups: np.ndarray
    records: np.ndarray

    def apply(self, matrix: sparse.csr_array, records: Records) -> sparse.csr_array:
        """The working columns of any records, from their written ones."""
        high, low = _by_cells(self.anatomy, matrix, self.factors, records)
        return accurate.product(high, low, self.mixing).tocsr()

    def matrices(self) -> tuple[sparse.csr_array, sparse.csr_array, float]:
        """B, for which the written coefficients are B times the working ones; B⁻¹; and log|B|."""
        (first, first_size), (second, second_size) = _inverse(self.factors), _inverse(self.mixing)
        # The cells are whole multiples of the columns, and rounding would spoil that.
        whole = abs(first.data - first.data.round()) < 1e-9
        first.data[whole] = first.data[whole].round()
        forth, back = sparse.csr_array(self.factors @ self.mixing), sparse.csr_array(second @ first)
        return forth, back, first_size + second_size


def find_recoding(
    anatomy: Anatomy, given: sparse.csr_array, rows: Rows, stances: list[Stance], *, contrasts: bool
) -> tuple[Recoding, sparse.csr_array] | None:
    """Working columns that depend on no origin, unit or order of levels; None if X has them.

    Parameters
    ----------
    given
        Independent columns.
    stances
        Those of their priors. A named one pins its coefficient, which must stay what it is. Named
        and flat ones keep their factors' coding.
    contrasts
        Give factors a constant and differences from it, and not a column for each cell.
    """
    pinned, flat = (np.array([x == kind for x in stances], bool) for kind in ("named", "flat"))
    records, left, p = rows.records, flat & is_indicator(given), given.shape[1]
    if left.all():
        return None
    matrix = sparse.csc_array(given)
    groups, sizes = anatomy.groups.copy(), np.diff(matrix.indptr)
    cells, blocks, places = {}, [], []
    for covariate, columns in anatomy.by_covariate.items():
        own = anatomy.take(columns)
        block, found = (
            sparse.eye_array(len(columns)),
            cells_of(own, matrix[:, columns], records),
        )
        if found is not None and not (pinned | flat)[columns].any():
            differences = contrasts and not covariate.name
            if new := recoded(own, found, rows, contrasts=differences):
                block, found = new
                groups[columns] = groups.max() + 1 + found.groups
        if found is not None:
            cells[covariate], sizes[columns] = found, np.diff(found.members.indptr)
        blocks.append(block)
        places.append(columns)
    order = np.argsort(np.concatenate(places))
    factors = sparse.block_diag(blocks, "csc")[order][:, order]
    high, low = _by_cells(anatomy, matrix, factors, records)
    centring = centre(Regression(anatomy, high, low, cells, rows.counts, pinned, left))
    if centring.aliased.any() or not (factors @ centring.mixing != sparse.eye_array(p)).nnz:
        return None
    return Recoding(anatomy, factors, centring.mixing, groups, sizes), centring.columns.tocsr()


def _by_cells(
    anatomy: Anatomy, matrix: sparse.sparray, factors: sparse.csc_array, records: Records
) -> tuple[sparse.csc_array, sparse.csc_array]:
    """X·factors, as high and low parts."""
    high = sparse.csc_array(matrix @ factors)
    high.eliminate_zeros()
    return high, anatomy.rounding_errors(matrix, records) @ factors


def _inverse(matrix: sparse.csc_array) -> tuple[sparse.csc_array, float]:
    """The inverse of a matrix that is mostly the identity, and the matrix's log determinant."""
    identity = sparse.eye_array(matrix.shape[0], format="csc")
    changed = np.flatnonzero(abs(matrix - identity).sum(axis=0))
    if not len(changed):
        return identity, 0.0
    # Pivots on the diagonal keep the covariates' rounding out of the factors' columns.
    square = sparse.csc_array(matrix[changed][:, changed])
    factor = splu(square, diag_pivot_thresh=0, options={"Equil": False})
    units, size = identity[changed][:, changed], max(1, _BLOCK_CELLS // len(changed))
    pieces = (units[:, at : at + size].toarray() for at in range(0, len(changed), size))
    inner = sparse.hstack([sparse.csc_array(factor.solve(x)) for x in pieces], "csc")
    chosen = identity[:, changed]
    others = identity - chosen @ chosen.T
    inverse = others + (chosen - others @ matrix[:, changed]) @ inner @ chosen.T
    return sparse.csc_array(inverse), float(np.log(abs(factor.U.diagonal())).sum())
