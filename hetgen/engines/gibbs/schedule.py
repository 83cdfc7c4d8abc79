"""The updates that make up one iteration of each sampler."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hetgen.design.support import ANY_TERMS, Support
from hetgen.engines.gibbs import (
    absorption,
    block,
    collapsed,
    counts,
    covariances,
    latent,
    records,
    terms,
)
from hetgen.engines.gibbs import variance_models as models
from hetgen.engines.gibbs.chain import Update, update
from hetgen.engines.gibbs.forests import Absorption, held_parents
from hetgen.engines.gibbs.plan import ROUNDS, Plan
from hetgen.engines.gibbs.state import ABSENT, RESIDUAL, ChainState
from hetgen.mme import mean_terms
from hetgen.priors import Fixed

Updates = Iterator[Update]

# Collapsed steps in an iteration of the absorbed sampler. Every other one is non-centred.
_ABSORBED_STEPS = 4


def iteration(plan: Plan, state: ChainState, *, tuning: bool) -> list[Update]:
    """One iteration of the planned sampler."""
    if plan.collapsed and plan.proposes:
        return list(_collapsed_iteration(plan, state, tuning))
    return list(_gibbs_iteration(plan, state, _absorbed_steps(plan, tuning)))


def pilot(plan: Plan, state: ChainState) -> list[Update]:
    """An iteration that holds the integrated terms' variances still."""
    if plan.collapsed:
        return [*block_given_variances(), *given_effects(plan, state)]
    return list(_gibbs_iteration(plan, state, _gathered_levels(plan)))


def functions(plan: Plan, state: ChainState) -> list[Any]:
    """The compiled functions of a run, each once. Those that most models share come first."""
    updates = [*block_given_variances(), *iteration(plan, state, tuning=True), *pilot(plan, state)]
    return list(dict.fromkeys(x.function for x in updates))


def _gibbs_iteration(plan: Plan, state: ChainState, absorbed_steps: Updates) -> Updates:
    yield from block_given_variances()
    for m, term in enumerate(plan.design.terms):
        if plan.absorption and m in plan.absorption.terms:
            continue
        if plan.absorbs(term):
            yield from _independent_term(plan, state, m)
        else:
            form = "interwoven" if plan.sampler == "absorbed" else plan.sampler
            yield from _term(plan, state, m, form, sweep=m >= plan.block_terms)
    if plan.absorption:
        yield from absorbed_steps
        yield from _absorbed_effects(plan, state, plan.absorption)
    yield from given_effects(plan, state)
    if plan.alternating:
        yield from _alternating_rounds(plan, state)
    elif plan.interleaved:
        yield from _rounds(plan, state)


def _collapsed_iteration(plan: Plan, state: ChainState, tuning: bool) -> Updates:
    # Where nothing else changes, the current factorisation lasts from one iteration to the next.
    if plan.conditional:
        yield from current_point(plan)
    yield from _collapsed_steps(plan, 2 if plan.conditional else 1, tuning)
    yield update(block.draw_block, update_residuals=plan.conditional)
    if not plan.conditional:
        return
    rest = list(given_effects(plan, state))
    if state.latents:
        rest.insert(0, update(records.set_precisions))
    yield from rest
    if plan.interleaved:
        yield from _rounds(plan, state)
        yield from rest


def _collapsed_steps(plan: Plan, steps: int, tuning: bool) -> Updates:
    for step in range(steps):
        yield update(collapsed.propose_point)
        yield from marginal_density(plan, trial=True, non_centred=step % 2 == 1)
        yield update(collapsed.accept_or_reject, tuning=tuning)
    yield update(collapsed.write_point, trial=False, reset_density=False)
    if tuning:
        yield update(collapsed.remember_point)


def current_point(plan: Plan) -> Updates:
    """Make the state's own values the collapsed step's current point."""
    if plan.absorption:
        yield from _gathered_levels(plan)
    else:
        yield update(block.set_block_response)
    yield update(collapsed.read_point)
    if plan.conditional:
        yield update(collapsed.read_statistics)
    yield from marginal_density(plan, trial=False)


