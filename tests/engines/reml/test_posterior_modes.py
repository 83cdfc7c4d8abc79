"""Blasco's three identities (sections 6.1.4, 6.2.3 and 6.2.4), against numerical maximisation."""

import numpy as np
import pytest
from scipy import optimize, stats

import hetgen as hg
from tests import cases, dense


@pytest.fixture(scope="module")
def animal():
    """The model, and its y, X, Z and A."""
    model = cases.model("flat")
    (trait,), (term,) = model.design.written.traits, model.design.terms
    a = dense.relationship(term.structure)
    return model, trait.y, trait.fixed.matrix.toarray(), np.eye(len(a))[term.effects[0].index], a


def mode(log_density, start):
    return optimize.minimize(lambda x: -log_density(x), start, jac="3-point", tol=1e-8).x


@pytest.mark.parametrize("variance", [0.5, 7.0])
def test_least_squares_is_the_mode_of_the_fixed_effects_given_any_variance(animal, variance):
    _, y, x, *_ = animal
    expected = mode(lambda b: stats.norm.logpdf(y, x @ b, variance**0.5).sum(), np.zeros(3))
    fit = hg.Model("y ~ sex + x", cases.population()[0]).blup({"var_residual": variance})
    np.testing.assert_allclose(fit.summary()["estimate"][:3], expected, atol=1e-6)
    np.testing.assert_allclose(np.linalg.lstsq(x, y)[0], expected, atol=1e-6)


def test_blup_is_the_joint_mode_of_all_effects_given_the_variances(animal):
    model, y, x, z, a = animal
    genes, noise = stats.multivariate_normal(cov=0.8 * a), stats.multivariate_normal(cov=2.5)
    expected = mode(
        lambda t: noise.logpdf(y - x @ t[:3] - z @ t[3:]).sum() + genes.logpdf(t[3:]),
        np.zeros(3 + len(a)),
    )
    fit = model.blup({"var_additive": 0.8, "var_residual": 2.5})
    found = [*fit.summary()["estimate"][:3], *fit.breeding_values()["ebv"]]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_reml_is_the_joint_mode_of_the_variances_with_all_effects_integrated_out(animal):
    model, y, x, z, a = animal

    def log_posterior(sd):
        # A normal prior with an SD of 1,000 stands for the flat one on the fixed effects.
        covariance = 1e6 * x @ x.T + sd[0] ** 2 * z @ a @ z.T + sd[1] ** 2 * np.eye(len(y))
        return -(np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)) / 2

    best = optimize.minimize(lambda sd: -log_posterior(sd), [1, 1], method="Nelder-Mead")
    found = model.reml().summary().loc[["var_additive", "var_residual"], "estimate"]
    np.testing.assert_allclose(found, best.x**2, rtol=1e-3)
