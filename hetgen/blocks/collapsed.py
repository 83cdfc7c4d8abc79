"""A Gaussian Design with its effects on the mean integrated out, and those effects drawn after.

Effects on a log variance stay unknowns. Where one term has both kinds, its effects u on the mean,
given those v on a variance, are v·Bᵀ plus effects with the covariance matrix G_uu − B·G_vu, where
B = G_uv·G_vv⁻¹. The second part is integrated out.
"""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hetgen.blocks.components import effect_labels
from hetgen.blocks.effects import random_effects
from hetgen.blocks.labels import dims_of
from hetgen.blocks.marginal import build_marginal, value_and_gradient
from hetgen.blocks.marginal_op import draw_locations, log_likelihood, pack
from hetgen.blocks.reporting import effects_name
from hetgen.design.names import entries, unnamed
from hetgen.design.parameters import Array, Parameters, log_variance
from hetgen.design.support import COLLAPSED
from hetgen.design.types import PARTS, Design, Term

# The Potential that stands in place of the observed variable, and so marks a collapsed model.
LIKELIHOOD = "marginal_likelihood"


def remaining_effects(design: Design, term: Term, matrix: Array, centred: bool) -> Array:
    """Add a term's effects on log variances. Returns (q, k), with zeros for those on the mean."""
    on_mean, others = _split(term)
    shape = (len(term.structure.levels), len(term.effects))
    if not others:
        return pt.zeros(shape)
    labels = [effect_labels(design, term)[j] for j in others]
    drawn = random_effects(
        f"effects_{term.name}_on_variance" if on_mean else effects_name(design, term),
        term.structure,
        matrix[np.ix_(others, others)] if on_mean else matrix,
        centred=centred,
        dim=term.dim,
        labels=labels,
    )
    effects = pt.zeros(shape)[:, others].set(drawn.reshape((shape[0], len(others))))
    for group in entries(design, term):
        if on_mean and group.diagonal and group.rows[0] in others:
            value = effects[:, group.rows[0] if group.labels is None else group.rows]
            dims = (term.dim, *(dims_of(group.coords) or ()))
            pm.Deterministic(f"u_{group.suffix}", value, dims=dims)
    return effects


def observe_collapsed(
    design: Design,
    matrices: Mapping[Term | None, Array],
    effects: list[Array],
    residual: list[Array],
    genetic: list[Array],
) -> None:
    """Add the likelihood, given the `remaining_effects` and each trait's two variance factors."""
    values = Parameters(
        residual=pt.atleast_2d(matrices[None]),
        covariances={x.name: pt.atleast_2d(matrices[x]) for x in design.terms},
        effects={x.name: u for x, u in zip(design.terms, effects, strict=True)},
    )
    factors = (pt.stack([x * np.ones(design.n) for x in part], 1) for part in (residual, genetic))
    x, _ = _inputs(design, values, *factors, xp=pt)
    pm.Potential(LIKELIHOOD, log_likelihood(build_marginal(_on_mean(design)), x))


def draw_effects(design: Design, values: Parameters, rng: np.random.Generator) -> Parameters:
    """``values``, with b and the effects on the mean drawn given the data and each of its draws.

    ``values`` has any leading axes. It needs no b, and the effects of only those terms that act
    on a log variance; whatever their columns for the mean hold is ignored.
    """
    COLLAPSED.require(design)
    integrated, batch = _on_mean(design), values.residual.shape[:-2]
    marginal = build_marginal(integrated)
    b = np.zeros((*batch, design.fixed_offsets[-1]))
    effects = {}
    for term in design.terms:
        effects[term.name] = np.zeros((*batch, len(term.structure.levels), len(term.effects)))
        if others := _split(term)[1]:
            effects[term.name][..., others] = values.effects[term.name][..., others]
    values = replace(values, b=b, effects=effects)
    columns = [_split(term)[0] for term in design.terms if _split(term)[0]]
    for at in np.ndindex(*batch):
        one = values.map(lambda array, at=at: array[at])  # type: ignore[misc]
        x, means = _numerical_inputs(design, one)
        b[at], *drawn = draw_locations(marginal, x, rng)
        for term, on_mean, u in zip(integrated.terms, columns, drawn, strict=True):
            effects[term.name][at][:, on_mean] = u + means.get(term.name, 0.0)
    return values


def marginal_log_likelihood(design: Design, values: Parameters) -> float:
    """What the Potential `LIKELIHOOD` is at one draw, which has no leading axes."""
    COLLAPSED.require(design)
    x, _ = _numerical_inputs(design, values)
    return value_and_gradient(build_marginal(_on_mean(design)), x)[0]


def variance_draws(design: Design, draws: Mapping[Any, Any], batch: tuple[int, ...]) -> Parameters:
    """`unnamed` for the draws of a collapsed model, with zeros for what was integrated out."""
    absent = {"b": int(design.fixed_offsets[-1])} if design.fixed_offsets[-1] else {}
    for term in design.terms:
        on_mean, others = _split(term)
        for group in entries(design, term):
            if others and group.diagonal and group.rows[0] in on_mean:
                absent[f"u_{group.suffix}"] = len(term.structure.levels) * len(group.rows)
    zeros = {name: np.zeros((*batch, size)) for name, size in absent.items()}
    return unnamed(design, {**draws, **zeros}, batch)


def _split(term: Term) -> tuple[list[int], list[int]]:
    """The positions of a term's effects on the mean, and of the others."""
    on_mean = [j for j, effect in enumerate(term.effects) if effect.target == "mean"]
    return on_mean, [j for j in range(len(term.effects)) if j not in on_mean]


def _on_mean(design: Design) -> Design:
    """The Design with only the effects that are integrated out."""
    terms = (replace(x, effects=tuple(x.effects[j] for j in _split(x)[0])) for x in design.terms)
    return replace(design, terms=tuple(term for term in terms if term.effects))


def _numerical_inputs(design: Design, values: Parameters) -> tuple[Array, dict[str, Array]]:
    factors = (np.exp(log_variance(design, values, part)) for part in PARTS)
    return _inputs(design, values, *factors, xp=np)


def _inputs(
    design: Design, values: Parameters, residual: Array, genetic: Array, *, xp: ModuleType
) -> tuple[Array, dict[str, Array]]:
    """The Op's x, and v·Bᵀ of each term that has it. The variance factors are (n, T)."""
    y, scale = design.y_less_offsets, xp.sqrt(genetic)
    matrices, means = [], {}
    for term in design.terms:
        matrix, (on_mean, others) = values.covariances[term.name], _split(term)
        if on_mean and others:
            between = matrix[np.ix_(others, on_mean)]
            slopes = xp.linalg.solve(matrix[np.ix_(others, others)], between)
            matrix = matrix[np.ix_(on_mean, on_mean)] - between.T @ slopes
            means[term.name] = values.effects[term.name][:, others] @ slopes
            for j, effect in enumerate(term.effects[j] for j in on_mean):
                incidence = np.outer(
                    effect.value * (effect.index >= 0), np.eye(len(design.traits))[effect.trait]
                )
                known = means[term.name][np.maximum(effect.index, 0), j][:, None] * incidence
                y = y - (known * scale if term.scaled else known)
        if on_mean:
            matrices.append(matrix)
    factors = residual / design.weights[:, None]
    return pack(y, factors, scale, [*matrices, values.residual], xp), means
