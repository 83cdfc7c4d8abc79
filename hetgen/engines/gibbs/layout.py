"""Lay a Plan out as the arrays of a chain's state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, cast

import numpy as np
from scipy import sparse

from hetgen.design.collinearity import is_indicator
from hetgen.design.gaps import Gaps
from hetgen.design.parameters import Parameters, linear_predictor
from hetgen.design.types import CovariancePrior, Design, Tails, Term
from hetgen.engines.gibbs import state
from hetgen.engines.gibbs.arena import Arena, Slot, joined
from hetgen.engines.gibbs.classes import (
    RecordClasses,
    factor_states,
    find_classes,
    variance_model,
)
from hetgen.engines.gibbs.dense_block import split_inverse
from hetgen.engines.gibbs.forests import absorption_state
from hetgen.engines.gibbs.moments import Reporter, Tally, TermTally
from hetgen.engines.gibbs.plan import Plan, covariance_index
from hetgen.engines.gibbs.start import starting_response, starting_values
from hetgen.engines.gibbs.state import make
from hetgen.engines.trend import BY_GENERATION
from hetgen.kernels.prior_densities import encode_covariance, encode_shape, is_free, to_coordinates
from hetgen.mme.merged import merge_records
from hetgen.priors import Fixed


@dataclass(frozen=True, eq=False)
class ChainLayout:
    """A state whose changing arrays are slots, and where the Parameters lie among them.

    A saved draw is the first ``width`` places of the arena, so slots serve for it too. It leaves
    out the effects of the terms in the ``tally``, apart from the levels that are named there.
    """

    template: state.ChainState
    arena: Arena
    slots: Parameters
    accepted: Slot
    width: int
    tally: Tally


def lay_out(
    plan: Plan,
    tune: int,
    summarised: dict[str, np.ndarray],
    start: Parameters | None = None,
    report: Reporter | None = None,
) -> ChainLayout:
    """``start`` may replace the rough starting values, apart from those of the log variances.

    Running moments have the shape of the effects that ``report`` gives.
    """
    design, arena = plan.design, Arena()
    start = start or starting_values(design)
    saved = {name: value for name, value in start.effects.items() if name not in summarised}
    slots = replace(start, effects=saved).map(arena.holding)
    accepted = arena.full(1)
    latest = {name: arena.holding(start.effects[name][at]) for name, at in summarised.items()}
    reported, trends = report(start) if report and summarised else start, {}
    if design.genetic and BY_GENERATION in reported.effects:
        trends[design.genetic.name] = arena.holding(reported.effects[BY_GENERATION])
    width = arena.size
    effects = {**slots.effects, **{name: arena.holding(start.effects[name]) for name in summarised}}
    slots = replace(slots, effects=effects)

    classes = find_classes(design)
    level_weights = [arena.full(len(term.structure.levels), 1.0) for term in design.terms]
    terms = [
        _term(plan, term, effects[term.name], weights, classes, arena)
        for term, weights in zip(design.terms, level_weights, strict=True)
    ]
    places = count()
    covariances = _covariances(plan, start, slots, places, arena)
    models = []
    for x in classes:
        size = len(design.log_linear[x.part].columns) if x.part in plan.proposed else 0
        models.append(variance_model(design, x, slots, np.fromiter(places, int, size), arena))
    latents = _latents(plan, slots)
    statistics = 1 + 3 * sum(len(x.cluster) > 0 for x in covariances) + len(models)
    template = state.ChainState(
        rng=np.random.default_rng(0),
        records=_records(design, start, arena),
        fixed=_fixed(design, slots),
        block=_block(plan, joined(level_weights), classes, arena),
        equations=plan.equations,
        proposal=_proposal(next(places), statistics + max(len(latents), 1), accepted, tune, arena),
        latents=latents,
        covariances=covariances,
        terms=terms,
        absorptions=[absorption_state(design, plan.absorption, arena)] if plan.absorption else [],
        variance_models=models,
        factors=factor_states(design, classes, slots),
    )

    tallies = {}
    for name, levels in summarised.items():
        shape = reported.effects[name].shape
        tallies[name] = TermTally(
            levels, latest[name], arena.full(shape), arena.full(shape), trends.get(name)
        )
    weights = arena.full(0)
    if summarised and design.tails:
        weights = cast(Slot, covariances[state.RESIDUAL].cluster_weights)
    tally = Tally(arena.full(1), tallies, weights, arena.full(weights.shape))
    return ChainLayout(template, arena, slots, accepted, width, tally)


def _records(design: Design, start: Parameters, arena: Arena) -> state.RecordState:
    seen = ~np.isnan(design.y)
    n, traits = seen.shape
    gaps = Gaps.of(seen)
    y = starting_response(design, start.thresholds)
    return make(
        state.RecordState,
        y=arena.holding(y),
        residual=arena.holding(y - seen * linear_predictor(design, start)),
        pattern=gaps.index,
        observed=gaps.patterns,
        pattern_counts=np.bincount(gaps.index),
        known_weight=design.weights,
        weight=arena.holding(design.weights),
        inverse_sd=arena.full((n, traits), 1.0),
        scale=arena.full((n, traits), 1.0),
        precision=arena.full((n, traits, traits)),
    )


def _latents(plan: Plan, slots: Parameters) -> list[state.LatentState]:
    design, found = plan.design, []
    shift_columns = dict(zip(plan.shifted_traits, count(design.fixed_offsets[-1])))
    for t in design.latent_traits:
        trait = design.traits[t]
        records = np.flatnonzero(trait.family.hidden(trait.y))
        fields: dict[str, Any] = {"trait": t, "shift_column": shift_columns.get(t, state.ABSENT)}
        if trait.family.discrete:
            fields.update(outcomes=trait.y[records])
        if trait.bounds is not None:
            fields.update(bounds=trait.bounds[records])
        if trait.ordinal is not None:
            own = np.flatnonzero(design.threshold_traits == t)
            fields.update(
                thresholds=slots.thresholds.part(own[0], len(own)),
                fixed_thresholds=len(trait.ordinal.fixed),
                prior_mean=trait.ordinal.prior_mean,
                prior_precision=trait.ordinal.prior_sd**-2.0,
            )
        found.append(make(state.LatentState, records=records, **fields))
    return found


def _fixed(design: Design, slots: Parameters) -> state.FixedEffectState:
    parts = [trait.fixed for trait in design.traits]
    by_record = np.arange(design.n * len(parts)).reshape(len(parts), -1).T.ravel()
    matrix = sparse.block_diag([x.matrix for x in parts], format="csr")[by_record]
    constant = []
    for t, (x, trait) in enumerate(zip(parts, design.traits, strict=True)):
        indicator = is_indicator(x.matrix)
        groups = (indicator & (x.groups == group) for group in np.unique(x.groups))
        whole = (g for g in groups if ((x.matrix @ g) == 1)[~np.isnan(trait.y)].all())
        constant.append(np.where(next(whole, np.zeros_like(indicator)), t, state.ABSENT))
    return make(
        state.FixedEffectState,
        b=slots.b,
        start=matrix.indptr,
        column=matrix.indices,
        value=matrix.data,
        prior_mean=np.concatenate([x.prior_mean for x in parts]),
        prior_precision=np.concatenate([x.prior_sd for x in parts]) ** -2.0,
        intercept_of=np.concatenate(constant),
    )


def _block(
    plan: Plan, level_weight: Slot, classes: list[RecordClasses], arena: Arena
) -> state.BlockState:
    design, equations, sides = plan.design, plan.equations, 2 if plan.proposes else 1
    precision = [trait.fixed.prior_sd**-2.0 for trait in design.traits]
    for ordinal in filter(None, (design.traits[t].ordinal for t in plan.shifted_traits)):
        precision.append(np.array([len(ordinal.categories) - 1]) / ordinal.prior_sd**2)
    # `assemble_records` follows the precisions wherever they change from record to record.
    alike = not (design.tails or classes)
    position, source, value = merge_records(design, equations) if alike else (None,) * 3
    return make(
        state.BlockState,
        merged_position=position,
        merged_source=source,
        merged_value=value,
        terms=plan.block_terms,
        response=arena.full((design.n, len(design.traits))),
        origin=arena.full(int(design.fixed_offsets[-1])),
        prior_mean=arena.full(sum(map(len, precision))),
        prior_precision=np.concatenate(precision),
        level_weight=level_weight,
        factor=arena.full((sides, equations.factor_size)),
        rhs=arena.full((sides, equations.size)),
        log_density=arena.full(2),
        current=arena.full(1),
    )


def _term(
    plan: Plan,
    term: Term,
    effects: Slot,
    level_weight: Slot,
    classes: list[RecordClasses],
    arena: Arena,
) -> state.TermState:
    models: dict[tuple[str, int], int] = {(x.part, x.trait): v for v, x in enumerate(classes)}
    model = [models.get((e.target, e.trait), state.ABSENT) for e in term.effects]
    # A record or class with no level points at the first, and neither gets nor gives anything.
    index = np.array([np.maximum(effect.index, 0) for effect in term.effects], np.uint32)
    value = np.array([effect.value * (effect.index >= 0) for effect in term.effects])
    for j, v in enumerate(model):
        if v != state.ABSENT:
            index[j, : len(classes[v].first)] = index[j, classes[v].first]
    (inverse, dense), q = split_inverse(term.structure), len(term.structure.levels)
    inverse = inverse if inverse.has_sorted_indices else inverse.sorted_indices()
    row_sum = term.structure.inverse.sum(axis=1)
    return make(
        state.TermState,
        effects=effects,
        covariance=covariance_index(plan.design, term),
        level_weight=level_weight,
        row_start=inverse.indptr,
        row_diagonal=np.flatnonzero(inverse.indices == inverse.tocoo().row),
        row_column=inverse.indices,
        row_value=inverse.data,
        row_sum=np.where(abs(row_sum) > 1e-12 * inverse.diagonal(), row_sum, 0),
        trait=[effect.trait for effect in term.effects],
        model=model,
        scaled=term.scaled,
        relaxation=plan.relaxation(term),
        scale_relaxation=plan.scale_relaxation(term),
        level=index,
        value=value,
        sums=arena.full((q, 3 if max(model) >= 0 else 2)),
        steps=arena.full(q),
        **dense,
    )


def _covariances(
    plan: Plan, start: Parameters, slots: Parameters, places: Iterator[int], arena: Arena
) -> list[state.CovarianceState]:
    """Each coordinate that the collapsed step moves takes the next of the ``places``."""
    design = plan.design
    integrated = [None, *(design.terms[m].name for m in plan.integrated)]

    def covariance(
        name: str | None, prior: CovariancePrior, tails: Tails | None, values: np.ndarray
    ) -> state.CovarianceState:
        """``values`` is the number of values in each member: a record or a level."""
        matrix = slots.residual if name is None else slots.covariances[name]
        encoded = encode_covariance(prior)
        coordinates = to_coordinates(start.residual if name is None else start.covariances[name])
        proposed = []
        if plan.proposes and name in integrated:
            proposed = [j for j in range(len(coordinates)) if is_free(encoded, j)]
        clusters: dict[str, Any] = {}
        if tails is not None:
            size = tails.index.max() + 1 if tails.labels is None else len(tails.labels)
            counts = np.bincount(tails.index, values, size)
            pinned = any(isinstance(variance, Fixed) for variance in prior.variances)
            density, grid = encode_shape(tails.nu)
            clusters = {
                "nu": (slots.nu if name is None else slots.term_nu[name]).as_vector(),
                "nu_density": density,
                "nu_grid": grid,
                "cluster": tails.index,
                "cluster_counts": counts,
                "cluster_squares": arena.full(size),
                "cluster_weights": arena.full(size, 1.0)
                if name is None
                else slots.term_weights[name],
                "cluster_size": 0 if pinned else counts.mean(),
            }
        return make(
            state.CovarianceState,
            matrix=matrix,
            prior=encoded,
            coordinates=coordinates,
            proposed=proposed,
            places=[next(places) for _ in proposed],
            scatter=arena.full(matrix.shape),
            members=len(values),
            **clusters,
        )

    return [
        covariance(None, design.residual, design.tails, (~np.isnan(design.y)).sum(axis=1)),
        *(
            covariance(x.name, x.prior, x.tails, np.full(len(x.structure.levels), len(x.effects)))
            for x in design.terms
        ),
    ]


def _proposal(
    d: int, statistics: int, accepted: Slot, tune: int, arena: Arena
) -> state.ProposalState:
    return make(
        state.ProposalState,
        variance_weight=arena.full(d),
        points=arena.full((2, d)),
        statistics=arena.holding(np.eye(statistics)[0]),
        regression=arena.full((d, statistics)),
        root=arena.full((d, d)),
        step=arena.full(1, 1.0),
        log_ratio=arena.full(1),
        accepted=accepted,
        past_points=arena.full((tune, d)),
        past_statistics=arena.full((tune if d else 0, statistics)),
        past_count=arena.full(1),
        mode=arena.full(d),
        mode_covariance=arena.full((d, d)),
    )
