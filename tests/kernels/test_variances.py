import numpy as np
import pytest
from scipy import stats

from hetgen import priors
from hetgen.design.types import CovariancePrior
from hetgen.kernels import matrices
from hetgen.kernels.prior_densities import (
    encode_covariance,
    from_coordinates,
    log_prior,
    to_coordinates,
)
from hetgen.kernels.variances import (
    draw_covariance,
    draw_inverse_wishart,
    draw_marginal_variance,
    draw_variance,
)
from tests.exact import LEVEL, Exact

VALUES = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 2]], 12)
MATRIX = np.array([[1.0, 0.6, -0.5], [0.6, 2.0, 0.3], [-0.5, 0.3, 1.5]])
SCALE = np.array([[2.0, -0.5], [-0.5, 1.0]])
FLAT = priors.Flat()


def half_t(v):
    return stats.t.logpdf(np.sqrt(v), 3, scale=0.5) - np.log(v) / 2


def half_normal(v):
    return stats.norm.logpdf(np.sqrt(v), scale=0.7) - np.log(v) / 2


@pytest.mark.parametrize(
    ("prior", "log_p", "span"),
    [
        (FLAT, np.zeros_like, (0.02, 300)),
        (priors.FlatSD(), lambda v: -np.log(v) / 2, (0.02, 300)),
        (priors.ScaledInverseChiSquared(4, 0.5), stats.invgamma(2, scale=1).logpdf, (0.02, 300)),
        (priors.Uniform(0.5, 1.2), np.zeros_like, (0.5, 1.2)),
        (priors.Uniform(4, 9), np.zeros_like, (4, 9)),
        (priors.Uniform(0, 0.05), np.zeros_like, (0.03, 0.05)),
        (priors.HalfStudentT(3, 0.5), half_t, (0.02, 300)),
        (priors.HalfNormal(0.7), half_normal, (0.02, 300)),
    ],
    ids=lambda x: repr(x) if isinstance(x, priors.Prior) else "",
)
def test_a_variance_keeps_its_conditional(rng, prior, log_p, span):
    values, density = VALUES[:, 0], np.array(prior.density())

    def joint(x):
        sd = np.exp(x / 2)[:, None]
        return stats.norm.logpdf(values, 0, sd).sum(axis=1) + log_p(np.exp(x)) + x

    def step(x):
        return np.log(draw_variance(rng, np.exp(x), values @ values, 12.0, density))

    Exact(joint, (*np.log(span), 4000)).assert_invariant(rng, step, steps=2)


def test_a_variance_keeps_its_conditional_with_the_effects_integrated_out(rng):
    means, precisions = VALUES[:, 1], np.linspace(0.3, 6, 12)
    density = np.array(priors.HalfNormal(0.7).density())

    def joint(x):
        sd = np.sqrt(np.exp(x)[:, None] + 1 / precisions)
        return stats.norm.logpdf(means, 0, sd).sum(axis=1) + half_normal(np.exp(x)) + x

    def step(x):
        squares = (means * precisions) ** 2
        return np.log(draw_marginal_variance(rng, np.exp(x), precisions, squares, density))

    Exact(joint, (-20, 4, 4000)).assert_invariant(rng, step, steps=2)


def test_a_fixed_variance_stays(rng):
    assert draw_variance(rng, 1.0, 3.0, 12.0, np.array(priors.Fixed(0.4).density())) == 0.4


def test_an_inverse_wishart_is_scipys_in_every_entry(rng):
    ours = np.array([draw_inverse_wishart(rng, 4.5, MATRIX) for _ in range(8000)])
    theirs = stats.invwishart.rvs(4.5, MATRIX, size=8000, random_state=rng)
    for i, j in zip(*np.tril_indices(3), strict=True):
        assert stats.ks_2samp(ours[:, i, j], theirs[:, i, j]).pvalue > LEVEL
    assert stats.ks_2samp(np.linalg.det(ours), np.linalg.det(theirs)).pvalue > LEVEL


def likelihood(v1, v2, r):
    """Of VALUES: the first column, and the second given the first."""
    sd1, sd2, r = np.sqrt(v1)[..., None], np.sqrt(v2)[..., None], np.asarray(r)[..., None]
    first, second = VALUES.T
    given = stats.norm.logpdf(second, r * sd2 / sd1 * first, sd2 * np.sqrt(1 - r**2))
    return (stats.norm.logpdf(first, 0, sd1) + given).sum(axis=-1)


def flat(v1, v2, r):
    """Each prior is a density of the two variances and the correlation."""
    return np.log(v1 * v2) / 2


def wishart(v1, v2, r):
    det = v1 * v2 * (1 - r**2)
    trace = (SCALE[0, 0] * v2 + SCALE[1, 1] * v1 - 2 * SCALE[0, 1] * r * np.sqrt(v1 * v2)) / det
    return -(5 + 3) / 2 * np.log(det) - trace / 2 + flat(v1, v2, r)


def separate(v1, v2, r):
    return half_t(v1) + half_normal(v2) + stats.beta.logpdf((1 + r) / 2, 3, 3)


OWN = (priors.HalfStudentT(3, 0.5), priors.HalfNormal(0.7))


