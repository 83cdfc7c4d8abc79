"""Updates of one trait's log residual or genetic variance.

They work on sums over classes of records, between `sum_class_likelihoods` and `apply_class_steps`.
"""

import math

import numpy as np

from hetgen.engines.gibbs.dense_block import begin_sweep, swept_product
from hetgen.engines.gibbs.records import pattern_inverses
from hetgen.engines.gibbs.state import ABSENT, RESIDUAL, ChainState, VarianceModelState
from hetgen.engines.gibbs.terms import (
    accept_non_centred,
    add_to_records,
    combined,
    level_prior,
    non_centred_direction,
)
from hetgen.jit import compiled
from hetgen.kernels.exponentials import exponentials
from hetgen.kernels.log_variances import (
    COUNT,
    CROSS,
    NEWTON,
    QUADRATIC,
    draw_alpha,
    draw_direction,
    draw_effect,
    draw_factor,
    is_nearly_normal,
    propose_effect,
)
from hetgen.kernels.matrices import assign, invert, rescaled
from hetgen.kernels.normal import relaxed_step
from hetgen.kernels.prior_densities import LOWER, UPPER, log_prior

# Rescaling a whole effect undoes the overshoot of the move before it, so it is then made seldom.
_WHOLE_SHARE = 0.05


@compiled
def sum_class_likelihoods(chain: ChainState, model_index: int) -> None:
    """Sum the records into the three numbers of each class's likelihood (methods, eq. 15)."""
    model, records = chain.variance_models[model_index], chain.records
    t, table, genetic = model.trait, model.table, model.genetic
    residual, inverse_sd, weight = records.residual, records.inverse_sd, records.weight
    inverses = pattern_inverses(chain.covariances[RESIDUAL].matrix, records.observed)
    for c in range(len(table)):
        table[c, COUNT] = model.counts[c] if model.on_residual else 0.0
        table[c, QUADRATIC] = table[c, CROSS] = model.steps[c] = 0.0
    model.reference_step[0] = 0.0
    if not model.on_scale and records.y.shape[1] == 1:
        for i in range(len(records.y)):
            standard = residual[i, 0] * inverse_sd[i, 0]
            table[model.member[i], QUADRATIC] += inverses[0, 0, 0] * weight[i] * standard**2
        return
    genetic.fill(0.0)
    for term in chain.terms:
        for j in range(len(term.trait)):
            if model.on_scale and term.scaled and term.trait[j] == t and term.model[j] == ABSENT:
                add_to_records(term, j, term.effects[:, j], records.scale, 1.0, genetic)
    for i in range(len(records.y)):
        # The standardised residual is moving·exp(−sign·δ/2) + still.
        inherited = genetic[i] * inverse_sd[i, t] if model.on_scale else 0.0
        moving, still = residual[i, t] * inverse_sd[i, t] + inherited, -inherited
        if not model.on_residual:
            moving, still = still, moving
        p, others = records.pattern[i], 0.0
        for s in range(records.y.shape[1]):
            others += inverses[p, t, s] * (still if s == t else residual[i, s] * inverse_sd[i, s])
        table[model.member[i], QUADRATIC] += weight[i] * inverses[p, t, t] * moving * moving
        table[model.member[i], CROSS] -= weight[i] * moving * others


@compiled
def set_record_scales(model: VarianceModelState, inverse_sd: np.ndarray, scale: np.ndarray) -> None:
    """Hand each record the multipliers of its class."""
    roots = exponentials(model.eta, -0.5)
    if model.on_residual:
        for i in range(len(model.member)):
            inverse_sd[i, model.trait] = roots[model.member[i]]
    if model.on_scale:
        for i in range(len(model.member)):
            scale[i, model.trait] = 1 / roots[model.member[i]]


@compiled
def apply_class_steps(chain: ChainState, model_index: int) -> None:
    """Bring the records up to date with the changes to their classes."""
    model, records = chain.variance_models[model_index], chain.records
    for c in range(len(model.eta)):
        model.eta[c] += model.steps[c] - model.reference_step[0]
        if model.on_scale:
            model.steps[c] = math.expm1(0.5 * model.steps[c])
    if model.on_scale:
        for i in range(len(model.member)):
            records.residual[i, model.trait] -= model.genetic[i] * model.steps[model.member[i]]
    set_record_scales(model, records.inverse_sd, records.scale)


@compiled
def _sum_by_level(table: np.ndarray, index: np.ndarray, pooled: np.ndarray) -> None:
    """Sum the classes into their levels."""
    pooled.fill(0.0)
    for c in range(len(table)):
        for column in range(3):
            pooled[index[c], column] += table[c, column]


@compiled
def _move(table: np.ndarray, steps: np.ndarray, row: int, step: float, root: float) -> None:
    """Move one row's log variance, where root = exp(−sign·step/2)."""
    table[row, QUADRATIC] *= root * root
    table[row, CROSS] *= root
    steps[row] += step


