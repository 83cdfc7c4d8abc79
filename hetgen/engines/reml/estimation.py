"""REML from start to finish: the search, empirical Bayes around it, and the errors."""

from dataclasses import replace
from typing import Literal

import numpy as np

from hetgen import mme
from hetgen.design.parameters import Parameters
from hetgen.design.pruning import prune
from hetgen.design.types import Design, Factor
from hetgen.engines.compiling import announcing_compilation, assisted_compilation
from hetgen.engines.reml import ascent, limits, reference_class
from hetgen.engines.reml.layout import ParameterLayout, outer
from hetgen.engines.reml.local_coordinates import LocalCoordinates
from hetgen.engines.reml.objective import Objective
from hetgen.engines.reml.point import NUDGE, Estimates
from hetgen.engines.reml.prediction import completed, predictions
from hetgen.engines.reml.shrinkage import Shrinkage, Working, shape_for
from hetgen.engines.reml.system import System, equations_with_room
from hetgen.errors import InputError

Method = Literal["ai", "em"]

_SEARCHES = {"ai": (ascent.newton, 200), "em": (ascent.expectation_maximisation, 5_000)}
_MAX_ROUNDS = 100
_HELD_FLOOR, _HELD_ITERATIONS = 1e-3, 15
# Enough to tell which classes have little genetic variance.
_PILOT_ITERATIONS = 25
# ξ has settled when a round moves it by less than this many squared standard errors.
_SETTLED = 1e-7


@announcing_compilation()
@assisted_compilation()
def estimate(
    design: Design,
    *,
    method: Method = "ai",
    max_iterations: int | None = None,
    hypothesis: np.ndarray | None = None,
) -> Estimates:
    """Maximise the restricted likelihood.

    ``hypothesis`` is H in Hγ = 0, for γ the entries of ``log_var_residual`` and then those of
    ``log_var_genetic``, each trait by trait.
    """
    if method not in _SEARCHES:
        raise InputError(f"Unknown method {method!r} for REML. The choices are 'ai' and 'em'.")
    allowed = limits.iterations(max_iterations, _SEARCHES[method][1])
    if reference_class.can_rebase(design):
        pilot = _maximise(design, "ai", min(allowed, _PILOT_ITERATIONS), hypothesis)
        if other := reference_class.rebased(design, pilot.predictions.values):
            return other.restored(
                _maximise(other.design, method, allowed, other.restated(hypothesis))
            )
        if pilot.predictions.converged and method == "ai":
            return pilot
    return _maximise(design, method, allowed, hypothesis)


def _maximise(
    design: Design, method: Method, allowed: int, hypothesis: np.ndarray | None
) -> Estimates:
    search, pruning = _SEARCHES[method][0], prune(design)
    point, shrinkage = starting_point(pruning.pruned if pruning else design, hypothesis)
    xi, working, used = shrinkage.start(), None, 0
    if "genetic" in point.layout.regressors:
        # At a genetic variance of zero the likelihood ignores γ, and the search would end there
        # although one class has some. So γ is found first, with that variance held above zero.
        held = replace(point, layout=point.layout.with_genetic_floor(_HELD_FLOOR))
        found = search(held, min(allowed, _HELD_ITERATIONS))
        point, used = point.at(found.point.theta), found.iterations
    for _ in range(_MAX_ROUNDS):
        found = search(point, allowed - used)
        point, converged, used = found.point, found.converged, used + found.iterations
        if not len(xi):
            break
        inner = ascent.newton(_working(point, shrinkage, xi), 100)
        working, change = inner.point, inner.point.xi - xi
        if not converged or change @ working.information @ change < _SETTLED:
            converged = converged and inner.converged
            break
        xi = working.xi
        point, converged = replace(point, prior=shrinkage.prior(xi)), False
    estimates = _estimates(point, shrinkage, xi, working, method, used, converged)
    if pruning is None:
        return estimates
    solved = completed(pruning, estimates.predictions, point.solution.dispersion)
    return replace(estimates, predictions=solved)


def starting_point(
    design: Design, hypothesis: np.ndarray | None = None
) -> tuple[Objective, Shrinkage]:
    """The objective at its starting values, or an error if REML cannot fit the Design."""
    limits.REML.require(design)
    try:
        equations = equations_with_room(design, limits.REML_FLOPS, copies=3)
    except mme.TooLarge as error:
        raise InputError(
            f"This model is too large for REML: {error}. Estimate the variances on a part of the "
            "data and use model.blup(), or sample with model.fit()."
        ) from None
    layout = ParameterLayout(design)
    limits.require_few_parameters(layout)
    restriction = None
    if hypothesis is not None:
        restriction = np.zeros((len(hypothesis), layout.size))
        places = [layout.fixed_places(part).ravel() for part in design.log_linear]
        restriction[:, np.concatenate(places)] = hypothesis
    shrinkage = Shrinkage(layout)
    system, prior = System(design, equations.incidence), shrinkage.prior(shrinkage.start())
    point = Objective(layout, system, equations, prior, restriction, layout.start())
    if np.isnan(point.value):
        raise InputError(limits.SINGULAR)
    return point, shrinkage


