"""The likelihood of each record, and of all records together, draw by draw.

The pointwise likelihood is p(y_i | other records, remaining unknowns), with the record's gamma
weight and, by default, its own random effects integrated out. Its reciprocal is an exact
importance weight from the posterior to the posterior without record i, and it varies far less
than the likelihood given a breeding value that was fitted to that very record.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from operator import call
from typing import Any, Literal

import numpy as np

from hetgen.design.draws import Draws
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design
from hetgen.errors import InputError, suggest
from hetgen.parallel import in_threads
from hetgen.results.likelihoods.densities import (
    Exact,
    condition,
    log_gamma_integral,
    log_integrals,
    normal_rule,
)
from hetgen.results.likelihoods.own_effects import OwnEffects, OwnEquations
from hetgen.results.likelihoods.slots import has_few_records
from hetgen.results.records.batches import batches, generator, require_effects, require_memory
from hetgen.results.records.residuals import Augmenter, Layout, Residuals, residuals, sum_by

Likelihood = Literal["integrated", "conditional"]
LIKELIHOODS = ("integrated", "conditional")


def is_scorable(design: Design) -> bool:
    """Whether each draw's likelihood is exact. K-fold needs only an unbiased estimate of it."""
    return len(design.latent_traits) <= 2


def require_scorable(design: Design) -> None:
    if not is_scorable(design):
        names = ", ".join(design.traits[t].name for t in design.latent_traits)
        raise InputError(
            "LOO, WAIC and DIC cannot handle more than two ordinal, censored or count traits "
            f"({names}). Use hg.kfold(model)."
        )


def pointwise(
    design: Design,
    draws: Draws,
    likelihood: Likelihood = "integrated",
    held_out: np.ndarray | None = None,
) -> np.ndarray:
    """The log likelihood (chain, draw, row) of one record of each row.

    With the mask ``held_out``, only those rows are scored, and nothing is learned from them.
    """
    scores = pointwise_batches(design, draws, likelihood, held_out)
    shape = draws.values.residual.shape[:2]
    rows = design.n if held_out is None else int(held_out.sum())
    require_memory(float(np.prod(shape)) * rows, "The pointwise likelihood")
    result, start = np.empty((np.prod(shape), rows)), 0
    for batch in scores:
        result[start : start + len(batch)] = batch
        start += len(batch)
    return result.reshape(*shape, rows)


