"""Henderson's mixed model equations, laid out once and assembled many times.

    C = Σ_i W_iᵀ·R_i⁻¹·W_i + diag(prior precision of b) ⊕ (K⁻¹ ⊗ G⁻¹) ⊕ ...
    r = Σ_i W_iᵀ·R_i⁻¹·y_i + prior precision·prior mean

W_i (traits × unknowns) is the incidence of record i. The unknowns are all of b, then any shift
columns, then each term, where effect j of a level is at offset + level·k + j.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetgen.design.types import Design, Term
from hetgen.jit import compiled
from hetgen.mme.pattern import Index, Pattern, analyse, positions, require_room


class Incidence(NamedTuple):
    """The entries of W: those of record i are at ``start[i] : start[i + 1]``.

    ``offsets`` holds the first unknown of each term, and then the number of unknowns.
    """

    start: np.ndarray
    column: np.ndarray
    trait: np.ndarray
    value: np.ndarray
    scaled: np.ndarray
    offsets: np.ndarray


class Equations(NamedTuple):
    """What stays the same from one assembly to the next. Read-only, so threads can share it.

    ``record_positions`` gives the place in the factor of each pair of a record's entries. A row
    (term, a, b, first, stop) of ``blocks`` says that G⁻¹[a, b] multiplies the entries
    ``first:stop`` of the ``prior_`` arrays: the values of K⁻¹, their levels and their places.
    ``flops`` and ``assembly_cost`` count multiply-adds; ``factor_cost`` discounts LAPACK's.
    """

    size: int
    factor_size: int
    flops: int
    factor_cost: int
    assembly_cost: int
    widest: int
    pattern: Pattern
    incidence: Incidence
    record_positions: np.ndarray
    fixed_positions: np.ndarray
    blocks: np.ndarray
    prior_values: np.ndarray
    prior_levels: np.ndarray
    prior_positions: np.ndarray


def mean_terms(design: Design) -> list[Term]:
    """The terms whose effects all act on the mean."""
    return [x for x in design.terms if all(effect.target == "mean" for effect in x.effects)]


def build_equations(
    design: Design,
    terms: Iterable[str] | None = None,
    *,
    shift_trait: int | Sequence[int] | None = None,
    max_flops: float = math.inf,
) -> Equations:
    """Lay out the equations of the fixed effects and the named terms; by default `mean_terms`.

    ``shift_trait`` adds a fixed column of ones for that trait, or for each of those. An effect on
    a variance has unknowns and a prior, but no incidence. Raises `TooLarge` past ``max_flops`` or
    free memory.
    """
    names = None if terms is None else set(terms)
    included = mean_terms(design) if names is None else [x for x in design.terms if x.name in names]
    incidence = build_incidence(design, included, () if shift_trait is None else shift_trait)
    pattern = analyse(_graph(incidence, included), max_flops=max_flops)

    lengths = np.diff(incidence.start).astype(np.int64)
    pairs = int((lengths * (lengths + 1) // 2).sum())
    require_room(pattern.flops, pattern.factor_size, other_bytes=20 * pairs)
    first, second = np.empty(pairs, Index), np.empty(pairs, Index)
    _list_pairs(incidence.start, incidence.column, first, second)
    fixed = np.arange(incidence.offsets[0])
    blocks, values, levels, rows, columns = _prior_entries(included, incidence.offsets)
    return Equations(
        size=pattern.size,
        factor_size=pattern.factor_size,
        flops=pattern.flops,
        factor_cost=pattern.cost,
        assembly_cost=pairs + int(lengths.sum()) + len(values),
        widest=int(lengths.max(initial=0)),
        pattern=pattern,
        incidence=incidence,
        record_positions=positions(pattern, first, second),
        fixed_positions=positions(pattern, fixed, fixed),
        blocks=blocks,
        prior_values=values,
        prior_levels=levels.astype(Index),
        prior_positions=positions(pattern, rows, columns),
    )


def build_incidence(
    design: Design, terms: Sequence[Term], shift_trait: int | Sequence[int] = ()
) -> Incidence:
    """The incidence of the fixed effects and of these terms."""
    parts = []
    for t, trait in enumerate(design.traits):
        x = trait.fixed.matrix.tocoo(copy=True)
        x.sum_duplicates()
        parts.append((x.row, design.fixed_offsets[t] + x.col, x.data, t, False))
    offsets = [int(design.fixed_offsets[-1])]
    for t in np.atleast_1d(shift_trait):
        shift = np.full(design.n, offsets[0])
        parts.append((np.arange(design.n), shift, np.ones(design.n), t, False))
        offsets[0] += 1
    for term in terms:
        k = len(term.effects)
        for j, effect in enumerate(term.effects):
            if effect.target == "mean":
                known = np.flatnonzero(effect.index >= 0)
                columns = offsets[-1] + k * effect.index[known].astype(np.int64) + j
                parts.append((known, columns, effect.value[known], effect.trait, term.scaled))
        offsets.append(offsets[-1] + k * len(term.structure.levels))
    records, unknowns, values, traits, scaled = zip(*parts, strict=True)
    record, lengths = np.concatenate(records), [len(x) for x in records]
    by_record = np.argsort(record, kind="stable")
    return Incidence(
        start=np.cumsum(np.bincount(record + 1, minlength=design.n + 1)).astype(Index),
        column=np.concatenate(unknowns).astype(Index)[by_record],
        trait=np.repeat(np.array(traits, np.uint16), lengths)[by_record],
        value=np.concatenate(values).astype(float)[by_record],
        scaled=np.repeat(scaled, lengths)[by_record],
        offsets=np.array(offsets, np.int64),
    )


def _graph(incidence: Incidence, terms: Sequence[Term]) -> sparse.csr_array:
    """Which entries of C can be other than zero."""
    shape = (len(incidence.start) - 1, incidence.offsets[-1])
    used = np.ones(len(incidence.column), bool)
    w = sparse.csr_array(
        (used, incidence.column.astype(np.int32), incidence.start.astype(np.int32)), shape
    )
    priors = [sparse.eye_array(incidence.offsets[0], dtype=bool)]
    for term in terms:
        related, k = term.structure.inverse.astype(bool), len(term.effects)
        priors.append(sparse.kron(related + related.T, np.ones((k, k), bool), format="coo"))
    return w.T.tocsr() @ w + sparse.block_diag(priors, format="csr", dtype=bool)


def _prior_entries(terms: Sequence[Term], offsets: np.ndarray) -> tuple[np.ndarray, ...]:
    """One triangle of each K⁻¹ ⊗ G⁻¹: the blocks, and the values, levels, rows and columns."""
    none = np.empty(0, np.int64)
    blocks, entries = [], [(np.empty(0), none, none, none)]
    first = first_level = 0
    for t, term in enumerate(terms):
        k, inverse = len(term.effects), term.structure.inverse.tocoo()
        row, column = inverse.row.astype(np.int64), inverse.col.astype(np.int64)
        for a, b in zip(*np.tril_indices(k), strict=True):
            keep = (inverse.data != 0) & ((row >= column) | (a != b))
            i, j = row[keep], column[keep]
            at = offsets[t] + k * i + a, offsets[t] + k * j + b
            entries.append((inverse.data[keep], first_level + i, *at))
            blocks.append((t, a, b, first, first + len(i)))
            first += len(i)
        first_level += len(term.structure.levels)
    joined = map(np.concatenate, zip(*entries, strict=True))
    return np.array(blocks, Index).reshape(-1, 5), *joined


@compiled
def _list_pairs(
    start: np.ndarray, column: np.ndarray, first: np.ndarray, second: np.ndarray
) -> None:
    at = 0
    for i in range(len(start) - 1):
        for a in range(start[i], start[i + 1]):
            for b in range(start[i], a + 1):
                first[at], second[at] = column[a], column[b]
                at += 1
