"""σ and u of a = σ·u in turn, on the equations of Gorjanc et al. (2010), eq. 10.

σ and u hold each other in place, so one draw of each moves σ by little. Once the equations have
been read, a further pair of draws needs no pass over the records.
"""

from typing import NamedTuple

import numpy as np

from hetgen.jit import compiled
from hetgen.kernels.metropolis import walk_scale
from hetgen.kernels.normal import draw_scale
from hetgen.kernels.sweeps import sweep_equations
from hetgen.steps.quadratic import Quadratic, Reading

_CYCLES, _WALKS = 16, 10


class ScaledEquations(NamedTuple):
    """log p(σ, u) = σ·u′r − ½·σ²·u′Mu + u′h − ½·u′Qu, apart from the prior of σ.

    M = Z′R⁻¹Z and Q = A⁻¹ are stored on one CSR pattern, r = Z′R⁻¹(y − Xb), and h is zero unless
    u has a prior mean.
    """

    starts: np.ndarray
    columns: np.ndarray
    m: np.ndarray
    q: np.ndarray
    r: np.ndarray
    h: np.ndarray


def scaled_equations(
    quadratic: Quadratic, reading: Reading, scaled: np.ndarray, sd: float, u: np.ndarray
) -> ScaledEquations:
    """From a reading at (σ, u), in which ``scaled`` marks the residuals that σ multiplies u in."""
    records = reading._replace(
        weights=reading.weights * scaled, prior=0 * reading.prior, gradient=0 * u
    )
    m, r = quadratic.assemble(records)
    q, h = quadratic.assemble(reading._replace(weights=reading.weights * ~scaled))
    pattern = quadratic.equations.whole.indptr, quadratic.equations.whole.indices
    r, h = r + _times(*pattern, m, u), h + _times(*pattern, q, u)
    return ScaledEquations(*pattern, m / sd**2, q, r / sd, h)


@compiled
def _times(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray
) -> np.ndarray:
    result = np.zeros(len(x))
    for i in range(len(x)):
        for entry in range(starts[i], starts[i + 1]):
            result[i] += values[entry] * x[columns[entry]]
    return result


@compiled
def parabola(equations: ScaledEquations, u: np.ndarray) -> tuple[float, float]:
    """u′r and u′Mu, the two sums of eq. 13."""
    squares = u * _times(equations.starts, equations.columns, equations.m, u)
    return (u * equations.r).sum(), squares.sum()


def log_prior(equations: ScaledEquations, u: np.ndarray) -> float:
    """u′h − ½·u′Qu."""
    return u @ (equations.h - 0.5 * _times(equations.starts, equations.columns, equations.q, u))


@compiled
def move_scale(
    rng: np.random.Generator, old: float, linear: float, precision: float, power: float, walk: bool
) -> float:
    """A reversible move of σ given u under the prior σ^power: eq. 13, or walks on eq. 15."""
    mean, spread = linear / precision, precision**-0.5
    if walk:
        for _ in range(_WALKS):
            old = walk_scale(rng, old, mean, spread, power)
        return old
    new = draw_scale(rng, mean, spread)
    return new if power * np.log(new / old) > -rng.standard_exponential() else old


@compiled
def alternate(
    rng: np.random.Generator,
    equations: ScaledEquations,
    sd: float,
    u: np.ndarray,
    power: float,
    walk: bool,
) -> tuple[float, np.ndarray]:
    """u by eq. 9 and σ by `move_scale`, in turn.

    It begins and ends with u, so the whole is reversible, and can be proposed under another prior.
    """
    starts, columns, m, q, r, h = equations
    for cycle in range(_CYCLES + 1):
        if cycle:
            linear, precision = parabola(equations, u)
            if precision > 0:
                sd = move_scale(rng, sd, linear, precision, power, walk)
        entries = sd * sd * m + q
        rhs = sd * r + h - _times(starts, columns, entries, u)
        u = u + sweep_equations(rng, starts, columns, entries, rhs)
    return sd, u
