"""Where each entry of a sparse Cholesky factor lives: the symbolic half of the factorisation.

A pedigree's factor has thousands of very short columns and ends in a nearly full triangle. So
the factor is one flat array: the sparse columns of the *head* end to end, each starting at its
diagonal, and then the *tail* as a square in column-major order, which LAPACK factorises.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetgen.jit import compiled
from hetgen.mme.ordering import contracted, minimum_degree, nested_dissection
from hetgen.resources import free_memory

# Positions are unsigned, which spares compiled code its check for negative indices.
Index = np.uint32

# Measured against one multiply-add in the head: one in the tail, and one stored entry of it.
_TAIL_FLOP, _TAIL_ENTRY = 0.05, 0.4
_MOST_LISTED_UPDATES = 30_000_000
_MOST_ENTRIES = 2**31 - 1
_LARGE = 60_000
_MINOR_SIZES = (5_000, 20_000, 80_000)


class TooLarge(MemoryError):
    """A factorisation needs at least ``flops`` multiply-adds and ``memory`` bytes: too much."""

    def __init__(self, flops: float, memory: float) -> None:
        super().__init__(flops, memory)
        self.flops, self.memory = flops, memory

    def __str__(self) -> str:
        return (
            f"factorising the equations needs at least {self.flops:.2g} multiply-adds "
            f"and {self.memory / 1e9:.2g} GB"
        )


class Pattern(NamedTuple):
    """The layout of L in P·C·Pᵀ = L·Lᵀ.

    Row j of L is unknown ``order[j]``, and ``place`` is the inverse of ``order``. Column j < head
    holds ``rows[start[j] : start[j + 1]]``. Eliminating it changes one later entry for each pair
    of those rows; ``updates`` lists the positions for all columns of at most ``listed`` entries.
    ``flops`` counts multiply-adds; ``cost`` does too, but discounts those that LAPACK does.
    """

    size: int
    head: int
    factor_size: int
    flops: int
    cost: int
    listed: int
    longest: int
    order: np.ndarray
    place: np.ndarray
    start: np.ndarray
    rows: np.ndarray
    updates: np.ndarray


def analyse(matrix: sparse.sparray, *, max_flops: float = math.inf) -> Pattern:
    """Order the stored entries of a symmetric matrix, and lay out their Cholesky factor.

    Raises `TooLarge`, before the factor is allocated, past ``max_flops`` or the free memory.
    """
    stored = sparse.csr_array(matrix)
    graph = sparse.csr_array(
        (np.ones(stored.nnz, bool), stored.indices, stored.indptr), stored.shape
    )
    size = graph.shape[0]
    # A minor is no harder to factorise than its graph, and far quicker to order.
    for nodes in _MINOR_SIZES:
        if size > max(_LARGE, 8 * nodes):
            minor = contracted(graph, nodes)
            _eliminate(minor, nested_dissection(minor), max_flops)
    order = nested_dissection(graph) if size > _LARGE else minimum_degree(graph)
    parent, counts = _eliminate(graph, order, max_flops)
    arrangement, head, cost = _split(parent, counts)
    order, lengths = order[arrangement], counts[arrangement[:head]]
    factor_size = int(lengths.sum()) + (size - head) ** 2
    flops = int(_pairs(counts).sum())
    require_room(flops, factor_size)

    spent = np.cumsum(np.bincount(lengths, _pairs(lengths), minlength=1))
    listed = int(np.searchsorted(spent, _MOST_LISTED_UPDATES, side="right")) - 1
    start = np.concatenate([[0], np.cumsum(lengths)]).astype(Index)
    pattern = Pattern(
        size=size,
        head=head,
        factor_size=factor_size,
        flops=flops,
        cost=cost,
        listed=listed,
        longest=int(lengths.max(initial=1)),
        order=order.astype(Index),
        place=np.argsort(order).astype(Index),
        start=start,
        rows=np.empty(start[-1], Index),
        updates=np.empty(int(spent[listed]), Index),
    )
    _fill(pattern, *_permuted(graph, order))
    return pattern


def require_room(flops: float, entries: float, other_bytes: float = 0) -> None:
    """Raise `TooLarge` unless a factor of so many entries fits in the free memory."""
    memory = 8 * entries + other_bytes
    if entries > _MOST_ENTRIES or memory > free_memory():
        raise TooLarge(flops, memory)


def positions(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where entries of the matrix, given in its own numbering, lie in the factor's array."""
    found = np.empty(len(rows), Index)
    if not _search(pattern, pattern.place[rows], pattern.place[columns], found):
        raise ValueError("An entry lies outside the pattern that was analysed.")
    return found


def _pairs(counts: np.ndarray) -> np.ndarray:
    return counts * (counts - 1) // 2


