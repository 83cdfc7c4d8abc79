"""Predictions for new records, including those of new animals and new herds.

A row's result must not depend on the other rows, even by Monte Carlo error. So each new level has
random numbers that follow from its label, and what a row needs only once, such as its residual,
comes from numbers that all rows share. Only each row's own distribution is reported.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from hetgen.design.coordinates import user_latent
from hetgen.design.draws import Draws
from hetgen.design.parameters import Parameters, linear_predictor, log_variance
from hetgen.design.structures import regression
from hetgen.design.types import Design, Term
from hetgen.errors import some, warn
from hetgen.results.likelihoods.own_effects import draw_term_weights
from hetgen.results.predictions.population import NewRecords
from hetgen.results.records.batches import batches, generator, require_effects, require_memory
from hetgen.results.records.residuals import Augmenter, Layout, residuals
from hetgen.results.summaries.summary import interval_ends


def predict(design: Design, draws: Draws, records: NewRecords, prob: float) -> pd.DataFrame:
    """One row for each record, whose new levels follow those of ``design``."""
    ends, new = interval_ends(prob), records.design
    require_effects(draws, "Prediction")
    total = draws.values.residual[..., 0, 0].size
    require_memory((2.0 * len(design.traits) + 5) * total * new.n, "Prediction")
    every = draws.values.map(lambda x: x.reshape(total, *x.shape[2:]))
    levels = {
        term.name: _new_levels(known, term, design, draws, every)
        for known, term in zip(design.terms, new.terms, strict=True)
        if len(term.structure.levels) > len(known.structure.levels)
    }
    factors = {
        name: (alpha - 1) / generator(draws, f"prediction factor {name}").standard_gamma(alpha)
        for name, alpha in every.alphas.items()
    }
    unnamed_weights = {
        name: generator(draws, f"prediction unnamed {name}").gamma(nu / 2, 2 / nu)
        for name, nu in every.term_nu.items()
    }
    gamma_weights, cluster = _residual_weights(design, new, draws, every)
    # Evenly spaced quantiles in a random order, so that the error which all rows share is small.
    normals = special.ndtri((np.arange(total) + 0.5) / total)
    normals = generator(draws, "prediction").permutation(normals)[:, None]

    means, sds, done = [], [], 0
    centre = np.zeros((new.n, len(design.traits)))
    for values in batches(max(design, new, key=lambda x: x.n), draws):
        at = slice(done, done := done + len(values.residual))
        drawn, expected = _extended(new, values, levels, factors, at)
        means.append(linear_predictor(new, drawn))
        variance = np.exp(log_variance(new, drawn, "residual"))
        variance *= np.diagonal(values.residual, axis1=1, axis2=2)[:, None]
        variance /= (new.weights * gamma_weights[at][:, cluster])[..., None]
        variance += records.spread(drawn, {name: x[at] for name, x in unnamed_weights.items()})
        sds.append(np.sqrt(variance))
        for t, latent in enumerate(np.moveaxis(linear_predictor(new, expected), -1, 0)):
            centre[:, t] += user_latent(design, values, t, latent).sum(axis=0) / total

    columns: dict[str, np.ndarray] = {}
    seed = int(generator(draws, "prediction records").integers(2**32))
    for t, trait in enumerate(design.traits):
        mean, sd = (np.concatenate([x[..., t] for x in parts]) for parts in (means, sds))
        shown = user_latent(design, every, t, mean)
        own = {"estimate": centre[:, t], "sd": shown.std(axis=0)}
        own["lower"], own["upper"] = np.quantile(shown, ends, axis=0)
        thresholds = design.own_thresholds(every.thresholds, t)
        own |= trait.family.predictions(thresholds, mean, sd, normals, ends, seed)
        columns |= {f"{name}_{trait.name}" if t else name: x for name, x in own.items()}
    table = pd.DataFrame(columns)
    table.attrs["notes"] = [
        f"The estimate of {trait.name}, its sd and its interval are on the latent scale."
        for trait in design.traits
        if trait.family.discrete
    ]
    return table


def without_inestimable(
    design: Design, table: pd.DataFrame, means: np.ndarray, variances: np.ndarray
) -> pd.DataFrame:
    """NaN, with a warning, where a record's ``means`` (n × T) or ``variances`` are unknown."""
    if means.all() and variances.all():
        return table
    starts = [table.columns.get_loc(f"estimate_{x.name}") for x in design.traits[1:]]
    trait = np.searchsorted(np.array(starts, int), np.arange(table.shape[1]), side="right")
    of_record = ~table.columns.str.startswith(("estimate", "sd", "lower", "upper"))
    lost = ~means[:, trait] | (~variances[:, None] & of_record)
    rows = np.flatnonzero(lost.any(axis=1))
    warn(
        f"{len(rows):,} of the new records cannot be estimated, and get NaN: those at positions "
        f"{some(rows)}. No fitted record has their combination of levels and covariates, and the "
        "formula gives that an effect of its own."
    )
    return table.mask(lost)


