"""The breeding values of a posterior."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from hetgen.design.coordinates import user_effects
from hetgen.design.draws import Draws
from hetgen.design.heritability import variance_of_t
from hetgen.design.types import Design, Term
from hetgen.results.records import outliers
from hetgen.results.summaries import reliability, tables
from hetgen.results.summaries.assumptions import breeding_value_notes
from hetgen.results.summaries.ranking import reported
from hetgen.results.summaries.summary import mean_and_sd


def breeding_values(design: Design, draws: Draws) -> pd.DataFrame:
    """The table of `Fit.breeding_values`."""
    term, notes = tables.genetic_term(design), breeding_value_notes(design)
    if term.name in draws.moments:
        mean, sd = draws.moments[term.name].mean, draws.moments[term.name].sd
    else:
        mean, sd = mean_and_sd(draws.values.effects[term.name], partial(reported, design, draws))
    variances = partial(_variances, design, term, draws)
    combinations = np.eye(len(term.effects)) if term.basis is None else term.basis
    found = reliabilities(design, draws, combinations, sd, variances, notes)
    if draws.saved_format == 1:
        notes.append(
            "This fit was saved in format 1. Its reliabilities are computed anew from its draws of "
            "the variances, and differ from those of the release that saved it."
        )
    return tables.with_notes(tables.breeding_value_table(design, mean, sd, found), *notes)


def reliabilities(
    design: Design,
    draws: Draws,
    combinations: np.ndarray,
    sd: np.ndarray,
    variances: Callable[[], np.ndarray],
    notes: list[str],
) -> np.ndarray:
    """Those of combinations (m × k) of the working effects, with a note if they are not exact.

    Their posterior ``sd`` (q × m) and genetic ``variances`` (m) are the last resort.
    """
    term = tables.genetic_term(design)
    clustered = design.tails is not None and design.tails.labels is not None
    has_weights = clustered and (draws.record_weights is not None or not draws.moments)
    weights = outliers.record_weights(design, draws) if has_weights else None
    found, exact = reliability.posterior_reliability(design, draws, weights, combinations)
    if found is not None and not exact:
        notes.append("The equations are too large to invert, so reliability is approximate.")
    if found is None:
        found = reliability.from_variances(term, sd**2, variances())
        found *= reliability.informed(term)[:, None]
        notes.append(
            "The equations are too large to invert, so reliability is 1 − sd²/((1 + F)·σ²). That "
            "has Monte Carlo error, and holds where so many records leave little doubt about σ²."
        )
        if design.parent_groups is not None:
            notes.append("It is lowered by the doubt about the groups, which is part of sd.")
    return found


def _variances(design: Design, term: Term, draws: Draws) -> np.ndarray:
    """The posterior mean variance of each effect, on the scale on which it is reported."""
    values = draws.values
    matrix = variance_of_t(values.covariances[term.name], values.term_nu.get(term.name))
    roots = np.linalg.cholesky(matrix).swapaxes(-1, -2)
    return np.square(user_effects(design, term, roots, values.log_linear)).sum(-2).mean((0, 1))
