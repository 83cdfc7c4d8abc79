"""What may be wrong with a set of draws, and what to try."""

import math
from dataclasses import replace

import numpy as np

from hetgen import diagnostics
from hetgen.design.draws import Draws
from hetgen.design.heritability import genetic_parameters
from hetgen.design.names import named
from hetgen.design.support import COLLAPSED
from hetgen.design.types import Design
from hetgen.errors import some
from hetgen.results.summaries.assumptions import far_variances
from hetgen.results.summaries.summary import by_parameter

# R-hat is near 1 + 4/ESS for four chains that agree, so a limit of 1.01 would reject half of
# all sound runs that just reach the ESS below.
R_HAT_LIMIT = 1.05
ESS_PER_CHAIN = 100
ENOUGH_ESS = 400

# A model may have thousands of fixed effects, which mix alike; so many of them are watched.
_FIXED_WATCHED = 12


def sampling_problems(design: Design, draws: Draws) -> list[str]:
    """A message for each sign that the sampler has not converged."""
    chains, length = draws.values.residual.shape[:2]
    if length < diagnostics.FEWEST_DRAWS:
        return [f"With {length} draws a chain, convergence cannot be judged. Raise draws."]
    labels, x = _watched(design, draws)
    problems = []
    if len(x):
        r_hat, ess = diagnostics.r_hat(x), diagnostics.ess_bulk(x)
        if (r_hat > R_HAT_LIMIT).any():
            worst = [i for i in np.argsort(-r_hat) if r_hat[i] > R_HAT_LIMIT]
            problems.append(
                f"The chains disagree: R-hat is above {R_HAT_LIMIT} for "
                f"{some(f'{labels[i]} ({r_hat[i]:.2f})' for i in worst)}. Do not use these "
                "estimates yet. Raise tune and draws; if that does not help, the data may not "
                "tell two terms apart, so drop one or give it an informative prior."
            )
        needed = min(ENOUGH_ESS, ESS_PER_CHAIN * chains)
        if (ess < needed).any():
            worst = [i for i in np.argsort(ess) if ess[i] < needed]
            enough = math.ceil(1.5 * length * needed / ess.min() / 500) * 500
            gibbs = draws.info.get("engine") == "gibbs"
            other = f"target_ess={needed} or a larger thin" if gibbs else 'engine="gibbs"'
            problems.append(
                f"The effective sample size is below {needed} for "
                f"{some(f'{labels[i]} ({ess[i]:.0f})' for i in worst)}, so the estimates and "
                f"intervals are imprecise. Try draws={enough}, or {other}."
            )
    divergences = int(np.sum(draws.stats.get("diverging", 0)))
    if divergences:
        collapse = ""
        if (
            design.terms
            and not COLLAPSED.lacks(design)
            and draws.info.get("sampler") != "collapsed"
        ):
            collapse = "NUTS with collapsed=True, which integrates the effects out, or "
        problems.append(
            f"{divergences:,} of {chains * length:,} transitions diverged, so the estimates may "
            f'be biased. Try {collapse}target_accept=0.95 or engine="gibbs"; centred=True helps '
            "where each level has many records."
        )
    return problems


def impossible_heritabilities(design: Design, draws: Draws) -> list[str]:
    """A message for each trait whose sire variance is too large to be only genetic."""
    if design.genetic is None or design.genetic.kind != "sire":
        return []
    messages = []
    for t, trait in enumerate(design.traits):
        h2 = genetic_parameters(design, draws.values, t, design.reference).get("h2")
        if h2 is not None and h2.mean() > 1:
            messages.append(
                f"The heritability of {trait.name} is estimated at {h2.mean():.2f}, above 1. A "
                "sire model takes four times the sire variance as genetic, so look for an effect "
                "that is confounded with sire, such as herd, or for too few sires."
            )
    return messages


def _watched(design: Design, draws: Draws) -> tuple[list[str], np.ndarray]:
    labels: list[str] = []
    arrays = []
    # At a distant origin a variance shows only its slope, so there the average record's is watched.
    values, far = replace(draws.values, effects={}), far_variances(design)
    for quantity, working in zip(
        named(design, values), named(design.working(), values), strict=True
    ):
        quantity = working if quantity.name in far else quantity
        if quantity.role in ("fixed", "dispersion"):
            x, names = by_parameter(quantity), quantity.labels
            step = math.ceil(len(x) / _FIXED_WATCHED) if quantity.role == "fixed" else 1
            labels += names[::step]
            arrays.append(x[::step])
    x = np.concatenate(arrays)
    free = diagnostics.varies(x)
    return [label for label, keep in zip(labels, free, strict=True) if keep], x[free]