def _extended(
    new: Design,
    values: Parameters,
    levels: dict[str, tuple[np.ndarray, np.ndarray]],
    fresh_factors: dict[str, np.ndarray],
    at: slice,
) -> tuple[Parameters, Parameters]:
    """The draws with new levels drawn too, and again with those on a mean at their expectation."""
    factors = dict(values.factors)
    for factor in new.factors:
        more = len(factor.levels) - factors[factor.name].shape[-1]
        fresh = np.repeat(fresh_factors[factor.name][at, :, None], more, axis=-1)
        factors[factor.name] = np.concatenate([factors[factor.name], fresh], axis=-1)
    drawn, expected = dict(values.effects), dict(values.effects)
    for term in new.terms:
        if term.name in levels:
            mean, noise = (x[at] for x in levels[term.name])
            on_variance = np.array([effect.target != "mean" for effect in term.effects])
            u = values.effects[term.name]
            drawn[term.name] = np.concatenate([u, mean + noise], axis=1)
            expected[term.name] = np.concatenate([u, mean + noise * on_variance], axis=1)
    values = replace(values, factors=factors)
    return replace(values, effects=drawn), replace(values, effects=expected)


def _new_levels(
    known: Term, term: Term, design: Design, draws: Draws, every: Parameters
) -> tuple[np.ndarray, np.ndarray]:
    """The average of the known parents, and the deviation from it (S, new levels, k)."""
    u, structure = every.effects[term.name], term.structure
    size, first, k = u.shape
    require_memory(4.0 * size * (len(structure.levels) - first) * k, "Prediction")
    z = [
        generator(draws, f"prediction {term.name} level {label}").standard_normal((size, k))
        for label in structure.levels[first:]
    ]
    noise = np.stack(z, axis=1) @ np.linalg.cholesky(every.covariances[term.name]).swapaxes(1, 2)
    if term.tails is not None:
        noise /= np.sqrt(_level_weights(known, term, design, draws, every))[..., None]
    mean = np.zeros_like(noise)
    if structure.parents is not None and structure.mendelian is not None:
        noise *= np.sqrt(structure.mendelian[first:, None])
        for share, parent in zip(structure.shares, structure.parents[first:].T, strict=True):
            is_known, is_new = (parent >= 0) & (parent < first), parent >= first
            mean[:, is_known] += share * u[:, parent[is_known]]
            # A new parent is a founder, so its own deviation is complete.
            noise[:, is_new] += share * noise[:, parent[is_new] - first]
    elif structure.kind == "matrix":
        weights, sd = regression(structure, first)
        mean, noise = weights.toarray() @ u, noise * sd[:, None]
    return mean, noise


def _level_weights(
    known: Term, term: Term, design: Design, draws: Draws, every: Parameters
) -> np.ndarray:
    """The gamma weights (S, new levels): that of a known cluster, or else one from the prior."""
    assert known.tails is not None
    assert term.tails is not None
    used, cluster = np.unique(term.tails.index[len(known.structure.levels) :], return_inverse=True)
    is_known, half = used <= known.tails.index.max(), every.term_nu[term.name] / 2
    weights = np.empty((len(half), len(used)))
    if is_known.any():
        rng = generator(draws, f"prediction {term.name} weights")
        weights[:, is_known] = np.concatenate(
            [draw_term_weights(known, x, rng)[:, used[is_known]] for x in batches(design, draws)]
        )
    labels = term.structure.levels if term.tails.labels is None else term.tails.labels
    for j in np.flatnonzero(~is_known):
        rng = generator(draws, f"prediction {term.name} cluster {labels[used[j]]}")
        weights[:, j] = rng.gamma(half, 1 / half)
    return weights[:, cluster]


def _residual_weights(
    design: Design, new: Design, draws: Draws, every: Parameters
) -> tuple[np.ndarray, np.ndarray]:
    """Gamma weights (S, m) of known clusters and, last, of any other; and each record's column."""
    if new.tails is None or design.tails is None:
        return np.ones((len(every.residual), 1)), np.zeros(new.n, int)
    fresh = generator(draws, "prediction weight").gamma(every.nu / 2, 2 / every.nu)[:, None]
    clusters = 0 if new.tails.labels is None else design.tails.index.max() + 1
    used = np.unique(new.tails.index[new.tails.index < clusters])
    if not len(used):
        return fresh, np.zeros(new.n, int)
    rng, whole = generator(draws, "prediction clusters"), design.expanded()
    layout, augment, known = Layout(whole), Augmenter(rng), []
    for values in batches(whole, draws):
        batch = residuals(layout, values)
        shape, rate = batch.weight_posterior(augment(batch)[0])
        known.append((rng.standard_gamma(shape) / rate)[:, used])
    return np.hstack([np.concatenate(known), fresh]), np.searchsorted(used, new.tails.index)
