"""The collapsed model against dense normal densities, without sampling."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import linalg, stats

import hetgen as hg
from hetgen.blocks.assemble import to_pymc
from hetgen.blocks.collapsed import (
    LIKELIHOOD,
    draw_effects,
    marginal_log_likelihood,
    variance_draws,
)
from hetgen.design.names import named
from tests import cases, dense, twin
from tests.exact import assert_normal, assert_uniform

pytestmark = pytest.mark.pymc

GAUSSIAN = (
    "fixed animal flat own_priors log_linear genetic_variance proportional maternal grandsire "
    "slopes two_traits uniformity related"
)
TWO = ["y1 ~ x + additive(id)", "y2 ~ 1 + additive(id)"]
CASES = {name: cases.CASES[name] for name in GAUSSIAN.split()} | {
    "counts": ("y ~ sex + (1|herd)", {"counts": "count", "weights": "w"}),
    "no_coefficients": ("y ~ 0 + (1|herd)", {}),
    "genetic_random": (cases.ANIMAL, {"genetic_variance": "~ (1|herd)"}),
    "scaled_uniformity": (
        "y ~ x + additive(id, maternal=dam)",
        {"residual_variance": "~ additive(id)", "genetic_variance": "~ sex"},
    ),
    "two_traits_unequal": (
        TWO,
        {
            "residual_variance": "~ x + (1|herd)",
            "genetic_variance": "~ sex + inverse_gamma(herd)",
            "counts": "count",
        },
    ),
    "three_traits": ([*TWO, "w ~ 1 + (1 + x|herd)"], {"priors": {"var_residual[w]": 0.3}}),
}


def at_random_point(design, **options):
    """The collapsed model, a point, and there its Parameters and all its variables by name."""
    model = to_pymc(design, collapsed=True, **options)
    point = twin.random_point(model, np.random.default_rng(1))
    variables = model.free_RVs + model.deterministics + model.potentials
    found = dict(
        zip((x.name for x in variables), twin.function(model, variables)(point), strict=True)
    )
    return model, point, variance_draws(design, found, (1,)).map(lambda x: x[0]), found


def located(design, values, theta):
    """The values with b and the effects on the mean, end to end, set to θ."""
    p = design.fixed_offsets[-1]
    b, rest, effects = theta[:p], theta[p:], {}
    for term in design.terms:
        shape = (len(term.structure.levels), len(term.effects))
        u = effects[term.name] = np.array(values.effects.get(term.name, np.zeros(shape)))
        on_mean = [x.target == "mean" for x in term.effects]
        own, rest = np.split(rest, [shape[0] * sum(on_mean)])
        u[:, on_mean] = own.reshape(shape[0], sum(on_mean))
    return replace(values, b=b, effects=effects)


def dense_answer(design, values):
    """log p(y | variances), and the mean and covariance of θ, by dense normal algebra."""
    design = design.expanded()
    sd = np.concatenate([x.fixed.prior_sd for x in design.traits])
    flat = np.isinf(sd)
    means = [np.concatenate([x.fixed.prior_mean for x in design.traits])]
    blocks = [np.diag(np.where(flat, 0, sd) ** 2)]
    for term in design.terms:
        joint = np.kron(dense.relationship(term.structure), values.covariances[term.name])
        u = np.tile([x.target == "mean" for x in term.effects], len(term.structure.levels))
        slopes = np.linalg.solve(joint[np.ix_(~u, ~u)], joint[np.ix_(~u, u)]).T
        means.append(slopes @ values.effects.get(term.name, np.zeros(len(u))).ravel()[~u])
        blocks.append(joint[np.ix_(u, u)] - slopes @ joint[np.ix_(~u, u)])
    mean, prior = np.concatenate(means), linalg.block_diag(*blocks)
    flat, seen = np.pad(flat, (0, len(mean) - len(flat))), ~np.isnan(design.y).ravel()
    moments = [dense.moments(design, located(design, values, x)) for x in np.eye(len(mean))]
    w = np.column_stack([fitted.ravel()[seen] for fitted, _ in moments])
    r = linalg.block_diag(*moments[0][1])[np.ix_(seen, seen)]
    e, v, x = design.y.ravel()[seen] - w @ mean, w @ prior @ w.T + r, w[:, flat]
    contrasts = linalg.null_space(x.T) if flat.any() else np.eye(len(e))
    value = stats.multivariate_normal.logpdf(contrasts.T @ e, cov=contrasts.T @ v @ contrasts)
    precision = w.T @ np.linalg.solve(r, w)
    precision[np.ix_(~flat, ~flat)] += np.linalg.inv(prior[np.ix_(~flat, ~flat)])
    covariance = np.linalg.inv(precision)
    solution = mean + covariance @ w.T @ np.linalg.solve(r, e)
    return value - np.linalg.slogdet(x.T @ x)[1] / 2, solution, covariance


def small(name):
    formula, options = CASES[name]
    return twin.small(formula, **options)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_the_dense_one_and_its_gradient_is_its_slope(name):
    design = small(name)
    model, point, values, found = at_random_point(design)
    assert found[LIKELIHOOD] == pytest.approx(dense_answer(design, values)[0], abs=1e-7)
    assert marginal_log_likelihood(design, values) == pytest.approx(found[LIKELIHOOD], abs=1e-7)
    logp = twin.function(model, [model.logp()])
    twin.assert_gradient(model, logp, point, np.random.default_rng(1))
    assert "b" not in found
    for quantity in named(design, values):
        if quantity.role not in ("fixed", "effect"):
            np.testing.assert_allclose(found[quantity.name], quantity.value, strict=True)


@pytest.mark.parametrize("name", ["animal", "own_priors", "proportional", "scaled_uniformity"])
def test_the_posterior_is_the_full_models_over_the_conditional_of_the_effects(name):
    """p(rest | y) = p(θ, rest | y) / p(θ | rest, y), which checks the priors too."""
    design = small(name)
    model = to_pymc(design, collapsed=True, centred=True)
    variables = model.free_RVs + model.deterministics
    evaluate = twin.function(model, [model.logp(jacobian=False), *variables])
    differences = []
    for seed in range(3):
        logp, *arrays = evaluate(twin.random_point(model, np.random.default_rng(seed)))
        found = {x.name: array for x, array in zip(variables, arrays, strict=True)}
        values = variance_draws(design, found, (1,)).map(lambda x: x[0])
        _, mean, covariance = dense_answer(design, values)
        joint = dense.log_density(design, located(design, values, mean))
        differences.append(logp - joint - np.linalg.slogdet(covariance)[1] / 2)
    np.testing.assert_allclose(differences, differences[0], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["own_priors", "scaled_uniformity", "two_traits_unequal"])
def test_the_effects_drawn_afterwards_have_the_dense_conditional(name):
    design = small(name)
    values = at_random_point(design)[2]
    repeated = values.map(lambda x: np.broadcast_to(x, (2, 750, *x.shape)))
    drawn = draw_effects(design, repeated, np.random.default_rng(1))
    parts = [drawn.b]
    for term in design.terms:
        on_mean = np.array([x.target == "mean" for x in term.effects])
        parts.append(drawn.effects[term.name][..., on_mean])
        if not on_mean.all():
            kept = (x.effects[term.name][..., ~on_mean] for x in (drawn, repeated))
            np.testing.assert_array_equal(*kept)
    theta = np.column_stack([x.reshape(1500, -1) for x in parts])
    assert_normal(theta, *dense_answer(design, values)[1:])


def test_variances_that_compete_are_sampled_as_a_total_and_ratios_with_the_right_jacobian():
    records, pedigree = cases.population(repeats=1)
    priors = {"var_permanent": hg.priors.InverseGamma(3, 2)}
    formula = "y ~ additive(id) + permanent(id) + (1|herd)"
    with pytest.warns(hg.HetgenWarning, match="cannot be told from the residual"):
        usual = hg.Model(formula, records, pedigree, weights="w", priors=priors)
    model = usual.to_pymc(collapsed=True)
    assert [x.name for x in model.free_RVs] == ["variances_additive", "var_herd"]
    free, names = model["variances_additive"], ("var_additive", "var_permanent", "var_residual")
    transform, x = model.rvs_to_transforms[free], pytensor.tensor.tensor(shape=(3,))
    values = transform.backward(x)
    outputs = [
        transform.forward(values),
        transform.log_jac_det(x),
        pytensor.gradient.jacobian(values, x),
    ]
    again, log_det, jacobian = pytensor.function([x], outputs, mode=twin.INTERPRETED)([0.3, -1, 2])
    np.testing.assert_allclose(again, [0.3, -1, 2])
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1])
    drawn = pm.draw([model[name] for name in names], 2000, random_seed=1, mode=twin.INTERPRETED)
    assert_uniform(stats.invgamma.cdf(drawn[1], 3, scale=2))


def test_a_given_matrix_gives_its_pedigrees_likelihood():
    pedigree = cases.population(size=8)[1]
    order = np.random.default_rng(1).permutation(pedigree.ids)
    given = hg.Relationship(pd.DataFrame(pedigree.matrix()).loc[order, order])
    first, second = (
        at_random_point(twin.small(cases.ANIMAL, pedigree=x))[3][LIKELIHOOD]
        for x in (pedigree, given)
    )
    assert first == pytest.approx(second, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("student", "t residuals"),
        ("student_effects", "t effects of additive or the t effects of herd"),
        ("ordinal", "an ordinal trait .score"),
        ("linear_and_threshold", "an ordinal trait .score"),
        ("censored", "a censored trait .limited"),
    ],
)
def test_a_model_that_is_not_gaussian_is_refused_by_name(name, cause):
    with pytest.raises(hg.InputError, match=cause):
        cases.model(name).to_pymc(collapsed=True)
    with pytest.raises(hg.InputError, match=cause):
        cases.model(name).fit(collapsed=True)


def test_a_negative_variance_has_no_likelihood_and_second_derivatives_are_refused():
    model = to_pymc(small("flat"), collapsed=True)
    variances = [model["var_additive"], model["var_residual"]]
    value = pickle.loads(pickle.dumps(model[LIKELIHOOD].owner.inputs[0].owner.op))
    assert value == model[LIKELIHOOD].owner.inputs[0].owner.op
    evaluate = pytensor.function(variances, model[LIKELIHOOD], mode=twin.INTERPRETED)
    assert evaluate(-1.0, 1.0) == evaluate(1.0, 0.0) == -np.inf
    with pytest.raises(pytensor.gradient.NullTypeGradError):
        pytensor.grad(pytensor.grad(model[LIKELIHOOD], variances[0]), variances[0])
