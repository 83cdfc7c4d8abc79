"""The log rate of a Poisson count, against numerical integration."""

import numpy as np
import pytest
from scipy import special, stats

from hetgen.kernels.counts import draw_log_rates, draw_step, log_probabilities
from tests.exact import assert_uniform
from tests.montecarlo import assert_matches

# A count, and the mean and SD of its log rate: rare, large, far from the mean, and nearly known.
CASES = [
    (0, -3.0, 1.1),
    (0, 0.0, 10.0),
    (0, 9.0, 0.7),
    (1, -12.0, 2.0),
    (3, 1.0, 1e-5),
    (4, 0.5, 0.6),
    (250, 0.0, 0.3),
    (1_000_000, 12.0, 2.0),
]


def on_a_grid(y, mean, sd):
    """Log rates around the mode, and the log of the integrand times the step."""
    x = np.linspace(-100, 30, 20_001)
    for _ in range(4):
        f = y * x - np.exp(x) - special.gammaln(y + 1) + stats.norm.logpdf(x, mean, sd)
        grid, inside = x, np.flatnonzero(f > f.max() - 40)
        step = x[1] - x[0]
        x = np.linspace(x[inside[0]] - step, x[inside[-1]] + step, len(x))
    return grid, f + np.log(step)


@pytest.mark.parametrize(("y", "mean", "sd"), CASES)
def test_the_probability_and_its_derivatives_are_those_of_a_fine_grid(y, mean, sd):
    x, f = on_a_grid(y, mean, sd)
    mass, z = special.softmax(f), (x - mean) / sd
    found = log_probabilities(*np.array([[y], [mean], [sd]], float))[:, 0]
    assert found[0] == pytest.approx(special.logsumexp(f), abs=1e-6)
    assert found[2:] == pytest.approx([mass @ z / sd, mass @ (z * z - 1) / sd], 1e-4, 1e-4)


@pytest.mark.parametrize(("y", "mean", "sd"), CASES)
def test_log_rates_are_exact_draws(y, mean, sd):
    x, f = on_a_grid(y, mean, sd)
    given = np.repeat(np.array([[y], [mean], [sd]], float), 20_000, axis=1)
    drawn = draw_log_rates(np.random.default_rng(1), *given)
    assert_uniform(np.interp(drawn, x, np.cumsum(special.softmax(f))))


@pytest.mark.parametrize("start", [0.0, -9.0])
def test_the_step_along_a_direction_leaves_its_conditional_invariant(start):
    rng, y, values = np.random.default_rng(1), np.array([0.0, 5, 2]), np.array([1.0, 1, -0.3])
    records, path = np.arange(3, dtype=np.uint32), [start]
    for _ in range(20_000):
        rates = np.exp(path[-1] * values)
        path.append(path[-1] + draw_step(rng, y, rates, records, values, -0.1 * path[-1], 0.1))
    c = np.linspace(-8, 5, 2001)
    log_mass = stats.poisson.logpmf(y, np.exp(c[:, None] * values)).sum(axis=1) - 0.05 * c**2
    mass = special.softmax(log_mass)
    assert_matches(np.array([path[200:]]), mass @ c, np.sqrt(mass @ c**2 - (mass @ c) ** 2))
