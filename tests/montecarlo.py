"""Comparisons of posterior draws, with tolerances in Monte Carlo standard errors."""

import numpy as np
from arviz_stats.base import array_stats

from hetgen.design.names import named

# With fewer effective draws the errors below are unsure, and so wide that anything passes.
LEAST_ESS = 100


def moments(draws):
    """The mean and SD of draws (chain, draw), each with its Monte Carlo standard error."""
    draws = np.asarray(draws, float)
    ess = array_stats.ess(draws, method="mean")
    assert ess >= LEAST_ESS, f"an ESS of {ess:.0f} is too low to compare anything"
    mean, sd = draws.mean(), draws.std(ddof=1)
    squares = (draws - mean) ** 2
    sd_error = array_stats.mcse(squares, method="mean") / (2 * sd)
    return (mean, float(array_stats.mcse(draws, method="mean"))), (sd, float(sd_error))


def assert_matches(draws, mean, sd, *, errors=4, rounding=0.0, name=""):
    """The draws have this exact mean and SD, which may have been printed ±`rounding`."""
    for what, exact, (found, error) in zip(("mean", "SD"), (mean, sd), moments(draws), strict=True):
        assert abs(found - exact) <= errors * error + rounding, (
            f"{name} {what}: {found:.5g} ± {error:.2g}, but exactly {exact:.5g}"
        )


def scalar_draws(fit, roles=("fixed", "dispersion", "derived", "factor")):
    """Draws (chain, draw) of each parameter that is not fixed, by its name in the summary."""
    found = {}
    for quantity in named(fit.design, fit.draws.values):
        if quantity.role in roles:
            values = quantity.value.reshape(*quantity.value.shape[:2], -1)
            found.update(zip(quantity.labels, np.moveaxis(values, -1, 0), strict=True))
    return {name: draws for name, draws in found.items() if np.ptp(draws) > 1e-9 * abs(draws).max()}


def long_enough(fit, draws):
    """``fit(draws)``, run longer until every parameter has twice the least ESS."""
    for _ in range(3):
        found = fit(draws)
        ess = found.summary()["ess_bulk"].min()
        if ess >= 2 * LEAST_ESS:
            break
        draws *= min(int(3 * LEAST_ESS / ess) + 1, 10)
    return found


def disagreements(first, second, *, errors=4.5, roles=("fixed", "dispersion", "derived", "factor")):
    """The parameters whose means or SDs differ between two fits by more than `errors` MCSE.

    Variances, α and ν are compared as logs, since some have no finite fourth moment. The default
    allows for the hundreds of comparisons that a suite makes.
    """
    ours, theirs = scalar_draws(first, roles), scalar_draws(second, roles)
    assert ours.keys() == theirs.keys()
    found = []
    for name in ours:
        positive = name.startswith(("var_", "scale2_", "alpha_", "nu", "factor_"))
        a, b = (moments(np.log(x[name]) if positive else x[name]) for x in (ours, theirs))
        for what, (x, dx), (y, dy) in zip(("mean", "SD"), a, b, strict=True):
            if abs(x - y) > errors * np.hypot(dx, dy):
                found.append(f"{name} {what}: {x:.4g} ± {dx:.2g} against {y:.4g} ± {dy:.2g}")
    return found
