"""BLUP at known variances, and its robust form for t residuals.

Under a t, the joint mode of the effects solves equations in which cluster c has the weight

    w = (ν + m) / (ν + Σ êᵀR⁻¹ê)

over its m values, with R the squared scale. Solving and reweighting in turn is an EM algorithm
for that mode, which Strandén & Gianola (1999) propose for large data in their discussion.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from hetgen import mme
from hetgen.design.coordinates import joint_basis
from hetgen.design.parameters import Parameters
from hetgen.design.pruning import Pruning, prune
from hetgen.design.types import Design, Tails, Term
from hetgen.engines.reml import limits
from hetgen.engines.reml.approximate_errors import approximate_errors, can_approximate
from hetgen.engines.reml.conjugate_gradients import solve_iteratively
from hetgen.engines.reml.left_out import for_every_animal
from hetgen.engines.reml.point import Predictions
from hetgen.engines.reml.system import Dispersion, Solution, System, equations_with_room
from hetgen.errors import InputError
from hetgen.mme.equations import build_incidence

Solver = Literal["auto", "direct", "pcg"]

_WEIGHT_TOLERANCE = 1e-6


def predict(
    design: Design,
    values: Parameters,
    *,
    method: Solver = "auto",
    max_iterations: int | None = None,
) -> Predictions:
    """Solve the equations at the variances in ``values``."""
    allowed = limits.iterations(max_iterations, 5_000)
    if (pruning := prune(design)) is None:
        return _solve(design, design, values, _equations(design, method), allowed)
    equations = _equations(pruning.condensed, method)
    smaller = pruning.condensed if equations else pruning.pruned
    return for_every_animal(pruning, _solve(smaller, pruning.condensed, values, equations, allowed))


def completed(pruning: Pruning, found: Predictions, dispersion: Dispersion) -> Predictions:
    """The pruned Design's predictions for every animal, with errors if there is room for them."""
    errors = partial(_condensed_errors, pruning, found.values, dispersion)
    return for_every_animal(pruning, found, errors)


def _condensed_errors(
    pruning: Pruning, values: Parameters, dispersion: Dispersion
) -> np.ndarray | None:
    try:
        equations = equations_with_room(pruning.condensed, limits.REML_FLOPS)
    except mme.TooLarge:
        return None
    solution = Solution(System(pruning.condensed, equations.incidence), equations, dispersion)
    if math.isnan(solution.cholesky.log_det):
        return None
    return _errors(solution, values, pruning.term.name)


def _errors(solution: Solution, values: Parameters, name: str) -> np.ndarray:
    system, varies = solution.system, np.diag(values.covariances[name]) > 0
    t = [term.name for term in system.terms].index(name)
    errors = level_blocks(solution.inverse, system.offsets[t], system.terms[t])
    return errors * np.outer(varies, varies)


def _solve(
    design: Design, wider: Design, values: Parameters, equations: mme.Equations | None, allowed: int
) -> Predictions:
    """Approximate errors are for the animals of ``wider``, which has the same records."""
    incidence = (
        equations.incidence if equations else build_incidence(design, mme.mean_terms(design))
    )
    system = System(design, incidence)
    dispersion = system.dispersion(invertible(design, values))
    weights, unknowns, used = np.ones(design.n), None, 0
    for _ in range(allowed):
        if equations is None:
            solution = None
            unknowns, steps, converged = solve_iteratively(
                system, dispersion.reweighted(weights), unknowns, allowed
            )
        else:
            solution = Solution(system, equations, dispersion.reweighted(weights))
            unknowns, steps, converged = solution.unknowns, 1, True
            if math.isnan(solution.cholesky.log_det):
                raise InputError(limits.SINGULAR)
        used += steps
        if design.tails is None or not converged:
            break
        before, weights = weights, _t_weights(system, design.tails, dispersion, unknowns)
        converged = bool(abs(weights / before - 1).max() < _WEIGHT_TOLERANCE)
        if converged:
            break
    assert unknowns is not None
    name = "direct" if solution else "pcg"
    found = predictions(system, values, unknowns, solution, name, used, converged)
    if solution is None and design.genetic and can_approximate(design.genetic):
        final, genetic = dispersion.reweighted(weights), design.genetic.name
        errors = approximate_errors(wider, final.values.covariances, final.precision, final.scale)
        varies = np.diag(values.covariances[genetic]) > 0
        errors *= np.outer(varies, varies)
        found = replace(found, effect_errors={**found.effect_errors, genetic: errors})
    return found if design.tails is None else replace(found, weights=weights)


