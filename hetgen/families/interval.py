"""Families whose record says between which two limits its latent value lies."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hetgen.families.base import Array, Family
from hetgen.jit import compiled
from hetgen.kernels.normal import truncated_normal

# In SDs. Further out a normal's tail probabilities would lose their digits.
FAR = 7.0


@dataclass(frozen=True, eq=False)
class Interval(Family):
    """P(y | x) is 1 between the limits, and 0 elsewhere."""

    def limits(self, y: np.ndarray, thresholds: Array) -> tuple[np.ndarray, np.ndarray]:
        """Each record's lower and upper limit."""
        raise NotImplementedError

    def draw_latent(
        self, rng: np.random.Generator, y: np.ndarray, thresholds: Array, mean: Array, sd: Array
    ) -> np.ndarray:
        low, high = ((x - mean) / sd for x in self.limits(y, thresholds))
        return mean + sd * _draw_between(rng, low.ravel(), high.ravel()).reshape(low.shape)

    def log_probability(
        self, y: np.ndarray, thresholds: Array, mean: Array, sd: Array
    ) -> np.ndarray:
        return log_between(*((x - mean) / sd for x in self.limits(y, thresholds)))

    def quadrature_node(
        self, y: np.ndarray, thresholds: Array, mean: Array, sd: Array, z: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The truncated normal's quantile at Φ(z), counted from its thinner end."""
        low, high = ((x - mean) / sd for x in self.limits(y, thresholds))
        log_mass, sign = log_between(low, high), np.where(low > -high, -1, 1)
        below = special.log_ndtr(np.minimum(low, -high))
        quantile = special.ndtri_exp(np.logaddexp(below, log_mass + special.log_ndtr(z)))
        return mean + sd * sign * quantile, log_mass


def normal_density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def log_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """log(Φ(high) − Φ(low)), finite however far into a tail the interval lies."""
    # Φ keeps its precision in the lower tail only, so the interval is reflected there.
    low, high = np.minimum(low, -high), np.minimum(high, -low)
    probability = special.ndtr(high) - special.ndtr(low)
    result = np.log(np.maximum(probability, 1e-300))
    far = probability < 1e-300
    if far.any():
        top, bottom = special.log_ndtr(high[far]), special.log_ndtr(low[far])
        result[far] = top + np.log1p(-np.exp(np.minimum(bottom - top, -1e-16)))
    return result


@compiled
def _draw_between(rng: np.random.Generator, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    result = np.empty(len(low))
    for i in range(len(low)):
        result[i] = truncated_normal(rng, low[i], high[i])
    return result
