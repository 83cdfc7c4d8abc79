"""The threshold model: a record is the category into which its liability falls."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from hetgen.errors import InputError, some, warn
from hetgen.families.base import Array
from hetgen.families.interval import FAR, Interval, normal_density
from hetgen.priors import HalfNormal, Positive
from hetgen.tables import as_labels

if TYPE_CHECKING:
    from hetgen.blocks.ops import DensityOps
    from hetgen.design.response import Response

MAX_CATEGORIES = 100


@dataclass(frozen=True, eq=False)
class Ordinal(Interval):
    """The C categories, which records number from 0, and the prior on the C − 1 thresholds.

    The free thresholds are independent normals (flat if the SD is infinite) restricted to be in
    order. ``fixed`` holds the first two where they are fixed; the trait then has an intercept and
    a free residual variance. Otherwise it has no intercept and R[t, t] is fixed at 1.
    """

    name = "ordinal"
    discrete = True
    prior_width = 2.5

    categories: tuple[str, ...] = ()
    fixed: tuple[float, ...] = ()
    prior_mean: float = 0.0
    prior_sd: float = np.inf

    @classmethod
    def of(cls, response: "Response") -> Self:
        categories, fixed = _ordered_categories(response), response.options.thresholds
        if fixed and len(categories) < 3:
            raise InputError(
                f"{response.name!r} has two categories, so it has no two thresholds to fix."
            )
        return cls(categories, fixed)

    def read(self, response: "Response") -> tuple[np.ndarray, Self]:
        return _codes(response, self.categories), self

    def is_valid(self, y: np.ndarray) -> bool:
        known = np.isin(y[~np.isnan(y)], np.arange(len(self.categories))).all()
        return bool(known) and all(isinstance(x, str) for x in self.categories)

    def shown(self, y: np.ndarray) -> np.ndarray:
        labels = np.array([*self.categories, None], dtype=object)
        return labels[np.nan_to_num(y, nan=-1).astype(int)]

    @property
    def threshold_labels(self) -> list[str]:
        return [f"{below}|{above}" for below, above in pairwise(self.categories)]

    @property
    def standardised(self) -> bool:
        return not self.fixed

    def location_and_unit(
        self, name: str, y: np.ndarray, counts: np.ndarray, offset: np.ndarray
    ) -> tuple[float, float]:
        if not self.fixed:
            return 0.0, 1.0
        first, second = standard_thresholds(y, counts)[:2]
        unit = (self.fixed[1] - self.fixed[0]) / (second - first)
        return float(self.fixed[0] - unit * first - np.average(offset, weights=counts)), float(unit)

    def variance_prior(self, unit: float) -> Positive:
        # Categories say little against a huge liability variance, so its prior needs a light tail.
        return HalfNormal(unit)

    def extremes(self) -> dict[int, str]:
        return dict.fromkeys((0, len(self.categories) - 1), "in an extreme category of")

    def equations(self, name: str, predictor: str) -> Iterator[str]:
        yield f"liability of {name} = {predictor}"
        fixed = f"; the first two fixed at {self.fixed}" if self.fixed else ""
        yield f"thresholds cut it into {' < '.join(self.categories)}{fixed}"

    def rough_thresholds(self, y: np.ndarray) -> np.ndarray:
        """Thresholds that give about the observed frequencies."""
        # One more record in each category keeps the thresholds apart on any subset of the records.
        codes, fixed = np.r_[y[~np.isnan(y)], np.arange(len(self.categories))], self.fixed
        cuts = standard_thresholds(codes, np.ones(len(codes)))
        if not fixed:
            return cuts
        return np.r_[fixed, fixed[1] + (cuts[2:] - cuts[1]) * np.diff(fixed) / (cuts[1] - cuts[0])]

    def rough_values(self, y: np.ndarray, thresholds: Array, unit: float) -> np.ndarray:
        ends = np.r_[thresholds[0] - unit, thresholds, thresholds[-1] + unit]
        return ((ends[:-1] + ends[1:]) / 2)[y.astype(int)]

    def share_revealed(self, thresholds: Array, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        cuts = np.clip((thresholds - mean[:, None]) / sd[:, None], -FAR, FAR)
        chances = np.diff(ndtr(cuts), prepend=0.0, append=1.0)
        slopes = np.diff(normal_density(cuts), prepend=0.0, append=0.0)
        return (slopes**2 / np.maximum(chances, 1e-15)).sum(axis=1)

    def limits(self, y: np.ndarray, thresholds: Array) -> tuple[np.ndarray, np.ndarray]:
        ends = np.pad(thresholds, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        return ends[:, y.astype(int)], ends[:, y.astype(int) + 1]

    def pymc_log_probability(
        self, y: Array, thresholds: Array, mean: Array, sd: Array, ops: "DensityOps"
    ) -> Array:
        # An infinite end enters after the division, where it cannot spoil the gradient.
        ends = ops.concatenate([[0.0], thresholds, [0.0]])
        lower = ops.where(y <= 0, -np.inf, (ends[y] - mean) / sd)
        upper = ops.where(y >= thresholds.size, np.inf, (ends[y + 1] - mean) / sd)
        return ops.log_interval(lower, upper)

    def simulate(self, rng: np.random.Generator, latent: np.ndarray, thresholds: Array) -> Array:
        return np.searchsorted(np.ravel(thresholds), latent)

    @property
    def scores(self) -> np.ndarray:
        """The categories themselves if they are numbers in order, and otherwise 0, 1, 2, ..."""
        numbers = np.asarray(pd.to_numeric(list(self.categories), errors="coerce"), float)
        in_order = np.isfinite(numbers).all() and abs(np.sign(np.diff(numbers)).mean()) == 1
        return numbers if in_order else np.arange(float(len(numbers)))

    @property
    def observed_as(self) -> str:
        return f"scored as {some((f'{x:g}' for x in self.scores), 12)}"

    def observed(self, thresholds: Array, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
        # Scores are counted from the first, which changes no variance and keeps its digits.
        scores = self.scores - self.scores[0]
        z = (mean[..., None] - thresholds[..., None, :]) / sd[..., None]
        first, second = ndtr(z) @ np.diff(scores), ndtr(z) @ np.diff(scores**2)
        return first + self.scores[0], second - first**2, normal_density(z) @ np.diff(scores) / sd

    def predictions(
        self, thresholds: Array, mean: Array, sd: Array, noise: Array, ends: Array, seed: int
    ) -> dict[str, np.ndarray]:
        below = [ndtr((x[:, None] - mean) / sd).mean(axis=0) for x in thresholds.T]
        chances = np.diff(below, axis=0, prepend=0.0, append=1.0)
        return {f"p[{x}]": p for x, p in zip(self.categories, chances, strict=True)}


def standard_thresholds(codes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The thresholds on a standard normal liability that give the observed frequencies."""
    frequencies = np.bincount(codes.astype(int), weights=counts)
    return ndtri(np.cumsum(frequencies)[:-1] / frequencies.sum())