def _permuted(graph: sparse.csr_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = graph[order]
    return rows.indptr.astype(np.int64), np.argsort(order).astype(Index)[rows.indices]


def _eliminate(
    graph: sparse.csr_array, order: np.ndarray, max_flops: float
) -> tuple[np.ndarray, np.ndarray]:
    """The elimination tree, and the number of entries in each column of L."""
    parent, counts = np.full(len(order), -1), np.ones(len(order), np.int64)
    _count(*_permuted(graph, order), parent, counts, float(max_flops), counts.copy())
    flops, entries = float(_pairs(counts).sum()), float(counts.sum())
    if flops > max_flops:
        raise TooLarge(flops, 8 * entries)
    require_room(flops, entries)
    return parent, counts


def _split(parent: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Rearrange the columns, children before parents, and cut off the cheapest tail.

    In the head, columns of equal height in the tree and equal length stand together: they do not
    wait for each other, and the processor predicts the lengths of their loops.
    """
    height, widest = np.zeros_like(counts), counts.copy()
    _climb(parent, height, widest)
    by_width = np.lexsort((height, widest))
    tail = np.arange(len(counts), -1, -1.0)
    cost = np.concatenate([[0], np.cumsum((_pairs(counts) + counts)[by_width])])
    cost = cost + _TAIL_FLOP * tail**3 / 6 + _TAIL_ENTRY * tail**2
    head = int(cost.argmin())
    first = by_width[:head]
    by_width[:head] = first[np.lexsort((counts[first], height[first]))]
    return by_width, head, int(cost[head])


@compiled
def _count(
    indptr: np.ndarray,
    indices: np.ndarray,
    parent: np.ndarray,
    counts: np.ndarray,
    max_flops: float,
    seen: np.ndarray,
) -> None:
    """Row i of L holds the paths up the tree from the entries of row i of the matrix."""
    flops, entries = 0, 0
    for i in range(len(parent)):
        seen[i] = i
        for p in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[p])
            while j < i and seen[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                seen[j] = i
                flops += counts[j]
                entries += 1
                counts[j] += 1
                j = parent[j]
        if flops > max_flops or entries > _MOST_ENTRIES:
            return


@compiled
def _climb(parent: np.ndarray, height: np.ndarray, widest: np.ndarray) -> None:
    for j in range(len(parent)):
        if parent[j] >= 0:
            height[parent[j]] = max(height[parent[j]], height[j] + 1)
            widest[parent[j]] = max(widest[parent[j]], widest[j])


@compiled
def _fill(pattern: Pattern, indptr: np.ndarray, indices: np.ndarray) -> None:
    """Write ``rows`` by the walk of `_count`, and then ``updates``."""
    start, rows, head = pattern.start, pattern.rows, pattern.head
    end = np.empty(head, np.int64)
    for i in range(pattern.size):
        if i < head:
            rows[start[i]] = i
            end[i] = start[i] + 1
        for p in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[p])
            while j < head and j < i and rows[end[j] - 1] != i:
                rows[end[j]] = i
                end[j] += 1
                j = np.int64(rows[start[j] + 1])
    at = 0
    for column in range(head):
        if start[column + 1] - start[column] <= pattern.listed:
            at += list_updates(start, rows, pattern.size, column, pattern.updates[at:])


@compiled
def list_updates(start: np.ndarray, rows: np.ndarray, size: int, j: int, out: np.ndarray) -> int:
    """Write the position of (b, a) for each pair of rows j < a ≤ b of column j, and count them."""
    at = 0
    head = len(start) - 1
    stop = np.int64(start[j + 1])
    for a in range(start[j] + 1, stop):
        column = np.int64(rows[a])
        if column >= head:
            base = start[head] + (column - head) * (size - head) - head
            for b in range(a, stop):
                out[at] = base + rows[b]
                at += 1
        else:
            p = np.int64(start[column])
            for b in range(a, stop):
                while rows[p] != rows[b]:
                    p += 1
                out[at] = p
                at += 1
                p += 1
    return at


@compiled
def _search(pattern: Pattern, first: np.ndarray, second: np.ndarray, found: np.ndarray) -> bool:
    start, rows, head = pattern.start, pattern.rows, pattern.head
    for e in range(len(found)):
        i, j = np.int64(first[e]), np.int64(second[e])
        if i < j:
            i, j = j, i
        if j >= head:
            found[e] = start[head] + (j - head) * (pattern.size - head) + i - head
            continue
        low, high = np.int64(start[j]), start[j + 1] - 1
        while low < high:
            middle = (low + high) // 2
            if rows[middle] < i:
                low = middle + 1
            else:
                high = middle
        if rows[low] != i:
            return False
        found[e] = low
    return True
