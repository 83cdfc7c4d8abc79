import numpy as np
import pytest
from scipy import stats

from hetgen import priors
from hetgen.kernels.log_variances import (
    draw_alpha,
    draw_direction,
    draw_effect,
    draw_factor,
    log_factor_density,
    propose_effect,
)
from hetgen.kernels.metropolis import walk_alpha
from hetgen.kernels.prior_densities import encode_shape
from tests.exact import Exact

# Three classes of six records: their deviations from the fixed part, and their genetic effects.
GENES = np.random.default_rng(4).normal(size=(3, 6))
Y = GENES + np.random.default_rng(5).normal(size=(3, 6)) * np.array([[0.6], [1.0], [1.8]])
LOGS = np.array([-0.5, 0.1, 0.7])
PARTS = ["residual", "proportional", "genetic"]


def likelihood(part, c, eta):
    """Of class c, when the log of that part's variance is η."""
    sd = np.exp(np.asarray(eta) / 2)[..., None]
    mean = GENES[c] * (1 if part == "residual" else sd)
    return stats.norm.logpdf(Y[c], mean, 1 if part == "genetic" else sd).sum(axis=-1)


def sums(part, c, eta):
    """The kernels' count, quadratic, cross and sign for that class."""
    sd = np.exp(eta / 2)
    if part == "genetic":
        return 0.0, sd**2 * GENES[c] @ GENES[c], sd * GENES[c] @ Y[c], -1.0
    if part == "proportional":
        return 6.0, Y[c] @ Y[c] / sd**2, GENES[c] @ Y[c] / sd, 1.0
    return 6.0, ((Y[c] - GENES[c]) ** 2).sum() / sd**2, 0.0, 1.0


def table(part, etas):
    return np.array([sums(part, c, eta)[:3] for c, eta in enumerate(etas)]), sums(part, 0, 0.0)[3]


def log_factor_prior(log, alpha):
    return stats.invgamma.logpdf(np.exp(log), alpha, scale=alpha - 1) + log


@pytest.mark.parametrize("part", PARTS)
def test_an_effect_on_a_log_variance_keeps_its_conditional(rng, part):
    exact = Exact(lambda x: likelihood(part, 2, x) + stats.norm.logpdf(x, 0.3, 0.5), (-4, 4, 2000))
    exact.assert_invariant(
        rng, lambda x: x + draw_effect(rng, *sums(part, 2, x), 4 * (0.3 - x), 4.0), steps=2
    )


@pytest.mark.parametrize("mean", [0.3, -1.5, 2.5], ids=["near zero", "far below", "far above"])
@pytest.mark.parametrize(("cross", "relaxation"), [(0.0, 1.0), (1.5, 1.6)])
def test_the_newton_step_under_a_strong_prior_keeps_its_conditional(rng, cross, relaxation, mean):
    accepted = []

    def joint(x):
        return -1.5 * x - 4 * np.exp(-x) + cross * np.exp(-x / 2) - 3.5 * (x - mean) ** 2

    def step(x):
        own = rng.standard_normal(), x, np.exp(x / 2)
        sums = 3.0, 8 * np.exp(-x), cross * np.exp(-x / 2)
        delta, root, loss = propose_effect(*own, *sums, 7 * (mean - x), 7.0, relaxation)
        assert root == pytest.approx(np.exp(-delta / 2))
        accepted.append(loss < rng.standard_exponential())
        return x + delta * accepted[-1]

    Exact(joint, (-4, 6, 2500)).assert_invariant(rng, step, steps=3)
    assert np.mean(accepted) > 0.25


def test_the_newton_step_over_many_classes_keeps_its_conditional(rng):
    values, squares, crosses = rng.normal(size=(3, 250)) * [[0.3], [1], [0.2]]

    def joint(x):
        moved = np.multiply.outer(x, values)
        return (crosses * np.exp(-moved / 2) - (moved + squares**2 * np.exp(-moved)) / 2).sum(
            axis=-1
        )

    def step(x):
        root = np.exp(-x * values / 2)
        rows = np.column_stack([np.ones(250), (squares * root) ** 2, crosses * root])
        return x + draw_direction(rng, rows, np.arange(250), values, 1.0, 0.0, 0.0, 1.7)

    Exact(joint, (-3, 3, 2000)).assert_invariant(rng, step, steps=3)


@pytest.mark.parametrize("part", PARTS)
def test_a_slope_on_a_log_variance_keeps_its_conditional(rng, part):
    classes, values = np.array([2, 0]), np.array([1.5, -0.7])

    def joint(x):
        return likelihood(part, 2, 1.5 * x) + likelihood(part, 0, -0.7 * x) + stats.norm.logpdf(x)

    def step(x):
        rows, sign = table(part, [-0.7 * x, 0.0, 1.5 * x])
        return x + draw_direction(rng, rows, classes, values, sign, -x, 1.0, 1.0)

    Exact(joint, (-6, 6, 2000)).assert_invariant(rng, step, steps=1)


@pytest.mark.parametrize("part", PARTS)
def test_an_inverse_gamma_factor_keeps_its_conditional(rng, part):
    exact = Exact(lambda x: likelihood(part, 2, x) + log_factor_prior(x, 4), (-4, 6, 2000))
    exact.assert_invariant(
        rng, lambda x: np.log(draw_factor(rng, np.exp(x), *sums(part, 2, x), 4.0, 3.0)), steps=2
    )


@pytest.mark.parametrize("alpha", [2.1, 50.0, 9999.0, 10001.0, 1e6])
def test_the_density_of_the_factors_is_scipys(alpha):
    logs = LOGS / np.sqrt(alpha)
    inverses = np.expm1(-logs)
    found = log_factor_density(alpha, 3, (logs + inverses).sum(), inverses.sum())
    assert found == pytest.approx(log_factor_prior(logs, alpha).sum(), abs=1e-7)


@pytest.mark.parametrize("part", [None, *PARTS])
def test_alpha_keeps_its_conditional_with_the_factors_still_or_stretching(rng, part):
    density = encode_shape(priors.InverseSquare())[0]

    def stretch(alpha):
        """Of the logs, from their values at α = 5."""
        return np.sqrt(4 / (alpha - 1)) if part else 1.0

    def joint(x):
        alpha = 2 + np.exp(x)
        total = x - 2 * np.log1p(alpha) + 3 * np.log(stretch(alpha))
        for c, log in enumerate(LOGS):
            total += log_factor_prior(log * stretch(alpha), alpha)
            total += likelihood(part, c, log * stretch(alpha)) if part else 0
        return total

    def step(x):
        logs = LOGS * stretch(alpha := 2 + np.exp(x))
        rows, sign = table(part or "residual", logs)
        return np.log(draw_alpha(rng, alpha, logs, rows, sign, density, part is not None) - 2)

    Exact(joint, (-14, 15, 3000)).assert_invariant(rng, step, steps=1)


def test_the_walk_on_log_alpha_keeps_its_conditional(rng):
    excess = (LOGS + np.expm1(-LOGS)).sum()
    exact = Exact(lambda x: log_factor_prior(LOGS[:, None], np.exp(x)).sum(axis=0), (0, 5, 2000))
    exact.assert_invariant(rng, lambda x: np.log(walk_alpha(rng, np.exp(x), 3, excess)))
