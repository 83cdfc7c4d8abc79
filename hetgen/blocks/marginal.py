"""The normal likelihood with the location effects θ = (b, u) integrated out, in compiled code.

    −2ℓ = log|C| + êᵀR⁻¹ê + (θ̂ − m)ᵀΣ⁻¹(θ̂ − m) + log|R| + log|Σ| + (N − flat)·log 2π

C holds the mixed model equations and θ̂ solves them. The prior of θ is N(m, Σ), except for the
``flat`` coefficients, and there are N observed values. The gradient is the expectation, over θ
given the data, of the gradient that a known θ would give. That takes only the entries of C⁻¹
where C has one: the selected inverse.

All that can change is in one vector x. It holds three arrays of records × traits: the values y,
the factors on their residual variances, and the multipliers of the scaled terms. Then come each
term's covariance matrix, and the residual's.
"""

import math
from typing import NamedTuple

import numpy as np

from hetgen import mme
from hetgen.design.gaps import Gaps
from hetgen.design.types import Design
from hetgen.errors import InputError
from hetgen.jit import compiled
from hetgen.mme import Equations, Pattern, assemble, backward, factorise, forward
from hetgen.mme.cholesky import invert


class Matrices(NamedTuple):
    """The small matrices to invert: each term's, then the residual's for each set of traits seen.

    Matrix m begins at ``x[first[m]]`` and has ``size[m]`` rows, of which those ``kept`` are used.
    It is the covariance matrix of ``repeats[m]`` levels or records.
    """

    first: np.ndarray
    size: np.ndarray
    kept: np.ndarray
    repeats: np.ndarray


class Marginal(NamedTuple):
    """What stays the same from one x to the next. Read-only, so chains can share it.

    ``record_matrix`` gives each record's place among the ``matrices``. ``prior_pairs`` holds the
    two unknowns of each of the equations' prior entries. ``constant`` is the rest of −2ℓ.
    """

    equations: Equations
    matrices: Matrices
    record_matrix: np.ndarray
    counts: np.ndarray
    fixed_precision: np.ndarray
    fixed_mean: np.ndarray
    prior_pairs: np.ndarray
    levels: int
    constant: float


def build_marginal(design: Design) -> Marginal:
    """Lay out the equations of a Design all of whose terms act on the mean."""
    try:
        equations = mme.build_equations(design)
    except mme.TooLarge as error:
        raise InputError(
            f'The effects cannot be integrated out, since {error}. Use engine="gibbs".'
        ) from None
    observed, counts = ~np.isnan(design.y), design.counts.astype(float)
    gaps = Gaps.of(observed)
    seen, which = gaps.patterns, gaps.index
    k = np.array([len(term.effects) for term in design.terms], np.int64)
    q = np.array([len(term.structure.levels) for term in design.terms], np.int64)
    size = np.r_[k, np.full(len(seen), observed.shape[1])]
    kept = np.arange(size.max()) < size[:, None]
    kept[len(k) :, : observed.shape[1]] = seen
    first = 3 * observed.size + np.r_[0, np.cumsum(k**2)]
    sd = np.concatenate([trait.fixed.prior_sd for trait in design.traits])
    constant = (counts @ observed.sum(axis=1) - np.isinf(sd).sum()) * math.log(2 * math.pi)
    constant += 2 * np.log(sd[np.isfinite(sd)]).sum()
    constant += sum(len(term.effects) * term.structure.log_det for term in design.terms)
    return Marginal(
        equations=equations,
        matrices=Matrices(
            first=np.pad(first, (0, len(seen) - 1), "edge"),
            size=size,
            kept=kept,
            repeats=np.r_[q, np.bincount(which.ravel(), counts)],
        ),
        record_matrix=len(k) + which.ravel(),
        counts=counts,
        fixed_precision=sd**-2.0,
        fixed_mean=np.concatenate([trait.fixed.prior_mean for trait in design.traits], dtype=float),
        prior_pairs=_unknowns_at(equations.pattern, equations.prior_positions),
        levels=int(q.sum()),
        constant=float(constant),
    )


