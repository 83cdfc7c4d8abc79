"""Approximate error variances in a pedigree, by passing information between relatives.

This is Gaussian belief propagation with one node for each family of full sibs. It is exact in a
pedigree without loops. The effects are standardised, so that G = I, and each array holds one k × k
matrix for each animal or family. See methods, eq. 27.
"""

import numpy as np
from scipy import sparse

from hetgen.design.types import Structure
from hetgen.jit import compiled

# Information crosses one mating in a round, and loses three quarters or more of its weight there.
_ROUNDS = 6


@compiled
def inverses(matrices: np.ndarray) -> np.ndarray:
    """Invert many small positive definite matrices, by Gauss–Jordan elimination."""
    result, k = matrices.copy(), matrices.shape[1]
    for x in result:
        for pivot in range(k):
            scale = 1 / x[pivot, pivot]
            x[pivot, pivot] = 1
            for j in range(k):
                x[pivot, j] *= scale
            for i in range(k):
                if i != pivot:
                    multiple = x[i, pivot]
                    x[i, pivot] = 0
                    for j in range(k):
                        x[i, j] -= multiple * x[pivot, j]
    return result


def ridge(information: np.ndarray) -> np.ndarray:
    """A negligible addition that lets singular information be inverted."""
    return (1e-6 * abs(information) + 1e-14) * np.eye(information.shape[1])


def adder(index: np.ndarray, size: int) -> sparse.csc_array:
    """The matrix with which `added` sums by ``index``. An index of −1 goes to the last place."""
    places = np.arange(len(index) + 1)
    return sparse.csc_array((np.ones(len(index)), index % size, places), shape=(size, len(index)))


def added(by: sparse.csc_array, matrices: np.ndarray) -> np.ndarray:
    """The sum of the matrices in each place."""
    return (by @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])


def error_variances(structure: Structure, own: np.ndarray) -> np.ndarray:
    """Each level's error variance, given the information that its own records have on it."""
    identity = np.eye(own.shape[1])
    if structure.parents is None or structure.mendelian is None:
        return inverses(own + identity)
    q, (a, b) = len(own), structure.shares
    codes, family = np.unique((structure.parents + 1) @ [q + 1, 1], return_inverse=True)
    sire, dam = np.array(np.divmod(codes, q + 1)) - 1
    by_family, by_sire, by_dam = adder(family, len(codes)), adder(sire, q + 1), adder(dam, q + 1)
    mendelian = structure.mendelian[:, None, None] * identity
    # The last entry stands for an unknown parent, whose part is in the Mendelian variance.
    prior = np.append(structure.diagonal, 0.0)
    related = np.zeros(len(codes))
    related[family] = structure.diagonal - structure.mendelian
    related -= a * a * prior[sire] + b * b * prior[dam]
    related = np.maximum(related, 0) / np.maximum(prior[sire] * prior[dam], 1e-9)

    def without_family(parent: np.ndarray, message: np.ndarray) -> np.ndarray:
        is_known = (parent >= 0)[:, None, None]
        return inverses(total[parent] - message * is_known) * is_known

    from_parents, below = identity / structure.diagonal[:, None, None], own
    to_sire = to_dam = np.zeros((len(codes), *identity.shape))
    for _ in range(_ROUNDS):
        total = from_parents + below
        of_sire, of_dam = without_family(sire, to_sire), without_family(dam, to_dam)
        on_average = inverses(inverses(below + ridge(below)) + mendelian)
        from_sibs = added(by_family, on_average)
        noise = inverses(from_sibs)
        to_sire = a * a * inverses(noise + b * b * of_dam)
        to_dam = b * b * inverses(noise + a * a * of_sire)
        below = own + (added(by_sire, to_sire) + added(by_dam, to_dam))[:q]
        # The errors of related parents are correlated, as far as both remain unexplained.
        shared = of_sire @ of_dam * (related / 2)[:, None, None]
        average = a * a * of_sire + b * b * of_dam + shared + shared.swapaxes(1, 2)
        known = (inverses(average + 1e-14 * identity) + from_sibs)[family] - on_average
        from_parents = inverses(inverses(known) + mendelian)
    return inverses(from_parents + below)