def marginal_density(plan: Plan, *, trial: bool, non_centred: bool = False) -> Updates:
    """The log density of the current or the trial point, with the effects integrated out."""
    yield update(collapsed.write_point, trial=trial, reset_density=True)
    if plan.absorption:
        yield update(absorption.absorbed_density, trial=trial, non_centred=non_centred)
    else:
        yield update(records.set_precisions)
        yield update(block.factorise_block, trial=trial, marginal=True)


def _absorbed_steps(plan: Plan, tuning: bool) -> Updates:
    if plan.proposes:
        yield from current_point(plan)
        yield from _collapsed_steps(plan, _ABSORBED_STEPS, tuning)
    else:
        yield from _gathered_levels(plan)


def _gathered_levels(plan: Plan) -> Updates:
    yield update(records.sum_residual_squares)
    yield update(terms.sum_level_likelihoods, term_index=plan.integrated[0], effect=0)
    yield update(absorption.gather_levels)
    yield update(absorption.hold_parents, sex=absorption.FEWER)


def _absorbed_effects(plan: Plan, state: ChainState, found: Absorption) -> Updates:
    held = held_parents(plan.design.terms[found.term])
    yield update(absorption.draw_free_animals, sex=absorption.FEWER)
    if held[absorption.FEWER].any():
        yield update(absorption.hold_parents, sex=absorption.MORE)
        yield update(absorption.draw_free_animals, sex=absorption.MORE)
    yield update(absorption.draw_partner)
    yield update(terms.apply_level_steps, term_index=found.term, effect=0)
    yield update(records.set_precisions)
    for m in found.terms:
        # An animal that is a parent of both kinds, as a plant can be, is held in both passes.
        if m == found.term and held.all(axis=0).any():
            yield from _term(plan, state, m, "interwoven", sweep=True)
        elif _translatable(plan, state, m, 0):
            yield update(terms.translate_effects, term_index=m, effect=0)


def _independent_term(plan: Plan, state: ChainState, m: int) -> Updates:
    """A term's variance with its effects integrated out, and then the effects."""
    yield update(terms.sum_level_likelihoods, term_index=m, effect=0)
    if not plan.design.terms[m].prior.known:
        yield update(absorption.draw_absorbed_variance, term_index=m)
    yield update(terms.sweep_effects, term_index=m, effect=0)
    if _translatable(plan, state, m, 0):
        yield update(terms.translate_effects, term_index=m, effect=0)
    yield update(terms.apply_level_steps, term_index=m, effect=0)


def block_given_variances() -> Updates:
    """Draw the block given the variances."""
    yield update(records.set_precisions)
    yield update(block.set_block_response)
    yield update(block.factorise_block, trial=False, marginal=False)
    yield update(block.draw_block, update_residuals=True)


def _rounds(plan: Plan, state: ChainState) -> Updates:
    """Interwoven single sites: one round of every term, unless it has had it, and then more.

    The further rounds are for the terms with few records a level. Weights, liabilities and factors
    hold their variances back, and a sweep frees them for a fraction of the cost of a
    factorisation, or of drawing the weights.
    """
    for round_ in range(0 if plan.collapsed else 1, ROUNDS):
        yield update(records.set_precisions)
        for m in plan.reswept if round_ else range(len(mean_terms(plan.design))):
            yield from _term(plan, state, m, "interwoven", sweep=True)
        yield from _residual_covariance(plan)


def _alternating_rounds(plan: Plan, state: ChainState) -> Updates:
    """Further rounds of the terms with few records a level, on the means and on the log variances.

    The two kinds take turns, because a second overshoot in a row would undo much of the first.
    Where levels are related, a centred move needs a pass over K⁻¹, and does not repay it.
    """
    related = {m: plan.design.terms[m].structure.kind != "identity" for m in plan.alternating}
    targets = {int(index) for m in plan.alternating for index in state.terms[m].model} - {ABSENT}
    for _ in range(1, ROUNDS):
        yield update(records.set_precisions)
        for m in plan.alternating:
            form = "non-centred" if related[m] else "interwoven"
            yield from _term(plan, state, m, form, sweep=True)
        for index in sorted(targets):
            yield update(models.sum_class_likelihoods, model_index=index)
            for m in plan.alternating:
                yield from _variance_term(plan, state, m, index, scale_only=related[m])
            yield update(models.apply_class_steps, model_index=index)


