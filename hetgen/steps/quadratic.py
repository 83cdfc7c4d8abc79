"""A log density that is quadratic in some effects θ, read as sparse equations.

It is split into weighted squares of residuals r = J·θ + c, and the rest, such as −½·uᵀ·A⁻¹·u/σ²,
whose gradient is −Q·θ + c. The coefficient matrix is then Jᵀ·D·J + Q.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph.traversal import ancestors

from hetgen.design.parameters import Array
from hetgen.steps.equations import NormalEquations
from hetgen.steps.graphs import gradient
from hetgen.steps.probing import Product, SparseReader

# One of the results of `split`, by name, at a value of θ.
Evaluate = Callable[[str, np.ndarray], np.ndarray]


class Reading(NamedTuple):
    """At one θ: the values of J, D and Q, the residuals r, and the gradient of the rest."""

    design: np.ndarray
    weights: np.ndarray
    prior: np.ndarray
    residuals: np.ndarray
    gradient: np.ndarray


class Quadratic:
    """Finds the patterns of J and Q once, and then reads their values at any point."""

    def __init__(self, evaluate: Evaluate, theta: np.ndarray) -> None:
        size = len(theta)
        self.residuals = SparseReader(linear_part(evaluate, "residuals", theta)[1], size)
        self.rest = SparseReader(linear_part(evaluate, "rest", theta)[1], size, symmetric=True)
        self.equations = NormalEquations(self.residuals.whole, self.rest.whole)

    def read(self, evaluate: Evaluate, theta: np.ndarray) -> Reading:
        residuals, times_design = linear_part(evaluate, "residuals", theta)
        slope, times_prior = linear_part(evaluate, "rest", theta)
        design, prior = self.residuals.values(times_design), -self.rest.values(times_prior)
        return Reading(design, evaluate("weights", theta), prior, residuals, slope)

    def assemble(self, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient matrix's values and the right-hand side, for the step away from θ."""
        entries, pull = self.equations.assemble(
            reading.design, reading.weights, reading.prior, reading.residuals
        )
        return entries, reading.gradient - pull


def linear_part(evaluate: Evaluate, name: str, theta: np.ndarray) -> tuple[np.ndarray, Product]:
    """A result at θ, and its linear part. A long step keeps the constant from costing digits."""
    base, reach = evaluate(name, theta), 1024 * (1 + np.abs(theta).max())
    return base, lambda x: (evaluate(name, theta + reach * x) - base) * (1 / reach)


@np.errstate(all="ignore")
def is_quadratic(evaluate: Evaluate, theta: np.ndarray) -> bool:
    """Ask this first, since the pattern of what is not linear might fill the memory."""
    x = np.random.default_rng(0).uniform(0.5, 1, len(theta))
    for name in ("residuals", "rest"):
        product = linear_part(evaluate, name, theta)[1]
        try:
            forth, back = product(x), product(-x / 2)
        except (np.linalg.LinAlgError, ValueError):
            return False
        if not np.abs(forth + 2 * back).sum() <= 1e-8 * np.abs(forth).sum() < np.inf:
            return False
    return True


def split(density: Array, variables: list[Array]) -> dict[str, Array]:
    """The residuals r that a density squares, their weights D, and the gradient of the rest."""
    squares = [
        x for x in ancestors([density]) if _is_square(x) and set(variables) & set(ancestors([x]))
    ]

    def joined(parts: Sequence[Array]) -> Array:
        return pt.concatenate([part.ravel() for part in parts]) if parts else pt.zeros(1)

    return {
        "residuals": joined([x.owner.inputs[0] for x in squares]),
        "weights": -2 * joined(gradient(density, squares)),
        "rest": joined(gradient(density, variables, consider_constant=squares)),
    }


def _is_square(x: Array) -> bool:
    operation = getattr(x.owner.op, "scalar_op", None) if x.owner else None
    if isinstance(operation, scalar.Pow):
        power = pt.get_underlying_scalar_constant_value(x.owner.inputs[1], raise_not_constant=False)
        return not isinstance(power, pt.TensorVariable) and bool(power == 2)
    return isinstance(operation, scalar.Sqr)
