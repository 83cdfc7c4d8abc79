"""`own_effects` in one compiled pass, for the usual case of one trait."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from hetgen.jit import compiled
from hetgen.results.likelihoods.slots import OwnUnknown, groups_of, others

# How the other records add to an entry of C or g.
_NOT, _BY_GROUP, _BY_SHARES = range(3)


class Tables(NamedTuple):
    """What is the same in every draw, for slots a ≤ b. b = m stands for the gradient.

    ``places[a, b]`` numbers the records that share both levels, or is where each record's
    ``columns`` and ``shares`` start. Entries with the same ``source`` have the same sums, such as
    those of a cow's additive and permanent effects, and the first of them has that number.
    """

    kind: np.ndarray
    source: np.ndarray
    places: np.ndarray
    columns: np.ndarray
    shares: np.ndarray
    prior: np.ndarray  # (m, m, n): the entries of K⁻¹
    moves_own: np.ndarray  # false for a shift of relatives


def tabulate(slots: Sequence[OwnUnknown], prior: dict[tuple[int, int], np.ndarray]) -> Tables:
    """The Tables of slots in which every record is scored."""
    m, n = len(slots), len(slots[0].level)
    kind, source = np.full((m, m + 1), _NOT), np.zeros((m, m + 1), np.int64)
    places, priors = np.zeros((m, m + 1, n + 1), np.uint32), np.zeros((m, m, n))
    columns, shares = [np.empty(0, int)], [np.empty(0)]
    twin = [next(a for a, x in enumerate(slots) if _are_twins(x, slot)) for slot in slots] + [m]
    for a, b in list(combinations_with_replacement(range(m + 1), 2))[:-1]:
        source[a, b] = min(twin[a], twin[b]) * (m + 1) + max(twin[a], twin[b])
        found = others([slots[x] for x in (a, b) if x < m], slice(None), None)
        if isinstance(found, np.ndarray):
            kind[a, b], places[a, b, :n] = _BY_GROUP, found
        elif found is not None:
            kind[a, b], places[a, b] = _BY_SHARES, found.indptr + np.int64(sum(map(len, shares)))
            columns.append(found.indices)
            shares.append(found.data)
    for pair, entries in prior.items():
        priors[pair] = entries
    listed = np.concatenate(columns).astype(np.uint32), np.concatenate(shares)
    moves_own = np.array([slot.relatives is None for slot in slots])
    return Tables(kind, source, places, *listed, priors, moves_own)


def _are_twins(first: OwnUnknown, second: OwnUnknown) -> bool:
    """Whether two slots have the same loadings on the same groups of records."""
    if first is second or first.relatives is not None or second.relatives is not None:
        return first is second
    a, b, n = first.effect.index, second.effect.index, len(first.level)
    return (
        first.term.scaled == second.term.scaled
        and np.array_equal(first.effect.value * (a >= 0), second.effect.value * (b >= 0))
        and np.array_equal(groups_of([a], n), groups_of([b], n))
    )


@compiled
def own_moments(
    tables: Tables,
    inverses: np.ndarray,
    pulls: np.ndarray,
    loadings: np.ndarray,
    precision: np.ndarray,
    deviation: np.ndarray,
) -> np.ndarray:
    """The mean and variance (2, S, n) of what its own effects add to each record, given the rest.

    ``inverses`` (m, m, S) multiplies the tables' prior. ``pulls`` (m, S, n) is minus the
    prior's gradient. ``loadings`` has that shape too, or (m, 1, n) if it is the same in all draws.
    """
    kind, source, places, columns, shares, prior, moves_own = tables
    m, draws, n = pulls.shape
    result, summed = np.zeros((2, draws, n)), np.zeros((m * (m + 1), n))
    # Row a holds row a of C, then the gradient, then the loading.
    rows, own, sums = np.empty((m, m + 2, n)), np.empty(n), np.empty(n)
    for s in range(draws):
        weight, mean, variance = precision[s], result[0, s], result[1, s]
        at = s if loadings.shape[1] > 1 else 0
        for a in range(m):
            loading = loadings[a, at]
            for b in range(a, m + 1):
                place, total = places[a, b], summed[source[a, b]]
                if kind[a, b] != _NOT and source[a, b] == a * (m + 1) + b:
                    other = loadings[b, at] if b < m else deviation[s]
                    for i in range(n):
                        own[i], sums[i] = loading[i] * other[i] * weight[i], 0.0
                    if kind[a, b] == _BY_GROUP:
                        for i in range(n):
                            sums[place[i]] += own[i]
                        for i in range(n):
                            total[i] = sums[place[i]] - own[i]
                    else:
                        for i in range(n):
                            shared = 0.0
                            for p in range(place[i], place[i + 1]):
                                shared += shares[p] * own[columns[p]]
                            total[i] = shared
                start, factor = (prior[a, b], inverses[a, b, s]) if b < m else (pulls[a, s], -1.0)
                row = rows[a, b]
                for i in range(n):
                    row[i] = total[i] + factor * start[i]
            for i in range(n):
                # An empty slot gets a placeholder, which touches nothing else.
                rows[a, a, i] += prior[a, a, i] == 0
                rows[a, m + 1, i] = loading[i] * moves_own[a]
        for a in range(m):
            pivot, gradient, loading = rows[a, a], rows[a, m], rows[a, m + 1]
            for i in range(n):
                pivot[i] = 1 / pivot[i]
                mean[i] += gradient[i] * loading[i] * pivot[i]
                variance[i] += loading[i] * loading[i] * pivot[i]
            for b in range(a + 1, m):
                for c in range(b, m + 2):
                    row, first, second = rows[b, c], rows[a, b], rows[a, c]
                    for i in range(n):
                        row[i] -= first[i] * second[i] * pivot[i]
    return result
