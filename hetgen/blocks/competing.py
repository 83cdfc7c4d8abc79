"""Variances that compete for the same records, sampled as their total and their ratios.

The data say much about the sum of an animal's additive and permanent variances, and little about
its parts. In the two log variances that is a narrow, bent ridge, which costs NUTS many steps.
The log of the sum and the log of the ratio are nearly independent. The priors do not change.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from hetgen.blocks import positive
from hetgen.blocks.components import dispersion
from hetgen.blocks.reporting import dispersion_name, is_single
from hetgen.design.parameters import Array
from hetgen.design.types import Design, Term
from hetgen.priors import Density

# With fewer records a level than this, the residual competes with a term too.
_FEW_RECORDS = 1.5


def dispersions(design: Design) -> dict[Term | None, Array]:
    """Add the variance or matrix of each term, and of the residual, whose key is None."""
    found = {}
    for group in _groups(design):
        units = np.array([np.median(design.weights) if x is None else 1.0 for x in group])
        start = units * design.traits[0].unit ** 2 / (1 + len(design.terms))
        names = [dispersion_name(design, x) for x in group]
        values = _variances(names, [_density(design, x) for x in group], units, start)
        for j, (term, name) in enumerate(zip(group, names, strict=True)):
            found[term] = pm.Deterministic(name, values[j])
    return {x: found[x] if x in found else dispersion(design, x) for x in (*design.terms, None)}


def _groups(design: Design) -> list[list[Term | None]]:
    def free(term: Term | None) -> bool:
        density = _density(design, term)
        return is_single(design, term) and (density.lower, density.upper) == (0, np.inf)

    by_column: dict[str, list[Term | None]] = {}
    residual = free(None)
    for term in filter(free, design.terms):
        (effect,) = term.effects
        if effect.target == "mean" and effect.slope is None:
            by_column.setdefault(effect.column, []).append(term)
            if residual and design.counts.sum() < _FEW_RECORDS * len(np.unique(effect.index)):
                by_column[effect.column].append(None)
                residual = False
    return [group for group in by_column.values() if len(group) > 1]


def _density(design: Design, term: Term | None) -> Density:
    return (design.residual if term is None else term.prior).variances[0].density()


def _variances(
    names: list[str], densities: list[Density], units: np.ndarray, start: np.ndarray
) -> Array:
    def logp(values: Array, _: Array) -> Array:
        return sum(positive.log_density(x, values[j]) for j, x in enumerate(densities))

    def random(_: np.ndarray, *, rng: np.random.Generator, size: Any) -> np.ndarray:
        pairs = zip(names, densities, strict=True)
        return np.stack([positive.draw(name, x, rng, size) for name, x in pairs], axis=-1)

    return pm.CustomDist(
        f"variances_{names[0].partition('var_')[2]}",
        start,  # PyMC reads a distribution's shape from its parameters
        logp=logp,
        random=random,
        support_point=lambda rv, size, start: start,
        default_transform=TotalAndRatios(units),
        signature="(k)->(k)",
        class_name="Variances",
    )


class TotalAndRatios(Transform):
    """Variances, over their ``units``, as the log of their sum and their log ratios to the first.

    From the log variances to these numbers the Jacobian is 1.
    """

    name = "total"
    ndim_supp = 1

    def __init__(self, units: np.ndarray) -> None:
        self.units = units

    def forward(self, value: Array, *inputs: Any) -> Array:
        parts = value / self.units
        return pt.log(parts / parts[0])[0].set(pt.log(parts.sum()))

    def backward(self, value: Array, *inputs: Any) -> Array:
        ratios = pt.exp(value * (np.arange(len(self.units)) > 0))
        return self.units * pt.exp(value[0]) * ratios / ratios.sum()

    def log_jac_det(self, value: Array, *inputs: Any) -> Array:
        return pt.log(self.backward(value)).sum()
