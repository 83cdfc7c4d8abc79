"""Newton ascent over covariance matrices, which stay positive semi-definite.

Each step maximises a quadratic model of the objective over the admissible matrices. So a
variance that belongs at zero, or a correlation at ±1, gets there and no other estimate suffers.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from hetgen.engines.reml.local_coordinates import LocalCoordinates
from hetgen.engines.reml.objective import Objective
from hetgen.engines.reml.shrinkage import Working

# Squared lengths of a step, in standard errors. The rough one ends a search that rounding
# holds up, or in which a log variance is running off to −∞.
_DONE, _ROUGH, _ROUGH_STEPS = 1e-10, 1e-6, 4
_EM_DONE, _EM_CHECK = 1e-8, 10


# The objective at one θ: its ``value``, which is NaN where it fails, and its derivatives.
Point = Objective | Working


@dataclass(frozen=True, eq=False)
class Ascent:
    """Where a search ended."""

    point: Any
    iterations: int
    converged: bool


def newton(point: Point, max_iterations: int) -> Ascent:
    """Climb with the point's own information, corrected near the top by the last steps."""
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    rough = 0
    for iteration in range(max_iterations + 1):
        step, length = _proposal(point, point.information, secants)
        rough = rough + 1 if length < _ROUGH else 0
        if length < _DONE or rough > _ROUGH_STEPS:
            return Ascent(point, iteration, True)
        if iteration == max_iterations:
            break
        # From afar the model is poor, so do not trust it all the way to a boundary.
        if length > 1 and not _admissible(point.coordinates, 1.1 * step):
            step *= 0.9
        found = _line_search(point, step)
        if found is None and not secants:
            return Ascent(point, iteration, rough > 0)
        if found is None:
            secants = []
            continue
        before, (point, step) = _slope(point), found
        secants = [*secants[-4:], (step, before - _slope(point))] if length < 1 else []
    return Ascent(point, max_iterations, False)


def expectation_maximisation(point: Any, max_iterations: int) -> Ascent:
    """Climb with the point's ``complete_information``.

    These steps can be tiny far from the top, so only the length of a Newton step ends the search.
    """
    for iteration in range(max_iterations + 1):
        if iteration % _EM_CHECK == 0 or iteration == max_iterations:
            _, length = _proposal(point, point.information, [])
            if length < _EM_DONE or iteration == max_iterations:
                break
        found = _line_search(point, _proposal(point, point.complete_information, [])[0])
        if found is None:
            return Ascent(point, iteration, False)
        point = found[0]
    return Ascent(point, iteration, length < _EM_DONE)


def _slope(point: Point) -> np.ndarray:
    return point.coordinates.tangent.T @ point.score


def _proposal(
    point: Point, information: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, float]:
    """The next step and its squared length, or NaN if rounding has ruined the derivatives."""
    coordinates, score = point.coordinates, _slope(point)
    curvature = coordinates.tangent.T @ information @ coordinates.tangent
    extra = 1e-10 * np.diag(curvature) + 1e-12
    # The second derivative of exp(γ/2), which the information omits, keeps a step in γ below 2.
    extra[len(coordinates.units) :] += abs(score[len(coordinates.units) :]) / 2
    curvature = _corrected(curvature + np.diag(extra), secants)
    try:
        with np.errstate(invalid="raise"):
            step = _best_step(coordinates, score, curvature)
    except (np.linalg.LinAlgError, FloatingPointError):
        return np.full(len(score), np.nan), np.nan
    return step, abs(step @ curvature @ step)


def _corrected(curvature: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """BFGS updates: the average information can be far from the true curvature in small data."""
    for step, fall in secants:
        expected = curvature @ step
        if 0.05 < (fall @ step) / (expected @ step) < 1000:
            curvature = curvature + np.outer(fall, fall) / (fall @ step)
            curvature -= np.outer(expected, expected) / (expected @ step)
    return curvature


def _line_search(point: Point, step: np.ndarray) -> tuple[Any, np.ndarray] | None:
    gain = _slope(point) @ step
    if np.isnan(gain):
        return None
    noise = 1e-8 + 1e-12 * abs(point.value)
    for _ in range(20):
        trial = point.at(point.coordinates.moved(step))
        if trial.value >= point.value + 0.01 * min(gain, 100) - noise:
            return trial, step
        step, gain = step / 2, gain / 2
    return None


def _admissible(coordinates: LocalCoordinates, step: np.ndarray) -> bool:
    slack = coordinates.slack + np.tensordot(step[: len(coordinates.slopes)], coordinates.slopes, 1)
    return bool(np.linalg.eigvalsh(slack).min() >= 0)


def _best_step(
    coordinates: LocalCoordinates, score: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """The admissible z that maximises score·z − ½·zᵀ·curvature·z."""
    step = _solve(curvature, score)
    if _admissible(coordinates, step):
        return step
    m = len(coordinates.slopes)
    rest = _solve(curvature[m:, m:], np.column_stack([score[m:], curvature[m:, :m]]))
    absorbed = curvature[:m, m:] @ rest
    own = _barrier(coordinates, score[:m] - absorbed[:, 0], curvature[:m, :m] - absorbed[:, 1:])
    return np.concatenate([own, rest[:, 0] - rest[:, 1:] @ own])


def _barrier(coordinates: LocalCoordinates, score: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Follow the maximum of the model plus μ·log|slack| from the inside, as μ falls."""
    z = coordinates.inward
    sizes, vectors = np.linalg.eigh(curvature)
    bend = np.sqrt(np.maximum(sizes, 0))[:, None] * vectors.T
    mu = 1 + abs(score - curvature @ z).max()
    # Rounding in the slack, which has entries near 1, sets how close to an edge it can be followed.
    last = 1e-11 * (1 + abs(score).max())
    for _ in range(500):
        root = np.linalg.cholesky(coordinates.slack + np.tensordot(z, coordinates.slopes, 1))
        root = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        turned = root @ coordinates.slopes @ root.T
        flat = turned.reshape(len(z), -1)
        gradient = (score - curvature @ z) / mu + np.einsum("mjj->m", turned)
        # Factorising the Hessian's square root copes with its huge curvature across an edge.
        upper = np.linalg.qr(np.vstack([bend / np.sqrt(mu), flat.T]), mode="r")
        half = solve_triangular(upper, gradient, trans="T", check_finite=False)
        length = np.linalg.norm(half)
        z = z + solve_triangular(upper, half, check_finite=False) / (1 + length)
        if length < 1e-3 and mu == last:
            break
        if length < 0.5:
            mu = max(mu / 10, last)
    return z


def _solve(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    scale = 1 / np.sqrt(np.diag(matrix))
    solution = np.linalg.solve(matrix * np.outer(scale, scale), (rhs.T * scale).T)
    return (solution.T * scale).T
