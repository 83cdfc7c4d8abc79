"""Each record's residual under a batch of draws, and the latent variables that go with it.

Engines keep neither latent values nor gamma weights, so both are drawn here, given the parameters.
Arrays have the small axes first: (T, S, n) for T traits, S draws and n records.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetgen.design.draws import Draws
from hetgen.design.gaps import Gaps
from hetgen.design.parameters import Parameters, linear_predictor, log_variance
from hetgen.design.types import Design
from hetgen.families import Family
from hetgen.results.records.batches import batches, generator

# Latent values depend on those of the other traits and on gamma weights, so all are drawn in turn.
# Each batch starts from the draws of the one before it, and so needs fewer scans than the first.
_SCANS, _FIRST_SCANS = 6, 60


@dataclass(frozen=True, eq=False)
class Layout:
    """Which values (T, n) are observed, and which of those are exact rather than hidden."""

    design: Design

    @cached_property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.design.y.T)

    @cached_property
    def hidden(self) -> np.ndarray:
        return np.array([trait.family.hidden(trait.y) for trait in self.design.traits])

    @cached_property
    def exact(self) -> np.ndarray:
        return self.observed & ~self.hidden

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps.of(self.observed.T)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The records' deviations from their means, under S draws.

    ``deviation`` is 0 where a value is not exact. ``sd`` is each residual's scale relative to R,
    known weights included.
    """

    layout: Layout
    values: Parameters
    mean: np.ndarray
    deviation: np.ndarray
    sd: np.ndarray

    @cached_property
    def covariance(self) -> np.ndarray:
        """At a gamma weight of 1: (T, T, S, n)."""
        return self.values.residual.transpose(1, 2, 0)[..., None] * self.sd[:, None] * self.sd

    @cached_property
    def precision(self) -> np.ndarray:
        """The inverse covariance of the observed traits, with zeros for the others."""
        found = self.layout.gaps.precisions(self.values.residual, self.sd.transpose(1, 2, 0))
        return np.ascontiguousarray(found.transpose(2, 3, 0, 1))

    def outcomes(self, t: int, rows: np.ndarray) -> tuple[Family, np.ndarray, np.ndarray | None]:
        """A trait's family, records and thresholds, on some rows."""
        design = self.layout.design
        family, y = design.traits[t].family, design.traits[t].y
        thresholds = design.own_thresholds(self.values.thresholds, t)
        return family.with_rows(lambda x: x[rows]), y[rows], thresholds

    def weighted(self, deviation: np.ndarray) -> np.ndarray:
        """precision · deviation."""
        return (self.precision * deviation).sum(axis=1)

    def weight_posterior(
        self, deviation: np.ndarray, known: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The shape and rate (S, clusters) of the gamma weights, given the ``known`` records."""
        design, nu = self.layout.design, self.values.nu[:, None]
        assert design.tails is not None
        size = self.layout.observed.sum(axis=0) * known
        squares = (deviation * self.weighted(deviation)).sum(axis=0) * known
        if design.tails.labels is not None:
            clusters = design.tails.index, len(design.tails.labels)
            size, squares = sum_by(size, *clusters), sum_by(squares, *clusters)
        return (nu + size) / 2, (nu + squares) / 2


def residuals(layout: Layout, values: Parameters) -> Residuals:
    """The residuals under a batch of draws."""
    design = layout.design
    mean = np.ascontiguousarray(linear_predictor(design, values).transpose(2, 0, 1))
    eta = log_variance(design, values, "residual").transpose(2, 0, 1)
    variance = np.exp(eta, order="C") if eta.any() else 1.0
    sd = np.broadcast_to(np.sqrt(variance / design.weights), mean.shape)
    deviation = np.where(layout.exact[:, None], design.y.T[:, None] - mean, 0.0)
    return Residuals(layout, values, mean, deviation, sd)


class Augmenter:
    """Draws the latent values and gamma weights of the ``known`` records, batch after batch.

    The Design must have its counts written out.
    """

    def __init__(self, rng: np.random.Generator, known: np.ndarray | float = 1.0) -> None:
        self._rng, self._known = rng, known
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, batch: Residuals) -> tuple[np.ndarray, np.ndarray]:
        """Deviations with every latent value filled in, and each record's weight (S, n)."""
        layout, size = batch.layout, len(batch.values.residual)
        deviation, weights = batch.deviation.copy(), np.ones((size, layout.design.n))
        if self._last is not None:
            deviation = np.where(layout.hidden[:, None], self._last[0][:, :size], deviation)
            weights = self._last[1][:size]
        tails, hiding = layout.design.tails, np.flatnonzero(layout.hidden.any(axis=1))
        scans = _FIRST_SCANS if self._last is None else _SCANS
        for _ in range(scans if len(hiding) + (tails is not None) > 1 else 1):
            for t in hiding.tolist():
                self._draw_latent(batch, t, deviation, weights)
            if tails is not None:
                shape, rate = batch.weight_posterior(deviation, self._known)
                weights = (self._rng.standard_gamma(shape) / rate)[:, tails.index]
        self._last = deviation, weights
        return deviation, weights

    def _draw_latent(
        self, batch: Residuals, t: int, deviation: np.ndarray, weights: np.ndarray
    ) -> None:
        """Replace one trait's hidden deviations, given the others (methods, eq. 12)."""
        at = np.flatnonzero(batch.layout.hidden[t])
        deviation[t][:, at] = 0
        precision, centre = batch.precision[t, t][:, at], batch.mean[t][:, at]
        mean = centre - (batch.precision[t] * deviation).sum(axis=0)[:, at] / precision
        family, y, thresholds = batch.outcomes(t, at)
        sd = (precision * weights[:, at]) ** -0.5
        deviation[t][:, at] = family.draw_latent(self._rng, y, thresholds, mean, sd) - centre


def completed(design: Design, draws: Draws) -> Iterator[tuple[Residuals, np.ndarray]]:
    """Batches of evenly spaced draws, each with its deviations, latent values filled in.

    A check or a mean weight needs few draws: 1,000 are taken, and down to 200 on large data.
    """
    most = min(max(20_000_000 // design.n, 200), 1000)
    layout, augment = Layout(design), Augmenter(generator(draws, "liabilities"))
    for values in batches(design, draws, most):
        batch = residuals(layout, values)
        yield batch, augment(batch)[0] if layout.hidden.any() else batch.deviation


def sum_by(x: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """Sums over the records of each of ``size`` groups: (..., n) to (..., size)."""
    rows = x.size // len(group)
    cells = (group + size * np.arange(rows)[:, None]).ravel()
    return np.bincount(cells, x.ravel(), rows * size).reshape(*x.shape[:-1], size)