@compiled
def _step_classes(model: VarianceModelState, index: np.ndarray, steps: np.ndarray) -> None:
    """Give each class the step of its level."""
    table, class_steps, roots = model.table, model.steps, exponentials(steps, -0.5 * model.sign)
    for c in range(len(table)):
        _move(table, class_steps, c, steps[index[c]], roots[index[c]])


@compiled
def _rescaled_reference(matrix: np.ndarray, components: np.ndarray, growth: float) -> np.ndarray:
    for j in range(len(matrix)):
        if components[j]:
            matrix = rescaled(matrix, j, growth)
    return matrix


@compiled
def _accept_reference(chain: ChainState, model_index: int, step: float) -> bool:
    """Try to move the log reference variance, for a step drawn without regard to its prior.

    Scaled effects keep their standardised values (methods, eq. 16).
    """
    model, growth, ratio = chain.variance_models[model_index], math.exp(0.5 * step), 0.0
    for c in range(len(chain.covariances)):
        matrix, prior = chain.covariances[c].matrix, chain.covariances[c].prior
        new = _rescaled_reference(matrix, model.reference[c], growth)
        ratio += log_prior(new, prior) - log_prior(matrix, prior)
    if not ratio > -chain.rng.standard_exponential():
        return False
    for c in range(len(chain.covariances)):
        matrix = chain.covariances[c].matrix
        assign(matrix, _rescaled_reference(matrix, model.reference[c], growth))
    for term in chain.terms:
        for j in range(len(term.trait)):
            if model.reference[term.covariance, j]:
                for level in range(len(term.effects)):
                    term.effects[level, j] *= growth
    model.reference_step[0] += step
    return True


@compiled
def direction_prior(model: VarianceModelState, d: int) -> tuple[float, float]:
    """The slope and precision of the coefficients' log prior along direction d."""
    slope = precision = 0.0
    for p in range(model.move_start[d], model.move_start[d + 1]):
        j, amount = model.move_column[p], model.move_value[p]
        slope -= amount * model.prior_precision[j] * (model.coefficients[j] - model.prior_mean[j])
        precision += amount * amount * model.prior_precision[j]
    return slope, precision


@compiled
def accept_direction(chain: ChainState, model_index: int, d: int, step: float) -> bool:
    """Try to move the coefficients, and the reference variance, by a step along direction d."""
    model = chain.variance_models[model_index]
    if model.intercept[d] and not _accept_reference(chain, model_index, step * model.intercept[d]):
        return False
    for p in range(model.move_start[d], model.move_start[d + 1]):
        model.coefficients[model.move_column[p]] += step * model.move_value[p]
    return True


@compiled
def draw_coefficients(chain: ChainState, model_index: int) -> None:
    """Slice along each direction of the log-linear part."""
    model, rng = chain.variance_models[model_index], chain.rng
    table, class_steps, sign = model.table, model.steps, model.sign
    for d in model.active:
        slope, precision = direction_prior(model, d)
        classes = model.class_index[model.class_start[d] : model.class_start[d + 1]]
        values = model.class_value[model.class_start[d] : model.class_start[d + 1]]
        indicator, count, quadratic, cross = True, 0.0, 0.0, 0.0
        for p in range(len(classes)):
            indicator &= values[p] == 1
            count += table[classes[p], COUNT]
            quadratic += table[classes[p], QUADRATIC]
            cross += table[classes[p], CROSS]
        if indicator:
            step = draw_effect(rng, count, quadratic, cross, sign, slope, precision)
        else:
            step = draw_direction(rng, table, classes, values, sign, slope, precision, 1.0)
        if not accept_direction(chain, model_index, d, step):
            continue
        root = math.exp(-0.5 * sign * step)
        for p in range(len(classes)):
            if not indicator:
                root = math.exp(-0.5 * sign * step * values[p])
            _move(table, class_steps, classes[p], step * values[p], root)


@compiled
def draw_factors(chain: ChainState, factor_index: int) -> None:
    """Inverse-gamma factors, their α in both forms, and their common scale (methods, eq. 17)."""
    factor, rng = chain.factors[factor_index], chain.rng
    model, factors, alpha = chain.variance_models[factor.model], factor.factors, factor.alpha[0]
    size, sign = len(factors), model.sign
    table, logs, steps = np.empty((size, 3)), np.empty(size), np.zeros(size)
    _sum_by_level(model.table, factor.level, table)
    for level in range(size):
        count, quadratic, cross = table[level, COUNT], table[level, QUADRATIC], table[level, CROSS]
        new = draw_factor(rng, factors[level], count, quadratic, cross, sign, alpha, alpha - 1)
        logs[level], step = math.log(new), math.log(new / factors[level])
        _move(table, steps, level, step, math.exp(-0.5 * sign * step))
    stretch = 1.0
    if factor.density[LOWER] != factor.density[UPPER]:
        for stretching in (False, True):
            before = alpha
            alpha = draw_alpha(rng, alpha, logs, table, sign, factor.density, stretching)
            stretch = math.sqrt((before - 1) / (alpha - 1))
    factor.alpha[0], inverses = alpha, 0.0
    for level in range(size):
        steps[level] += (stretch - 1) * logs[level]
        factors[level] = math.exp(stretch * logs[level])
        inverses += 1 / factors[level]
    _step_classes(model, factor.level, steps)
    if len(model.reference):
        growth = rng.standard_gamma(alpha * size) / ((alpha - 1) * inverses)
        if _accept_reference(chain, factor.model, math.log(growth)):
            for level in range(size):
                factors[level] /= growth


