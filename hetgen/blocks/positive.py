"""A positive unknown, such as a variance, under any of hetgen's priors."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from scipy import stats

from hetgen.blocks.labels import Coords, dims_of, shape_of
from hetgen.design.parameters import Array
from hetgen.errors import InputError
from hetgen.priors import Density, Fixed, Positive


def variance(name: str, prior: Positive | float, *, start: float = 1.0) -> Array:
    """A variance, or a t's squared scale, with one of `hetgen.priors` or a known value.

    Parameters
    ----------
    name
        The name of the variable in the PyMC model.
    prior
        A prior on a positive number, or a known value.
    start
        Chains begin near this value, so give the rough size of the variance if it is far from 1.

    Returns
    -------
    TensorVariable
        σ² itself, whichever scale the prior is stated on.

    Examples
    --------
    >>> with pm.Model():
    ...     var_additive = hg.blocks.variance("var_additive", hg.priors.HalfStudentT(3, 1))
    """
    return positive(name, prior, start=start)


def positive(
    name: str,
    prior: Positive | float,
    *,
    start: float,
    floor: float = 0.0,
    coords: Coords | None = None,
) -> Array:
    """Independent unknowns above ``floor``, at which the prior is truncated."""
    prior = as_positive(name, prior)
    density, shape = bounded(prior, floor), shape_of(coords)
    if isinstance(prior, Fixed):
        value = pt.constant(np.full(shape, float(prior.value)))
        pm.Deterministic(name, value, dims=dims_of(coords))
        return value
    return pm.CustomDist(
        name,
        logp=lambda x: log_density(density, x),
        random=lambda *, rng, size: draw(name, density, rng, size),
        support_point=lambda *_: pt.constant(np.full(shape, inside(density, start))),
        default_transform=transform(density),
        class_name=type(prior).__name__,
        shape=shape,
        dims=dims_of(coords),
    )


def as_positive(name: str, prior: Any) -> Positive:
    """The prior itself, or the one that a plain number stands for."""
    if isinstance(prior, Positive):
        return prior
    if isinstance(prior, int | float | np.number) and 0 < prior < math.inf:
        return Fixed(float(prior))
    raise InputError(
        f"{name} needs a positive number or a prior on one, such as "
        f"hg.priors.HalfStudentT(3, 1), not {prior!r}."
    )


def bounded(prior: Positive, floor: float = 0.0) -> Density:
    """A prior's density, truncated below."""
    density = prior.density()
    return density._replace(lower=max(density.lower, floor))


def log_density(density: Density, x: Array) -> Array:
    """The log prior, up to a constant."""
    log_p = density.power * pt.log(x) - density.rate * x
    if density.inverse:
        log_p -= density.inverse / x
    if density.tail:
        log_p -= density.tail * pt.log1p(x / density.knee)
    return pt.where((x >= density.lower) & (x <= density.upper), log_p, -np.inf)


def transform(density: Density) -> Any:
    """The map from a prior's support to the real line."""
    if density.lower == 0 and density.upper == math.inf:
        return transforms.log
    # PyTensor would store a plain Python number in the smallest type that holds it.
    return transforms.Interval(np.float64(density.lower), np.float64(density.upper))


def inside(density: Density, start: float) -> float:
    """A starting value, moved into the prior's support if need be."""
    if density.lower < start < density.upper:
        return float(start)
    return min(2 * density.lower or math.inf, (density.lower + density.upper) / 2)


def draw(name: str, density: Density, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    """Draws from a proper prior, by inverting its tail probability."""
    shape = density.power + 1
    if density.inverse:
        law = stats.invgamma(-shape, scale=density.inverse)
    elif density.rate:
        law = stats.gamma(shape, scale=1 / density.rate)
    elif density.tail:
        law = stats.betaprime(shape, density.tail - shape, scale=density.knee)
    elif density.upper < math.inf:
        return np.asarray(rng.uniform(density.lower, density.upper, size))
    else:
        raise improper(name)
    return np.asarray(law.isf(rng.uniform(size=size) * law.sf(density.lower)))


def improper(name: str) -> InputError:
    """The error for a draw from a flat prior."""
    return InputError(f"{name} has a flat prior, which cannot be drawn from. Give it a proper one.")