@pytest.mark.parametrize(
    ("variances", "joint", "log_p", "known"),
    [
        ((FLAT, FLAT), FLAT, flat, {}),
        ((FLAT, FLAT), priors.InverseWishart(5, SCALE), wishart, {}),
        ((priors.Fixed(1), FLAT), priors.InverseWishart(5, SCALE), wishart, {0: 0.0}),
        ((FLAT, priors.Fixed(1)), FLAT, flat, {1: 0.0}),
        (OWN, priors.LKJ(3), separate, {}),
        (OWN, np.array([[1, 0.3], [0.3, 1]]), separate, {2: np.arctanh(0.3)}),
    ],
    ids=["flat", "wishart", "wishart_given_one", "flat_given_one", "lkj", "known_correlation"],
)
def test_a_covariance_matrix_keeps_its_conditional(rng, variances, joint, log_p, known):
    prior = encode_covariance(CovariancePrior(variances, joint))
    free = [j for j in range(3) if j not in known]

    def entries(*coordinates):
        x = known | dict(zip(free, coordinates, strict=True))
        return np.exp(x[0]), np.exp(x[1]), np.tanh(x[2])

    def density(*coordinates):
        v1, v2, r = entries(*coordinates)
        return likelihood(v1, v2, r) + log_p(v1, v2, r) + np.log(v1 * v2 * (1 - r**2))

    def step(*coordinates):
        v1, v2, r = entries(*coordinates)
        matrix = np.array([[v1, r * (v1 * v2) ** 0.5], [r * (v1 * v2) ** 0.5, v2]])
        draw_covariance(rng, matrix, VALUES.T @ VALUES, 12.0, prior)
        (v1, c), (_, v2) = matrix
        x = np.array([np.log(v1), np.log(v2), np.arctanh(c / (v1 * v2) ** 0.5)])
        assert all(abs(x[j] - value) < 1e-12 for j, value in known.items())
        return x[free]

    axes = [(-2.5, 4.5, 70), (-2.5, 4.5, 70), (-2.5, 2.5, 70)]
    Exact(density, *(axes[j] for j in free)).assert_invariant(rng, step, steps=1)


@pytest.mark.parametrize(("scale", "eta"), [(0.2, 8), (0.6, 3)], ids=["strong", "weak"])
def test_a_matrix_of_many_vectors_keeps_its_conditional_and_moves(rng, scale, eta):
    prior = encode_covariance(CovariancePrior((priors.HalfNormal(scale),) * 2, priors.LKJ(eta)))

    def density(x1, x2, z):
        v1, v2, r = np.exp(x1), np.exp(x2), np.tanh(z)
        log_p = -(v1 + v2) / (2 * scale**2) - (x1 + x2) / 2 + (eta - 1) * np.log(1 - r**2)
        return 10 * likelihood(v1, v2, r) + log_p + np.log(v1 * v2 * (1 - r**2))

    def step(x1, x2, z):
        covariance = np.tanh(z) * np.exp((x1 + x2) / 2)
        matrix = np.array([[np.exp(x1), covariance], [covariance, np.exp(x2)]])
        draw_covariance(rng, matrix, 10 * VALUES.T @ VALUES, 120.0, prior)
        (v1, c), (_, v2) = matrix
        return np.array([np.log(v1), np.log(v2), np.arctanh(c / (v1 * v2) ** 0.5)])

    axes = [(-1.6, 1.2, 70), (-1.3, 1.5, 70), (-0.8, 1.4, 70)]
    Exact(density, *axes).assert_invariant(rng, step, steps=3)


def log_jacobian(function, x):
    columns = [(function(x + 1e-6 * e) - function(x - 1e-6 * e)) / 2e-6 for e in np.eye(len(x))]
    return np.linalg.slogdet(np.array(columns))[1]


@pytest.mark.parametrize("k", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["wishart", "flat", "lkj"])
def test_the_log_prior_and_its_jacobian_give_the_density_of_the_coordinates(rng, k, kind):
    scale = np.eye(k) + 0.3
    joint = {"wishart": priors.InverseWishart(6, scale), "flat": FLAT, "lkj": priors.LKJ(2.5)}[kind]
    prior = encode_covariance(CovariancePrior((OWN[0] if kind == "lkj" else FLAT,) * k, joint))

    def matrix(x):
        from_coordinates(x, result := np.empty((k, k)))
        return result

    def theirs(x):
        g = matrix(x)
        change = log_jacobian(lambda x: matrix(x)[np.tril_indices(k)], x)
        if kind != "lkj":
            return change + (stats.invwishart.logpdf(g, 6, scale) if kind == "wishart" else 0)
        sd = np.sqrt(np.diag(g))
        lkj = 1.5 * np.linalg.slogdet(g / np.outer(sd, sd))[1]
        return change + half_t(sd**2).sum() + lkj - (k - 1) * np.log(sd).sum()

    points = 0.5 * rng.normal(size=(4, k * (k + 1) // 2))
    gaps = [
        from_coordinates(x, matrix(x)) + log_prior(matrix(x), prior) - theirs(x) for x in points
    ]
    assert np.ptp(gaps) < 1e-6
    np.testing.assert_allclose(to_coordinates(matrix(points[0])), points[0])


def test_a_matrix_that_is_not_positive_definite_has_no_prior_density():
    prior = encode_covariance(CovariancePrior((FLAT, FLAT), FLAT))
    assert log_prior(np.array([[1.0, 2.0], [2.0, 1.0]]), prior) == -np.inf


def test_the_small_matrix_routines_are_numpys():
    np.testing.assert_allclose(matrices.cholesky(MATRIX), np.linalg.cholesky(MATRIX))
    among = np.array([True, False, True])
    inverse, log_det = matrices.invert(MATRIX, among)
    kept = MATRIX * np.outer(among, among)
    np.testing.assert_allclose(inverse, np.linalg.pinv(kept), atol=1e-14)
    assert log_det == pytest.approx(np.log(1.25))
    assert matrices.trace_of_product(MATRIX, kept) == pytest.approx(np.trace(MATRIX @ kept))
    change = np.diag([1, 1.4, 1])
    np.testing.assert_allclose(matrices.rescaled(MATRIX, 1, 1.4), change @ MATRIX @ change)