def _working(point: Objective, shrinkage: Shrinkage, xi: np.ndarray) -> Working:
    """The linear mixed model for the random levels, with all the other parameters absorbed."""
    places, information = shrinkage.places, point.data_information
    steps = (point.coordinates.tangent @ point.coordinates.along_edges()).toarray()
    others = steps[:, ~steps[places].any(axis=0)]
    root, lost = _error_directions(others.T @ information @ others)
    shared = information[places] @ (others @ root[:, : root.shape[1] - lost])
    data = information[np.ix_(places, places)] - shared @ shared.T
    return Working(shrinkage, data, data @ point.levels + point.prior.precision @ point.levels, xi)


def _error_directions(information: np.ndarray) -> tuple[np.ndarray, int]:
    """A root of the inverse information, and how many of its last columns stand for infinity."""
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1))
    sizes, vectors = np.linalg.eigh(information * outer(scale))
    lost = sizes < 1e-9
    root = scale[:, None] * vectors / np.sqrt(np.where(lost, 1e-9, sizes))
    return root[:, ::-1], int(lost.sum())


def _errors(coordinates: LocalCoordinates, information: np.ndarray) -> list[np.ndarray]:
    """Directions of independent error in θ, given the boundary: the known ones, and the lost."""
    basis = coordinates.tangent @ coordinates.along_edges()
    root, lost = _error_directions(basis.T @ information @ basis)
    return np.split((basis @ root).T, [len(root) - lost])


def _estimates(
    point: Objective,
    shrinkage: Shrinkage,
    xi: np.ndarray,
    working: Working | None,
    method: str,
    iterations: int,
    converged: bool,
) -> Estimates:
    layout, size = point.layout, len(point.theta)
    errors = [
        np.pad(x, [(0, 0), (0, len(xi))]) for x in _errors(point.coordinates, point.information)
    ]
    names: list[str | None] = [*(term.name for term in layout.terms), None]
    edges, estimate = point.coordinates.edges(), point.coordinates.snapped()
    if working is not None:
        own = [
            np.pad(x, [(0, 0), (size, 0)])
            for x in _errors(working.coordinates, working.information)
        ]
        errors = [np.vstack(pair) for pair in zip(errors, own, strict=True)]
        names += [factor.source.name for factor in shrinkage.factors]
        edges += working.coordinates.edges()
        estimate = np.concatenate([estimate, working.coordinates.snapped()])

    def values(x: np.ndarray) -> Parameters:
        found = layout.values(x[..., :size])
        for factor, matrix in zip(
            shrinkage.factors, shrinkage.matrices(x[..., size:]), strict=True
        ):
            if isinstance(factor.source, Factor):
                variances = np.einsum("...tt->...t", matrix)
                alpha = shape_for(np.where(variances == 0, 1, variances))
                found.alphas[factor.source.name] = np.where(variances == 0, np.inf, alpha)
            else:
                found.covariances[factor.source.name] = matrix
        return found

    solution = point.solution
    # The restricted likelihood depends on how X is coded, and is given for X as it is written.
    bases = [trait.fixed.basis for trait in layout.design.traits]
    nudges = np.vstack([np.zeros(size + len(xi)), *errors])
    return Estimates(
        predictions=predictions(
            point.system,
            values(estimate),
            solution.unknowns,
            solution,
            method,
            iterations,
            converged,
        ),
        nudged=values(np.concatenate([point.theta, xi]) + 1j * NUDGE * nudges[None]),
        lost=len(errors[1]),
        ranks={
            name: len(edge) - edge.shape[1]
            for name, edge in zip(names, edges, strict=True)
            if edge.size
        },
        log_likelihood=_marginal(point) + sum(x.log_det for x in bases if x),
        parameters=point.coordinates.tangent.shape[1] - len(shrinkage.places) + len(xi),
    )


def _marginal(point: Objective) -> float:
    """ℓ, with the levels of random factors integrated out by Laplace's approximation."""
    places = point.prior.places
    spread = point.data_information[np.ix_(places, places)] @ point.prior.covariance
    return point.value - np.linalg.slogdet(np.eye(len(places)) + spread)[1] / 2
