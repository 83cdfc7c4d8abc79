"""Each step's chain against its conditional, integrated from a density written with SciPy."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import hetgen as hg
from hetgen.models.population import random_mating
from hetgen.steps.probing import SparseReader
from tests.exact import Exact, assert_frequencies, assert_normal
from tests.montecarlo import assert_matches
from tests.steps.handwritten import GAPS, GRID, GROUP, PAIRS, SCORE, A, X, Y, run, use

pytestmark = pytest.mark.pymc

U = np.array([-1.0, -0.3, 1.2, 0.8, 0.2, -0.9])
MIXED = {"b": np.array([1.0, 0.5]), "u": U, "var_u_log__": np.log(0.7), "sd_e_log__": np.log(1.4)}
LOG_AXIS = (-12, 7, 3000)


def chain(name, point, count=2000):
    return run([use(name)[1]], {key: np.asarray(x) for key, x in point.items()}, count)


def on_log_scale(log_density, axis=LOG_AXIS):
    """The mean and SD of log x, for a density of x."""
    return Exact(lambda t: log_density(np.exp(t)) + t, axis).moments()


def normal(y, mean, sd):
    return stats.norm.logpdf(y, mean, sd).sum(axis=-1)


def mixed_model_equations():
    w = np.column_stack([np.ones(len(Y)), X, np.eye(6)[GROUP]])
    matrix = w.T @ w / 1.4**2
    matrix[2:, 2:] += np.linalg.inv(0.7 * A)
    return np.linalg.solve(matrix, w.T @ Y / 1.4**2), np.linalg.inv(matrix)


def test_the_block_is_the_normal_of_the_mixed_model_equations():
    assert_normal(np.concatenate(chain("block", MIXED), axis=-1)[0], *mixed_model_equations())


def test_single_sites_reach_the_same_normal():
    draws = np.concatenate(chain("single_site", MIXED, 3000), axis=-1)
    mean, covariance = mixed_model_equations()
    for j in range(8):
        assert_matches(draws[..., j], mean[j], covariance[j, j] ** 0.5)


def test_a_variance_under_a_conjugate_prior():
    white = np.linalg.solve(np.linalg.cholesky(A), U)
    prior = stats.invgamma(3, scale=2).logpdf
    exact = on_log_scale(lambda v: normal(white, 0, v[:, None] ** 0.5) + prior(v))
    assert use("variance")[1].densities is not None
    assert_matches(np.log(chain("variance", MIXED)[0]), *exact)


def test_an_sd_under_a_prior_that_is_not_conjugate():
    mean = 1 + 0.5 * X + U[GROUP]
    exact = on_log_scale(lambda s: normal(Y, mean, s[:, None]) + stats.t.logpdf(s, 3, scale=2))
    assert_matches(np.log(chain("sd", MIXED)[0]), *exact)


@pytest.mark.parametrize(
    ("declare", "sd", "log_prior"),
    [
        (lambda: pm.Uniform("x", 0.2, 0.9, shape=2), lambda x: x**0.5, stats.uniform(0.2, 0.7)),
        (lambda: pm.HalfNormal("x", 1, shape=2), lambda x: x, stats.halfnorm()),
        (lambda: pm.Gamma("x", 2, 1, shape=2), lambda x: x**-0.5, stats.gamma(2)),
        (lambda: pm.Normal("x", 1, 2, shape=2), lambda x: np.e ** (x / 2), stats.norm(1, 2)),
    ],
    ids=["bounded_variance", "sd", "precision", "log_variance"],
)
def test_a_vector_of_variances_in_any_form(declare, sd, log_prior):
    with pm.Model():
        pm.Normal("y", 0, sd(x := declare())[np.array([0, 0, 0, 1, 1, 1])], observed=U)
        step = hg.steps.Variance(x)
    (draws,) = run([step], step.trials[0], 1500)
    for j, y in enumerate(U.reshape(2, 3)):
        exact = Exact(
            lambda x, y=y: normal(y, 0, sd(x[:, None])) + log_prior.logpdf(x), (-9, 15, 24000)
        )
        assert_matches(draws[..., j], *exact.moments())


@pytest.mark.parametrize("name", ["scale", "scale_walk"])
def test_a_scale_under_a_half_normal_prior(name):
    exact = on_log_scale(lambda s: normal(Y, 1 + s[:, None] * U[GROUP], 1.5) + stats.norm.logpdf(s))
    assert_matches(np.log(chain(name, {"sigma_log__": 0.0, "u": U})[0]), *exact)


@pytest.mark.parametrize("method", ["gibbs", "metropolis"])
@pytest.mark.parametrize("flat_on", ["sigma", "variance", "variance_by_potential"])
@pytest.mark.parametrize("mean", [0.5, -30.0])
def test_a_scale_under_either_flat_prior_even_30_sds_below_zero(method, flat_on, mean):
    with pm.Model():
        x = pm.HalfFlat("x", initval=0.05)
        if flat_on == "variance_by_potential":
            pm.Potential("jacobian", pm.math.log(x))
        pm.Normal("y", x**0.5 if flat_on == "variance" else x, 1, observed=mean)
        step = hg.steps.TruncatedNormalScale(x, method=method)
    (draws,) = run([step], step.trials[0], 2500)
    exact = on_log_scale(
        lambda s: stats.norm.logpdf(mean, s) + (flat_on != "sigma") * np.log(s), (-18, 3, 4000)
    )
    assert_matches(np.log(draws) / (2 if flat_on == "variance" else 1), *exact)


def test_rescaling_holds_the_standardised_effects():
    def density(v):
        mean = 1 + 0.5 * X + np.sqrt(v[:, None] / 0.7) * U[GROUP]
        return normal(Y, mean, 1.4) + stats.invgamma.logpdf(v, 3, scale=2)

    variances, effects = chain("rescaling", MIXED, 1000)
    assert_matches(np.log(variances), *on_log_scale(density))
    np.testing.assert_allclose(effects[0, -1] / variances[0, -1] ** 0.5, U / 0.7**0.5)


@pytest.mark.parametrize(("method", "prior"), [("metropolis", "flat"), ("gibbs", "inverse_gamma")])
def test_a_scale_in_turn_with_its_effects_has_the_marginal_posterior(method, prior):
    centre, z = np.linspace(-1, 1, 6), np.eye(6)[GROUP]
    with pm.Model():
        v = pm.HalfFlat("v") if prior == "flat" else pm.InverseGamma("v", 3, 2)
        u = pm.MvNormal("u", centre, A)
        pm.Normal("y", 1 + v**0.5 * u[GROUP], 1.4, observed=Y)
        step = hg.steps.TruncatedNormalScale(v, method=method, standardised=u)

    def density(variances):
        spread = [v * z @ A @ z.T + 1.4**2 * np.eye(len(Y)) for v in variances]
        means = 1 + np.outer(variances**0.5, z @ centre)
        found = np.array(list(map(partial(stats.multivariate_normal.logpdf, Y), means, spread)))
        return found + (prior != "flat") * stats.invgamma.logpdf(variances, 3, scale=2)

    variances, _ = run([step], step.trials[0], 1000)
    assert_matches(np.log(variances), *on_log_scale(density, (-14, 12, 400)))


def weight_density(w, nu, level):
    prior = stats.gamma.logpdf(w, nu / 2, scale=2 / nu)
    return normal(Y[level == GROUP], 1, w[..., None] ** -0.5) + prior


def clustered_t(nu):
    return sum(stats.multivariate_t.logpdf(Y[j == GROUP], np.ones(5), df=nu) for j in range(6))


def test_gamma_weights():
    (draws,) = chain("weights", {"index": 1, "w_log__": U})
    for j in range(6):
        assert_matches(np.log(draws[..., j]), *on_log_scale(lambda w, j=j: weight_density(w, 6, j)))


def test_nu_on_a_grid_given_the_weights():
    masses = stats.gamma.logpdf(np.exp(U / 2)[:, None], GRID / 2, scale=2 / GRID).sum(axis=0)
    (draws,) = chain("grid", {"index": 1, "w_log__": U / 2})
    assert_frequencies(draws[0], masses + np.log([0.5, 0.3, 0.2]))


def test_nu_on_a_grid_jointly_with_the_weights():
    index, weights = chain("grid_joint", {"index": 1, "w_log__": U}, 3000)
    prior = np.log([0.5, 0.3, 0.2])
    assert_frequencies(index[0], [clustered_t(nu) for nu in GRID] + prior)
    exact = on_log_scale(lambda w: weight_density(w, 3, 0))
    assert_matches(np.log(weights[index == 0, 0])[None], *exact)


def test_a_continuous_nu_jointly_with_the_weights():
    prior = stats.gamma(2, scale=5).logpdf
    exact = on_log_scale(lambda x: [clustered_t(nu) for nu in x] + prior(x), (-2, 4.5, 130))
    assert_matches(np.log(chain("nu", {"nu_log__": 1.0, "w_log__": U})[0]), *exact)


def test_variance_factors():
    (draws,) = chain("factors", {"alpha_interval__": np.log(2.0), "factor_log__": U})
    prior = stats.invgamma(4, scale=3).logpdf
    for j in range(6):
        exact = on_log_scale(
            lambda f, j=j: normal(Y[j == GROUP], 1, (2 * f[:, None]) ** 0.5) + prior(f)
        )
        assert_matches(np.log(draws[..., j]), *exact)


def test_alpha():
    def density(alpha):
        factors = stats.invgamma.logpdf(np.exp(U / 2)[:, None], alpha, scale=alpha - 1)
        return factors.sum(axis=0) + stats.pareto.logpdf(alpha, 3, scale=2)

    (draws,) = chain("alpha", {"alpha_interval__": 0.0, "factor_log__": U / 2})
    assert_matches(np.log(draws), *on_log_scale(density, (np.log(2), 5, 2000)))


def test_a_packed_factor_under_an_lkj_prior():
    filled = np.where(np.isnan(GAPS), PAIRS, GAPS) - [0.5, -0.5]

    def density(s1, s2, r):
        s1, s2, r = s1[..., None], s2[..., None], r[..., None]
        second = normal(filled[:, 1], r * s2 / s1 * filled[:, 0], s2 * (1 - r**2) ** 0.5)
        return normal(filled[:, 0], 0, s1) + second + (np.log(1 - r**2) - s1 - s2)[..., 0]

    point = use("covariance")[1].trials[0] | {"y_unobserved": PAIRS[np.isnan(GAPS)]}
    a, b, c = np.moveaxis(chain("covariance", point)[0], -1, 0)
    exact = Exact(density, (0, 5, 70), (0, 5, 70), (-1, 1, 60))
    for axis, draws in enumerate([a, np.hypot(b, c), b / np.hypot(b, c)]):
        assert_matches(draws, *exact.moments(axis))


def test_a_matrix_under_an_inverse_wishart_prior_is_always_accepted():
    scale = np.array([[2.0, -0.5], [-0.5, 1.0]])
    with pm.Model():
        g = hg.blocks.covariance("g", [hg.priors.Flat()] * 2, hg.priors.InverseWishart(5, scale))
        pm.MvNormal("y", np.zeros(2), cov=g, observed=PAIRS)
        step = hg.steps.Covariance(g)
    (draws,) = run([step], step.trials[0], 1000)
    exact = stats.invwishart(5 + len(PAIRS), scale + PAIRS.T @ PAIRS)
    assert np.diff(draws[0, :, 0, 0]).all()
    for i, j in [(0, 0), (0, 1), (1, 1)]:
        assert_matches(draws[..., i, j], exact.mean()[i, j], exact.var()[i, j] ** 0.5)


def test_missing_records_are_drawn_given_the_traits_observed_with_them():
    _, step = use("missing")
    root = np.array([[1.0, 0.0], [0.9, 0.6]])
    point = {key: np.array([0.0, 0.9, np.log(0.6)]) for key in step.trials[0] if "root" in key}
    (draws,) = chain("missing", point | {"y_unobserved": np.zeros(4)})
    joint = np.kron(np.eye(12), root @ root.T)
    gap, mean = np.isnan(GAPS).ravel(), np.tile([0.5, -0.5], 12)
    slopes = np.linalg.solve(joint[~gap][:, ~gap], joint[~gap][:, gap]).T
    expected = mean[gap] + slopes @ (GAPS.ravel() - mean)[~gap]
    assert_normal(draws[0], expected, joint[gap][:, gap] - slopes @ joint[~gap][:, gap])


def test_thresholds_and_liabilities():
    def density(first, second):
        ends = np.stack(np.broadcast_arrays(-np.inf, 0.0, first, second, np.inf), axis=-1)
        lower, upper = (stats.norm.cdf(ends[..., SCORE + i], 1 + 0.5 * X, 1.3) for i in (0, 1))
        prior = stats.norm(1, 2).logpdf
        return np.log(upper - lower).sum(axis=-1) + prior(first) + prior(second)

    cuts, liabilities = chain("liabilities", use("liabilities")[1].trials[0], 4000)
    exact = Exact(density, (0, 3, 150), (0, 6, 150))
    for axis in (0, 1):
        assert_matches(cuts[..., axis], *exact.moments(axis))
    for row, values in zip(cuts[0], liabilities[0], strict=True):
        assert (np.searchsorted([0, *row], values) == SCORE).all()
    i = np.flatnonzero(SCORE == 0)[0]
    lowest = Exact(stats.norm(1 + 0.5 * X[i], 1.3).logpdf, (-9, 0, 900))
    assert_matches(liabilities[..., i], *lowest.moments())


@pytest.mark.parametrize("single_site", [False, True])
def test_effects_under_a_bounded_flat_prior(single_site):
    with pm.Model():
        b = pm.Uniform("b", 0, 1.2, shape=2)
        pm.Normal("y", b[0] + b[1] * (X + 1), 2, observed=Y)
        step = hg.steps.LocationEffects(b, single_site=single_site)
    (draws,) = run([step], step.trials[0], 6000 if single_site else 2500)
    axis = (0, 1.2, 100)
    exact = Exact(lambda a, c: normal(Y, a[..., None] + c[..., None] * (X + 1), 2), axis, axis)
    for j in (0, 1):
        assert_matches(draws[..., j], *exact.moments(j))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_sampler_finds_the_posterior_from_pymcs_start_in_any_units(unit):
    with pm.Model() as model:
        b, variance = pm.Flat("b", shape=2), pm.HalfFlat("variance")
        pm.Normal("y", b[0] + b[1] * (2020 + X), variance**0.5, observed=Y * unit)
        steps = [hg.steps.Variance(variance), hg.steps.LocationEffects(b)]
    (draws,) = run(steps, model.initial_point(), 700)
    squares = np.linalg.lstsq(np.column_stack([X**0, X]), Y)[1][0]
    exact = stats.invgamma((len(Y) - 2) / 2 - 1, scale=squares / 2)
    assert_matches(draws[:, 50:] / unit**2, exact.mean(), exact.std())


def test_the_inverse_of_a_large_pedigree_is_read_from_few_products():
    animals = random_mating(np.random.default_rng(0), generations=4, size=500, sires=5)
    matrix = hg.Pedigree.from_frame(animals[["id", "sire", "dam"]]).inverse()
    reader = SparseReader(matrix.dot, 2000, symmetric=True)
    assert len(reader.probes) < 30
    assert reader.whole.nnz < 1.05 * matrix.nnz
    assert abs(reader.read(lambda x: 3 * matrix @ x) - 3 * matrix).max() < 1e-10
