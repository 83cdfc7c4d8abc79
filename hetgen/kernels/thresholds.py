"""Liabilities and thresholds. ``cuts`` holds the C − 1 thresholds; categories count from 0."""

import math

import numpy as np

from hetgen.jit import compiled
from hetgen.kernels.normal import truncated_normal
from hetgen.kernels.slicing import slice_sampler


@compiled
def interval(cuts: np.ndarray, category: int) -> tuple[float, float]:
    """The bounds of a category."""
    lower = cuts[category - 1] if category > 0 else -math.inf
    return lower, cuts[category] if category < len(cuts) else math.inf


@compiled
def draw_liability(
    rng: np.random.Generator, mean: float, sd: float, lower: float, upper: float
) -> float:
    """A liability, or a censored value, within its bounds."""
    return mean + sd * truncated_normal(rng, (lower - mean) / sd, (upper - mean) / sd)


@compiled
def _cut_density(cut: float, data: tuple[float, ...]) -> float:
    linear, quadratic, lower, below, upper, above = data
    if not lower < cut < upper:
        return -math.inf
    total = cut * (linear - 0.5 * quadratic * cut)
    if below:
        total += below * math.log(cut - lower)
    if above:
        total += above * math.log(upper - cut)
    return total


_slice_cut = slice_sampler(_cut_density)


@compiled
def stretch_thresholds(
    rng: np.random.Generator,
    cuts: np.ndarray,
    fixed: int,
    prior_mean: float,
    prior_precision: float,
    categories: np.ndarray,
    liabilities: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """Update all but the first ``fixed`` thresholds, and carry the liabilities with them.

    Each liability keeps its relative place between its two thresholds, or its distance from its
    only one. The log density is then quadratic in the thresholds, plus count·log(width) for each
    inner category, so after one pass over the records a step costs almost nothing. It mixes like
    Cowles's step and needs no normal probabilities (methods, eq. 14).
    """
    last = len(cuts)
    # Padded at both ends: category c lies between entries c and c + 1.
    gradient, diagonal, between = np.zeros(last + 2), np.zeros(last + 2), np.zeros(last + 2)
    inner, steps, places = np.zeros(last + 1), np.zeros(last + 2), np.empty(len(categories))
    for i in range(len(categories)):
        c = categories[i]
        place = 1.0 if c == 0 else 0.0
        if 0 < c < last:
            place = (liabilities[i] - cuts[c - 1]) / (cuts[c] - cuts[c - 1])
            inner[c] += 1
        places[i] = place
        slope = precisions[i] * (means[i] - liabilities[i])
        gradient[c] += slope * (1 - place)
        gradient[c + 1] += slope * place
        diagonal[c] += precisions[i] * (1 - place) ** 2
        diagonal[c + 1] += precisions[i] * place**2
        between[c] += precisions[i] * place * (1 - place)
    for _ in range(5):
        for j in range(fixed, last):
            start = cuts[j] - steps[j + 1]
            linear = gradient[j + 1] - between[j] * steps[j] - between[j + 1] * steps[j + 2]
            linear += prior_precision * (prior_mean - start)
            quadratic = diagonal[j + 1] + prior_precision
            lower, upper = interval(cuts, j)[0] - start, interval(cuts, j + 1)[1] - start
            data = (linear, quadratic, lower, inner[j], upper, inner[j + 1])
            steps[j + 1] = _slice_cut(rng, steps[j + 1], 3 / math.sqrt(quadratic), data)
            cuts[j] = start + steps[j + 1]
    for i in range(len(categories)):
        c = categories[i]
        liabilities[i] += steps[c] * (1 - places[i]) + steps[c + 1] * places[i]
