"""A continuous trait of which some records are only known to lie in an interval."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hetgen.errors import InputError, some
from hetgen.families.base import Array
from hetgen.families.interval import FAR, Interval, normal_density

if TYPE_CHECKING:
    from hetgen.blocks.ops import DensityOps
    from hetgen.design.response import Response

_STATUS = ("none", "left", "right", "interval")


@dataclass(frozen=True, eq=False)
class Censored(Interval):
    """``bounds`` (n × 2) holds each value's interval, with equal ends where it is exact."""

    name = "censored"

    bounds: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))

    def read(self, response: "Response") -> tuple[np.ndarray, Self]:
        """An empty status means that the value is exact. New records may lack the column."""
        y, records, status = response.numbers(), response.records, response.options.censored
        bounds = np.column_stack([y, y])
        if status is None or (response.new and not records.find(status)):
            return y, replace(self, bounds=bounds)
        text = pd.Series(records.labels(status), dtype=object)
        labels = text.fillna("none").str.lower().to_numpy()
        known = np.isin(labels, _STATUS)
        records.refuse(~known, f"column {status!r} is not empty or one of {some(_STATUS)}")
        bounds[labels == "left", 0] = -np.inf
        bounds[labels == "right", 1] = np.inf
        interval, upper = labels == "interval", response.options.censored_upper
        if interval.any():
            if upper is None:
                raise InputError(
                    "Interval-censored records need censored_upper=, their upper ends."
                )
            ends = records.numbers(upper)
            records.refuse(interval & ~(ends > y), f"column {upper!r} is not above the lower end")
            bounds[interval, 1] = ends[interval]
        return y, replace(self, bounds=bounds)

    def with_rows(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return replace(self, bounds=change(self.bounds))

    def is_valid(self, y: np.ndarray) -> bool:
        return self.bounds.dtype.kind in "fi" and self.bounds.shape == (len(y), 2)

    def hidden(self, y: np.ndarray) -> np.ndarray:
        return ~np.isnan(y) & (self.bounds[:, 0] < self.bounds[:, 1])

    def share_revealed(self, thresholds: Array, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        hidden = self.bounds[:, 0] < self.bounds[:, 1]
        ends = np.where(hidden, (self.bounds.T - mean) / sd, [[0.0], [1.0]])
        ends = np.where(ends[0] > 0, -ends[::-1], ends)
        upper = np.clip(ends[1], -FAR, 2 * FAR)
        lower = np.clip(ends[0], -2 * FAR, upper - 1e-3)
        chance, first, last = ndtr(upper) - ndtr(lower), *map(normal_density, (lower, upper))
        share = ((first - last) / chance) ** 2 - (lower * first - upper * last) / chance
        return np.where(hidden, share, 1.0)

    def limits(self, y: np.ndarray, thresholds: Array) -> tuple[np.ndarray, np.ndarray]:
        return self.bounds[:, 0], self.bounds[:, 1]

    def pymc_log_probability(
        self, y: Array, thresholds: Array, mean: Array, sd: Array, ops: "DensityOps"
    ) -> Array:
        exact = self.bounds[:, 0] == self.bounds[:, 1]
        # An infinite end enters after the division, where it cannot spoil the gradient.
        lower, upper = (
            ops.where(np.isinf(end) | exact, limit, (np.where(np.isinf(end), 0, end) - mean) / sd)
            for end, limit in zip(self.bounds.T, (-np.inf, np.inf), strict=True)
        )
        return ops.log_interval(lower, upper)
