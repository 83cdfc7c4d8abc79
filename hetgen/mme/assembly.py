"""Fill the mixed model equations with numbers. ``rhs`` is held in the factor's order."""

import numpy as np

from hetgen.jit import compiled
from hetgen.mme.equations import Equations

# The columns of `Equations.blocks`.
_TERM, _ROW, _COLUMN, _FIRST, _STOP = range(5)


@compiled
def assemble(
    equations: Equations,
    y: np.ndarray,
    precision: np.ndarray,
    scale: np.ndarray,
    fixed_precision: np.ndarray,
    fixed_mean: np.ndarray,
    g_inverse: np.ndarray,
    level_weight: np.ndarray,
    factor: np.ndarray,
    rhs: np.ndarray,
) -> None:
    """`assemble_records` and then `add_priors`."""
    assemble_records(equations, y, precision, scale, factor, rhs)
    add_priors(equations, fixed_precision, fixed_mean, g_inverse, level_weight, factor, rhs)


@compiled
def assemble_records(
    equations: Equations,
    y: np.ndarray,
    precision: np.ndarray,
    scale: np.ndarray,
    factor: np.ndarray,
    rhs: np.ndarray,
) -> None:
    """Set ``factor`` to Σ WᵀR⁻¹W and ``rhs`` to Σ WᵀR⁻¹y.

    ``y`` (n × T) and each record's ``precision`` (n × T × T) are zero where a trait is missing.
    ``scale`` (n × T) multiplies the incidence of the scaled terms.
    """
    incidence = equations.incidence
    start, column, value = incidence.start, incidence.column, incidence.value
    trait, scaled = incidence.trait, incidence.scaled
    where, place = equations.record_positions, equations.pattern.place
    for p in range(len(factor)):
        factor[p] = 0.0
    for p in range(len(rhs)):
        rhs[p] = 0.0
    traits = y.shape[1]
    w = np.empty(equations.widest)
    at, one = np.uint64(0), np.uint64(1)
    for i in range(len(start) - 1):
        first = np.uint64(start[i])
        for a in range(np.uint64(start[i + 1]) - first):
            t = trait[first + a]
            entry = value[first + a] * (scale[i, t] if scaled[first + a] else 1.0)
            w[a] = entry
            if traits == 1:
                entry *= precision[i, 0, 0]
                rhs[place[column[first + a]]] += entry * y[i, 0]
                for b in range(a + one):
                    factor[where[at + b]] += entry * w[b]
            else:
                total = 0.0
                for s in range(traits):
                    total += precision[i, t, s] * y[i, s]
                rhs[place[column[first + a]]] += entry * total
                for b in range(a + one):
                    factor[where[at + b]] += entry * precision[i, t, trait[first + b]] * w[b]
            at += a + one


@compiled
def add_priors(
    equations: Equations,
    fixed_precision: np.ndarray,
    fixed_mean: np.ndarray,
    g_inverse: np.ndarray,
    level_weight: np.ndarray,
    factor: np.ndarray,
    rhs: np.ndarray,
) -> None:
    """Add the independent normal priors of the fixed columns, and each term's K⁻¹ ⊗ G⁻¹.

    ``g_inverse`` (terms × K × K) is padded with zeros. ``level_weight``, over the terms' levels
    end to end, multiplies the rows of K⁻¹; it must be equal for levels that K⁻¹ joins.
    """
    for j in range(len(equations.fixed_positions)):
        factor[equations.fixed_positions[j]] += fixed_precision[j]
        rhs[equations.pattern.place[j]] += fixed_precision[j] * fixed_mean[j]
    blocks, where = equations.blocks, equations.prior_positions
    values, levels = equations.prior_values, equations.prior_levels
    for block in range(len(blocks)):
        g = g_inverse[blocks[block, _TERM], blocks[block, _ROW], blocks[block, _COLUMN]]
        for e in range(np.uint64(blocks[block, _FIRST]), np.uint64(blocks[block, _STOP])):
            factor[where[e]] += g * values[e] * level_weight[levels[e]]
