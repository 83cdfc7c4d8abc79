"""Inbreeding coefficients, without forming A.

An animal's F is half the relationship of its parents, and a sire's relationships with all of its
mates are part of one column of A = T·diag(d)·Tᵀ: a pass up the pedigree and a pass down. This is
Colleau's indirect method. Here each pass visits only the ancestors of the animals concerned, and
carries a batch of sires at once, since neighbouring sires share most of those ancestors.
"""

import numpy as np

from hetgen.jit import compiled
from hetgen.pedigree.graph import UNSEEN, generations, trace
from hetgen.pedigree.passes import pass_down

_BATCH = 16


def inbreeding_coefficients(parents: np.ndarray, shares: tuple[float, float]) -> np.ndarray:
    """F for each animal, given parents first."""
    return _from_related_parents(parents, shares, np.empty(0))


def gene_flow_variances(
    parents: np.ndarray, shares: tuple[float, float], mendelian: np.ndarray
) -> np.ndarray:
    """The diagonal of T·diag(d)·Tᵀ, for any Mendelian variances d."""
    own = mendelian + _from_related_parents(parents, shares, mendelian)
    return pass_down(parents, np.square(shares), own[:, None])[:, 0]


def _from_related_parents(
    parents: np.ndarray, shares: tuple[float, float], given: np.ndarray
) -> np.ndarray:
    """What its parents' covariance adds to each variance. Unless d is ``given``, it is A's."""
    generation = generations(parents)
    young = np.flatnonzero(_may_be_inbred(parents, generation))
    if not len(young):
        return np.zeros(len(parents))
    # Either parent can stand as the "sire". The one with more offspring needs fewer passes.
    pairs = parents[young]
    offspring = np.bincount(pairs.ravel())[pairs]
    sire, mate = np.where(offspring[:, 0] >= offspring[:, 1], pairs.T, pairs.T[::-1])
    # Older sires go first: a sire's column needs F for the parents of its ancestors.
    order = np.lexsort((sire, generation[sire]))
    young, sire, mate = young[order], sire[order], mate[order]
    new_sire = np.diff(sire, prepend=-1) != 0
    number = np.cumsum(new_sire)
    first_of_generation = np.searchsorted(generation[sire], generation[sire])
    column = (number - number[first_of_generation]) % _BATCH
    edges = np.append(np.flatnonzero(new_sire & (column == 0)), len(young))
    return _colleau(parents, np.array(shares), given, young, sire, mate, column, edges)


def _may_be_inbred(parents: np.ndarray, generation: np.ndarray) -> np.ndarray:
    """Both parents are known, and neither is a founder too new to be the other's ancestor."""
    first_offspring = np.full(len(parents) + 1, len(parents), np.int32)
    np.minimum.at(first_offspring, parents.ravel(), np.repeat(generation, 2))
    own = generation[parents]
    newcomer = (own == 0) & (first_offspring[parents] > own[:, ::-1])
    return (parents >= 0).all(axis=1) & (~newcomer.any(axis=1) | (parents[:, 0] == parents[:, 1]))


@compiled
def _colleau(
    parents: np.ndarray,
    shares: np.ndarray,
    given: np.ndarray,
    young: np.ndarray,
    sire: np.ndarray,
    mate: np.ndarray,
    column: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """Batch b holds the matings edges[b] to edges[b + 1], each sire in its own ``column`` of x."""
    f = np.zeros(len(parents))
    slot, order = np.full(len(parents), UNSEEN, np.int32), np.empty(len(parents), np.int32)
    x = np.zeros((len(parents), _BATCH))
    for batch in range(len(edges) - 1):
        first, last = edges[batch], edges[batch + 1]
        above_sires = trace(parents, sire[first:last], slot, order, 0)
        size = trace(parents, mate[first:last], slot, order, above_sires)
        for mating in range(first, last):
            x[slot[sire[mating]], column[mating]] = 1.0

        for row in range(above_sires - 1, -1, -1):  # x = diag(d)·Tᵀ·x
            mendelian = 1.0
            for side in range(2):
                parent = parents[order[row], side]
                if parent >= 0:
                    mendelian -= shares[side] ** 2 * (1 + f[parent])
                    _add_row(x, slot[parent], shares[side], row)
            if len(given):
                mendelian = given[order[row]]
            for k in range(_BATCH):
                x[row, k] *= mendelian
        for row in range(size):  # x = T·x
            for side in range(2):
                parent = parents[order[row], side]
                if parent >= 0:
                    _add_row(x, row, shares[side], slot[parent])

        for mating in range(first, last):
            f[young[mating]] = 2 * shares[0] * shares[1] * x[slot[mate[mating]], column[mating]]
        for row in range(size):
            slot[order[row]] = UNSEEN
            for k in range(_BATCH):
                x[row, k] = 0.0
    return f


@compiled
def _add_row(x: np.ndarray, target: int, share: float, origin: int) -> None:
    for k in range(_BATCH):
        x[target, k] += share * x[origin, k]
