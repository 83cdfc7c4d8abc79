"""One trait's records: normal or t, alone or in clusters, and of any family."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hetgen.blocks import liabilities as unseen
from hetgen.blocks.labels import Coords, dims_of
from hetgen.blocks.ops import DensityOps
from hetgen.design.parameters import Array
from hetgen.errors import InputError
from hetgen.families import Censored, Family, Gaussian, Ordinal


def observe(
    name: str,
    y: Any,
    mean: Array,
    variance: Array,
    *,
    nu: Array = None,
    cluster: Any = None,
    counts: Any = None,
    thresholds: Array = None,
    bounds: Any = None,
    liabilities: bool = False,
    coords: Coords | None = None,
) -> Array:
    """The likelihood of n records y ~ N(mean, variance), or of a t with that squared scale.

    Parameters
    ----------
    name
        The name of the variable in the PyMC model.
    y
        The records, with none missing.
    mean, variance
        One value, or one for each record.
    nu
        The degrees of freedom of a t. By default the records are normal.
    cluster
        Each record's cluster, counted from 0. The members of a cluster share one multivariate t,
        and its log density is split equally over them.
    counts
        The number of records that each row stands for.
    thresholds
        With these, y holds categories from 0, and the mean and variance are the liability's.
    bounds
        The interval (n × 2) in which each value lies, with equal ends where it is exact. Predictive
        draws are not censored.
    liabilities
        Make the unseen values behind ordinal or censored records the variable ``liability``, for
        Gibbs steps, instead of integrating them out. NUTS cannot sample it.
    coords
        The name and the labels of the records' dimension.

    Returns
    -------
    TensorVariable
        The variable that holds the likelihood.

    Examples
    --------
    >>> with pm.Model():
    ...     mean, scale2 = pm.Normal("mean", 8, 5), pm.Exponential("scale2", 1)
    ...     hg.blocks.observe("y", records["milk"], mean, scale2, nu=4)
    """
    y = np.asarray(y, float)
    if np.isnan(y).any():
        raise InputError(f"{name} has missing values. Leave those records out.")
    if thresholds is not None:
        thresholds = pt.as_tensor_variable(thresholds)
        top = thresholds.type.shape[0] or y.max()
        if not np.isin(y, np.arange(top + 1)).all():
            raise InputError(
                f"With these thresholds, {name} must hold categories from 0 to {top:g}."
            )
    if cluster is not None and nu is not None and (thresholds is not None or bounds is not None):
        raise InputError(
            f"{name}: a clustered t of ordinal or censored records has no closed form. "
            "Divide the variance by gamma_weights() instead."
        )
    family: Family = Gaussian() if bounds is None else Censored(np.asarray(bounds, float))
    records = Observed(
        y,
        np.ones(len(y)) if counts is None else np.asarray(counts, float),
        None if cluster is None or nu is None else np.asarray(cluster),
        family if thresholds is None else Ordinal(),
        liabilities,
    )
    return records.observe(name, mean, variance, nu, thresholds, coords)


@dataclass(frozen=True, eq=False)
class Observed:
    """The data of `observe`. Without ``cluster``, every record is a cluster of its own."""

    y: np.ndarray
    counts: np.ndarray
    cluster: np.ndarray | None
    family: Family
    liabilities: bool = False

    @property
    def data(self) -> np.ndarray:
        return self.y.astype(np.int64 if self.family.discrete else float)

    def observe(
        self,
        name: str,
        mean: Array,
        variance: Array,
        nu: Array,
        thresholds: Array,
        coords: Coords | None,
    ) -> Array:
        """Add the observed variable: one of PyMC's own where there is one."""
        if self.liabilities and self.family.latent:
            if nu is not None or (self.counts != 1).any():
                raise InputError(
                    f"{name}: liabilities need normal residuals and a row for each record. "
                    "For a t, divide the variance by gamma_weights()."
                )
            if isinstance(self.family, Censored):
                return unseen.censored(name, self.y, mean, variance, self.family.bounds)
            if isinstance(self.family, Ordinal):
                return unseen.ordinal(name, self.data, mean, variance, thresholds)
            raise InputError(f"{name}: a {self.family.name} trait has no liabilities.")
        shared = {"observed": self.data, "dims": dims_of(coords), "shape": len(self.y)}
        if self.cluster is None and not self.family.latent and (self.counts == 1).all():
            if nu is None:
                return pm.Normal(name, mean, pt.sqrt(variance), **shared)
            return pm.StudentT(name, nu, mu=mean, sigma=pt.sqrt(variance), **shared)

        given = {"mean": mean, "variance": variance, "nu": nu, "thresholds": thresholds}
        names = [key for key, value in given.items() if value is not None]

        def by_name(values: Any) -> dict[str, Any]:
            return {**given, **dict(zip(names, values, strict=True))}

        return pm.CustomDist(
            name,
            *(pt.as_tensor_variable(given[key]).astype("float64") for key in names),
            logp=lambda y, *values: self.log_density(y, **_unbatched(by_name(values))),
            random=lambda *values, rng, size: self.draw(rng, **by_name(values)),
            signature=",".join("(c)" if key == "thresholds" else "()" for key in names) + "->()",
            dtype=self.data.dtype.name,
            class_name=("Normal" if nu is None else "StudentT") + "Records",
            **shared,
        )

    def log_density(
        self, y: Array, mean: Array, variance: Array, nu: Array, thresholds: Array
    ) -> Array:
        """Each row's log density. The variance and ν may have a leading axis, for a grid of ν."""
        sd, hidden = pt.sqrt(variance), self.family.hidden(self.y)
        if hidden.any():
            ops = DensityOps(nu, (*(() if nu is None else nu.type.shape[:-1]), len(self.y)))
            log_hidden = self.family.pymc_log_probability(y, thresholds, mean, sd, ops)
            if hidden.all():
                return self.counts * log_hidden

        square = ((y - mean) / sd) ** 2
        if nu is None:
            log_p = -(square + np.log(2 * np.pi)) / 2
        else:
            size: Any = 1.0
            if self.cluster is not None:
                size = np.bincount(self.cluster, self.counts)[self.cluster]
            log_p = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2)
            log_p -= (
                (nu + size) / 2 * pt.log1p(cluster_total(square, self.cluster, self.counts) / nu)
            )
            log_p = log_p / size - pt.log(np.pi * nu) / 2
        log_p -= pt.log(sd)
        return self.counts * (pt.where(hidden, log_hidden, log_p) if hidden.any() else log_p)

    def draw(
        self, rng: np.random.Generator, mean: Any, variance: Any, nu: Any, thresholds: Any
    ) -> np.ndarray:
        """One new record for each row."""
        n = len(self.y)
        residual = np.sqrt(variance) * rng.standard_normal(n)
        if nu is not None:
            weights = rng.gamma(nu / 2, 2 / nu, n)
            if self.cluster is not None:
                _, first, member = np.unique(self.cluster, return_index=True, return_inverse=True)
                weights = weights[first][member]
            residual /= np.sqrt(weights)
        return self.family.simulate(rng, mean + residual, thresholds)


def _unbatched(values: dict[str, Any]) -> dict[str, Any]:
    """PyMC gives the thresholds a leading axis, to match the records'."""
    thresholds = values["thresholds"]
    return values if thresholds is None else {**values, "thresholds": thresholds.ravel()}


def cluster_total(values: Array, cluster: np.ndarray | None, counts: np.ndarray) -> Array:
    """For each record, the sum of ``values`` (..., n) over all the records of its cluster."""
    if cluster is None:
        return values
    counted = (values * counts).T
    totals = pt.zeros((cluster.max() + 1, *tuple(counted.shape)[1:]))[cluster].inc(counted)
    return totals[cluster].T