def _unknowns_at(pattern: Pattern, positions: np.ndarray) -> np.ndarray:
    """The row and column of C that each position in the factor stands for."""
    column = np.searchsorted(pattern.start, positions, side="right") - 1
    row, head = np.empty_like(column), column < pattern.head
    row[head] = pattern.rows[positions[head]]
    in_tail = np.divmod(positions[~head] - pattern.start[-1], pattern.size - pattern.head)
    column[~head], row[~head] = (pattern.head + x for x in in_tail)
    return pattern.order[np.column_stack([row, column])]


@compiled
def value_and_gradient(marginal: Marginal, x: np.ndarray) -> tuple[float, np.ndarray]:
    """ℓ and ∂ℓ/∂x. ℓ is −∞ where a variance is not positive, or C cannot be factorised."""
    equations, matrices = marginal.equations, marginal.matrices
    gradient, theta = np.zeros(len(x)), np.empty(equations.size)
    deviance, inverses, precision, factor, z = _factorise(marginal, x)
    if not math.isfinite(deviance):
        return -np.inf, gradient
    backward(equations, factor, z, theta)
    invert(equations.pattern, factor)
    for j in range(len(marginal.fixed_mean)):
        deviance += marginal.fixed_precision[j] * (theta[j] - marginal.fixed_mean[j]) ** 2
    squares = np.zeros(inverses.shape)
    deviance += _term_squares(marginal, theta, factor, inverses, squares)
    deviance += _record_squares(marginal, x, theta, factor, precision, squares, gradient)
    # For a matrix G of q repeats with the expected squares S, ∂ℓ/∂G = ½·(G⁻¹·S·G⁻¹ − q·G⁻¹).
    for m in range(len(inverses)):
        size, inverse = matrices.size[m], inverses[m]
        for a in range(size):
            for b in range(size):
                total = -matrices.repeats[m] * inverse[a, b]
                for c in range(size):
                    for d in range(size):
                        total += inverse[a, c] * squares[m, c, d] * inverse[d, b]
                gradient[matrices.first[m] + a * size + b] += total / 2
    return -deviance / 2, gradient


@compiled
def draw(marginal: Marginal, x: np.ndarray, noise: np.ndarray, theta: np.ndarray) -> bool:
    """Turn standard normal ``noise`` into θ ~ N(θ̂, C⁻¹), and say whether that was possible."""
    deviance, _, _, factor, z = _factorise(marginal, x)
    for j in range(len(z)):
        z[j] += noise[j]
    backward(marginal.equations, factor, z, theta)
    return math.isfinite(deviance)


