"""Updates of one random term: its effects one at a time, and moves of all its levels at once.

The records are visited only by `sum_level_likelihoods` and `apply_level_steps`, between which the
other updates of an effect stand.
"""

import math

import numpy as np

from hetgen.engines.gibbs.covariances import accept_matrix
from hetgen.engines.gibbs.dense_block import begin_sweep, later_product, swept_product
from hetgen.engines.gibbs.state import ABSENT, ChainState, TermState
from hetgen.jit import compiled
from hetgen.kernels.matrices import invert
from hetgen.kernels.normal import draw_scale, relaxed_step
from hetgen.kernels.prior_densities import KIND, KNOWN_CORRELATIONS

# The columns of `TermState.sums` for an effect on a mean.
GRADIENT, PRECISION = range(2)


@compiled
def combined(effects: np.ndarray, row: np.ndarray) -> np.ndarray:
    """u·row. For row j of G⁻¹, K⁻¹ times this is minus the log prior's gradient in effect j."""
    result = np.zeros(len(effects))
    for j in range(len(row)):
        for level in range(len(effects)):
            result[level] += effects[level, j] * row[j]
    return result


@compiled
def sum_level_likelihoods(chain: ChainState, term_index: int, effect: int) -> None:
    """Sum the gradient and precision of the log likelihood of each level of an effect on a mean."""
    term, records = chain.terms[term_index], chain.records
    index, value, t = term.level[effect], term.value[effect], term.trait[effect]
    sums, precision, residual = term.sums, records.precision, records.residual
    sums.fill(0.0)
    term.steps.fill(0.0)
    n, traits = records.y.shape
    for i in range(n):
        x = value[i] * records.scale[i, t] if term.scaled else value[i]
        if traits == 1:
            weighted = precision[i, 0, 0] * residual[i, 0]
        else:
            weighted = 0.0
            for s in range(traits):
                weighted += precision[i, t, s] * residual[i, s]
        sums[index[i], GRADIENT] += x * weighted
        sums[index[i], PRECISION] += x * x * precision[i, t, t]


@compiled
def apply_level_steps(chain: ChainState, term_index: int, effect: int) -> None:
    """Take the effect's steps out of the residuals."""
    term, records = chain.terms[term_index], chain.records
    residual = records.residual[:, term.trait[effect]]
    add_to_records(term, effect, term.steps, records.scale, -1.0, residual)


@compiled
def add_to_records(
    term: TermState, j: int, levels: np.ndarray, scale: np.ndarray, sign: float, total: np.ndarray
) -> None:
    """Add to ``total`` what each record gets when effect j has these values."""
    index, value, t = term.level[j], term.value[j], term.trait[j]
    for i in range(len(total)):
        x = value[i] * scale[i, t] if term.scaled else value[i]
        total[i] += sign * x * levels[index[i]]


@compiled
def sweep_effects(chain: ChainState, term_index: int, effect: int) -> None:
    """Draw each level given the rest (Strandén & Gianola, eq. 16)."""
    term, rng = chain.terms[term_index], chain.rng
    sums = term.sums
    inverse = invert(chain.covariances[term.covariance].matrix, None)[0]
    weighted, own = combined(term.effects, inverse[effect]), inverse[effect, effect]
    work = begin_sweep(term, weighted)
    for level in range(len(weighted)):
        prior = 0.0
        if term.dense_member[level] != ABSENT:
            prior = swept_product(term, term.dense_member[level], weighted, work)
        for p in range(term.row_start[level], term.row_start[level + 1]):
            prior += term.row_value[p] * weighted[term.row_column[p]]
        weight = term.level_weight[level]
        precision = sums[level, PRECISION] + weight * term.row_value[term.row_diagonal[level]] * own
        slope = sums[level, GRADIENT] - weight * prior
        step = relaxed_step(rng.standard_normal(), slope, precision, term.relaxation)
        term.effects[level, effect] += step
        term.steps[level] += step
        weighted[level] += step * own
        sums[level, GRADIENT] -= step * sums[level, PRECISION]