def pointwise_batches(
    design: Design, draws: Draws, likelihood: Likelihood, held_out: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """`pointwise`, a few draws (draws, row) at a time."""
    if likelihood not in LIKELIHOODS:
        raise InputError(
            f"There is no likelihood {likelihood!r}. {suggest(likelihood, LIKELIHOODS)}"
        )
    require_effects(draws, "The pointwise likelihood")
    if held_out is None:
        require_scorable(design)
    scorer = _Scorer(design, likelihood, held_out, generator(draws, "likelihood"))
    values = batches(scorer.design, draws, large=scorer.light)
    if scorer.random:
        return in_threads(call, map(scorer.prepare, values))
    return in_threads(lambda x: scorer.prepare(x)(), values)


def joint(layout: Layout, values: Parameters) -> np.ndarray:
    """log p(y | all effects) for a batch of draws, with gamma weights and liabilities integrated.

    These are eq. 18 and 19 of Kizilkaya & Tempelman (2005), extended to the t.
    """
    require_scorable(layout.design)
    design, records = layout.design, _Records(residuals(layout, values), slice(None))
    exact, counts = records.condition(), design.counts
    if design.tails is None:
        return (exact.constant - exact.squares / 2 + records.log_hidden(exact)) @ counts
    clusters, labels = design.tails.index, design.tails.labels

    def pool(x: np.ndarray) -> np.ndarray:
        return x if labels is None else sum_by(x * counts, clusters, len(labels))

    prior, zeros = values.nu[:, None] / 2, np.zeros(records.deviation.shape[1:])
    shape = prior + pool(layout.exact.sum(axis=0)) / 2
    rate = prior + pool(exact.squares + zeros) / 2

    def integrand(s: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        weight = np.exp(s)
        intervals = records.log_hidden(exact, weight[:, clusters])
        value = shape * s - rate * weight + pool(intervals)
        return [(value, value)]

    if layout.hidden.any():
        # An interval says at most half as much about a weight as an exact value does.
        information = shape + pool(layout.hidden.sum(axis=0)) / 4
        (mixed,) = log_integrals(integrand, np.log(shape / rate), information)
    else:
        mixed = log_gamma_integral(shape, rate)
    result = pool(exact.constant + zeros) + mixed - log_gamma_integral(prior, prior)
    return result @ counts if labels is None else result.sum(axis=1)


class _Records:
    """The scored records of a batch, and their normal densities."""

    def __init__(
        self, batch: Residuals, scored: Any, rng: np.random.Generator | None = None
    ) -> None:
        layout = batch.layout
        self._rule = normal_rule(len(layout.design.latent_traits) - 1, batch.mean.shape[1], rng)
        self.latent, self.exact = layout.design.latent_traits, layout.exact[:, scored]
        self.hidden, self.mean = layout.hidden[:, scored], batch.mean[..., scored]
        self.deviation, self.covariance = (
            batch.deviation[..., scored],
            batch.covariance[..., scored],
        )
        rows = np.arange(layout.design.n)[scored]
        self._outcomes = {t: batch.outcomes(t, rows[self.hidden[t]]) for t in self.latent}

    def condition(self) -> Exact:
        return condition(self.deviation, self.covariance, self.exact, self.latent)

    def log_hidden(self, exact: Exact, weight: Any = 1.0, shift: Any = 0.0) -> np.ndarray:
        """The log probability of each record's hidden values, given its exact ones."""
        mean, covariance = self.mean + shift + exact.mean, exact.covariance / weight
        first, *others = (x + self._log_path(mean, covariance, z) for z, x in self._rule)
        return reduce(np.logaddexp, others, first)

    def _log_path(self, mean: np.ndarray, covariance: np.ndarray, z: np.ndarray) -> np.ndarray:
        """One term of methods, eq. 25: each hidden value but the last stands at its node z."""
        total = np.zeros(self.deviation.shape[1:])
        for position, t in enumerate(self.latent):
            (family, y, thresholds), at = self._outcomes[t], self.hidden[t]
            normal = mean[t][:, at], np.sqrt(covariance[t, t][:, at])
            if position == len(z):
                total[:, at] += family.log_probability(y, thresholds, *normal)
                continue
            value = mean[t].copy()
            value[:, at], log_weight = family.quadrature_node(y, thresholds, *normal, z[position])
            total[:, at] += log_weight
            slope = covariance[t] * at / np.where(at, covariance[t, t], 1)
            mean = mean + slope * (value - mean[t])
            covariance = covariance - slope[:, None] * covariance[t]
        return total

    def log_density(
        self, shift: np.ndarray, spread: np.ndarray, weight: Any = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log density given a gamma weight, and the most that any value could have.

        The own effects add a normal with the mean ``shift`` and the covariance ``spread``.
        """
        covariance = spread + self.covariance / weight
        exact = condition(self.deviation - shift, covariance, self.exact, self.latent)
        value = exact.constant - exact.squares / 2
        if self.latent:
            value = value + self.log_hidden(exact, shift=shift)
        return value, exact.constant


class _Scorer:
    """The pointwise log likelihood of one batch of draws after another."""

    def __init__(
        self,
        design: Design,
        likelihood: Likelihood,
        held_out: np.ndarray | None,
        rng: np.random.Generator,
    ) -> None:
        known = np.ones(design.n) if held_out is None else 1.0 - held_out
        effects = [effect for term in design.terms for effect in term.effects]
        own = likelihood == "integrated" and any(has_few_records(design, known, x) for x in effects)
        self._clustered = design.tails is not None and design.tails.labels is not None
        scored = np.arange(design.n)
        if own or self._clustered:
            # The other records of a counted row inform what they share with the one left out.
            scored = np.cumsum(design.counts) - design.counts
            known, design = np.repeat(known, design.counts), design.expanded()
        if held_out is not None:
            scored = scored[held_out]
        self._scored: Any = slice(None) if len(scored) == design.n else scored
        self.design, self._layout, self._known, self._rng = design, Layout(design), known, rng
        self._own = OwnEffects(design, known, self._scored) if own else None
        self._augment = Augmenter(rng, known)
        self._augmented = design.tails is not None or bool(design.latent_traits)
        self.random = self._augmented or any(term.tails is not None for term in design.terms)
        plain = len(design.traits) == 1 and not design.latent_traits
        self.light = plain and (self._own is None or self._own.simple)

    def prepare(self, values: Parameters) -> Callable[[], np.ndarray]:
        """Take a batch's random numbers, if it is ``random``, and give the call that scores it.

        The batches take them in their order, so the result does not depend on the threads.
        """
        batch, own = residuals(self._layout, values), self._own
        records = _Records(batch, self._scored, self._rng)
        deviation, weights = batch.deviation, np.ones((1, 1))
        if self._augmented and (self._clustered or (own is not None and own.shared)):
            deviation, weights = self._augment(batch)
        prior = None if own is None or own.simple else own.from_prior(values, self._rng)
        return partial(self._score, batch, records, deviation, weights, prior)

    def _score(
        self,
        batch: Residuals,
        records: _Records,
        deviation: np.ndarray,
        weights: np.ndarray,
        equations: OwnEquations | None,
    ) -> np.ndarray:
        own, scored, in_cluster = self._own, self._scored, None
        count = len(self.design.traits)
        shift, spread = np.zeros((count, 1, 1)), np.zeros((count, count, 1, 1))
        if own is not None and equations is None:
            shift, spread = own.moments(batch, deviation, weights * self._known)
        elif own is not None and equations is not None:
            loadings = own.loadings(batch.values)
            if own.shared:
                others = own.from_records(batch, loadings, deviation, weights * self._known)
                equations = equations.plus(others)
            if own.shared_in_cluster:
                # The weight of the record's own cluster is integrated over, not drawn.
                in_cluster = own.from_records(
                    batch, loadings, deviation, self._known, in_cluster=True
                )
                equations = equations.plus(in_cluster, -weights[:, scored])
            loadings = own.on_scored(loadings)
            if in_cluster is None:
                shift, spread, _ = equations.solve(loadings)
        if self.design.tails is None:
            return records.log_density(shift, spread)[0]

        shape, rate = self._weight_given_others(batch, deviation)
        if own is None and not records.hidden.any():
            exact, size = records.condition(), records.exact.sum(axis=0)
            mixed = log_gamma_integral(shape + size / 2, rate + exact.squares / 2)
            return exact.constant + mixed - log_gamma_integral(shape, rate)

        def integrands(s: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
            weight = np.exp(s)
            prior, moments = shape * s - rate * weight, (shift, spread)
            if equations is not None and in_cluster is not None:
                mean, covariance, evidence = equations.plus(in_cluster, weight).solve(loadings)
                prior, moments = prior + evidence, (mean, covariance)
            value, ceiling = records.log_density(*moments, weight)
            return [(prior + value, prior + ceiling), (prior, prior)]

        total, norm = log_integrals(integrands, np.log(shape / rate), shape)
        return total - norm

    def _weight_given_others(
        self, batch: Residuals, deviation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The shape and rate of a record's gamma weight, given the rest of its cluster."""
        if not self._clustered:
            return (batch.values.nu[:, None] / 2,) * 2
        assert self.design.tails is not None
        cluster, scored = self.design.tails.index[self._scored], self._scored
        shape, rate = batch.weight_posterior(deviation, self._known)
        size = self._layout.observed.sum(axis=0) * self._known
        squares = (deviation * batch.weighted(deviation)).sum(axis=0) * self._known
        return shape[:, cluster] - size[scored] / 2, rate[:, cluster] - squares[:, scored] / 2
