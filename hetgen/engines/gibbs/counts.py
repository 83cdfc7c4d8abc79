"""Updates of a count trait.

Small counts say little about their log rates, so the other updates, which are given those, take
short steps. The moves here hold the residuals still instead, and let the log rates follow against
the Poisson likelihood (methods, eq. 23). They work where the residual variance is near zero too.
"""

import math

import numpy as np

from hetgen.engines.gibbs.covariances import accept_matrix
from hetgen.engines.gibbs.dense_block import begin_sweep, swept_product
from hetgen.engines.gibbs.latent import conditional_normals, set_latent_values
from hetgen.engines.gibbs.state import (
    ABSENT,
    RESIDUAL,
    ChainState,
    LatentState,
    RecordState,
    TermState,
    VarianceModelState,
)
from hetgen.engines.gibbs.terms import (
    accept_non_centred,
    add_to_records,
    combined,
    non_centred_direction,
)
from hetgen.engines.gibbs.variance_models import (
    accept_direction,
    direction_prior,
    set_record_scales,
)
from hetgen.jit import compiled
from hetgen.kernels.counts import draw_log_rate, draw_step, draw_variance_step
from hetgen.kernels.matrices import invert, rescaled


@compiled
def draw_log_rates(chain: ChainState, latent_index: int) -> None:
    """Draw each log rate given its count (methods, eq. 22)."""
    latent, rng = chain.latents[latent_index], chain.rng
    values, precisions = conditional_normals(chain.records, latent)
    for m in range(len(values)):
        values[m] = draw_log_rate(rng, float(latent.outcomes[m]), values[m], precisions[m])
    set_latent_values(chain.records, latent, values)


@compiled
def _counts_and_rates(records: RecordState, latent: LatentState) -> tuple[np.ndarray, np.ndarray]:
    """Each record's count and rate. Both are zero where it lacks the trait."""
    counts, rates = np.zeros(len(records.y)), np.zeros(len(records.y))
    for m in range(len(latent.records)):
        i = latent.records[m]
        counts[i], rates[i] = latent.outcomes[m], math.exp(records.y[i, latent.trait])
    return counts, rates


