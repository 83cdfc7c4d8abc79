"""Any model as a Gaussian one whose records carry the same information about the effects.

The information is Fisher's, averaged over the random effects, so it does not depend on an animal's
own value. Genes for the residual variance act on one more trait, the log squared residual.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from hetgen import mme
from hetgen.design.gaps import inverse_among
from hetgen.design.heritability import variance_of_t
from hetgen.design.parameters import Parameters, log_variance
from hetgen.design.types import Coefficients, Design, Term, Trait


def linear_model(design: Design) -> Design:
    """The traits and terms of the Gaussian model. Its terms' effects all act on a mean."""
    count = len(design.traits)
    traits = [
        replace(x, fixed=_with_constant(x.fixed, x)) if x.family.standardised else x
        for x in design.traits
    ]
    terms = mme.mean_terms(design)
    if design.genetic not in terms:
        none = sparse.csr_array((design.n, 0))
        empty = Coefficients(none, (), np.empty(0, int), np.empty(0), np.empty(0))
        fixed = design.log_linear.get("residual", empty)
        traits += [replace(x, fixed=_with_constant(fixed, x)) for x in design.traits]
        terms = [
            replace(
                term,
                effects=tuple(
                    replace(x, target="mean", trait=x.trait + count * (x.target == "residual"))
                    for x in term.effects
                ),
            )
            for term in design.terms
            if term.effects[0].target != "genetic"
        ]
    return replace(design, traits=tuple(traits), terms=tuple(terms))


def covariance(term: Term, values: Parameters) -> np.ndarray:
    """G at one draw. One gamma weight for all levels only rescales a normal term."""
    matrix, weights = values.covariances[term.name], values.term_weights.get(term.name, ())
    if len(weights) == 1:
        return matrix / weights[0]
    return variance_of_t(matrix, values.term_nu.get(term.name))


def record_information(
    design: Design, values: Parameters, cluster_weights: np.ndarray | None, traits: int
) -> tuple[np.ndarray, np.ndarray]:
    """At one draw: each record's precision (n × traits × traits), and what scales its genes.

    ``cluster_weights`` are the records' t weights, where those belong to clusters.
    """
    count, seen = len(design.traits), ~np.isnan(design.y)
    shared = replace(design, terms=tuple(x for x in design.terms if _is_environment(x)))
    scale = np.exp(log_variance(shared, values, "genetic") / 2)
    weights, on_variance = design.weights, np.full(design.n, 0.5)
    if design.tails is not None:
        nu, size = values.nu, seen.sum(axis=1)
        if cluster_weights is not None:
            size = np.bincount(design.tails.index, size * design.counts)[design.tails.index]
            weights = weights * cluster_weights
        weights = weights * (nu + size) / (nu + size + 2)
        on_variance = on_variance * (nu + size - 1) / (nu + size + 2)
    sd = np.exp(log_variance(shared, values, "residual") / 2) / np.sqrt(weights)[:, None]
    residual = values.residual * sd[:, :, None] * sd[:, None, :]

    shares = np.ones(seen.shape)
    for t, trait in enumerate(design.traits):
        if trait.family.latent:
            total = residual[:, t, t] + _random_variance(design, values, scale, t)
            mean = trait.fixed.matrix @ values.b[design.fixed_slice(t)] + trait.known_mean
            thresholds = design.own_thresholds(values.thresholds, t)
            share = trait.family.share_revealed(thresholds, mean, np.sqrt(total))
            shares[:, t] = np.clip(share, 1e-9, 1)
            # With so much more noise, an exact value would say as much about the liability.
            residual[:, t, t] += total * (1 / shares[:, t] - 1)
    precision = np.zeros((design.n, traits, traits))
    precision[:, :count, :count] = inverse_among(residual, seen) * design.counts[:, None, None]
    for t in range(traits - count):
        free = design.counts - _leverage(design, values, scale, precision[:, t, t], t)
        precision[:, count + t, count + t] = on_variance * free * shares[:, t] * seen[:, t]
    return precision, np.pad(scale, [(0, 0), (0, traits - count)], constant_values=1)


def _is_environment(term: Term) -> bool:
    """An animal's own effects on its variance are among its values, and so are left at zero."""
    return term.kind == "group" and term.effects[0].target != "mean"


def _with_constant(x: Coefficients, trait: Trait) -> Coefficients:
    seen = sparse.csr_array(1.0 * ~np.isnan(trait.y[:, None]))
    return Coefficients(
        sparse.hstack([seen, x.matrix.multiply(seen)], "csr"),
        ("Intercept", *x.columns),
        np.r_[0, x.groups + 1],
        np.r_[0.0, x.prior_mean],
        np.r_[np.inf, x.prior_sd],
    )


def _random_variance(
    design: Design, values: Parameters, scale: np.ndarray, trait: int, column: str | None = None
) -> np.ndarray:
    """The variance that the random terms give each record; or only those on one column."""
    total = np.zeros(design.n)
    for term in design.terms:
        matrix = covariance(term, values)
        for i, j in product(term.on_mean(trait), repeat=2):
            first, second = term.effects[i], term.effects[j]
            if first.column == second.column and column in (None, first.column):
                factor = scale[:, trait] ** 2 if term.scaled else 1.0
                total += matrix[i, j] * first.value * second.value * (first.index >= 0) * factor
    return total


def _leverage(
    design: Design, values: Parameters, scale: np.ndarray, precision: np.ndarray, trait: int
) -> np.ndarray:
    """About how much of a record goes into estimating its own animal's mean."""
    assert design.genetic is not None
    effect = next(x for x in design.genetic.effects if (x.trait, x.target) == (trait, "residual"))
    ratio = precision * _random_variance(design, values, scale, trait, effect.column)
    return ratio / (1 + np.bincount(effect.index + 1, ratio)[effect.index + 1])
