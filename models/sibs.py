"""Strandén & Gianola's (1999) half-sib and full-sib clusters of breeding values."""

from typing import Literal

import numpy as np
from scipy import sparse

from hetgen.errors import InputError
from hetgen.models.arguments import choose
from hetgen.pedigree import Pedigree, Relationship
from hetgen.pedigree.pedigree import SHARES


def sib_families(pedigree: Pedigree, kind: Literal["half", "full"]) -> Relationship:
    """A, with every relationship between two families set to zero.

    Give it in place of the pedigree. A prior as ``genetic_nu``, or ``student(additive(id),
    per="family")``, then gives each family a weight of its own, from which ν can be estimated.
    Parents are no longer related to their offspring, so genetic trend cannot be estimated.

    Parameters
    ----------
    pedigree
        The whole pedigree.
    kind
        A ``"half"``-sib family is all the offspring of one sire, and a ``"full"``-sib family those
        of one sire and one dam. An animal with such a parent unknown is a family by itself.

    Returns
    -------
    hetgen.Relationship
        A matrix with one block for each family.

    Examples
    --------
    >>> families = hg.models.stranden_gianola.sib_families(pedigree, "half")
    >>> model = hg.Model('milk ~ student(additive(id), per="family")', records, families)
    """
    if not isinstance(pedigree, Pedigree):
        raise InputError(f"Sib families need a Pedigree, not a {type(pedigree).__name__}.")
    parents = pedigree.parents[:, : choose("kind", kind, {"half": 1, "full": 2})]
    if kind == "full" and pedigree.shares != SHARES["dam"]:
        raise InputError("Full-sib families need dams, and this pedigree has maternal grandsires.")
    alone = np.where((parents < 0).any(axis=1), np.arange(len(pedigree)), -1)
    _, family = np.unique(np.column_stack([parents, alone]), axis=0, return_inverse=True)
    order = np.argsort(family, kind="stable")
    families = np.split(order, np.cumsum(np.bincount(family))[:-1])
    blocks = [np.linalg.inv(pedigree.matrix(pedigree.ids[x]).to_numpy()) for x in families]
    inverse = sparse.csr_array(sparse.block_diag([(x + x.T) / 2 for x in blocks]))
    back = np.argsort(order)
    return Relationship(inverse[back][:, back], pedigree.ids, inverse=True)
