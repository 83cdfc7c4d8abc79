"""A sparse matrix, read from a few of its products with vectors.

Columns that share no row can be read from one product (Curtis, Powell & Reid 1974). Of a symmetric
matrix only one triangle needs that, and the other is subtracted (Powell & Toint 1979).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from hetgen.jit import compiled

Product = Callable[[np.ndarray], np.ndarray]

# A smaller share of its row is the rounding of a dense solve, not an entry.
_NOISE = 1e-11


class SparseReader:
    """Finds the pattern of a matrix with ``size`` columns, and then reads any that has it."""

    def __init__(self, product: Product, size: int, *, symmetric: bool = False) -> None:
        pattern = _find_pattern(product, size)
        self.order = np.empty(0, int)
        if symmetric:
            pattern = sparse.csr_array(pattern.multiply(pattern.T))
            # An entry is read in the shorter of its two rows, so a much-used sire costs little.
            self.order = np.argsort(np.diff(pattern.indptr), kind="stable")
            rank, (rows, columns) = np.argsort(self.order), pattern.nonzero()
            kept = rank[rows] <= rank[columns]
            pattern = _pattern(rows[kept], columns[kept], pattern.shape)
        self.half = pattern
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self.colours = _colour(pattern)
        self.probes = (self.colours == np.arange(self.colours.max() + 1)[:, None]).astype(float)
        # Each stored entry of the whole matrix, as a position among those that are read.
        whole = sparse.csr_array(
            (1.0 + np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
        )
        self.whole = whole.maximum(whole.T) if symmetric else whole
        places = self.colours[pattern.indices] * pattern.shape[0] + rows
        self.sources = places[self.whole.data.astype(int) - 1]

    def read(self, product: Product) -> sparse.csr_array:
        whole = self.whole
        return sparse.csr_array((self.values(product), whole.indices, whole.indptr), whole.shape)

    def values(self, product: Product) -> np.ndarray:
        """The matrix's values, in the order in which ``whole`` stores its entries."""
        half = self.half
        responses = np.empty((len(self.probes), half.shape[0]))
        for response, probe in zip(responses, self.probes, strict=True):
            response[:] = product(probe)
        if len(self.order):
            _subtract_mirrored(responses, self.order, half.indptr, half.indices, self.colours)
        return responses.take(self.sources)


@compiled
def _subtract_mirrored(
    responses: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    colours: np.ndarray,
) -> None:
    for i in order:
        for j in columns[starts[i] : starts[i + 1]]:
            if j != i and colours[i] >= 0:
                responses[colours[i], j] -= responses[colours[j], i]


def _find_pattern(product: Product, size: int) -> sparse.csr_array:
    """Every entry, and by chance a few more, from a number of products that grows as √size.

    A column is known by its quotient and remainder by ``width``. A row may hold it only if it
    responds to the columns with that quotient, to those with that remainder, and to its group in
    each of two random groupings.
    """
    rng, columns = np.random.default_rng(0), np.arange(size)
    weights, width = rng.uniform(1, 2, size), max(256, 2 * math.isqrt(size))
    floor = _NOISE * np.abs(product(weights))

    def responding(groups: np.ndarray) -> sparse.csr_array:
        found = [
            np.flatnonzero(np.abs(product(weights * (groups == group))) > floor)
            for group in range(groups.max() + 1)
        ]
        group = np.repeat(np.arange(len(found)), [len(rows) for rows in found])
        return _pattern(np.concatenate(found), group, (len(floor), len(found)))

    remainders = responding(columns % width)
    if size <= width or not remainders.nnz:
        remainders.resize((len(floor), size))
        return remainders
    rows, quotients = responding(columns // width).nonzero()
    pair, remainder = remainders[rows].nonzero()
    rows, found = rows[pair], quotients[pair].astype(int) * width + remainder
    rows, found = rows[found < size], found[found < size]
    for groups in rng.integers(width, size=(2, size)):
        kept = responding(groups)[rows, groups[found]] > 0
        rows, found = rows[kept], found[kept]
    return _pattern(rows, found, (len(floor), size))


def _pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows.astype(int), columns.astype(int))), shape)


def _colour(pattern: sparse.csr_array) -> np.ndarray:
    """Greedy colours that differ between columns that share a row; −1 for an empty column."""
    conflicts = sparse.csr_array(pattern.T @ pattern)
    degrees, colours = np.diff(conflicts.indptr), np.full(pattern.shape[1], -1)
    for j in np.argsort(-degrees, kind="stable")[: np.count_nonzero(degrees)]:
        taken = set(
            colours[conflicts.indices[conflicts.indptr[j] : conflicts.indptr[j + 1]]].tolist()
        )
        colours[j] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours
