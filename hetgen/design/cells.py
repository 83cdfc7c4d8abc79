"""Code factors in a way that does not depend on how their levels are named or ordered."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetgen.design.anatomy import Anatomy, cell_codes
from hetgen.design.collinearity import LeastSquares, independent_columns
from hetgen.design.records import Records

# Past so many cells to solve for, times the columns, a term keeps the coding that it was given.
_MAX_WORK = 50_000_000
_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Cells:
    """The columns of one covariate: column j is ``values`` where ``members[:, j]`` is 1."""

    members: sparse.csc_array
    values: np.ndarray
    groups: np.ndarray

    def express(self, cells: sparse.csc_array) -> tuple[sparse.csc_array, np.ndarray]:
        """Whole numbers B with members·B = cells, and the columns of cells for which B exists."""
        p, m = self.members.shape[1], cells.shape[1]
        shared = sparse.csc_array(self.members.T @ cells)
        pairs = shared.tocoo()
        same = pairs.data == np.diff(self.members.indptr)[pairs.row]
        same &= pairs.data == np.diff(cells.indptr)[pairs.col]
        matched, first = np.unique(pairs.col[same], return_index=True)
        result = sparse.csc_array((np.ones(len(first)), (pairs.row[same][first], matched)), (p, m))
        found = np.isin(np.arange(m), matched)
        rest = np.flatnonzero(~found)
        if not len(rest) or len(rest) * p > _MAX_WORK:
            return result, found
        solver, size = LeastSquares(self.members, self.groups), max(1, _BLOCK_CELLS // p)
        blocks = (shared[:, rest[at : at + size]].toarray() for at in range(0, len(rest), size))
        solved = sparse.hstack([sparse.csc_array(solver.solve(x).round()) for x in blocks], "csc")
        found[rest] = abs(self.members @ solved - cells[:, rest]).sum(axis=0) == 0
        placing = sparse.csr_array(
            (1.0 * found[rest], (np.arange(len(rest)), rest)), (len(rest), m)
        )
        return sparse.csc_array(result + solved @ placing), found


class Rows(NamedTuple):
    """Records with their counts, and a standardised ``response`` that decides between equals."""

    records: Records
    counts: np.ndarray
    response: np.ndarray


def cells_of(anatomy: Anatomy, matrix: sparse.csc_array, records: Records) -> Cells | None:
    """Take the columns of one covariate apart; None if contrasts other than 0 and 1 code them."""
    values, members = np.zeros(matrix.shape[0]), abs(matrix).sign()
    values[matrix.indices] = matrix.data
    if (values[matrix.indices] != matrix.data).any():
        return None
    if not anatomy.covariates[0].name:
        plain = (matrix.data == 1).all()
        return Cells(members, np.ones(len(values)), anatomy.groups) if plain else None
    if not values.all():
        # A record whose covariate is zero belongs to its cell nonetheless.
        parts = []
        for group in np.unique(anatomy.groups):
            own = np.flatnonzero(anatomy.groups == group)
            cells = _indicators(cell_codes(anatomy.factors[own[0]], records))
            parts.append(cells @ (cells.T @ members[:, own]).sign())
        members = sparse.hstack(parts, "csc")
    return Cells(members, values, anatomy.groups)


def recoded(
    anatomy: Anatomy, given: Cells, rows: Rows, *, contrasts: bool
) -> tuple[sparse.csc_array, Cells] | None:
    """The same span as a column for each cell, and the matrix that takes ``given`` there.

    With ``contrasts`` or with crossed terms, there is a constant, and each term leaves out its
    reference cell: the largest, and among equals the one with the median response. None if the
    columns do not span their cells, as when one was aliased with a covariate.
    """
    terms = dict(zip(anatomy.factors, anatomy.groups, strict=True))
    highest = [x for x in terms if x and not any(x < other for other in terms)]
    if not highest:
        return None
    constant = contrasts or len(highest) > 1
    codes = {x: cell_codes(x, rows.records) for x in highest}
    blocks = [_indicators(np.zeros(len(rows.counts), int))] * constant
    groups = [terms.get(frozenset(), -1)] * constant
    for term in sorted(highest, key=lambda x: (-codes[x].max(), sorted(x))):
        order = _reference_last(codes[term], rows.counts, rows.response)
        blocks.append(_indicators(codes[term])[:, order[: len(order) - constant]])
        groups += [terms[term]] * blocks[-1].shape[1]
    cells, numbers = sparse.hstack(blocks, "csc"), np.unique(groups, return_inverse=True)[1]
    p = given.members.shape[1]
    if cells.shape[1] > p:
        keep = independent_columns(sparse.csr_array(cells), numbers)
        cells, numbers = cells[:, keep], numbers[keep]
    if cells.shape[1] != p:
        return None
    recoding, found = given.express(cells)
    if not found.all():
        return None
    order = _in_place(recoding)
    return recoding[:, order], Cells(cells[:, order], given.values, numbers[order])


def _indicators(codes: np.ndarray) -> sparse.csc_array:
    return sparse.csc_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def _reference_last(codes: np.ndarray, counts: np.ndarray, response: np.ndarray) -> np.ndarray:
    sizes = np.bincount(codes, counts)
    # Rounded, so that the order in which the records are summed breaks no tie.
    powers = response**2 * response, response**2, response
    means = [(np.bincount(codes, counts * x) / sizes).round(8) for x in powers]
    order = np.lexsort([*means, sizes])
    middle = len(order) - 1 - (sizes == sizes.max()).sum() // 2
    return np.r_[np.delete(order, middle), order[middle]]


def _in_place(recoding: sparse.csc_array) -> np.ndarray:
    """An order of the new columns in which each that was there already keeps its place."""
    lone = np.flatnonzero(np.diff(recoding.indptr) == 1)
    order = np.full(recoding.shape[1], -1)
    order[recoding.indices[recoding.indptr[lone]]] = lone
    order[order < 0] = np.setdiff1d(np.arange(len(order)), lone)
    return order