@compiled
def _factorise(
    marginal: Marginal, x: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """−2ℓ without its squares; the matrices' inverses; each record's precision; L; and L⁻¹·r."""
    equations, matrices = marginal.equations, marginal.matrices
    n, traits = len(marginal.counts), matrices.size[-1]
    records = x[: 3 * n * traits].reshape((3, n, traits))
    count, width = matrices.kept.shape
    inverses, deviance = np.zeros((count, width, width)), marginal.constant
    for m in range(count):
        deviance += matrices.repeats[m] * _invert_matrix(matrices, m, x, inverses[m])
    precision, root = np.empty((n, traits, traits)), np.empty(traits)
    for i in range(n):
        m = marginal.record_matrix[i]
        for t in range(traits):
            root[t] = 0.0
            if matrices.kept[m, t]:
                root[t] = 1 / math.sqrt(records[1, i, t])
                deviance += marginal.counts[i] * math.log(records[1, i, t])
            for s in range(t + 1):
                entry = marginal.counts[i] * root[t] * root[s] * inverses[m, t, s]
                precision[i, t, s] = precision[i, s, t] = entry
    factor, z = np.empty(equations.factor_size), np.empty(equations.size)
    assemble(
        equations,
        records[0],
        precision,
        records[2],
        marginal.fixed_precision,
        marginal.fixed_mean,
        inverses,
        np.ones(marginal.levels),
        factor,
        z,
    )
    deviance += factorise(equations, factor)
    forward(equations, factor, z)
    return deviance, inverses, precision, factor, z


@compiled
def _invert_matrix(matrices: Matrices, m: int, x: np.ndarray, out: np.ndarray) -> float:
    """Invert the kept rows of a matrix by Gauss-Jordan elimination; return log|·| or NaN."""
    first, size, kept = matrices.first[m], matrices.size[m], matrices.kept[m]
    for a in range(size):
        for b in range(size):
            if kept[a] and kept[b]:
                out[a, b] = (x[first + a * size + b] + x[first + b * size + a]) / 2
    log_det = 0.0
    for j in range(size):
        if kept[j]:
            pivot = out[j, j]
            if not pivot > 0:
                return np.nan
            log_det += math.log(pivot)
            out[j, j] = 1.0
            for b in range(size):
                out[j, b] /= pivot
            for a in range(size):
                if a != j:
                    multiple, out[a, j] = out[a, j], 0.0
                    for b in range(size):
                        out[a, b] -= multiple * out[j, b]
    return log_det


@compiled
def _term_squares(
    marginal: Marginal,
    theta: np.ndarray,
    selected: np.ndarray,
    inverses: np.ndarray,
    squares: np.ndarray,
) -> float:
    """Write E[uᵀK⁻¹u] of each term into ``squares``, and return ûᵀΣ⁻¹û."""
    equations, pairs = marginal.equations, marginal.prior_pairs
    blocks, total = equations.blocks, 0.0
    for block in range(len(blocks)):
        term, a, b = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        square = trace = 0.0
        for e in range(np.uint64(blocks[block, 3]), np.uint64(blocks[block, 4])):
            # Only one triangle of C is listed.
            value = equations.prior_values[e] * (1.0 if pairs[e, 0] == pairs[e, 1] else 2.0)
            square += value * theta[pairs[e, 0]] * theta[pairs[e, 1]]
            trace += value * selected[equations.prior_positions[e]]
        total += inverses[term, a, b] * square
        squares[term, a, b] += (square + trace) / 2
        squares[term, b, a] += (square + trace) / 2
    return total


@compiled
def _record_squares(
    marginal: Marginal,
    x: np.ndarray,
    theta: np.ndarray,
    selected: np.ndarray,
    precision: np.ndarray,
    squares: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Add each record's E[e·eᵀ] to ``squares``, write its gradients, and return êᵀR⁻¹ê."""
    equations = marginal.equations
    start, column, trait, value, scaled, _ = equations.incidence
    n, traits, _ = precision.shape
    records = x[: 3 * n * traits].reshape((3, n, traits))
    slopes = gradient[: 3 * n * traits].reshape((3, n, traits))
    e, expected = np.empty(traits), np.empty((traits, traits))
    # For each entry of W: its value, and the covariance of its effect with each fitted value.
    w, spread = np.empty(equations.widest), np.empty((equations.widest, traits))
    total, at, one = 0.0, np.uint64(0), np.uint64(1)
    for i in range(n):
        first, length = np.uint64(start[i]), np.uint64(start[i + 1] - start[i])
        for t in range(traits):
            e[t] = records[0, i, t]
        for a in range(length):
            t = trait[first + a]
            w[a] = value[first + a] * (records[2, i, t] if scaled[first + a] else 1.0)
            e[t] -= w[a] * theta[column[first + a]]
            for s in range(traits):
                spread[a, s] = 0.0
            for b in range(a):
                covariance = selected[equations.record_positions[at + b]]
                spread[a, trait[first + b]] += covariance * w[b]
                spread[b, t] += covariance * w[a]
            spread[a, t] += selected[equations.record_positions[at + a]] * w[a]
            at += a + one
        for t in range(traits):
            for s in range(traits):
                expected[t, s] = e[t] * e[s]
                slopes[0, i, t] -= precision[i, t, s] * e[s]
            total -= slopes[0, i, t] * e[t]
        for a in range(length):
            t = trait[first + a]
            for s in range(traits):
                expected[t, s] += w[a] * spread[a, s]
                if scaled[first + a]:
                    pull = e[s] * theta[column[first + a]] - spread[a, s]
                    slopes[2, i, t] += value[first + a] * precision[i, t, s] * pull
        m, count = marginal.record_matrix[i], marginal.counts[i]
        for t in range(traits):
            if marginal.matrices.kept[m, t]:
                excess = -count
                for s in range(traits):
                    if marginal.matrices.kept[m, s]:
                        excess += precision[i, t, s] * expected[t, s]
                        sd = math.sqrt(records[1, i, t] * records[1, i, s])
                        squares[m, t, s] += count * expected[t, s] / sd
                slopes[1, i, t] = excess / (2 * records[1, i, t])
    return total
