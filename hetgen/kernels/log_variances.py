"""Effects on a log variance, and multiplicative variance factors.

Records are summed into classes. When a class's log variance moves by δ, the log likelihood
(methods, eq. 15) is

    −½·count·δ − ½·quadratic·exp(−sign·δ) + cross·exp(−sign·δ/2).

For a residual variance, sign is 1 and ``quadratic`` is the standardised sum of squares; ``cross``
comes from other traits, or from genetic effects that scale with the residual. For a genetic
variance, sign is −1 and count is 0.
"""

import math

import numpy as np

from hetgen.jit import compiled
from hetgen.kernels.exponentials import exponentials
from hetgen.kernels.normal import relaxed_step
from hetgen.kernels.prior_densities import log_density
from hetgen.kernels.slicing import slice_sampler
from hetgen.priors import SHAPE_FLOOR

# The columns of a table of classes.
COUNT, QUADRATIC, CROSS = range(3)

# Where the prior or the number of classes makes a density nearly normal, one proposal by Newton's
# method does the work of a slice step for a sixth of the cost. This share of the steps are such
# proposals. The rest stay slices, which cannot stick.
NEWTON = 0.99
# An expansion at zero is quicker, since its exponential is known before the sweep.
_NEAR_ZERO = 0.6


@compiled
def _log_likelihood(
    delta: float, count: float, quadratic: float, cross: float, sign: float
) -> float:
    root = math.exp(-0.5 * sign * delta)
    return -0.5 * count * delta + root * (cross - 0.5 * quadratic * root)


@compiled
def _expansion(
    delta: float, root: float, count: float, quadratic: float, cross: float
) -> tuple[float, float, float]:
    """A residual's gain in log likelihood at δ, with its slope and curvature; root = exp(−δ/2)."""
    gain = -0.5 * count * delta + (root - 1) * (cross - 0.5 * quadratic * (root + 1))
    slope = 0.5 * (root * (quadratic * root - cross) - count)
    return gain, slope, max(0.5 * root * (quadratic * root - 0.5 * cross), 0.0)


@compiled
def is_nearly_normal(count: float, sign: float, precision: float) -> bool:
    """Whether the prior makes one class's density normal enough for `propose_effect`."""
    return sign == 1 and precision > 3 + count


@compiled
def propose_effect(
    normal: float,
    value: float,
    sd: float,
    count: float,
    quadratic: float,
    cross: float,
    slope: float,
    precision: float,
    relaxation: float,
) -> tuple[float, float, float]:
    """A proposal δ for an effect that is at ``value``, where ``sd`` is exp(value/2).

    Returns δ, exp(−δ/2), and minus the log of the probability with which to accept it.

    The proposal leaves invariant the normal density that has the likelihood expanded where the
    effect is zero, or at the prior's mean if that is far from zero. That normal does not depend on
    the present value, so a step can overshoot far and still be accepted.
    """
    centre, root = -value, sd
    if abs(slope + precision * value) > _NEAR_ZERO * precision:
        centre = slope / precision
        root = math.exp(-0.5 * centre)
    _, gradient, curvature = _expansion(centre, root, count, quadratic, cross)
    gradient += curvature * centre
    delta = relaxed_step(normal, slope + gradient, precision + curvature, relaxation)
    root = math.exp(-0.5 * delta)
    gain = _expansion(delta, root, count, quadratic, cross)[0]
    return delta, root, max(delta * (gradient - 0.5 * curvature * delta) - gain, 0.0)


@compiled
def _effect_density(delta: float, data: tuple[float, ...]) -> float:
    count, quadratic, cross, sign, slope, precision, inverse = data
    prior = delta * (slope - 0.5 * precision * delta)
    if inverse:
        prior -= inverse * math.exp(-delta)
    return prior + _log_likelihood(delta, count, quadratic, cross, sign)


_slice_effect = slice_sampler(_effect_density)


@compiled
def draw_effect(
    rng: np.random.Generator,
    count: float,
    quadratic: float,
    cross: float,
    sign: float,
    slope: float,
    precision: float,
) -> float:
    """A slice step δ of one class, under the log prior slope·δ − ½·precision·δ²."""
    width = 3 / math.sqrt(0.5 * count + precision + 1)
    return _slice_effect(rng, 0.0, width, (count, quadratic, cross, sign, slope, precision, 0.0))


@compiled
def _direction_density(
    delta: float, data: tuple[np.ndarray, np.ndarray, np.ndarray, float, float, float]
) -> float:
    table, classes, values, sign, slope, precision = data
    total = delta * (slope - 0.5 * precision * delta)
    for m in range(len(classes)):
        c = classes[m]
        total += _log_likelihood(
            delta * values[m], table[c, COUNT], table[c, QUADRATIC], table[c, CROSS], sign
        )
    return total


_slice_direction = slice_sampler(_direction_density)


