"""Counts: a record is Poisson, and its latent value is the log of its rate.

The latent value has a normal residual, so the counts may vary more than a Poisson's do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import special

from hetgen.errors import InputError
from hetgen.families.base import Array, Family
from hetgen.kernels.counts import draw_log_rates, log_probabilities, log_rate_modes

if TYPE_CHECKING:
    from hetgen.blocks.ops import DensityOps
    from hetgen.design.response import Response

# Beyond this a log probability is a difference of numbers so large that it loses its digits.
MAX_COUNT = 10**9
# NumPy draws no count at a rate above about exp(43).
_MAX_LOG_RATE = 40.0


@dataclass(frozen=True, eq=False)
class Poisson(Family):
    """P(y | x) = exp(y·x − exp(x))/y!."""

    name = "poisson"
    discrete = True
    prior_width = 5.0
    advice = (
        "The counts are not spread as the model says. Try a formula for residual_variance, or "
        "group them and use family='ordinal'."
    )

    def read(self, response: "Response") -> tuple[np.ndarray, Self]:
        y, refuse = response.numbers(), response.records.refuse
        refuse(y < 0, f"the count {response.name!r} is negative")
        refuse(y != np.round(y), f"the count {response.name!r} is not a whole number")
        refuse(y > MAX_COUNT, f"the count {response.name!r} is above {MAX_COUNT:,}")
        return y, self

    def is_valid(self, y: np.ndarray) -> bool:
        y = y[~np.isnan(y)]
        return bool(((y >= 0) & (y <= MAX_COUNT) & (y == np.round(y))).all())

    def location_and_unit(
        self, name: str, y: np.ndarray, counts: np.ndarray, offset: np.ndarray
    ) -> tuple[float, float]:
        if np.ptp(y) == 0:
            raise InputError(f"{name!r} is constant: every record is {y[0]:g}.")
        return float(np.log(counts @ y) - special.logsumexp(offset, b=counts)), 1.0

    def extremes(self) -> dict[int, str]:
        return {0: "zero for"}

    def equations(self, name: str, predictor: str) -> Iterator[str]:
        yield f"log rate of {name} = {predictor}"
        yield f"{name} ~ Poisson(rate)"

    def rough_values(self, y: np.ndarray, thresholds: Array, unit: float) -> np.ndarray:
        # Rare counts are drawn towards their mean, which lies far below a half.
        return np.log(y + min(0.5, y.mean() + 1e-3))

    def share_revealed(self, thresholds: Array, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """By quadrature for counts up to 2. A larger one acts as a normal with variance 1/rate."""
        z, weights = special.roots_hermitenorm(32)
        rate = np.exp(np.minimum(mean[:, None] + sd[:, None] * z, _MAX_LOG_RATE))
        larger, chance, left = np.ones(rate.shape), np.exp(-rate), np.zeros(len(mean))
        for count in (0, 1, 2):
            mass, first, second = (chance @ (weights * z**power) for power in (0, 1, 2))
            left += second - first**2 / np.maximum(mass, 1e-300)
            larger, chance = larger - chance, chance * rate / (count + 1)
        left += (larger / (1 + sd[:, None] ** 2 * rate)) @ weights
        return 1 - left / weights.sum()

    def draw_latent(
        self, rng: np.random.Generator, y: np.ndarray, thresholds: Array, mean: Array, sd: Array
    ) -> np.ndarray:
        return draw_log_rates(rng, *_flat(y, mean, sd)).reshape(mean.shape)

    def log_probability(
        self, y: np.ndarray, thresholds: Array, mean: Array, sd: Array
    ) -> np.ndarray:
        return log_probabilities(*_flat(y, mean, sd))[0].reshape(mean.shape)

    def quadrature_node(
        self, y: np.ndarray, thresholds: Array, mean: Array, sd: Array, z: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """z scaled to the Laplace approximation of p(x | y), with its importance weight."""
        mode = log_rate_modes(*_flat(y, mean, sd)).reshape(mean.shape)
        shrinkage = (1 + sd**2 * np.exp(mode)) ** -0.5
        x = mode + sd * shrinkage * z
        log_poisson = y * x - np.exp(x) - special.gammaln(y + 1)
        return x, log_poisson + np.log(shrinkage) + (z**2 - ((x - mean) / sd) ** 2) / 2

    def pymc_log_probability(
        self, y: Array, thresholds: Array, mean: Array, sd: Array, ops: "DensityOps"
    ) -> Array:
        return ops.compiled(log_probabilities, y, mean, sd)

    def simulate(self, rng: np.random.Generator, latent: np.ndarray, thresholds: Array) -> Array:
        return rng.poisson(np.exp(np.minimum(latent, _MAX_LOG_RATE)))

    def observed(self, thresholds: Array, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
        expected = np.exp(mean + sd**2 / 2)
        return expected, expected + expected**2 * np.expm1(sd**2), expected

    def statistics(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {"share_of_zeros": (y == 0).mean(axis=-1)}

    def predictions(
        self, thresholds: Array, mean: Array, sd: Array, noise: Array, ends: Array, seed: int
    ) -> dict[str, np.ndarray]:
        # Every row starts from the same seed, so that none depends on the others.
        latent = (mean + sd * noise).T
        records = [self.simulate(np.random.default_rng(seed), x, None) for x in latent]
        lower, upper = np.quantile(records, ends, axis=1, method="inverted_cdf")
        expected = np.exp(mean + sd**2 / 2).mean(axis=0)
        return {"expected": expected, "record_lower": lower, "record_upper": upper}


def _flat(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> list[np.ndarray]:
    return [np.broadcast_to(x, mean.shape).astype(float).ravel() for x in (y, mean, sd)]