@compiled
def sum_term_squares(chain: ChainState, term_index: int, by_cluster: bool) -> None:
    """uᵀK⁻¹u with the gamma weights; or each cluster's tr(G⁻¹·uᵀK⁻¹u) without them."""
    term = chain.terms[term_index]
    covariance = chain.covariances[term.covariance]
    u, inverse = term.effects, invert(covariance.matrix, None)[0]
    covariance.scatter.fill(0.0)
    covariance.cluster_squares.fill(0.0)
    halves = np.empty(len(u))
    for a in range(u.shape[1]):
        # K⁻¹ is symmetric, so its lower half and its transpose make the whole.
        for level in range(len(u)):
            half = 0.5 * term.row_value[term.row_diagonal[level]] * u[level, a]
            for p in range(term.row_start[level], term.row_diagonal[level]):
                half += term.row_value[p] * u[term.row_column[p], a]
            halves[level] = half
        work = begin_sweep(term, u[:, a])
        for member in range(len(term.dense_levels)):
            halves[term.dense_levels[member]] += later_product(term, member, work)
        for b in range(u.shape[1]):
            total = 0.0
            for level in range(len(u)):
                square = halves[level] * u[level, b]
                total += term.level_weight[level] * square
                if by_cluster:
                    cluster = covariance.cluster[level]
                    covariance.cluster_squares[cluster] += 2 * inverse[a, b] * square
            covariance.scatter[a, b] += total
            covariance.scatter[b, a] += total


@compiled
def weigh_levels(chain: ChainState, term_index: int) -> None:
    """Hand each level its cluster's gamma weight."""
    term = chain.terms[term_index]
    covariance = chain.covariances[term.covariance]
    for level in range(len(term.level_weight)):
        term.level_weight[level] = covariance.cluster_weights[covariance.cluster[level]]


@compiled
def non_centred_direction(matrix: np.ndarray, prior: np.ndarray, a: int, b: int) -> np.ndarray:
    """w for the non-centred move u[:, a] += amount·u·w (methods, eq. 8).

    With a ≠ b, w picks out effect b, and the move changes the regression of a on it. With a = b,
    u·w is the part of a that the others leave unexplained, which the move rescales; or all of a, if
    its correlations are known. With b ABSENT it is all of a, too.
    """
    row = np.zeros(len(matrix))
    row[a if b == ABSENT else b] = 1.0
    if a == b and prior[0, KIND] != KNOWN_CORRELATIONS:
        inverse = invert(matrix, None)[0]
        for j in range(len(row)):
            row[j] = inverse[a, j] / inverse[a, a]
    return row


@compiled
def accept_non_centred(
    rng: np.random.Generator,
    matrix: np.ndarray,
    prior: np.ndarray,
    a: int,
    row: np.ndarray,
    amount: float,
) -> bool:
    """Try to let G follow that move, for an amount that was drawn from the likelihood.

    The standardised effects do not change, so only the prior of G is left to accept it (methods,
    eq. 10).
    """
    new, k, growth = matrix.copy(), len(matrix), 1 + amount * row[a]
    if not growth > 0:
        return False
    for j in range(k):
        for m in range(k):
            new[a, j] += amount * row[m] * matrix[m, j]
    own, whole = new[a, a], True
    for j in range(k):
        whole &= j == a or row[j] == 0
        own += amount * row[j] * new[a, j]
        new[j, a] = new[a, j]
    new[a, a] = own
    # `log_prior` is a density of log variances and correlations, but the amount is uniform in an
    # SD or a regression.
    power = 1.0 if whole else 0.5 * (k + 1)
    extra = np.log(growth) - power * np.log(own / matrix[a, a])
    return accept_matrix(rng, matrix, new, prior, extra)