def _term(plan: Plan, state: ChainState, m: int, form: str, *, sweep: bool) -> Updates:
    """Term m's variances in the form that ends a sampler's name; with ``sweep``, its effects."""
    term = plan.design.terms[m]
    centred = not form.endswith("non-centred")
    non_centred = form.endswith(("non-centred", "interwoven"))
    on_mean = [j for j, effect in enumerate(term.effects) if effect.target == "mean"]
    pinned = any(isinstance(variance, Fixed) for variance in term.prior.variances)
    for j in on_mean:
        if sweep or non_centred:
            yield update(terms.sum_level_likelihoods, term_index=m, effect=j)
        if sweep:
            yield update(terms.sweep_effects, term_index=m, effect=j)
            if centred and non_centred and _translatable(plan, state, m, j):
                yield update(terms.translate_effects, term_index=m, effect=j)
        if j == on_mean[-1] and (centred or pinned):
            yield from _term_covariance(plan, state, m)
        if non_centred and (moves := _non_centred_moves(plan, m, j)):
            yield update(terms.move_non_centred, term_index=m, effect=j, regressions=len(moves) > 1)
        if sweep or non_centred:
            yield update(terms.apply_level_steps, term_index=m, effect=j)


def given_effects(plan: Plan, state: ChainState) -> Updates:
    """Latent values, log variances and t tails; and the residual's variances, unless collapsed."""
    for index, found in enumerate(state.latents):
        yield from _FAMILIES[plan.design.traits[found.trait].family.name](plan, state, index)
    for index in range(len(state.variance_models)):
        yield from _variance_model(plan, state, index)
    if not plan.collapsed:
        yield from _residual_covariance(plan)
    if plan.design.tails:
        yield update(records.sum_record_clusters)
        yield update(covariances.draw_tails, covariance_index=RESIDUAL)
        yield update(records.weigh_records)
    for m, term in enumerate(plan.design.terms):
        if term.tails:
            yield update(terms.sum_term_squares, term_index=m, by_cluster=True)
            yield update(covariances.draw_tails, covariance_index=state.terms[m].covariance)
            yield update(terms.weigh_levels, term_index=m)


def _censored(plan: Plan, state: ChainState, index: int) -> Updates:
    yield update(latent.draw_censored_values, latent_index=index)


def _ordinal(plan: Plan, state: ChainState, index: int) -> Updates:
    found = state.latents[index]
    free = found.thresholds.size - found.fixed_thresholds
    # The block's shift column already moves a lone threshold.
    move = free > (found.shift_column != ABSENT)
    yield update(latent.draw_liabilities, latent_index=index, move_thresholds=move)


def _poisson(plan: Plan, state: ChainState, index: int) -> Updates:
    t = state.latents[index].trait
    yield update(counts.draw_log_rates, latent_index=index)
    yield update(counts.sweep_count_coefficients, latent_index=index)
    for m, term in enumerate(state.terms):
        for j in np.flatnonzero((term.trait == t) & (term.model == ABSENT)).tolist():
            yield update(counts.sweep_count_effects, latent_index=index, term_index=m, effect=j)
            if _non_centred_moves(plan, m, j):
                yield update(counts.scale_count_effects, latent_index=index, term_index=m, effect=j)
        # The collapsed step is short where the residual variance nears zero, for every variance.
        if plan.collapsed and t in term.trait:
            yield from _term_covariance(plan, state, m)
    if not isinstance(plan.design.residual.variances[t], Fixed):
        yield update(counts.scale_count_residuals, latent_index=index)
    for v, model in enumerate(state.variance_models):
        if model.trait == t and not model.on_scale:
            yield from _overdispersion(state, index, v)
    yield update(records.set_precisions)