@compiled
def _grouped(
    size: int, groups: np.ndarray, records: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each of ``size`` groups starts, and the records and values sorted by group."""
    start = np.zeros(size + 1, np.int64)
    for group in groups:
        start[group] += 1
    for group in range(size):
        start[group + 1] += start[group]
    sorted_records, sorted_values = np.empty(len(groups), np.uint32), np.empty(len(groups))
    for m in range(len(groups)):
        start[groups[m]] -= 1
        sorted_records[start[groups[m]]], sorted_values[start[groups[m]]] = records[m], values[m]
    return start, sorted_records, sorted_values


@compiled
def sweep_count_coefficients(chain: ChainState, latent_index: int) -> None:
    """Move each fixed effect of the trait, with the log rates following."""
    latent, fixed, y = chain.latents[latent_index], chain.fixed, chain.records.y
    counts, rates = _counts_and_rates(chain.records, latent)
    columns, rows = np.empty(len(fixed.value), np.uint32), np.empty(len(fixed.value), np.uint32)
    entries, size = np.empty(len(fixed.value)), 0
    for i in latent.records:
        row = i * y.shape[1] + latent.trait
        for p in range(fixed.start[row], fixed.start[row + 1]):
            columns[size], rows[size], entries[size] = fixed.column[p], i, fixed.value[p]
            size += 1
    start, rows, entries = _grouped(len(fixed.b), columns[:size], rows, entries)
    for c in range(len(fixed.b)):
        records, values = rows[start[c] : start[c + 1]], entries[start[c] : start[c + 1]]
        if len(records):
            precision = fixed.prior_precision[c]
            slope = precision * (fixed.prior_mean[c] - fixed.b[c])
            step = draw_step(chain.rng, counts, rates, records, values, slope, precision)
            fixed.b[c] += step
            for m in range(len(records)):
                y[records[m], latent.trait] += step * values[m]
                rates[records[m]] = math.exp(y[records[m], latent.trait])


@compiled
def _loadings(
    records: RecordState, latent: LatentState, term: TermState, effect: int, levels: np.ndarray
) -> np.ndarray:
    """What each record of the trait gets when the effect has these values."""
    every, own = np.zeros(len(records.y)), np.empty(len(latent.records))
    add_to_records(term, effect, levels, records.scale, 1.0, every)
    for m in range(len(own)):
        own[m] = every[latent.records[m]]
    return own


@compiled
def _conditional_prior(
    term: TermState, level: int, weighted: np.ndarray, diagonal: float, work: np.ndarray
) -> tuple[float, float]:
    """The slope and precision of one level's log prior, from u·G⁻¹[j] and G⁻¹[j, j]."""
    slope, weight = 0.0, term.level_weight[level]
    for p in range(term.row_start[level], term.row_start[level + 1]):
        slope -= weight * term.row_value[p] * weighted[term.row_column[p]]
    if term.dense_member[level] != ABSENT:
        slope -= weight * swept_product(term, term.dense_member[level], weighted, work)
    return slope, weight * term.row_value[term.row_diagonal[level]] * diagonal


@compiled
def sweep_count_effects(chain: ChainState, latent_index: int, term_index: int, effect: int) -> None:
    """Move each level of a random effect, with the log rates following."""
    latent, term, y = chain.latents[latent_index], chain.terms[term_index], chain.records.y
    counts, rates = _counts_and_rates(chain.records, latent)
    inverse = invert(chain.covariances[term.covariance].matrix, None)[0]
    weighted, own = combined(term.effects, inverse[effect]), inverse[effect, effect]
    levels = np.empty(len(latent.records), np.uint32)
    for m in range(len(levels)):
        levels[m] = term.level[effect, latent.records[m]]
    entries = _loadings(chain.records, latent, term, effect, np.ones(len(weighted)))
    start, rows, entries = _grouped(len(weighted), levels, latent.records, entries)
    rng, work = chain.rng, begin_sweep(term, weighted)
    for level in range(len(weighted)):
        slope, precision = _conditional_prior(term, level, weighted, own, work)
        first, stop = start[level], start[level + 1]
        step = draw_step(
            rng, counts, rates, rows[first:stop], entries[first:stop], slope, precision
        )
        term.effects[level, effect] += step
        weighted[level] += step * own
        for m in range(first, stop):
            y[rows[m], latent.trait] += step * entries[m]


@compiled
def scale_count_effects(chain: ChainState, latent_index: int, term_index: int, effect: int) -> None:
    """Rescale a random effect and its variance, with the log rates following (methods, eq. 10)."""
    latent, term, y = chain.latents[latent_index], chain.terms[term_index], chain.records.y
    covariance = chain.covariances[term.covariance]
    counts, rates = _counts_and_rates(chain.records, latent)
    row = non_centred_direction(covariance.matrix, covariance.prior, effect, effect)
    direction = combined(term.effects, row)
    values = _loadings(chain.records, latent, term, effect, direction)
    amount = draw_step(chain.rng, counts, rates, latent.records, values, 0.0, 0.0)
    if accept_non_centred(chain.rng, covariance.matrix, covariance.prior, effect, row, amount):
        for level in range(len(direction)):
            term.effects[level, effect] += amount * direction[level]
        for m in range(len(values)):
            y[latent.records[m], latent.trait] += amount * values[m]


@compiled
def scale_count_residuals(chain: ChainState, latent_index: int) -> None:
    """Rescale the residuals and their SD, with the log rates following (methods, eq. 10)."""
    latent, records = chain.latents[latent_index], chain.records
    t, covariance = latent.trait, chain.covariances[RESIDUAL]
    counts, rates = _counts_and_rates(records, latent)
    values = np.empty(len(latent.records))
    for m in range(len(values)):
        values[m] = records.residual[latent.records[m], t]
    amount = draw_step(chain.rng, counts, rates, latent.records, values, 0.0, 0.0)
    new = rescaled(covariance.matrix, t, 1 + amount)
    if amount > -1 and accept_matrix(
        chain.rng, covariance.matrix, new, covariance.prior, -math.log1p(amount)
    ):
        for m in range(len(values)):
            records.residual[latent.records[m], t] += amount * values[m]
            records.y[latent.records[m], t] += amount * values[m]


@compiled
def _by_class(
    latent: LatentState, model: VarianceModelState, level: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The trait's records, `_grouped` by the level of their class, each with a value of 1."""
    levels = np.empty(len(latent.records), np.uint32)
    for m in range(len(levels)):
        levels[m] = level[model.member[latent.records[m]]]
    return _grouped(size, levels, latent.records, np.ones(len(levels)))


@compiled
def _residuals(records: RecordState, latent: LatentState) -> np.ndarray:
    return records.residual[:, latent.trait].copy()


@compiled
def _move_variances(
    records: RecordState, latent: LatentState, model: VarianceModelState, steps: np.ndarray
) -> None:
    """Move each class's log variance by its step, with the residuals and log rates following."""
    t, growth = latent.trait, np.empty(len(steps))
    for c in range(len(steps)):
        model.eta[c] += steps[c]
        growth[c] = math.exp(0.5 * steps[c])
    for i in latent.records:
        change = records.residual[i, t] * (growth[model.member[i]] - 1)
        records.residual[i, t] += change
        records.y[i, t] += change
    set_record_scales(model, records.inverse_sd, records.scale)


@compiled
def move_overdispersion_coefficients(
    chain: ChainState, latent_index: int, model_index: int
) -> None:
    """Move the log-linear part along each direction, with the residuals following."""
    latent, model = chain.latents[latent_index], chain.variance_models[model_index]
    counts, rates = _counts_and_rates(chain.records, latent)
    residuals, size = _residuals(chain.records, latent), len(model.eta)
    start, rows, _ = _by_class(latent, model, np.arange(size).astype(np.uint32), size)
    records, values = np.empty(len(rows), np.uint32), np.empty(len(rows))
    steps, model.reference_step[0] = np.zeros(size), 0.0
    for d in model.active:
        slope, precision = direction_prior(model, d)
        n = 0
        for p in range(model.class_start[d], model.class_start[d + 1]):
            c = model.class_index[p]
            for i in rows[start[c] : start[c + 1]]:
                records[n], values[n] = i, model.class_value[p]
                n += 1
        step = draw_variance_step(
            chain.rng, counts, rates, residuals, records[:n], values[:n], slope, precision, 0.0
        )
        if not accept_direction(chain, model_index, d, step):
            continue
        for p in range(model.class_start[d], model.class_start[d + 1]):
            steps[model.class_index[p]] += step * model.class_value[p]
        for m in range(n):
            change = residuals[records[m]] * math.expm1(0.5 * step * values[m])
            residuals[records[m]] += change
            rates[records[m]] *= math.exp(change)
    for c in range(size):
        model.eta[c] -= model.reference_step[0]
    _move_variances(chain.records, latent, model, steps)


@compiled
def move_overdispersion_factors(chain: ChainState, latent_index: int, factor_index: int) -> None:
    """Move each inverse-gamma factor, with the residuals following."""
    latent, factor, rng = chain.latents[latent_index], chain.factors[factor_index], chain.rng
    model, alpha, size = chain.variance_models[factor.model], factor.alpha[0], len(factor.factors)
    counts, rates = _counts_and_rates(chain.records, latent)
    residuals, steps = _residuals(chain.records, latent), np.empty(size)
    start, rows, ones = _by_class(latent, model, factor.level, size)
    for level in range(size):
        own, inverse = rows[start[level] : start[level + 1]], (alpha - 1) / factor.factors[level]
        step = draw_variance_step(rng, counts, rates, residuals, own, ones, -alpha, 0.0, inverse)
        factor.factors[level] *= math.exp(step)
        steps[level] = step
    _move_variances(chain.records, latent, model, steps[factor.level])


@compiled
def move_overdispersion_effects(
    chain: ChainState, latent_index: int, term_index: int, effect: int
) -> None:
    """Move each level of a random effect on the log variance, with the residuals following."""
    latent, term, rng = chain.latents[latent_index], chain.terms[term_index], chain.rng
    model, size = chain.variance_models[term.model[effect]], len(term.effects)
    counts, rates = _counts_and_rates(chain.records, latent)
    residuals, steps = _residuals(chain.records, latent), np.empty(size)
    start, rows, ones = _by_class(latent, model, term.level[effect], size)
    inverse = invert(chain.covariances[term.covariance].matrix, None)[0]
    weighted, diagonal = combined(term.effects, inverse[effect]), inverse[effect, effect]
    work = begin_sweep(term, weighted)
    for level in range(size):
        slope, precision = _conditional_prior(term, level, weighted, diagonal, work)
        own = rows[start[level] : start[level + 1]]
        step = draw_variance_step(rng, counts, rates, residuals, own, ones, slope, precision, 0.0)
        term.effects[level, effect] += step
        weighted[level] += step * diagonal
        steps[level] = step
    _move_variances(chain.records, latent, model, steps[term.level[effect, : len(model.eta)]])
