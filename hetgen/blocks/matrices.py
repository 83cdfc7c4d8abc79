"""An unknown covariance matrix, under a flat, inverse-Wishart or LKJ prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import stats

from hetgen.blocks import positive
from hetgen.blocks.labels import dims_of
from hetgen.design.parameters import Array
from hetgen.design.types import CovariancePrior
from hetgen.errors import InputError
from hetgen.priors import LKJ, Fixed, Flat, InverseWishart, Positive


def covariance(
    name: str,
    variances: Sequence[Positive | float],
    joint: LKJ | Flat | InverseWishart | np.ndarray,
    *,
    start: Any = 1.0,
    labels: Sequence[str] | None = None,
) -> Array:
    """A k × k covariance matrix G.

    Parameters
    ----------
    name
        The name of the variable in the PyMC model.
    variances
        A prior or a known value for each of the k variances. Beside a flat or inverse-Wishart
        ``joint``, each is ``Flat()``, or a value on which the prior is conditioned.
    joint
        An LKJ prior on the correlations, a known correlation matrix, or a prior on all of G.
    start
        The rough size of the variances: one number, or k.
    labels
        The names of the k effects or traits.

    Returns
    -------
    TensorVariable
        The matrix G.

    Examples
    --------
    >>> with pm.Model():
    ...     each = hg.priors.HalfNormal(1)
    ...     G = hg.blocks.covariance("G", [each, each], hg.priors.LKJ(2), labels=["milk", "fat"])
    ...     u = hg.blocks.random_effects("u", pedigree, G, labels=["milk", "fat"])
    """
    prior = CovariancePrior(tuple(positive.as_positive(name, x) for x in variances), joint)
    k = len(variances)
    if isinstance(joint, InverseWishart) and len(joint.scale) != k:
        raise InputError(f"{name} has {k} variances, but the scale of its prior is not {k} × {k}.")
    first = first_matrix(prior, start)
    dims = dims_of({f"{name}_{axis}": labels or range(k) for axis in ("row", "column")})
    if prior.known:
        pm.Deterministic(name, pt.constant(first), dims=dims)
        return pt.constant(first)
    return pm.CustomDist(
        name,
        first,  # PyMC reads a distribution's shape from its parameters
        logp=lambda matrix, _: log_density(prior, matrix),
        random=lambda _, *, rng, size: draws(name, prior, rng, size),
        support_point=lambda rv, size, first: first,
        default_transform=Unconstrained(prior),
        signature="(k,k)->(k,k)",
        class_name="Covariance",
        dims=dims,
    )


def first_matrix(prior: CovariancePrior, start: Any) -> np.ndarray:
    """Where a chain starts: at variances near ``start``, with no unknown correlation."""
    k = len(prior.variances)
    starts = zip(prior.variances, np.broadcast_to(start, k), strict=True)
    sd = np.sqrt([positive.inside(x.density(), value) for x, value in starts])
    return np.outer(sd, sd) * (prior.joint if isinstance(prior.joint, np.ndarray) else np.eye(k))


class Unconstrained(Transform):
    """A covariance matrix as its unknown log variances, and a real number for each correlation.

    Those numbers' hyperbolic sines fill a unit lower triangle, whose rows, scaled to length 1,
    are the Cholesky factor L of the correlations. With k = 2 this is Fisher's z.
    """

    name = "unconstrained"
    ndim_supp = 2

    def __init__(self, prior: CovariancePrior) -> None:
        self.prior, self.k = prior, len(prior.variances)
        self.free = {
            j: positive.transform(x.density())
            for j, x in enumerate(prior.variances)
            if not isinstance(x, Fixed)
        }
        self.correlated = self.k > 1 and not isinstance(prior.joint, np.ndarray)

    def forward(self, value: Array, *inputs: Any) -> Array:
        parts = [each.forward(value[j, j])[None] for j, each in self.free.items()]
        if self.correlated:
            root: Array = pt.linalg.cholesky(value)
            parts.append(pt.arcsinh(root / pt.diagonal(root)[:, None])[np.tril_indices(self.k, -1)])
        return pt.concatenate(parts)

    def backward(self, value: Array, *inputs: Any) -> Array:
        sd = pt.sqrt(self._variances(value))
        correlation = self.prior.joint if self.k > 1 else 1.0
        if self.correlated:
            root = self._root(value)
            correlation = (root[:, None, :] * root[None, :, :]).sum(axis=-1)
        return pt.specify_shape(sd[:, None] * sd * correlation, (self.k, self.k))

    def log_jac_det(self, value: Array, *inputs: Any) -> Array:
        steps = (each.log_jac_det(value[i]) for i, each in enumerate(self.free.values()))
        total = sum(steps, pt.zeros(()))
        if self.correlated:
            total += pt.log(pt.cosh(value[len(self.free) :])).sum()
            total += (self.k + 1) * pt.log(pt.diagonal(self._root(value))).sum()
            total += (self.k - 1) / 2 * pt.log(self._variances(value)).sum()
        return total

    def _variances(self, value: Array) -> Array:
        free = {j: each.backward(value[i]) for i, (j, each) in enumerate(self.free.items())}
        known = (np.float64(x.density().lower) for x in self.prior.variances)
        return pt.stack([free.get(j, x) for j, x in enumerate(known)])

    def _root(self, value: Array) -> Array:
        below = pt.sinh(value[len(self.free) :])
        rows = pt.constant(np.eye(self.k))[np.tril_indices(self.k, -1)].set(below)
        return rows / pt.sqrt((rows**2).sum(axis=1, keepdims=True))


def positive_definite(k: int) -> Unconstrained:
    """The transform that keeps a k × k variable, such as a ``pm.Flat``, a covariance matrix.

    Parameters
    ----------
    k
        The number of rows, and of columns.

    Returns
    -------
    Transform
        A transform to give to a PyMC distribution.

    Examples
    --------
    >>> with pm.Model():
    ...     transform = hg.blocks.positive_definite(2)
    ...     G = pm.Flat("G", shape=(2, 2), transform=transform, initval=np.eye(2))
    """
    return Unconstrained(CovariancePrior((Flat(),) * k, Flat()))


def log_density(prior: CovariancePrior, matrix: Array) -> Array:
    """The density of the matrix's unknown entries, up to a constant."""
    k, joint = len(prior.variances), prior.joint
    own = (
        positive.log_density(x.density(), matrix[j, j])
        for j, x in enumerate(prior.variances)
        if not isinstance(x, Fixed)
    )
    total = sum(own, pt.zeros(()))
    if isinstance(joint, LKJ):
        log_variances = pt.log(pt.diagonal(matrix)).sum()
        total -= (k - 1) / 2 * log_variances  # from correlations to covariances
        if joint.eta != 1:
            total += (joint.eta - 1) * (whiten(matrix, np.eye(k))[1] - log_variances)
    elif isinstance(joint, InverseWishart):
        white, log_det = whiten(matrix, np.linalg.cholesky(joint.scale))
        total -= ((joint.df + k + 1) * log_det + (white**2).sum()) / 2
    return total


