"""The values of a Design's unknowns, in the form in which engines hold them."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hetgen.design.types import Design, Part, Term

# A NumPy array with any leading axes, such as (chain, draw), or a PyTensor variable.
Array = Any


@dataclass(frozen=True, eq=False)
class Parameters:
    """One value, or a batch of values, of each unknown. What is absent was not kept.

    Dictionaries are keyed by the name of the term or factor, or by the part. Shapes, after the
    leading axes: ``b`` (p,), all traits end to end; ``residual`` (T, T); ``covariances`` (k, k);
    ``effects`` (q, k), on the scale of the reference level; ``log_linear`` (T, m); ``factors``
    (T, levels); ``alphas`` (T,); ``thresholds``, all traits end to end, fixed ones too; ``nu`` and
    ``term_nu`` scalars; ``term_weights`` (clusters,). Under a t, covariances are squared scales.
    """

    residual: Array
    b: Array = None
    covariances: dict[str, Array] = field(default_factory=dict)
    effects: dict[str, Array] = field(default_factory=dict)
    log_linear: dict[Part, Array] = field(default_factory=dict)
    factors: dict[str, Array] = field(default_factory=dict)
    alphas: dict[str, Array] = field(default_factory=dict)
    thresholds: Array = None
    nu: Array = None
    term_nu: dict[str, Array] = field(default_factory=dict)
    term_weights: dict[str, Array] = field(default_factory=dict)

    def map(self, function: Callable[[Array], Array]) -> "Parameters":
        """Apply a function to every array: ``lambda x: x[0, 5]`` picks one draw."""

        def apply(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: function(array) for key, array in value.items()}
            return None if value is None else function(value)

        return Parameters(**{f.name: apply(getattr(self, f.name)) for f in fields(self)})


def log_variance(design: Design, values: Parameters, part: Part) -> np.ndarray:
    """η, each record's log variance relative to the reference level: (..., n, T)."""
    if part == "genetic" and design.proportional:
        part = "residual"
    eta = _zeros(design, values)
    if part in design.log_linear:
        eta += _product(design.log_linear[part].matrix, values.log_linear[part]).swapaxes(-1, -2)
    for factor in design.factors:
        if factor.part == part:
            eta += np.log(values.factors[factor.name])[..., factor.index].swapaxes(-1, -2)
    for term in design.terms:
        _add_effects(eta, term, values, part)
    return eta


def linear_predictor(design: Design, values: Parameters) -> np.ndarray:
    """Each record's mean, or mean liability, given all effects: (..., n, T)."""
    mean, scaled = _zeros(design, values), _zeros(design, values)
    offsets = design.fixed_offsets
    for t, trait in enumerate(design.traits):
        mean[..., t] = _product(trait.fixed.matrix, values.b[..., offsets[t] : offsets[t + 1]])
        if trait.offset is not None:
            mean[..., t] += trait.offset
    for term in design.terms:
        _add_effects(scaled if term.scaled else mean, term, values, "mean")
    if any(term.scaled for term in design.terms):
        mean += scaled * np.exp(log_variance(design, values, "genetic") / 2)
    return mean


def _zeros(design: Design, values: Parameters) -> np.ndarray:
    return np.zeros((*values.residual.shape[:-2], design.n, len(design.traits)))


def _product(matrix: Any, coefficients: np.ndarray) -> np.ndarray:
    *batch, p = coefficients.shape
    flat = coefficients.reshape(int(np.prod(batch)), p)
    return (matrix @ flat.T).T.reshape(*batch, matrix.shape[0])


def _add_effects(total: np.ndarray, term: Term, values: Parameters, target: str) -> None:
    for j, effect in enumerate(term.effects):
        if effect.target == target:
            drawn = values.effects[term.name][..., j].take(effect.index, axis=-1)
            total[..., effect.trait] += drawn * (effect.value * (effect.index >= 0))