@compiled
def sweep_variance_effects(chain: ChainState, term_index: int, effect: int) -> None:
    """Each level of a random effect on a log variance, then their mean against the reference."""
    term, rng = chain.terms[term_index], chain.rng
    matrix = chain.covariances[term.covariance].matrix
    model, inverse = chain.variance_models[term.model[effect]], invert(matrix, None)[0]
    table, steps, sign = term.sums, term.steps, model.sign
    _sum_by_level(model.table, term.level[effect], table)
    steps.fill(0.0)
    weighted, own = combined(term.effects, inverse[effect]), inverse[effect, effect]
    relaxation, work = term.relaxation, begin_sweep(term, weighted)
    newton = rng.random() < NEWTON
    normals, values = rng.standard_normal(len(steps)), term.effects[:, effect].copy()
    # What is left of an exponential is a new one, so one serves until a step is rejected.
    sds, allowance = exponentials(values, 0.5), rng.standard_exponential()
    for level in range(len(weighted)):
        slope, weight = 0.0, term.level_weight[level]
        for p in range(term.row_start[level], term.row_start[level + 1]):
            slope -= weight * term.row_value[p] * weighted[term.row_column[p]]
        if term.dense_member[level] != ABSENT:
            slope -= weight * swept_product(term, term.dense_member[level], weighted, work)
        precision = weight * term.row_value[term.row_diagonal[level]] * own
        count, quadratic, cross = table[level, COUNT], table[level, QUADRATIC], table[level, CROSS]
        if not (count or quadratic):
            step, root = relaxed_step(normals[level], slope, precision, relaxation), 1.0
        elif newton and is_nearly_normal(count, sign, precision):
            own_values = normals[level], values[level], sds[level]
            step, root, loss = propose_effect(
                *own_values, count, quadratic, cross, slope, precision, relaxation
            )
            allowance -= loss
            if not allowance > 0:
                step, root, allowance = 0.0, 1.0, rng.standard_exponential()
        else:
            step = draw_effect(rng, count, quadratic, cross, sign, slope, precision)
            root = math.exp(-0.5 * sign * step)
        _move(table, steps, level, step, root)
        term.effects[level, effect] += step
        weighted[level] += step * own
    # Scaled effects of this very term would change its prior along with the reference.
    if len(model.reference) and not (term.scaled and model.on_scale):
        slope, precision = level_prior(term, matrix, effect)
        step = relaxed_step(rng.standard_normal(), slope, precision, 1.0)
        if _accept_reference(chain, term.model[effect], -step):
            for level in range(len(weighted)):
                term.effects[level, effect] += step


@compiled
def move_variance_non_centred(chain: ChainState, term_index: int, effect: int, along: int) -> None:
    """As `move_non_centred`, for an effect on a log variance."""
    term, rng = chain.terms[term_index], chain.rng
    if along == ABSENT and term.scale_relaxation != 1 and rng.random() >= _WHOLE_SHARE:
        return
    covariance = chain.covariances[term.covariance]
    sign = chain.variance_models[term.model[effect]].sign
    u, table, steps = term.effects, term.sums, term.steps
    row = non_centred_direction(covariance.matrix, covariance.prior, effect, along)
    direction = combined(u, row)
    levels, values, size = np.empty(len(u), np.uint32), np.empty(len(u)), 0
    for level in range(len(u)):
        if table[level, COUNT] or table[level, QUADRATIC]:
            levels[size], values[size] = level, direction[level]
            size += 1
    levels, values = levels[:size], values[:size]
    amount = draw_direction(rng, table, levels, values, sign, 0.0, 0.0, term.scale_relaxation)
    if accept_non_centred(rng, covariance.matrix, covariance.prior, effect, row, amount):
        roots = exponentials(direction, -0.5 * sign * amount)
        for level in range(len(u)):
            u[level, effect] += amount * direction[level]
            _move(table, steps, level, amount * direction[level], roots[level])


@compiled
def apply_variance_effect_steps(chain: ChainState, term_index: int, effect: int) -> None:
    """Hand the effect's steps to its classes."""
    term = chain.terms[term_index]
    _step_classes(chain.variance_models[term.model[effect]], term.level[effect], term.steps)