def whiten(matrix: Array, columns: Array) -> tuple[Array, Array]:
    """L⁻¹·columns and log|matrix|, for matrix = L·Lᵀ."""
    root: Array = pt.linalg.cholesky(matrix)
    white = pt.linalg.solve_triangular(root, columns, lower=True, b_ndim=2)
    return white, 2 * pt.log(pt.diagonal(root)).sum()


def draws(name: str, prior: CovariancePrior, rng: np.random.Generator, size: Any) -> np.ndarray:
    """Matrices from a proper prior."""
    batch, k = tuple(() if size is None else size), len(prior.variances)
    return np.reshape([_draw(name, prior, rng) for _ in np.ndindex(*batch)], (*batch, k, k))


def _draw(name: str, prior: CovariancePrior, rng: np.random.Generator) -> np.ndarray:
    k, joint = len(prior.variances), prior.joint
    if isinstance(joint, Flat):
        raise positive.improper(name)
    if isinstance(joint, InverseWishart):
        matrix = np.atleast_2d(stats.invwishart.rvs(joint.df, joint.scale, random_state=rng))
        known = [(j, x.value) for j, x in enumerate(prior.variances) if isinstance(x, Fixed)]
        if len(known) > 1:
            raise InputError(f"{name}: an inverse Wishart is drawn given at most one variance.")
        for j, value in known:
            # One variance is independent of the regressions on it, and of what they leave.
            slopes = matrix[j] / matrix[j, j]
            matrix = matrix + (value - matrix[j, j]) * np.outer(slopes, slopes)
        return matrix
    if isinstance(joint, LKJ):
        # The correlations of this Wishart have the LKJ density.
        joint = np.atleast_2d(stats.wishart.rvs(k + 2 * joint.eta - 1, np.eye(k), random_state=rng))
    sd = np.sqrt([positive.draw(name, x.density(), rng) for x in prior.variances] / np.diag(joint))
    return np.outer(sd, sd) * joint