@compiled
def move_non_centred(chain: ChainState, term_index: int, effect: int, regressions: bool) -> None:
    """Move an effect on a mean along itself, and let G follow (methods, eq. 8 to 10).

    With one effect it draws σ in a = σ·u (Gorjanc et al., eq. 13). With ``regressions`` it also
    moves along each other effect. All these moves add u·total to the effect, so the levels are
    visited only before the first and after the last.
    """
    term, rng = chain.terms[term_index], chain.rng
    covariance, u, sums = chain.covariances[term.covariance], term.effects, term.sums
    k = u.shape[1]
    gradients, products, total = np.zeros(k), np.zeros((k, k)), np.zeros(k)
    for a in range(k):
        gradients[a] = _level_sum(sums[:, GRADIENT], u[:, a], None)
        for b in range(a + 1):
            products[a, b] = products[b, a] = _level_sum(sums[:, PRECISION], u[:, a], u[:, b])
    for along in range(k) if regressions else range(effect, effect + 1):
        row = non_centred_direction(covariance.matrix, covariance.prior, effect, along)
        direction, gradient, precision = np.empty(k), 0.0, 0.0
        for a in range(k):
            direction[a] = row[a] + row[effect] * total[a]
        for a in range(k):
            gradient += direction[a] * gradients[a]
            for b in range(k):
                gradient -= direction[a] * products[a, b] * total[b]
                precision += direction[a] * products[a, b] * direction[b]
        if not precision > 0:
            continue
        if effect == along and term.scale_relaxation == 1:
            amount = draw_scale(rng, 1 + gradient / precision, 1 / math.sqrt(precision)) - 1
        else:
            amount = relaxed_step(rng.standard_normal(), gradient, precision, term.scale_relaxation)
        if accept_non_centred(rng, covariance.matrix, covariance.prior, effect, row, amount):
            for a in range(k):
                total[a] += amount * direction[a]
    steps = combined(u, total)
    for level in range(len(steps)):
        u[level, effect] += steps[level]
        term.steps[level] += steps[level]
        sums[level, GRADIENT] -= steps[level] * sums[level, PRECISION]


@compiled
def _level_sum(first: np.ndarray, second: np.ndarray, third: np.ndarray | None) -> float:
    total = 0.0
    for level in range(len(first)):
        total += first[level] * second[level] * (1.0 if third is None else third[level])
    return total


@compiled
def level_prior(term: TermState, matrix: np.ndarray, j: int) -> tuple[float, float]:
    """The gradient and precision of the log prior, as every level of effect j moves together."""
    inverse = invert(matrix, None)[0]
    gradient = precision = 0.0
    for level in range(len(term.effects)):
        weight = term.row_sum[level] * term.level_weight[level]
        if weight:
            precision += weight * inverse[j, j]
            for b in range(len(matrix)):
                gradient -= weight * inverse[j, b] * term.effects[level, b]
    return gradient, precision


@compiled
def translate_effects(chain: ChainState, term_index: int, effect: int) -> None:
    """Add c to every level, and subtract it from the intercept or add it to the thresholds.

    The likelihood is unchanged, so c is drawn from the prior alone (methods, eq. 11). Single sites
    would take a number of sweeps of the order of the number of levels to do the same.
    """
    term, fixed = chain.terms[term_index], chain.fixed
    t = term.trait[effect]
    gradient, precision = level_prior(term, chain.covariances[term.covariance].matrix, effect)
    for c in range(len(fixed.b)):
        if fixed.intercept_of[c] == t:
            gradient += fixed.prior_precision[c] * (fixed.b[c] - fixed.prior_mean[c])
            precision += fixed.prior_precision[c]
    for latent in chain.latents:
        if latent.trait == t and latent.shift_column != ABSENT:
            for threshold in latent.thresholds:
                gradient += latent.prior_precision * (latent.prior_mean - threshold)
                precision += latent.prior_precision
    step = relaxed_step(chain.rng.standard_normal(), gradient, precision, 1.0)
    for level in range(len(term.effects)):
        term.effects[level, effect] += step
    for c in range(len(fixed.b)):
        if fixed.intercept_of[c] == t:
            fixed.b[c] -= step
    for latent in chain.latents:
        if latent.trait == t and latent.shift_column != ABSENT:
            for c in range(len(latent.thresholds)):
                latent.thresholds[c] += step
            y = chain.records.y
            for i in latent.records:
                y[i, t] += step
