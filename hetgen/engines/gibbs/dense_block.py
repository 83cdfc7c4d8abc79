"""The dense block of K⁻¹ that genotyped animals have, stored as one triangle without indices.

A sweep or a sum of squares then reads each entry once, in order, which is several times as fast
as reading the same block as sparse rows.
"""

import numpy as np
from scipy import sparse

from hetgen.design.types import Structure
from hetgen.engines.gibbs.state import ABSENT, TermState
from hetgen.jit import compiled

_FEWEST_LEVELS = 30
# The rows of a sweep's work space: each member's value before the sweep, and its product with the
# members that have already been drawn.
_OLD, _EARLIER = range(2)


def split_inverse(structure: Structure) -> tuple[sparse.csr_array, dict[str, np.ndarray]]:
    """K⁻¹ without the block's off-diagonal entries, and the ``dense_`` fields of a `TermState`."""
    inverse, size = structure.inverse, len(structure.levels)
    levels = dense_levels(structure)
    member = np.full(size, ABSENT)
    member[levels] = np.arange(len(levels))
    if not len(levels):
        return inverse, {"dense_member": member}
    block = inverse[levels][:, levels].toarray()
    inside, rows = member != ABSENT, np.repeat(np.arange(size), np.diff(inverse.indptr))
    kept = ~(inside[rows] & inside[inverse.indices]) | (rows == inverse.indices)
    rest = sparse.csr_array(
        (inverse.data[kept], (rows[kept], inverse.indices[kept])), inverse.shape
    )
    triangle = np.concatenate([row[m + 1 :] for m, row in enumerate(block)])
    return rest, {"dense_member": member, "dense_levels": levels, "dense_value": triangle}


def dense_levels(structure: Structure) -> np.ndarray:
    """The levels in the block, in order. There are none if it would be small or mostly zero."""
    genotyped = structure.genotyped
    levels = np.arange(len(structure.levels)) if genotyped is None else np.sort(genotyped)
    dense = len(levels) >= _FEWEST_LEVELS and structure.inverse.nnz > len(levels) ** 2 / 4
    return levels if dense else levels[:0]


@compiled
def _row(term: TermState, member: int) -> np.ndarray:
    """A member's entries to the right of the diagonal."""
    size = len(term.dense_levels)
    first = member * size - member * (member + 1) // 2
    return term.dense_value[first : first + size - member - 1]


@compiled
def begin_sweep(term: TermState, x: np.ndarray) -> np.ndarray:
    """The work space for a sweep that changes x level by level, in order."""
    work = np.zeros((2, len(term.dense_levels)))
    for member in range(len(term.dense_levels)):
        work[_OLD, member] = x[term.dense_levels[member]]
    return work


@compiled
def later_product(term: TermState, member: int, work: np.ndarray) -> float:
    """A member's row times the values that the later members had when the sweep began."""
    row = _row(term, member)
    return np.dot(row, work[_OLD, member + 1 :]) if len(row) else 0.0


@compiled
def swept_product(term: TermState, member: int, x: np.ndarray, work: np.ndarray) -> float:
    """A member's row times x, without the diagonal. Every member must call it in its turn."""
    if member:
        row, earlier = _row(term, member - 1), work[_EARLIER, member:]
        drawn = x[term.dense_levels[member - 1]]
        for j in range(len(row)):
            earlier[j] += row[j] * drawn
    return work[_EARLIER, member] + later_product(term, member, work)
