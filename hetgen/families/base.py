"""What every family provides. The defaults are those of a record that is its own latent value.

``y`` holds n records. Where methods take draws, ``mean`` and ``sd`` (S × n) are those of the normal
latent values, and ``thresholds`` (S × c) are the family's own parameters, if it has any.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from hetgen.errors import InputError
from hetgen.priors import HalfStudentT, Positive

if TYPE_CHECKING:
    from hetgen.blocks.ops import DensityOps
    from hetgen.design.response import Response

# A NumPy array, or a PyTensor variable.
Array = Any


@dataclass(frozen=True, eq=False)
class Family:
    """One trait's family, with whatever it has learned from the records."""

    # As in "the ordinal trait", and in each engine's list of what it supports.
    name: ClassVar[str]
    # Whether some records hide their latent value, and whether all records are whole numbers.
    latent: ClassVar[bool] = True
    discrete: ClassVar[bool] = False
    # The default prior SD of a fixed effect, in standard errors from a single record.
    prior_width: ClassVar[float] = 10.0
    # What to try after a poor predictive check, where the advice for a normal trait does not fit.
    advice: ClassVar[str | None] = None

    # Reading the records.

    @classmethod
    def of(cls, response: "Response") -> Self:
        """The family for the records that are to be fitted."""
        return cls()

    def read(self, response: "Response") -> tuple[np.ndarray, Self]:
        """Check these records, and return them as numbers, with the family that goes with them."""
        return response.numbers(), self

    def with_rows(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """The same family, with a change to each array that has a row for each record."""
        return self

    def is_valid(self, y: np.ndarray) -> bool:
        """Whether these records from a saved file, with NaN for gaps, suit the family."""
        return True

    def shown(self, y: np.ndarray) -> np.ndarray:
        """The records as the user wrote them."""
        return y

    def hidden(self, y: np.ndarray) -> np.ndarray:
        """Which records have a latent value that is not observed. A gap has none."""
        return ~np.isnan(y) & self.latent

    # Parameters and their default priors.

    @property
    def threshold_labels(self) -> list[str]:
        return []

    @property
    def standardised(self) -> bool:
        """Whether the latent value has no intercept, and a residual variance of 1."""
        return False

    def location_and_unit(
        self, name: str, y: np.ndarray, counts: np.ndarray, offset: np.ndarray
    ) -> tuple[float, float]:
        """The rough mean and SD of the latent values, less their offsets."""
        y = y - offset
        mean = np.average(y, weights=counts)
        if np.ptp(y) == 0:
            raise InputError(f"{name!r} is constant: every record is {y[0]:g}.")
        return float(mean), float(np.sqrt(np.average((y - mean) ** 2, weights=counts)))

    def variance_prior(self, unit: float) -> Positive:
        """The default prior of a variance whose SD is roughly ``unit``."""
        return HalfStudentT(3, unit)

    def extremes(self) -> dict[int, str]:
        """The records that an infinite effect would explain perfectly, with words for each."""
        return {}

    def equations(self, name: str, predictor: str) -> Iterator[str]:
        """The lines that a model prints for the trait."""
        yield f"{name} = {predictor}"

    # The latent value, given its record. From `draw_latent` on, all records are hidden.

    def rough_values(self, y: np.ndarray, thresholds: Array, unit: float) -> np.ndarray:
        """Latent values that agree with the records, from which to start."""
        return y

    def share_revealed(self, thresholds: Array, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The share of a latent value's variance that its record explains, at one draw."""
        return np.ones(len(mean))

    def draw_latent(
        self, rng: np.random.Generator, y: np.ndarray, thresholds: Array, mean: Array, sd: Array
    ) -> np.ndarray:
        """Draw from p(x | y), which is proportional to P(y | x)·N(x; mean, sd²)."""
        raise NotImplementedError

    def log_probability(
        self, y: np.ndarray, thresholds: Array, mean: Array, sd: Array
    ) -> np.ndarray:
        """log ∫ P(y | x)·N(x; mean, sd²) dx."""
        raise NotImplementedError

    def quadrature_node(
        self, y: np.ndarray, thresholds: Array, mean: Array, sd: Array, z: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """x and log w, where E[w·f(x)] = ∫ f(x)·P(y | x)·N(x; mean, sd²) dx for z ~ N(0, 1)."""
        raise NotImplementedError

    def pymc_log_probability(
        self, y: Array, thresholds: Array, mean: Array, sd: Array, ops: "DensityOps"
    ) -> Array:
        """`log_probability` in PyTensor, for one value of the parameters."""
        raise NotImplementedError

    # The observed scale.

    def simulate(self, rng: np.random.Generator, latent: np.ndarray, thresholds: Array) -> Array:
        """New records with these latent values, for one vector of thresholds."""
        return latent

    @property
    def observed_as(self) -> str:
        """Words for the numbers that `observed` takes the records to be."""
        return "as it is recorded"

    def observed(self, thresholds: Array, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
        """A record's mean and variance (..., n), and the slope of that mean in the latent mean."""
        return mean, sd**2, np.ones_like(mean)

    def statistics(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Summaries of the records (..., n) for predictive checks, beside those of residuals."""
        return {}

    def predictions(
        self, thresholds: Array, mean: Array, sd: Array, noise: Array, ends: Array, seed: int
    ) -> dict[str, np.ndarray]:
        """Columns about a new record. ``noise`` is standard normal, and ``ends`` two quantiles."""
        lower, upper = np.quantile(mean + sd * noise, ends, axis=0)
        return {"record_lower": lower, "record_upper": upper}


@dataclass(frozen=True, eq=False)
class Gaussian(Family):
    """The record is its latent value."""

    name = "gaussian"
    latent = False