@compiled
def _expand_direction(
    delta: float,
    table: np.ndarray,
    classes: np.ndarray,
    values: np.ndarray,
    slope: float,
    precision: float,
) -> tuple[float, float, float]:
    """As `_expansion`, for many classes and their prior."""
    gain, slope = delta * (slope - 0.5 * precision * delta), slope - precision * delta
    roots = exponentials(values, -0.5 * delta)
    for m in range(len(classes)):
        c, step = classes[m], delta * values[m]
        found = _expansion(step, roots[m], table[c, COUNT], table[c, QUADRATIC], table[c, CROSS])
        gain += found[0]
        slope += values[m] * found[1]
        precision += values[m] * values[m] * found[2]
    return gain, slope, precision


@compiled
def draw_direction(
    rng: np.random.Generator,
    table: np.ndarray,
    classes: np.ndarray,
    values: np.ndarray,
    sign: float,
    slope: float,
    precision: float,
    relaxation: float,
) -> float:
    """As `draw_effect`, where the log variance of each of these classes moves by δ·value."""
    information = precision
    for m in range(len(classes)):
        information += 0.5 * max(table[classes[m], COUNT], 0.2) * values[m] ** 2
    if not information > 0:
        return 0.0
    if sign == 1 and len(classes) > 200 and rng.random() < NEWTON:
        _, before, here = _expand_direction(0.0, table, classes, values, slope, precision)
        delta = relaxed_step(rng.standard_normal(), before, here, relaxation)
        gain, after, there = _expand_direction(delta, table, classes, values, slope, precision)
        forth, back = delta - relaxation * before / here, delta + relaxation * after / there
        gain += 0.5 * (here * forth**2 - there * back**2) / (relaxation * (2 - relaxation))
        return delta if gain + 0.5 * np.log(there / here) > -rng.standard_exponential() else 0.0
    data = (table, classes, values, sign, slope, precision)
    return _slice_direction(rng, 0.0, 4 / math.sqrt(information), data)


@compiled
def draw_factor(
    rng: np.random.Generator,
    current: float,
    count: float,
    quadratic: float,
    cross: float,
    sign: float,
    shape: float,
    scale: float,
) -> float:
    """A variance factor with an inverse-gamma prior; the class's sums are those at ``current``.

    For a plain residual it is inverse gamma too (Kizilkaya & Tempelman, after eq. 16).
    """
    if cross == 0 and sign == 1:
        return (scale + 0.5 * quadratic * current) / rng.standard_gamma(shape + 0.5 * count)
    data = (count, quadratic, cross, sign, -shape, 0.0, scale / current)
    return current * math.exp(_slice_effect(rng, 0.0, 3 / math.sqrt(0.5 * count + shape), data))


@compiled
def log_factor_density(alpha: float, levels: int, excess: float, inverses: float) -> float:
    """The log density of the logs of factors ~ InverseGamma(α, α − 1) (eq. 9 and 17).

    ``excess`` is Σ (log f + 1/f − 1) and ``inverses`` is Σ (1/f − 1): in that form a huge α, which
    the prior 1/(1 + α)² does visit, loses no precision.
    """
    if alpha < 1e4:
        constant = alpha * math.log(alpha - 1) - (alpha - 1) - math.lgamma(alpha)
    else:
        constant = 0.5 * math.log(alpha / (2 * math.pi)) - 7 / (12 * alpha)
    return levels * constant - alpha * excess + inverses


@compiled
def _alpha_density(
    x: float, data: tuple[np.ndarray, np.ndarray, float, np.ndarray, float]
) -> float:
    logs, table, sign, density, stretched_from = data
    alpha = SHAPE_FLOOR + math.exp(x)
    stretch = math.sqrt((stretched_from - 1) / (alpha - 1)) if stretched_from else 1.0
    total = log_density(alpha, density) + x + len(logs) * math.log(stretch)
    excess = inverses = 0.0
    for level in range(len(logs)):
        inverse = math.expm1(-stretch * logs[level])
        excess += stretch * logs[level] + inverse
        inverses += inverse
        if stretched_from:
            row = table[level]
            step = (stretch - 1) * logs[level]
            total += _log_likelihood(step, row[COUNT], row[QUADRATIC], row[CROSS], sign)
    return total + log_factor_density(alpha, len(logs), excess, inverses)


_slice_alpha = slice_sampler(_alpha_density)


@compiled
def draw_alpha(
    rng: np.random.Generator,
    current: float,
    logs: np.ndarray,
    table: np.ndarray,
    sign: float,
    density: np.ndarray,
    stretching: bool,
) -> float:
    """α given the logs of its factors (eq. 17), by a slice step on log(α − 2).

    With ``stretching``, the logs follow as √((current − 1)/(α − 1)), against the likelihood in
    ``table``, and the caller must move them so (methods, eq. 17). That step is the quick one when
    α is large.
    """
    data = (logs, table, sign, density, current if stretching else 0.0)
    return SHAPE_FLOOR + math.exp(_slice_alpha(rng, math.log(current - SHAPE_FLOOR), 1.5, data))
