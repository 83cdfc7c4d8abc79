"""Fits whose draws are made up, for tests that need no sampler."""

from dataclasses import replace

import numpy as np

from hetgen.design.draws import Draws, Moments
from hetgen.design.parameters import Parameters
from hetgen.fits.fit import Fit

INFO = {"engine": "none", "seed": 1}


def made_up_values(design, chains=2, length=30, seed=0, scatter=0.1):
    """Every unknown, scattered a little about a plausible value."""
    rng, traits = np.random.default_rng(seed), len(design.traits)

    def near(centre):
        return centre + scatter * rng.standard_normal((chains, length, *np.shape(centre)))

    def covariance(k, size):
        sd = np.exp(near(np.zeros(k)))
        # In this order it is symmetric to the last bit. A saved fit holds only one triangle.
        return size * (0.7 * np.eye(k) + 0.3) * (sd[..., None] * sd[..., None, :])

    def coefficients(trait):
        level = 0.0 if trait.family.discrete else np.nanmean(trait.y)
        return [level if column == "Intercept" else 0.2 for column in trait.fixed.columns]

    cuts = [j - 0.7 for x in design.traits for j in range(len(x.family.threshold_labels))]
    sizes = {term.name: (len(term.structure.levels), len(term.effects)) for term in design.terms}
    return Parameters(
        residual=covariance(traits, 1.2),
        b=near(np.concatenate([coefficients(trait) for trait in design.traits])),
        covariances={name: covariance(k, 0.6) for name, (_, k) in sizes.items()},
        effects={name: near(0.5 * rng.standard_normal(size)) for name, size in sizes.items()},
        log_linear={
            part: near(np.full((traits, len(x.columns)), 0.3))
            for part, x in design.log_linear.items()
        },
        factors={
            x.name: np.exp(near(0.4 * rng.standard_normal((traits, len(x.levels)))))
            for x in design.factors
        },
        alphas={x.name: 2 + np.exp(near(np.ones(traits))) for x in design.factors},
        thresholds=near(np.array(cuts)) if cuts else None,
        nu=None if design.tails is None else 2 + np.exp(near(0.7)),
        term_nu={x.name: 2 + np.exp(near(1.5)) for x in design.terms if x.tails is not None},
    )


def made_up_fit(model, values=None, **options):
    values = made_up_values(model.design, **options) if values is None else values
    return Fit(model.design, Draws(values, INFO), model.encoder)


def with_moments(fit, kept=(3, 5, 8), record_weights=None):
    """The same fit as it would be on huge data."""
    values, kept = fit.draws.values, np.array(kept)
    moments = {
        name: Moments(u.mean(axis=(0, 1)), u.std(axis=(0, 1), ddof=1), kept, u[:, :, kept])
        for name, u in values.effects.items()
    }
    draws = Draws(replace(values, effects={}), INFO, {}, moments, record_weights)
    return Fit(fit.design, draws)
