"""Which unknowns are integrated out for each record, and which other records bear on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.design.types import Design, Effect, Term
from hetgen.results.records.residuals import sum_by

# One record in more than this many hardly moves a level, so importance sampling copes with it.
FEW_RECORDS = 25

_SWEEPS, _DAMPING, _SMALLEST_SHARE = 10, 0.6, 0.02

# From a value for each record (S, n) to a sum for each scored record.
Summation = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class OwnUnknown:
    """One unknown of every scored record: a change in effect ``j`` of the term.

    The change is at the record's own ``level``, which is −1 if it has none, such as an unknown
    dam. With ``relatives`` (scored × q) it is instead shared out among that level's relatives.
    """

    term: Term
    j: int
    level: np.ndarray
    relatives: sparse.csr_array | None = None

    @property
    def effect(self) -> Effect:
        return self.term.effects[self.j]

    @property
    def direction(self) -> sparse.csr_array:
        """What one unit of the change adds to each level: (scored, q)."""
        if self.relatives is not None:
            return self.relatives
        return _indicators(self.level, len(self.term.structure.levels))


def has_few_records(design: Design, known: np.ndarray, effect: Effect) -> bool:
    """Whether this is an effect on a mean with a level that one record can move."""
    has = effect.index >= 0
    records = np.bincount(effect.index[has], (design.counts * known)[has])
    return effect.target == "mean" and bool((records[effect.index[has]] <= FEW_RECORDS).any())


def slots(design: Design, known: np.ndarray, scored: Any) -> list[OwnUnknown]:
    """The block of each scored record, in a Design with its counts written out."""
    found = []
    for term in design.terms:
        for j, effect in enumerate(term.effects):
            if not has_few_records(design, known, effect):
                continue
            level = effect.index[scored]
            found.append(OwnUnknown(term, j, level))
            records = _indicators(effect.index, len(term.structure.levels)).T @ known
            # An animal's only record moves its relatives too, enough to trouble Pareto k.
            if term.structure.kind == "pedigree" and records.sum() < 1.5 * (records > 0).sum():
                found.append(OwnUnknown(term, j, level, _relatives(term, level, records)))
    return found


def prior_entries(first: OwnUnknown, second: OwnUnknown) -> np.ndarray:
    """firstᵀK⁻¹second for each scored record, for two slots of one term."""
    inverse = first.term.structure.inverse
    if first.relatives is None and second.relatives is None:
        return inverse[first.level, second.level] * ((first.level >= 0) & (second.level >= 0))
    return (first.direction @ inverse).multiply(second.direction).sum(axis=1)


def groups_of(keys: Sequence[np.ndarray], records: int) -> np.ndarray:
    """Number from 0 the combinations of levels that the records have."""
    group = np.zeros(records, np.int64)
    for key in keys:
        group = pd.factorize(group * (int(key.max()) + 2) + key + 1)[0]
    return group


def others(
    chosen: Sequence[OwnUnknown], scored: Any, cluster: np.ndarray | None
) -> np.ndarray | sparse.csr_array | None:
    """The other records that bear on all the chosen slots, or None if there are none.

    They are those with the same number in an array. If a slot has relatives, a matrix (scored × n)
    gives their shares. With ``cluster``, only the records of the same cluster count.
    """
    keys = [slot.effect.index for slot in chosen if slot.relatives is None]
    group = groups_of(keys if cluster is None else [*keys, cluster], len(chosen[0].effect.index))
    if len(keys) == len(chosen):
        return group if group.max() + 1 < len(group) else None
    shares: Any = None
    for slot in chosen:
        if slot.relatives is not None:
            part = slot.relatives @ _indicators(slot.effect.index, slot.relatives.shape[1]).T
            shares = part if shares is None else shares.multiply(part)
    shares = sparse.csr_array(shares)
    shares.data *= group[shares.indices] == np.repeat(group[scored], np.diff(shares.indptr))
    shares.eliminate_zeros()
    return shares if shares.nnz else None


def over_others(
    chosen: Sequence[OwnUnknown], scored: Any, cluster: np.ndarray | None
) -> Summation | None:
    """The sum over the `others`, each times its shares in all the chosen slots."""
    found = others(chosen, scored, cluster)
    if isinstance(found, np.ndarray):
        size, own = int(found.max()) + 1, found[scored]
        return lambda x: sum_by(x, found, size).take(own, axis=1) - x[:, scored]
    return None if found is None else lambda x: (found @ x.T).T


def _relatives(term: Term, level: np.ndarray, records: np.ndarray) -> sparse.csr_array:
    """About how far each relative follows when an animal's breeding value moves by one.

    These are a few Jacobi sweeps on the mixed model equations, at a heritability of a half. Any
    direction gives a valid likelihood; a better one only gives steadier importance weights.
    """
    equations = term.structure.inverse + sparse.diags_array(records)
    step = sparse.csr_array(equations @ sparse.diags_array(_DAMPING / equations.diagonal()))
    own = _indicators(level, len(records))
    shares = sparse.csr_array(own.shape)
    for _ in range(_SWEEPS):
        shares = shares - (own + shares) @ step
        shares = sparse.csr_array(shares - shares.multiply(own))
        shares.data[abs(shares.data) < _SMALLEST_SHARE] = 0
        shares.eliminate_zeros()
    return shares


def _indicators(index: np.ndarray, size: int) -> sparse.csr_array:
    rows = np.flatnonzero(index >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, index[rows])), shape=(len(index), size))


Slot = OwnUnknown  # its name in release 0.1.0