def predictions(
    system: System,
    values: Parameters,
    unknowns: np.ndarray,
    solution: Solution | None,
    method: str,
    iterations: int,
    converged: bool,
) -> Predictions:
    """Sort the solutions and their error variances by term. An effect with no variance is zero."""
    effects, errors = dict(values.effects), {}
    for term, u in zip(system.terms, system.split(unknowns), strict=True):
        effects[term.name] = u * (np.diag(values.covariances[term.name]) > 0)
        unknown = np.broadcast_to(np.nan, (*u.shape, u.shape[1]))
        errors[term.name] = _errors(solution, values, term.name) if solution else unknown
    values = replace(values, b=unknowns[: system.offsets[0]], effects=effects)
    sd = np.full(len(values.b), np.nan) if solution is None else _fixed_errors(solution)
    return Predictions(values, sd, errors, method, iterations, converged)


def level_blocks(inverse: mme.SelectedInverse, offset: int, term: Term) -> np.ndarray:
    """The part of C⁻¹ (q × k × k) that belongs to each level of a term, which starts at offset."""
    q, k = len(term.structure.levels), len(term.effects)
    unknowns = offset + np.arange(q * k).reshape(q, k)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    return inverse.at(rows.ravel(), columns.ravel()).reshape(q, k, k)


def _fixed_errors(solution: Solution) -> np.ndarray:
    """√(cᵀC⁻¹c), for each reported fixed effect's combination c of the working ones."""
    basis = joint_basis([trait.fixed for trait in solution.system.design.traits])
    unknowns = np.arange(basis.shape[0])
    variances = basis.power(2) @ solution.inverse.at(unknowns, unknowns)
    for j in np.flatnonzero(np.diff(basis.indptr) > 1).tolist():
        variances[j] = (basis[[j]] @ solution.solve_row(basis, j)[: len(unknowns)])[0]
    return np.sqrt(variances)


def _equations(design: Design, method: Solver) -> mme.Equations | None:
    if method not in ("auto", "direct", "pcg"):
        raise InputError(f"Unknown method {method!r} for BLUP. Give 'auto', 'direct' or 'pcg'.")
    if method == "pcg":
        return None
    try:
        return equations_with_room(design, limits.BLUP_FLOPS if method == "auto" else math.inf)
    except mme.TooLarge as error:
        if method == "auto":
            return None
        raise InputError(f"There is no room for method='direct': {error}. Use 'pcg'.") from None


def invertible(design: Design, values: Parameters) -> Parameters:
    """Give a variance of zero, such as REML finds on the boundary, a negligible size."""
    covariances = dict(values.covariances)
    for term in mme.mean_terms(design):
        matrix = covariances[term.name]
        tiny = 1e-14 * np.diag(values.residual)[[effect.trait for effect in term.effects]]
        matrix = matrix + np.diag(tiny * (np.diag(matrix) == 0))
        # In working coordinates, a variance of zero may show as a correlation of ±1.
        sd = np.sqrt(np.diag(matrix))
        singular = np.linalg.eigvalsh(matrix / np.outer(sd, sd)).min() < 1e-10
        covariances[term.name] = matrix + 1e-9 * singular * np.diag(sd**2)
    return replace(values, covariances=covariances)


def _t_weights(
    system: System, tails: Tails, dispersion: Dispersion, unknowns: np.ndarray
) -> np.ndarray:
    e = system.y - (system.incidence(dispersion) @ unknowns).reshape(system.y.shape)
    counts, nu = system.design.counts, dispersion.values.nu
    squares, sizes = (e * dispersion.weigh(e)).sum(axis=1), counts * system.observed.sum(axis=1)
    if tails.labels is None:
        return (nu + sizes / counts) / (nu + squares / counts)
    by_cluster = (nu + np.bincount(tails.index, sizes)) / (nu + np.bincount(tails.index, squares))
    return by_cluster[tails.index]
