"""`own_effects` in one compiled pass, for the usual case of one trait and no shift of relatives."""

import numpy as np

from hetgen.jit import compiled


@compiled
def own_moments(
    groups: np.ndarray,
    prior: np.ndarray,
    inverses: np.ndarray,
    pulls: np.ndarray,
    loadings: np.ndarray,
    precision: np.ndarray,
    deviation: np.ndarray,
) -> np.ndarray:
    """The mean and variance (2, S, n) of what its own effects add to each record, given the rest.

    For slots a ≤ b, ``groups`` (m, m, n) numbers the records that share both levels, and the prior
    precision is ``prior`` (m, m, n) times ``inverses`` (m, m, S). ``pulls`` (m, S, n) is minus the
    prior's gradient. ``loadings`` has that shape too, or (m, 1, n) if it is the same in all draws.
    Every loop over the records is innermost, so that it can be vectorised.
    """
    m, draws, n = pulls.shape
    result = np.zeros((2, draws, n))
    # Row a holds row a of C, then the gradient, then the loading.
    rows, own, sums = np.empty((m, m + 2, n)), np.empty(n), np.empty(n)
    for s in range(draws):
        weight, mean, variance = precision[s], result[0, s], result[1, s]
        at = s if loadings.shape[1] > 1 else 0
        for a in range(m):
            loading = loadings[a, at]
            for b in range(a, m + 1):
                other = loadings[b, at] if b < m else deviation[s]
                group, row = groups[a, b if b < m else a], rows[a, b]
                for i in range(n):
                    own[i], sums[i] = loading[i] * other[i] * weight[i], 0.0
                for i in range(n):
                    sums[group[i]] += own[i]
                for i in range(n):
                    row[i] = sums[group[i]] - own[i]
                start, factor = (prior[a, b], inverses[a, b, s]) if b < m else (pulls[a, s], -1.0)
                for i in range(n):
                    row[i] += factor * start[i]
            for i in range(n):
                # An empty slot gets a placeholder, which touches nothing else.
                rows[a, a, i] += prior[a, a, i] == 0
                rows[a, m + 1, i] = loading[i]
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
