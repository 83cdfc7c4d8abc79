"""Assembly for records whose precision is their known weight times the R⁻¹ of their gaps.

Their sums of products are then taken once, and an assembly only multiplies those by R⁻¹.
"""

import numpy as np
from scipy import sparse

from hetgen.design.gaps import Gaps
from hetgen.design.types import Design
from hetgen.jit import compiled
from hetgen.mme.equations import Equations
from hetgen.mme.pattern import positions


def merge_records(design: Design, equations: Equations) -> tuple[np.ndarray, ...]:
    """One triangle of Σ weight·WᵀW for each pattern of gaps: positions, sources and values.

    A position is a place in the factor. A source is a place in the patterns' inverses (patterns ×
    T × T), once those are flattened.
    """
    incidence, size, traits = equations.incidence, equations.size, len(design.traits)
    patterns = Gaps.of(~np.isnan(design.y)).index.astype(np.int64)
    lengths = np.diff(incidence.start)
    # Each pattern has its own copy of the unknowns that it uses.
    keys = np.repeat(patterns, lengths) * size + incidence.column
    keys, columns = np.unique(keys, return_inverse=True) if patterns.any() else (None, keys)
    keys = np.arange(size) if keys is None else keys
    values = incidence.value * np.repeat(np.sqrt(design.weights), lengths)
    w = sparse.csr_array((values, columns, incidence.start), (design.n, len(keys)))
    products = sparse.tril(w.T @ w, format="coo")
    (pattern, first), second = np.divmod(keys[products.row], size), keys[products.col] % size
    trait = np.zeros(size, np.int64)
    trait[incidence.column] = incidence.trait
    source = (pattern * traits + trait[first]) * traits + trait[second]
    return positions(equations.pattern, first, second), source, products.data


@compiled
def assemble_right_side(
    equations: Equations, y: np.ndarray, precision: np.ndarray, rhs: np.ndarray
) -> None:
    """Set ``rhs`` to Σ WᵀR⁻¹y as `assemble_records` does, for terms that are not scaled."""
    incidence, place = equations.incidence, equations.pattern.place
    start, column, value, trait = (
        incidence.start,
        incidence.column,
        incidence.value,
        incidence.trait,
    )
    rhs.fill(0.0)
    n, traits = y.shape
    weighted = np.empty(traits)
    for i in range(n):
        if traits == 1:
            total = precision[i, 0, 0] * y[i, 0]
            for p in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                rhs[place[column[p]]] += value[p] * total
            continue
        for t in range(traits):
            total = 0.0
            for s in range(traits):
                total += precision[i, t, s] * y[i, s]
            weighted[t] = total
        for p in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            rhs[place[column[p]]] += value[p] * weighted[trait[p]]