def _overdispersion(state: ChainState, index: int, v: int) -> Updates:
    if len(state.variance_models[v].active):
        yield update(counts.move_overdispersion_coefficients, latent_index=index, model_index=v)
    for f, factor in enumerate(state.factors):
        if factor.model == v:
            yield update(counts.move_overdispersion_factors, latent_index=index, factor_index=f)
    for m, term in enumerate(state.terms):
        for j in np.flatnonzero(term.model == v).tolist():
            yield update(
                counts.move_overdispersion_effects, latent_index=index, term_index=m, effect=j
            )


# The updates of each family's latent values. They must leave the records' precisions up to date.
_FAMILIES = {"censored": _censored, "ordinal": _ordinal, "poisson": _poisson}
SUPPORT = Support('engine="gibbs"', (*_FAMILIES, "several latent traits", *ANY_TERMS), "")


def _variance_model(plan: Plan, state: ChainState, index: int) -> Updates:
    yield update(models.sum_class_likelihoods, model_index=index)
    if len(state.variance_models[index].active):
        yield update(models.draw_coefficients, model_index=index)
    for f, factor in enumerate(state.factors):
        if factor.model == index:
            yield update(models.draw_factors, factor_index=f)
    for m in range(len(state.terms)):
        yield from _variance_term(plan, state, m, index, scale_only=False)
    yield update(models.apply_class_steps, model_index=index)


def _variance_term(
    plan: Plan, state: ChainState, m: int, index: int, *, scale_only: bool
) -> Updates:
    """Term m's effects on one log variance, and then their covariances or only their scale."""
    for j in np.flatnonzero(state.terms[m].model == index).tolist():
        yield update(models.sweep_variance_effects, term_index=m, effect=j)
        if not scale_only:
            yield from _term_covariance(plan, state, m)
        moves = _non_centred_moves(plan, m, j)
        # Near a variance of zero, the prior rejects most moves that would change a correlation.
        for other in [*moves, ABSENT] if len(moves) > 1 else moves:
            if other == j or not scale_only:
                yield update(models.move_variance_non_centred, term_index=m, effect=j, along=other)
        yield update(models.apply_variance_effect_steps, term_index=m, effect=j)


def _residual_covariance(plan: Plan) -> Updates:
    if plan.design.residual.known:
        return
    if len(plan.design.traits) > 1:
        yield update(records.sum_residual_products)
        yield update(covariances.draw_covariance_matrix, covariance_index=RESIDUAL)
    else:
        yield update(records.sum_residual_squares)
        yield update(covariances.draw_single_variance, covariance_index=RESIDUAL)


def _term_covariance(plan: Plan, state: ChainState, m: int) -> Updates:
    term, index = plan.design.terms[m], state.terms[m].covariance
    if term.prior.known:
        return
    yield update(terms.sum_term_squares, term_index=m, by_cluster=False)
    if len(term.effects) > 1:
        yield update(covariances.draw_covariance_matrix, covariance_index=index)
    else:
        yield update(covariances.draw_single_variance, covariance_index=index)


def _non_centred_moves(plan: Plan, m: int, j: int) -> list[int]:
    """The effects along which effect j may move, leaving alone what the prior fixes."""
    prior = plan.design.terms[m].prior
    if isinstance(prior.variances[j], Fixed):
        return []
    return [j] if isinstance(prior.joint, np.ndarray) else list(range(len(prior.variances)))


def _translatable(plan: Plan, state: ChainState, m: int, j: int) -> bool:
    """Whether adding a constant to the effect adds it to every record of a trait that has one."""
    term = plan.design.terms[m]
    effect = term.effects[j]
    observed = ~np.isnan(plan.design.traits[effect.trait].y)
    has_intercept = (state.fixed.intercept_of == effect.trait).any()
    return bool(
        has_intercept != (effect.trait in plan.shifted_traits)
        and not term.scaled
        and effect.slope is None
        and (effect.index[observed] >= 0).all()
    )
