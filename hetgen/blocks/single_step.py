"""Single-step effects from pedigree effects, with nothing dense beyond the genotyped block."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from hetgen.design.parameters import Array
from hetgen.design.types import Structure
from hetgen.pedigree.passes import pass_down, pass_up
from hetgen.pedigree.pedigree import pedigree_inverse


def with_genotypes(structure: Structure, u: Array, passes: Any) -> Array:
    """From u (q, k) with covariances A, effects with covariances H.

    The genotyped animals' values u₂ become L_G·L_A⁻¹·u₂, with the Cholesky factors of G and A₂₂,
    and all others follow by the regression A₂·A₂₂⁻¹. ``passes`` go down and up a pedigree, and
    multiply by a sparse matrix, on symbols or on numbers.
    """
    parents, mendelian, at = structure.parents, structure.mendelian, structure.genotyped
    assert parents is not None
    assert mendelian is not None
    assert at is not None
    shares, size = np.array(structure.shares), len(at)
    place = sparse.csr_array((np.ones(size), (at, np.arange(size))), (len(parents), size))

    def times(x: Array, down: Any, up: Any) -> Array:
        return down(parents, shares, mendelian[:, None] * up(parents, shares, x))

    columns = (place[:, j : j + 64].toarray() for j in range(0, size, 64))
    root = linalg.cholesky(np.hstack([times(x, pass_down, pass_up)[at] for x in columns]), True)
    inverse = linalg.cho_solve((root, True), np.eye(size))
    excess = structure.inverse - pedigree_inverse(parents, structure.shares, mendelian)
    g = linalg.inv(excess[at][:, at].toarray() + inverse)
    change = inverse @ (linalg.cholesky(g, True) @ linalg.inv(root) - np.eye(size))
    down, up, product = passes
    return u + times(product(place, change @ u[at]), down, up)
