"""Find the term that the absorbed sampler integrates out, and the forests in its pedigree."""

from dataclasses import dataclass

import numpy as np

from hetgen.design.types import Design, Term
from hetgen.engines.gibbs.arena import Arena
from hetgen.engines.gibbs.state import ABSENT, AbsorptionState, make


@dataclass(frozen=True, eq=False)
class Absorption:
    """The places of a term and its partner among the Design's terms.

    The partner has independent levels, and groups the records just as the term does.
    ``partner_level`` gives the term's level for each of its own.
    """

    term: int
    partner: int | None = None
    partner_level: np.ndarray | None = None

    @property
    def terms(self) -> list[int]:
        return [self.term] if self.partner is None else [self.term, self.partner]


def has_few_records(design: Design, term: Term) -> bool:
    """Whether a term has so few records a level that it competes with the residual for them."""
    return len(term.structure.levels) > design.n / 5


def is_independent(term: Term) -> bool:
    """Whether a term is one effect on a mean, with independent levels."""
    return _single(term) and term.structure.kind == "identity"


def find_absorption(design: Design) -> Absorption | None:
    """With one trait: the term with a pedigree, or else one that competes with the residual."""
    normal = [m for m, x in enumerate(design.terms) if _single(x) and x.tails is None]
    independent = [m for m in normal if is_independent(design.terms[m])]
    found = [m for m in normal if design.terms[m].structure.kind == "pedigree"]
    found += [m for m in independent if has_few_records(design, design.terms[m])]
    if len(design.traits) > 1 or not found:
        return None
    for other in independent:
        levels = _matching_levels(design.terms[found[0]], design.terms[other])
        if other != found[0] and levels is not None:
            return Absorption(found[0], other, levels)
    return Absorption(found[0])


def _single(term: Term) -> bool:
    return len(term.effects) == 1 and term.effects[0].target == "mean"


def _matching_levels(term: Term, other: Term) -> np.ndarray | None:
    """The term's level for each of the other's, if every record gets the two in the same way."""
    (own,), (theirs,) = term.effects, other.effects
    seen, levels = own.index >= 0, np.full(len(other.structure.levels), ABSENT)
    levels[theirs.index[seen]] = own.index[seen]
    matches = (
        term.scaled == other.scaled
        and np.array_equal(seen, theirs.index >= 0)
        and np.array_equal(own.value, theirs.value)
        and np.array_equal(levels[theirs.index[seen]], own.index[seen])
        and ABSENT not in levels
        and len(np.unique(levels)) == len(levels)
    )
    return levels if matches else None


def held_parents(term: Term) -> np.ndarray:
    """Which animals are sires and which are dams (2 × q + 1), with the rarer sex first.

    The last column stands for an unknown parent, which is never held.
    """
    size, parents = len(term.structure.levels), term.structure.parents
    held = np.zeros((2, size + 1), bool)
    if parents is not None:
        held[[0, 1], parents] = True
        held[:, size] = False
    return held[np.argsort(held.sum(axis=1), kind="stable")]


def absorption_state(design: Design, found: Absorption, arena: Arena) -> AbsorptionState:
    term = design.terms[found.term]
    structure, size, held = term.structure, len(term.structure.levels), held_parents(term)
    parents = np.full((size, 2), -1) if structure.parents is None else structure.parents
    parents = np.where(parents < 0, size, parents)
    free = ~held[:, parents] & (parents < size)
    return make(
        AbsorptionState,
        term=found.term,
        partner=ABSENT if found.partner is None else found.partner,
        partner_level=found.partner_level,
        parents=parents,
        shares=structure.shares,
        mendelian=np.ones(size) if structure.mendelian is None else structure.mendelian,
        held=held,
        held_count=held[0].sum(),
        free_parent=np.where(free, parents, size).min(axis=2),
        free_share=free @ np.array(structure.shares),
        likelihoods=arena.full((size, 2)),
        squares=arena.full(1),
        inherited=arena.full(size),
        messages=arena.full((size + 1, 2)),
        growth=arena.full(2, 1.0),
        variance=arena.full(2, 1.0),
    )