def _ordered_categories(response: "Response") -> tuple[str, ...]:
    name, given = response.name, response.options.categories
    column, seen = response.records.column(name), response.records.levels(name)[0]
    if given is None and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        given = list(column.cat.categories)
    order = seen if given is None else as_labels(pd.Series(list(given), dtype=object))
    if len(order) > MAX_CATEGORIES:
        raise InputError(
            f"{name!r} has {len(order):,} distinct values, and an ordinal trait may have "
            f"{MAX_CATEGORIES}. Use family='gaussian', or group the values."
        )
    if len(set(order)) < len(order):
        raise InputError(f"categories= names a category twice: {some(order, 12)}.")
    _codes(response, tuple(order))
    empty = [category for category in order if category not in set(seen)]
    if empty:
        raise InputError(
            f"No record of {name!r} is in the category {some(empty)}, so its thresholds cannot "
            "be estimated. Leave it out of categories=, or merge it with a neighbour."
        )
    if len(order) < 2:
        raise InputError(f"{name!r} is constant: every record is {order[0]!r}.")
    if given is None and pd.isna(pd.to_numeric(order, errors="coerce")).any():
        warn(
            f"The categories of {name!r} are words, taken in the order {' < '.join(order)}. "
            "Give categories=[...], lowest first, to confirm or change it."
        )
    return tuple(order)


def _codes(response: "Response", order: tuple[str, ...]) -> np.ndarray:
    """Each record's category, from 0."""
    name, records = response.name, response.records
    codes = records.positions(name, order)
    unknown = some(pd.unique(records.labels(name)[codes < 0]))
    records.refuse(codes < 0, f"{name!r} is {unknown}, which is not among the categories")
    return codes.astype(float)
