"""The likelihood of a Design, as each trait's distribution given the traits before it.

This chain rule uses every observed value and needs no missing one. A trait with hidden latent
values comes last, and so has a density in one dimension. Under a t, m earlier values in a cluster
with the quadratic form Q leave a t on ν + m degrees of freedom, with its squared scale multiplied
by (ν + Q)/(ν + m).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from hetgen.blocks.observed import Observed, cluster_total
from hetgen.design.parameters import Array
from hetgen.design.types import Design

# Takes a trait, its rows, and their mean, variance and ν; returns the values to condition on.
Visit = Callable[[int, np.ndarray, Array, Array, Array], Array]


@dataclass(frozen=True, eq=False)
class TraitChain:
    """For each trait, every record's mean and the factor on its variance; and the matrix R.

    ``cluster`` is that of the t density, or None where each record has its own.
    """

    design: Design
    means: list[Array]
    factors: list[Array]
    matrix: Array
    thresholds: Array
    cluster: np.ndarray | None
    liabilities: bool

    def observe(self, nu: Array) -> None:
        """Add the observed variable ``y``, or one ``y_{trait}`` for each of several traits."""

        def visit(t: int, rows: np.ndarray, mean: Array, variance: Array, df: Array) -> Array:
            name, dim = "y", "record"
            if len(self.design.traits) > 1:
                trait = self.design.traits[t].name.replace("/", "_").replace(",", "_")
                name, dim = f"y_{trait}", f"{trait}_record"
            labels = self.design.rows[rows]
            # A counted row that was written out would repeat its label.
            coords = {dim: labels if len(np.unique(labels)) == len(labels) else rows}
            return self._records(t, rows).observe(name, mean, variance, df, self._cuts(t), coords)

        self._walk(nu, visit)

    def log_density(self, nu: Array) -> Array:
        """A row of log densities for each entry of a column of ν."""
        found = []

        def visit(t: int, rows: np.ndarray, mean: Array, variance: Array, df: Array) -> Array:
            records = self._records(t, rows)
            y = pt.constant(records.data)
            found.append(records.log_density(y, mean, variance, df, self._cuts(t)))
            return y

        self._walk(nu, visit)
        return pt.concatenate(found, axis=1)

    def _cuts(self, t: int) -> Array:
        return self.thresholds if self.design.traits[t].ordinal else None

    def _records(self, t: int, rows: np.ndarray) -> Observed:
        trait = self.design.traits[t]
        return Observed(
            trait.y[rows],
            self.design.counts[rows].astype(float),
            None if self.cluster is None else self.cluster[rows],
            trait.family.with_rows(lambda x: x[rows]),
            self.liabilities,
        )

    def _walk(self, nu: Array, visit: Visit) -> None:
        design, n = self.design, self.design.n
        later = sorted(range(len(design.traits)), key=lambda t: t in design.latent_traits)
        # The conditional means, and covariances at the reference level, given the traits so far.
        means = list(self.means)
        left = {(i, j): self.matrix[i, j] for i in later for j in later}
        df, spread = nu, nu
        while later:
            t = later.pop(0)
            seen = ~np.isnan(design.traits[t].y)
            rows = np.flatnonzero(seen)
            variance = self.factors[t] * left[t, t]
            if df is not spread:
                variance = variance * spread / df
            value = visit(t, rows, *(_on(rows, n, x) for x in (means[t], variance, df)))
            if not later:
                break
            error = pt.zeros(n)[rows].set(value - means[t][rows]) / pt.sqrt(self.factors[t])
            for i in later:
                gain = seen * left[i, t] / left[t, t]
                means[i] = means[i] + gain * error * pt.sqrt(self.factors[i])
                left.update({(i, j): left[i, j] - gain * left[t, j] for j in later})
            if nu is not None:
                counts = design.counts.astype(float)
                df = df + cluster_total(pt.constant(seen.astype(float)), self.cluster, counts)
                spread = spread + cluster_total(error**2 / left[t, t], self.cluster, counts)


def _on(rows: np.ndarray, n: int, values: Array) -> Array:
    """Values (..., n) on some of the records. What is the same for all records stays as it is."""
    if values is None or len(rows) == n or values.type.shape[-1:] in [(), (1,)]:
        return values
    return values[..., rows]
