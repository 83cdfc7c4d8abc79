"""Refuse improper posteriors, and warn where the data cannot identify a parameter."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from hetgen.design.collinearity import independent_columns, is_indicator
from hetgen.design.names import each_entry, nu_name
from hetgen.design.types import Coefficients, CovariancePrior, Design, Effect, Term, Trait
from hetgen.errors import InputError, some, warn
from hetgen.priors import Fixed, Flat, FlatLog, FlatSD, InverseWishart

_PROPER = "Use the default priors, or give this parameter a proper one."


def check(design: Design) -> list[str]:
    """Warn of each doubt about the model, and return them."""
    doubts = [
        *_degrees_of_freedom(design),
        *_confounded_terms(design),
        *_variance_formulas(design),
        *_uninformed_covariances(design),
        *_skewness(design),
    ]
    for doubt in doubts:
        warn(doubt)
    return doubts


def require_proper(design: Design) -> None:
    """Raise where the priors leave the posterior improper. REML and BLUP do not need this."""
    design = design.written or design
    for t, trait in enumerate(design.traits):
        records = design.counts[~np.isnan(trait.y)].sum()
        needed = _flat_columns(trait) + sum(
            _power(term.prior, j)
            for term in design.terms
            for j, effect in enumerate(term.effects)
            if effect.trait == t
        )
        if records <= needed + _power(design.residual, t):
            raise InputError(
                f"With flat priors, {records} records of {trait.name!r} are too few for its "
                f"parameters, and the posterior is improper. {_PROPER}"
            )
        _require_mixed_records(trait)
    for term in design.terms:
        for j, effect in enumerate(term.effects):
            _require_enough_levels(design, term, j, effect)
    for part, x in design.log_linear.items():
        flat = np.isinf(x.prior_sd)
        if part == "genetic" and flat.any():
            warn(
                "Under a flat prior, log_var_genetic has an improper posterior, because the "
                "likelihood levels off as a class's genetic variance nears zero. That does no harm "
                f"only if every class is far from zero. {_PROPER}"
            )
        lonely = [x.columns[j] for j in np.flatnonzero(flat & (_records(design, x) < 2))]
        if lonely:
            raise InputError(
                f"log_var_{part}[{lonely[0]}] has one record and a flat prior, so the posterior "
                f"is improper. {_PROPER}"
            )


def _power(prior: CovariancePrior, j: int) -> int:
    """The degrees of freedom that the flat prior of variance j uses up."""
    variance = prior.variances[j]
    if isinstance(prior.joint, InverseWishart) or not isinstance(variance, Flat | FlatSD):
        return 0
    if isinstance(prior.joint, Flat):
        return 2 * len(prior.variances)
    return 2 if isinstance(variance, Flat) else 1


def _flat_columns(trait: Trait) -> int:
    """The flat directions among the fixed effects, counting that of the thresholds."""
    ordinal = trait.ordinal
    hidden = ordinal is not None and not ordinal.fixed and np.isinf(ordinal.prior_sd)
    return int(np.isinf(trait.fixed.prior_sd).sum() + hidden)


def _require_enough_levels(design: Design, term: Term, j: int, effect: Effect) -> None:
    """Hobert & Casella (1996): levels not absorbed by the fixed effects must outweigh the prior."""
    name = f"var_{effect.name}"
    if isinstance(term.prior.variances[j], FlatLog):
        raise InputError(f"A flat prior on log {name} makes the posterior improper. {_PROPER}")
    power = _power(term.prior, j)
    if not power:
        return
    trait, rows = design.traits[effect.trait], np.flatnonzero(effect.index >= 0)
    used, level = np.unique(effect.index[rows], return_inverse=True)
    free, flat = len(used), _flat_columns(trait)
    if effect.target == "mean" and flat and free <= power + flat:
        fixed = trait.fixed.matrix[:, np.isinf(trait.fixed.prior_sd)]
        if flat > fixed.shape[1]:
            fixed = sparse.hstack([fixed, ~np.isnan(trait.y[:, None]) * 1.0])
        incidence = sparse.csr_array((effect.value[rows], (rows, level)), (design.n, free))
        free = _rank_after(sparse.csr_array(fixed), incidence)
    if free <= power:
        raise InputError(
            f"{name} has a flat prior and {free} degrees of freedom beside the fixed effects. It "
            f"needs more than {power}, or the posterior is improper. {_PROPER}"
        )


def _rank_after(fixed: sparse.csr_array, incidence: sparse.csr_array) -> int:
    both = sparse.csr_array(sparse.hstack([fixed, incidence]))
    groups = np.repeat([0, 1], [fixed.shape[1], incidence.shape[1]])
    return int(independent_columns(both, groups).sum() - fixed.shape[1])


def _require_mixed_records(trait: Trait) -> None:
    """A class whose records are all at one extreme pushes its flat effect to infinity."""
    x, extremes = trait.fixed, trait.family.extremes()
    if not extremes:
        return
    flat = is_indicator(x.matrix) & np.isinf(x.prior_sd)
    for group in np.unique(x.groups[flat]):
        columns = np.flatnonzero(flat & (x.groups == group))
        block = x.matrix[:, columns]
        rest = ~np.isnan(trait.y) & (block.sum(axis=1) == 0)
        names = [x.columns[j] for j in columns] + [
            f"the reference level of {x.columns[columns[0]]}"
        ]
        classes = sparse.hstack([block, rest[:, None] * 1.0]).T
        size = classes @ np.ones(len(trait.y))
        for end, words in extremes.items():
            extreme = np.flatnonzero((size > 0) & (classes @ (trait.y == end) == size))
            if len(extreme):
                raise InputError(
                    f"All records of {some(names[j] for j in extreme)} are {words} {trait.name!r}, "
                    f"so a flat prior leaves the posterior improper. {_PROPER}"
                )


def _records(design: Design, x: Coefficients) -> np.ndarray:
    return (x.matrix != 0).T @ design.counts


def _degrees_of_freedom(design: Design) -> Iterator[str]:
    for term in (None, *design.terms):
        tails = design.tails if term is None else term.tails
        if tails is not None and not isinstance(tails.nu, Fixed) and tails.index.max() == 0:
            name = nu_name(term)
            yield (
                f"{name} cannot be identified from one cluster: its posterior will be its prior. "
                f"Fix it, as in priors={{{name!r}: 4}}, or use independent clusters."
            )


def _confounded_terms(design: Design) -> Iterator[str]:
    for term in design.terms:
        for j, effect in enumerate(term.effects):
            used = effect.index >= 0
            if effect.target != "mean" or effect.slope or not used.any():
                continue
            if np.bincount(effect.index[used], design.counts[used]).max() > 1:
                continue
            trait = design.traits[effect.trait]
            if trait.ordinal and len(trait.ordinal.categories) == 2 and _power(term.prior, j):
                yield (
                    f"With one binary record a level, the likelihood levels off as "
                    f"var_{effect.name} grows. It cannot be identified, and under its flat prior "
                    f"the posterior is improper. {_PROPER}"
                )
            inverse = term.structure.inverse
            known = isinstance(term.prior.variances[j], Fixed)
            if inverse.nnz == inverse.shape[0] and not known:
                yield (
                    f"The levels of {effect.name} are unrelated and have one record of "
                    f"{trait.name!r} each, so var_{effect.name} cannot be told from the residual."
                )


def _variance_formulas(design: Design) -> Iterator[str]:
    for part, x in design.log_linear.items():
        sizes, indicator = _records(design, x), is_indicator(x.matrix)
        lonely = [x.columns[j] for j in np.flatnonzero(sizes < 2)]
        for group in np.unique(x.groups[indicator]):
            columns = np.flatnonzero(indicator & (x.groups == group))
            if design.counts.sum() - sizes[columns].sum() == 1:
                lonely.append(f"the reference level of {x.columns[columns[0]]}")
        if lonely:
            yield (
                f"In {part}_variance, {some(lonely)} has one record, which says almost nothing "
                "about a variance. Merge levels, or make the factor random."
            )
    for factor in design.factors:
        if len(factor.levels) < 2:
            yield f"alpha_{factor.name} cannot be identified from one level."


def _skewness(design: Design) -> Iterator[str]:
    if any(len({effect.target for effect in term.effects}) > 1 for term in design.terms):
        yield (
            "A skewed trait mimics a genetic correlation between the mean and the variance. Before "
            "you trust that correlation, look at the skewness row of fit.predictive_checks(), and "
            "fit the trait on another scale."
        )


def _uninformed_covariances(design: Design) -> Iterator[str]:
    observed = ~np.isnan(design.y)
    for term in (None, *design.terms):
        prior = design.residual if term is None else term.prior
        if isinstance(prior.joint, np.ndarray) or (term and term.structure.kind != "identity"):
            continue
        for x in list(each_entry(design, term))[len(prior.variances) :]:
            i, j = x.row, x.column
            if not (_share_levels(term, i, j) if term else (observed[:, i] & observed[:, j]).any()):
                yield (
                    f"No record informs {x.name('cov')}, since the two are never observed "
                    "together. Its correlation will follow the prior."
                )


def _share_levels(term: Term, i: int, j: int) -> bool:
    return bool((np.intersect1d(term.effects[i].index, term.effects[j].index) >= 0).any())
