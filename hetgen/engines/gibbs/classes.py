"""Lay out the variance models: classes of records, and the directions in which they move."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.design.collinearity import is_indicator
from hetgen.design.parameters import Parameters
from hetgen.design.types import PARTS, Design, Part
from hetgen.engines.gibbs import state
from hetgen.engines.gibbs.arena import Arena
from hetgen.engines.gibbs.plan import covariance_index
from hetgen.kernels.prior_densities import encode_shape
from hetgen.priors import Fixed


@dataclass(frozen=True)
class RecordClasses:
    """Each record's class, and one record of each, for one trait's residual or genetic variance."""

    part: Part
    trait: int
    member: np.ndarray
    first: np.ndarray


def find_classes(design: Design) -> list[RecordClasses]:
    """One entry for each log variance that is modelled."""
    found = []
    for part in PARTS:
        for t in range(len(design.traits)):
            keys = [factor.index for factor in design.factors if factor.part == part]
            effects = (effect for term in design.terms for effect in term.effects)
            keys += [e.index for e in effects if (e.target, e.trait) == (part, t)]
            if part in design.log_linear:
                keys += _row_keys(design.log_linear[part].matrix)
            if keys:
                member = pd.Series(keys[0]).groupby(keys).ngroup().to_numpy()
                found.append(
                    RecordClasses(part, t, member, np.unique(member, return_index=True)[1])
                )
    return found


def _row_keys(matrix: sparse.csr_array) -> list[np.ndarray]:
    """Arrays that are all equal for two records only where their rows are."""
    lengths, keys = np.diff(matrix.indptr), []
    for place in range(lengths.max()):
        at = np.minimum(matrix.indptr[:-1] + place, matrix.nnz - 1)
        keys += [np.where(place < lengths, x[at], -1) for x in (matrix.indices, matrix.data)]
    return keys


def variance_model(
    design: Design, classes: RecordClasses, slots: Parameters, places: np.ndarray, arena: Arena
) -> state.VarianceModelState:
    """The state of one log variance. ``places`` are its coefficients' in the collapsed step."""
    part, t, size = classes.part, classes.trait, len(classes.first)
    on_residual = part == "residual"
    on_scale = not on_residual or (design.proportional and any(x.scaled for x in design.terms))
    priors = [design.residual, *(term.prior for term in design.terms)]
    reference = np.zeros((len(priors), max(len(prior.variances) for prior in priors)), bool)
    reference[state.RESIDUAL, t] = on_residual
    for term in design.terms:
        for j, effect in enumerate(term.effects):
            scaled = on_scale and term.scaled and (effect.target, effect.trait) == ("mean", t)
            reference[covariance_index(design, term), j] = scaled
    variances = [priors[c].variances[j] for c, j in np.argwhere(reference)]
    free = bool(variances) and not any(isinstance(variance, Fixed) for variance in variances)
    counts = np.bincount(classes.member, ~np.isnan(design.traits[t].y), size)

    linear = {}
    if part in design.log_linear:
        x = design.log_linear[part]
        matrix = x.matrix[classes.first]
        means = counts @ matrix / design.n
        linear = {
            "coefficients": slots.log_linear[part][t],
            "prior_mean": x.prior_mean,
            "prior_precision": x.prior_sd**-2.0,
            "places": places,
            "column_means": means,
            **_directions(matrix, x.groups, means, free),
        }
    return state.make(
        state.VarianceModelState,
        trait=t,
        sign=1 if on_residual else -1,
        on_residual=on_residual,
        on_scale=on_scale,
        member=classes.member,
        counts=counts,
        eta=arena.full(size),
        table=arena.full((size, 3)),
        steps=arena.full(size),
        reference_step=arena.full(1),
        genetic=arena.full(design.n if on_scale else 0),
        reference=reference if free else None,
        **linear,
    )


def _directions(
    matrix: sparse.csr_array, groups: np.ndarray, means: np.ndarray, free_reference: bool
) -> dict[str, np.ndarray]:
    """The columns; then, if the reference variance is free, those that undo their tie to it.

    A factor gets a direction that moves its reference level alone, and a covariate is centred.
    """
    m, indicator = matrix.shape[1], is_indicator(matrix)
    moves, intercept = [sparse.eye_array(m)], [0.0] * m
    active = np.flatnonzero(indicator | (not free_reference)).tolist()
    extra = []
    if free_reference:
        extra += [(-1.0 * (indicator & (groups == g)), 1.0) for g in np.unique(groups[indicator])]
        extra += [(1.0 * (np.arange(m) == j), -means[j]) for j in np.flatnonzero(~indicator)]
    changes = [matrix]
    for move, amount in extra:
        active.append(len(intercept))
        moves.append(sparse.coo_array(move[:, None]))
        changes.append(sparse.coo_array((matrix @ move + amount)[:, None]))
        intercept.append(amount)
    move_matrix, change = sparse.hstack(moves, format="csc"), sparse.hstack(changes, format="csc")
    return {
        "active": np.array(active),
        "intercept": np.array(intercept),
        "move_start": move_matrix.indptr,
        "move_column": move_matrix.indices,
        "move_value": move_matrix.data,
        "class_start": change.indptr,
        "class_index": change.indices,
        "class_value": change.data,
    }


def factor_states(
    design: Design, classes: list[RecordClasses], slots: Parameters
) -> list[state.FactorState]:
    """The state of each set of inverse-gamma factors, for each trait."""
    result = []
    for v, found in enumerate(classes):
        for factor in design.factors:
            if factor.part == found.part:
                alpha = slots.alphas[factor.name][found.trait]
                result.append(
                    state.make(
                        state.FactorState,
                        model=v,
                        factors=slots.factors[factor.name][found.trait],
                        alpha=alpha.as_vector(),
                        density=encode_shape(factor.alpha)[0],
                        level=factor.index[found.first],
                    )
                )
    return result
