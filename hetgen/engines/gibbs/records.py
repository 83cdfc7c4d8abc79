"""Updates that pass over the records: their precisions and the residual's sums."""

import math

import numpy as np

from hetgen.engines.gibbs.state import RESIDUAL, ChainState
from hetgen.jit import compiled
from hetgen.kernels.matrices import invert
from hetgen.kernels.missing import draw_missing


@compiled
def pattern_inverses(matrix: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """R⁻¹ among the traits of each pattern of gaps, with zeros for the rest."""
    traits = len(matrix)
    result = np.empty((len(observed), traits, traits))
    for p in range(len(observed)):
        inverse = invert(matrix, observed[p])[0]
        for t in range(traits):
            for s in range(traits):
                result[p, t, s] = inverse[t, s]
    return result


@compiled
def set_precisions(chain: ChainState) -> None:
    """Multiply out each record's residual precision."""
    records = chain.records
    inverses = pattern_inverses(chain.covariances[RESIDUAL].matrix, records.observed)
    n, traits = records.y.shape
    if traits == 1:
        inverse = inverses[0, 0, 0]
        precision, inverse_sd = records.precision.ravel(), records.inverse_sd.ravel()
        for i in range(n):
            precision[i] = inverse * records.weight[i] * inverse_sd[i] * inverse_sd[i]
        return
    for i in range(n):
        for t in range(traits):
            left = records.weight[i] * records.inverse_sd[i, t]
            for s in range(traits):
                inverse = inverses[records.pattern[i], t, s]
                records.precision[i, t, s] = left * inverse * records.inverse_sd[i, s]


@compiled
def sum_residual_squares(chain: ChainState) -> None:
    """The standardised sum of squares of a single trait."""
    records, total = chain.records, 0.0
    for i in range(len(records.y)):
        total += records.weight[i] * (records.residual[i, 0] * records.inverse_sd[i, 0]) ** 2
    chain.covariances[RESIDUAL].scatter[0, 0] = total


@compiled
def sum_residual_products(chain: ChainState) -> None:
    """The standardised sums of squares and products of several traits, with the gaps drawn."""
    records, covariance = chain.records, chain.covariances[RESIDUAL]
    n, traits = records.y.shape
    standard = np.empty((n, traits))
    for i in range(n):
        root = math.sqrt(records.weight[i])
        for t in range(traits):
            standard[i, t] = records.residual[i, t] * records.inverse_sd[i, t] * root
    draw_missing(chain.rng, standard, records.pattern, records.observed, covariance.matrix)
    for t in range(traits):
        for s in range(t + 1):
            total = 0.0
            for i in range(n):
                total += standard[i, t] * standard[i, s]
            covariance.scatter[t, s] = covariance.scatter[s, t] = total


@compiled
def sum_record_clusters(chain: ChainState) -> None:
    """Each cluster's sum of squares, without its gamma weight."""
    records, covariance = chain.records, chain.covariances[RESIDUAL]
    inverses = pattern_inverses(covariance.matrix, records.observed)
    squares, cluster = covariance.cluster_squares, covariance.cluster
    squares.fill(0.0)
    n, traits = records.y.shape
    if traits == 1:
        for i in range(n):
            standard = records.residual[i, 0] * records.inverse_sd[i, 0]
            squares[cluster[i]] += records.known_weight[i] * inverses[0, 0, 0] * standard * standard
        return
    for i in range(n):
        for t in range(traits):
            left = records.known_weight[i] * records.residual[i, t] * records.inverse_sd[i, t]
            for s in range(traits):
                right = records.residual[i, s] * records.inverse_sd[i, s]
                squares[cluster[i]] += left * inverses[records.pattern[i], t, s] * right


@compiled
def weigh_records(chain: ChainState) -> None:
    """Hand each record its cluster's gamma weight."""
    records, covariance = chain.records, chain.covariances[RESIDUAL]
    for i in range(len(records.weight)):
        gamma_weight = covariance.cluster_weights[covariance.cluster[i]]
        records.weight[i] = records.known_weight[i] * gamma_weight
