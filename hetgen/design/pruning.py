"""Smaller Designs that leave out the animals which say nothing about the parameters.

An animal is *informative* if it has a record or is an ancestor of one that has. Any other has the
value u = shares·u[parents] + m, where the records know nothing of the Mendelian term m. So leaving
it out changes no likelihood, and its distribution follows from those of its parents.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hetgen.design.types import Design, Structure, Term
from hetgen.pedigree.graph import ancestry, renumbered
from hetgen.pedigree.inbreeding import gene_flow_variances
from hetgen.pedigree.passes import pass_down
from hetgen.pedigree.pedigree import pedigree_inverse

# Leaving out fewer animals, or a smaller share of them, saves less than it costs.
_FEWEST, _LEAST_SHARE = 200, 0.2


@dataclass(frozen=True, eq=False)
class Descent:
    """How animals descend from the ``known`` first ones, whose own ``parents`` are −1 here."""

    known: int
    parents: np.ndarray
    shares: np.ndarray

    def expected(self, effects: np.ndarray) -> np.ndarray:
        """The mean of every animal's effects (q × k), given those of the known ones."""
        start = np.zeros((len(self.parents), effects.shape[1]))
        start[: self.known] = effects[: self.known]
        return pass_down(self.parents, self.shares, start)


@dataclass(frozen=True, eq=False)
class Pruning:
    """A ``whole`` Design, and the positions in its ``term`` of the animals that are ``kept``.

    The `pruned` Design has only those. The `condensed` one has after them the other parents, and
    one animal for each group of full sibs without offspring, since all have one distribution.
    """

    whole: Design
    term: Term
    kept: np.ndarray

    @cached_property
    def pruned(self) -> Design:
        return self._with_animals(self.kept)

    @cached_property
    def condensed(self) -> Design:
        return self._with_animals(self._condensing[0])

    @property
    def stand_in(self) -> np.ndarray:
        """For each animal of the whole Design, the one in `condensed` that stands for it."""
        return self._condensing[1]

    @cached_property
    def descent(self) -> Descent:
        """That of the animals in `condensed`."""
        parents = renumbered(self.parents, self._condensing[0])
        parents[: len(self.kept)] = -1
        return Descent(len(self.kept), parents, np.array(self.term.structure.shares))

    @property
    def parents(self) -> np.ndarray:
        assert self.term.structure.parents is not None
        return self.term.structure.parents

    @property
    def mendelian(self) -> np.ndarray:
        assert self.term.structure.mendelian is not None
        return self.term.structure.mendelian

    def unexplained(self) -> np.ndarray:
        """Each animal's variance given the values of the kept ones, in units of G."""
        known, parents = len(self.kept), self.descent.parents
        mendelian = self.mendelian[self._condensing[0]]
        mendelian[:known] = 0
        among_others = np.where(parents < known, -1, parents)
        found = gene_flow_variances(among_others, self.term.structure.shares, mendelian)
        return found[self.stand_in]

    @cached_property
    def _condensing(self) -> tuple[np.ndarray, np.ndarray]:
        """The animals of `condensed`, and `stand_in`."""
        parents, size = self.parents.astype(np.int64), len(self.parents)
        is_kept, is_parent = np.zeros(size, bool), np.zeros(size + 1, bool)
        is_kept[self.kept], is_parent[parents.ravel()] = True, True
        childless = np.flatnonzero(~is_kept & ~is_parent[:-1])
        family = parents[childless] @ [size + 1, 1]
        _, first, group = np.unique(family, return_index=True, return_inverse=True)
        distinct = np.r_[self.kept, np.flatnonzero(~is_kept & is_parent[:-1])]
        stand_in = np.empty(size, np.int64)
        stand_in[distinct], stand_in[childless] = np.arange(len(distinct)), len(distinct) + group
        return np.r_[distinct, childless[first]], stand_in

    def _with_animals(self, animals: np.ndarray) -> Design:
        """``animals`` begin with the kept ones, and hold the parents of each before it."""
        term, old = self.term, self.term.structure
        parents, mendelian = renumbered(self.parents, animals), self.mendelian[animals]
        structure = Structure(
            "pedigree",
            old.levels[animals],
            pedigree_inverse(parents, old.shares, mendelian),
            float(np.log(mendelian).sum()),
            old.diagonal[animals],
            parents,
            old.shares,
            mendelian,
        )
        effects = tuple(
            replace(x, index=np.where(x.index < 0, -1, np.searchsorted(self.kept, x.index)))
            for x in term.effects
        )
        tails = term.tails and replace(term.tails, index=term.tails.index[animals])
        smaller = replace(term, structure=structure, effects=effects, tails=tails)
        terms = tuple(smaller if x is term else x for x in self.whole.terms)
        return replace(self.whole, terms=terms, written=None)


def prune(design: Design, also: Sequence[int] | np.ndarray = ()) -> Pruning | None:
    """Keep the informative animals, and ``also`` these; None if that leaves out too few."""
    term = design.genetic
    if term is None or term.structure.kind != "pedigree":
        return None
    parents = term.structure.parents
    assert parents is not None
    wanted = [np.asarray(also, int), *(x.index[x.index >= 0] for x in term.effects)]
    if term.tails is not None:
        # Every gamma weight keeps an animal, and so is still sampled.
        wanted.append(np.unique(term.tails.index, return_index=True)[1])
    kept = np.sort(ancestry(parents, np.concatenate(wanted)))
    if len(parents) - len(kept) < max(_FEWEST, _LEAST_SHARE * len(parents)):
        return None
    return Pruning(design, term, kept)
