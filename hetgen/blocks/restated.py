"""Variances and effects whose free variables are the user's, under priors on the working ones.

``pm.do``, ``initvals`` and step methods reach only a free variable. So the variable under the name
that a summary shows is the free one, and ``working_...`` is computed from it.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hetgen.blocks import matrices, positive
from hetgen.blocks.components import effect_labels, start_variances
from hetgen.blocks.labels import dims_of
from hetgen.blocks.reporting import dispersion_name, effects_name, is_single
from hetgen.design.coordinates import WORKING, changes, log_sd_ratio, working_effects
from hetgen.design.parameters import Array
from hetgen.design.types import CovariancePrior, Design, Part, Term
from hetgen.priors import Fixed

# Beyond this condition number, an intercept and its slopes are too closely correlated to sample.
_WORST_CONDITION = 30


def is_restated(design: Design, term: Term | None) -> bool:
    """Whether a term, or the residual, differs in the user's coordinates, and samples well there.

    It does not where zero is far from a covariate, as with calendar years.
    """
    prior = design.residual if term is None else term.prior
    if prior.known or not changes(design, term):
        return False
    part: Part = "residual" if term is None else design.genetic_part
    if (term is None or term.scaled) and part in design.log_linear:
        basis = design.log_linear[part].basis
        if basis is not None and not np.array_equal(basis.origin, basis.scale):
            return False
    if term is None or term.basis is None:
        return True
    rows = term.basis / np.linalg.norm(term.basis, axis=1, keepdims=True)
    return bool(np.linalg.cond(rows) < _WORST_CONDITION)


def dispersion(design: Design, term: Term | None) -> tuple[Array, Array]:
    """The user's variance or covariance matrix, which is free, and the working one.

    The model must already hold the coefficients of its variance formulas.
    """
    prior, name = design.residual if term is None else term.prior, dispersion_name(design, term)
    k, own = len(prior.variances), name.removeprefix(WORKING)
    log_sd = log_sd_ratio(design, term, coefficients(design))
    log_sd = pt.zeros(k) if log_sd is None else pt.specify_shape(log_sd, k)
    if is_single(design, term):
        user = _variance(own, prior, start_variances(design, term)[0], 2 * log_sd[0])
        return user, pm.Deterministic(name, user * pt.exp(-2 * log_sd[0]))
    basis = np.eye(k) if term is None or term.basis is None else term.basis
    first = basis @ matrices.first_matrix(prior, start_variances(design, term)) @ basis.T
    dims = dims_of({f"{own}_{axis}": effect_labels(design, term) for axis in ("row", "column")})
    user = _covariance(own, prior, first, basis, log_sd, dims)
    return user, pm.Deterministic(name, _working_matrix(user, basis, log_sd), dims=dims)


def effects(design: Design, term: Term, user: Array) -> Array:
    """A term's working effects, from the user's."""
    u = working_effects(
        design, term, user if user.ndim == 2 else user[:, None], coefficients(design)
    )
    dims = pm.modelcontext(None).named_vars_to_dims[user.name]
    u = pt.specify_shape(u if user.ndim == 2 else u[:, 0], user.type.shape)
    return pm.Deterministic(effects_name(design, term), u, dims=dims)


def coefficients(design: Design) -> dict[Part, Array]:
    """The working coefficients (T × m) of each variance formula, from the open model."""
    known = pm.modelcontext(None).named_vars
    names = {part: f"log_var_{part}" for part in design.log_linear}
    return {p: pt.atleast_2d(known.get(WORKING + x, known[x])) for p, x in names.items()}


def _variance(name: str, prior: CovariancePrior, start: float, log_ratio: Array) -> Array:
    density = prior.variances[0].density()
    return pm.CustomDist(
        name,
        log_ratio,
        logp=lambda x, shift: positive.log_density(density, x * pt.exp(-shift)) - shift,
        random=lambda shift, *, rng, size: np.exp(shift) * positive.draw(name, density, rng, size),
        support_point=lambda *_: pt.constant(np.float64(positive.inside(density, start))),
        default_transform=positive.transform(density),
        class_name=type(prior.variances[0]).__name__,
    )


def _covariance(
    name: str,
    prior: CovariancePrior,
    first: np.ndarray,
    basis: np.ndarray,
    log_sd: Array,
    dims: Any,
) -> Array:
    # An SD stands twice in its own variance, and once in each unknown covariance.
    powers = np.array([0.0 if isinstance(x, Fixed) else 2.0 for x in prior.variances])
    powers += 0 if isinstance(prior.joint, np.ndarray) else len(powers) - 1

    def logp(matrix: Array, _: Array, log_sd: Array) -> Array:
        working = _working_matrix(matrix, basis, log_sd)
        return matrices.log_density(prior, working) - (powers * log_sd).sum()

    def random(_: Any, log_sd: np.ndarray, *, rng: np.random.Generator, size: Any) -> np.ndarray:
        drawn = basis @ matrices.draws(name, prior, rng, size) @ basis.T
        return drawn * np.exp(log_sd[..., :, None] + log_sd[..., None, :])

    return pm.CustomDist(
        name,
        first,  # PyMC reads a distribution's shape from its parameters
        log_sd,
        logp=logp,
        random=random,
        support_point=lambda rv, size, first, log_sd: first,
        default_transform=matrices.Unconstrained(prior),
        signature="(k,k),(k)->(k,k)",
        class_name="Covariance",
        dims=dims,
    )


def _working_matrix(matrix: Array, basis: np.ndarray, log_sd: Array) -> Array:
    back = np.linalg.inv(basis)
    return back @ (matrix * pt.exp(-log_sd[:, None] - log_sd[None, :])) @ back.T
