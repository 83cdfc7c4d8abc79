"""A Poisson count y whose log rate x is normal (methods, eq. 21 to 24)."""

import math

import numpy as np

from hetgen.jit import compiled
from hetgen.kernels.slicing import slice_sampler

# The quadrature ends where the integrand is this far below its peak, on the log scale.
_NEGLIGIBLE = 20.0


@compiled
def log_rate_mode(y: float, mean: float, precision: float) -> float:
    """The mode of p(x | y), by Newton's method, which falls to it from this start above it."""
    x = mean + y / precision
    excess = x - math.log(precision)
    if excess > 1:
        x = math.log(precision * excess)
    for _ in range(50):
        rate = math.exp(x)
        step = (y - rate - precision * (x - mean)) / (rate + precision)
        x += step
        if not step * step * (1 + rate) > 1e-4:
            break
    return x


@compiled
def log_rate_modes(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """`log_rate_mode` for each record."""
    result = np.empty(len(y))
    for i in range(len(y)):
        result[i] = log_rate_mode(y[i], mean[i], 1 / sd[i] ** 2)
    return result


@compiled
def draw_log_rate(rng: np.random.Generator, y: float, mean: float, precision: float) -> float:
    """An exact draw from p(x | y), by rejection (eq. 22).

    The weaker of the two factors is replaced by its tangent at the mode, on the log scale. That
    leaves a gamma distribution for the rate, or a normal one for its log.
    """
    mode = log_rate_mode(y, mean, precision)
    rate, shape = math.exp(mode), y - precision * (mode - mean)
    for _ in range(10_000):
        if min(rate, shape) > precision:
            # A gamma variable with a small shape may underflow, so its log is built in two parts.
            x = math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape
            gap = 0.5 * precision * (x - mode) ** 2
        else:
            x = mean + (y - rate) / precision + rng.standard_normal() / math.sqrt(precision)
            gap = math.exp(x) - rate * (1 + x - mode)
        if gap < rng.standard_exponential():
            return x
    return math.nan


@compiled
def draw_log_rates(
    rng: np.random.Generator, y: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """`draw_log_rate` for each record."""
    result = np.empty(len(y))
    for i in range(len(y)):
        result[i] = draw_log_rate(rng, y[i], mean[i], 1 / sd[i] ** 2)
    return result


@compiled
def log_probabilities(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Four rows: log P(y) with x integrated out, and its derivatives by y (zero), mean and sd.

    The trapezoid rule runs outward from the mode (eq. 24).
    """
    rows = np.zeros((4, len(y)))
    for i in range(len(y)):
        precision = 1 / sd[i] ** 2
        mode = log_rate_mode(y[i], mean[i], precision)
        peak_rate, distance = math.exp(mode), mode - mean[i]
        step = 1 / math.sqrt(peak_rate + precision + 6)
        total = first = second = 0.0
        for stride in (step, -step):
            growth = math.expm1(stride)
            d, excess = (0.0, 0.0) if stride > 0 else (stride, growth)
            for _ in range(2_000):
                # Here x = mode + d, and its rate is peak_rate·(1 + excess).
                log_height = d * (y[i] - precision * (distance + 0.5 * d)) - peak_rate * excess
                if not log_height > -_NEGLIGIBLE:
                    break
                # Either factor gives the derivatives, and the weaker one with no cancellation.
                if peak_rate > precision:
                    slope, curvature = precision * (distance + d), precision
                else:
                    curvature = peak_rate * (1 + excess)
                    slope = y[i] - curvature
                height = math.exp(log_height)
                total += height
                first += height * slope
                second += height * (slope * slope - curvature)
                d, excess = d + stride, excess + growth * (1 + excess)
        peak = y[i] * mode - peak_rate - math.lgamma(y[i] + 1) - 0.5 * precision * distance**2
        rows[0, i] = peak + np.log(total * step * math.sqrt(precision / (2 * math.pi)))
        rows[2, i], rows[3, i] = first / total, sd[i] * second / total
    return rows


@compiled
def draw_step(
    rng: np.random.Generator,
    y: np.ndarray,
    rates: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    slope: float,
    precision: float,
) -> float:
    """A Metropolis step c, where the log rate of each of these records moves by c·value (eq. 23).

    The log prior is slope·c − ½·precision·c². Most proposals are centred on Newton's step. The rest
    are centred on zero, since far from the mode Newton's step overshoots.
    """
    gradient, information = slope, precision
    for m in range(len(records)):
        gradient += (y[records[m]] - rates[records[m]]) * values[m]
        information += rates[records[m]] * values[m] ** 2
    if not information > 0:
        return 0.0
    drift = 1.0 if rng.random() < 0.8 else 0.0
    noise = rng.standard_normal()
    step = drift * gradient / information + noise / math.sqrt(information)

    ratio = step * (slope - 0.5 * precision * step)
    gradient_after, information_after = slope - precision * step, precision
    value = growth = 0.0
    for m in range(len(records)):
        i = records[m]
        if values[m] != value:
            value, growth = values[m], math.expm1(step * values[m])
        ratio += y[i] * step * value - rates[i] * growth
        gradient_after += (y[i] - rates[i] * (1 + growth)) * value
        information_after += rates[i] * (1 + growth) * value**2
    back = step + drift * gradient_after / information_after
    ratio += 0.5 * (
        np.log(information_after / information) + noise**2 - information_after * back**2
    )
    return step if ratio > -rng.standard_exponential() else 0.0


@compiled
def _variance_step_density(
    delta: float,
    data: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, float, float],
) -> float:
    y, rates, residuals, records, values, slope, precision, inverse = data
    total = delta * (slope - 0.5 * precision * delta) - inverse * math.expm1(-delta)
    value = growth = 0.0
    for m in range(len(records)):
        if values[m] != value:
            value, growth = values[m], math.expm1(0.5 * delta * values[m])
        change = growth * residuals[records[m]]
        total += y[records[m]] * change - rates[records[m]] * math.expm1(change)
    return total


_slice_variance_step = slice_sampler(_variance_step_density)


@compiled
def draw_variance_step(
    rng: np.random.Generator,
    y: np.ndarray,
    rates: np.ndarray,
    residuals: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    slope: float,
    precision: float,
    inverse: float,
) -> float:
    """A slice step δ, where each of these residuals is multiplied by exp(δ·value/2).

    The log prior is slope·δ − ½·precision·δ² − inverse·exp(−δ).
    """
    information = precision + 1
    for m in range(len(records)):
        information += y[records[m]] * values[m] ** 2 / 16
    data = (y, rates, residuals, records, values, slope, precision, inverse)
    return _slice_variance_step(rng, 0.0, 4 / math.sqrt(information), data)
