"""Heavy tails and unequal variances by mixing: degrees of freedom, gamma weights and factors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.gradient import disconnected_grad

from hetgen.blocks.labels import Coords, dims_of, shape_of
from hetgen.blocks.positive import positive
from hetgen.design.parameters import Array
from hetgen.errors import warn
from hetgen.priors import SHAPE_FLOOR, Grid, Positive

START = 8.0
MODES_APART = 3.0


def degrees_of_freedom(name: str, prior: Positive | Grid | float) -> Array:
    """The degrees of freedom ν of a t.

    Parameters
    ----------
    name
        The name of the variable in the PyMC model.
    prior
        A known number; a prior from `hetgen.priors`, which is cut off below 2; or a
        `hetgen.priors.Grid`. On a grid the free variable is the categorical ``{name}_index``, which
        NUTS leaves to a discrete step.

    Returns
    -------
    TensorVariable
        ν.

    Examples
    --------
    >>> with pm.Model():
    ...     nu = hg.blocks.degrees_of_freedom("nu", hg.priors.Gamma(2, 0.1))
    ...     hg.blocks.observe("y", records["milk"], 8, 1, nu=nu)
    """
    if not isinstance(prior, Grid):
        return positive(name, prior, start=START, floor=SHAPE_FLOOR)
    values = np.array(prior.values)
    if len(values) == 1:  # PyMC's discrete steps need a choice
        return positive(name, values[0], start=START)
    index = pm.Categorical(f"{name}_index", np.full(len(values), 1 / len(values)))
    return pm.Deterministic(name, pt.constant(values)[index])


def gamma_weights(name: str, nu: Array, coords: Coords) -> Array:
    """Precision weights w ~ Gamma(ν/2, ν/2): a normal with variance σ²/w is then a t.

    Parameters
    ----------
    name
        The name of the variable in the PyMC model.
    nu
        The degrees of freedom ν.
    coords
        The name and the labels of the clusters, as in ``{"herd": herds}``.

    Returns
    -------
    TensorVariable
        A weight for each cluster.

    Examples
    --------
    >>> herd, herds = pd.factorize(records["herd"])
    >>> with pm.Model():
    ...     w = hg.blocks.gamma_weights("w", 4, {"herd": herds})
    ...     hg.blocks.observe("y", records["milk"], 8, 1 / w[herd])
    """
    return pm.Gamma(name, nu / 2, nu / 2, shape=shape_of(coords), dims=dims_of(coords))


def variance_factors(
    name: str, alpha: Positive | float, coords: Coords, *, records: Any = None
) -> Array:
    """Factors on a variance, from InverseGamma(α, α − 1), so that their mean is 1.

    Parameters
    ----------
    name
        The model gets the variables ``factor_{name}`` and ``alpha_{name}``.
    alpha
        A known α, or its prior, which is cut off below 2.
    coords
        The name and the labels of the levels, as in ``{"herd": herds}``. If there are several
        dimensions, the last holds the levels, and each entry of an earlier one has its own α.
    records
        The number of records on each level. With it, NUTS works on factors that are divided by
        their conditional spread. That removes the funnel where α is large and the variances are
        equal.

    Returns
    -------
    TensorVariable
        A factor for each level.

    Examples
    --------
    >>> herd, herds = pd.factorize(records["herd"])
    >>> with pm.Model():
    ...     factor = hg.blocks.variance_factors("herd", hg.priors.InverseSquare(), {"herd": herds})
    ...     hg.blocks.observe("y", records["milk"], 8, factor[herd])
    """
    leading = dict(list(coords.items())[:-1])
    shape = positive(f"alpha_{name}", alpha, start=START, floor=SHAPE_FLOOR, coords=leading)
    options = {} if records is None else {"default_transform": Standardised(records)}
    shape = shape[..., None]
    return pm.InverseGamma(
        f"factor_{name}", shape, shape - 1, shape=shape_of(coords), dims=dims_of(coords), **options
    )


class Standardised(Transform):
    """The log of a variance factor over its conditional SD, about 1/√(α + records/2)."""

    name = "standardised"
    ndim_supp = 0

    def __init__(self, records: Any) -> None:
        self.records = np.asarray(records, float)

    def forward(self, value: Array, *inputs: Any) -> Array:
        return pt.log(value) / self._sd(inputs)

    def backward(self, value: Array, *inputs: Any) -> Array:
        return pt.exp(value * self._sd(inputs))

    def log_jac_det(self, value: Array, *inputs: Any) -> Array:
        return value * self._sd(inputs) + pt.log(self._sd(inputs))

    def _sd(self, inputs: Any) -> Array:
        _rng, _size, alpha, _scale = inputs
        return (alpha + self.records / 2) ** -0.5


def summed_out(
    name: str, grid: Grid, log_likelihood: Callable[[Array], Array], *, counted: bool = False
) -> Array:
    """Degrees of freedom on a grid, summed out for NUTS, and yet drawn from their posterior.

    ``log_likelihood`` takes the grid as a column and returns a row of terms for each value.
    Either they are those of variables that go on to use ν, or they are already ``counted`` in
    the model as a mixture over the grid, and ν follows from its conditional.
    """
    values = np.array(grid.values)
    totals = log_likelihood(pt.constant(values[:, None])).sum(axis=1)
    log_conditional = pt.specify_shape(totals - _log_sum_exp(totals), len(values))
    transform = Quantile(values)

    def logp(nu: Array, log_p: Array) -> Array:
        return transform.pick(nu, log_p) if counted else pt.zeros_like(nu) - np.log(len(values))

    def random(log_p: np.ndarray, *, rng: np.random.Generator, size: Any) -> np.ndarray:
        return rng.choice(values, size, p=np.exp(log_p).ravel() if counted else None)

    return pm.CustomDist(
        name,
        log_conditional,
        logp=logp,
        random=random,
        support_point=lambda rv, size, log_p: pt.constant(values)[pt.argmax(log_p)],
        default_transform=transform,
        signature="(g)->()",
        class_name="Grid",
    )


def _log_sum_exp(x: Array) -> Array:
    """log Σ exp(x), for log likelihoods far below the −745 at which exp gives zero.

    PyTensor 2's own ``logsumexp`` is stable only after a rewrite, which PyMC leaves out when it
    computes the initial point.
    """
    largest = disconnected_grad(x.max())
    return largest + pt.log(pt.exp(x - largest).sum())


class Quantile(Transform):
    """A value on a grid, as the logit x of its quantile under p(ν | all else).

    The density of x is the standard logistic, spread over the share p(ν | all else) of the line
    that gives this ν. Dividing the joint density by that share leaves the density with ν summed
    out, which is smooth; x is independent of the rest, and each of its draws gives an exact ν.
    """

    name = "quantile"
    ndim_supp = 0

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def pick(self, nu: Array, log_p: Array) -> Array:
        return log_p[pt.argmin(abs(disconnected_grad(nu) - self.values))]

    def forward(self, value: Array, *inputs: Any) -> Array:
        share = (self.values < value) + pt.eq(self.values, value) * np.float64(0.5)
        return pm.math.logit((pt.exp(inputs[-1]) * share).sum())

    def backward(self, value: Array, *inputs: Any) -> Array:
        passed = pt.cumsum(pt.exp(inputs[-1]))[:-1] < pt.sigmoid(value)
        return disconnected_grad(pt.constant(self.values)[passed.sum()])

    def log_jac_det(self, value: Array, *inputs: Any) -> Array:
        logistic = -pt.softplus(value) - pt.softplus(-value)
        return logistic - self.pick(self.backward(value, *inputs), inputs[-1])


def mixed_weights(name: str, nu_name: str, grid: Grid, coords: Coords) -> Array:
    """Gamma weights with their degrees of freedom summed over a grid, and then drawn given them."""
    values, shape = np.array(grid.values), shape_of(coords)
    # The weights' spread gives log ν with this error, so each ν on the grid makes a mode.
    if (np.diff(np.log(values)) > MODES_APART * np.sqrt(2 / shape[0])).any():
        warn(
            f"NUTS will seldom move {nu_name} across its grid, which {shape[0]:,} weights pin "
            f"down. Give {nu_name} a continuous prior or a finer grid, or use engine='gibbs'."
        )

    def log_terms(weights: Array, nu: Array) -> Array:
        return pm.logp(pm.Gamma.dist(nu / 2, nu / 2), weights)

    def random(_: np.ndarray, *, rng: np.random.Generator, size: Any) -> np.ndarray:
        batch = tuple(() if size is None else size)
        nu = rng.choice(values, (*batch, 1))
        return rng.gamma(nu / 2, 2 / nu, (*batch, *shape))

    weights = pm.CustomDist(
        name,
        np.ones(shape),
        logp=lambda w, _: _log_sum_exp(log_terms(w, values[:, None]).sum(axis=1)),
        random=random,
        support_point=lambda rv, size, ones: ones,
        default_transform=JointLog(),
        signature="(c)->(c)",
        class_name="GammaMixture",
        dims=dims_of(coords),
    )
    summed_out(nu_name, grid, lambda nu: log_terms(weights, nu), counted=True)
    return weights


class JointLog(pm.distributions.transforms.LogTransform):
    """The log transform, for a vector that has one joint density."""

    ndim_supp = 1

    def log_jac_det(self, value: Array, *inputs: Any) -> Array:
        return value.sum(axis=-1)
