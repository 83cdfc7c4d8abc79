import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import hetgen as hg
from hetgen.engines.reml import limits
from hetgen.engines.reml.ascent import newton
from hetgen.engines.reml.estimation import starting_point
from hetgen.priors import is_covariance
from tests import cases
from tests.engines.reml.gaussian import MODELS, TWO, gaussian

quiet = pytest.mark.filterwarnings("ignore:On the boundary", "ignore:.*heritability above 1")


def families(seed, sires=12, size=6, spread=1.0):
    rng = np.random.default_rng(seed)
    sire = np.repeat(np.arange(sires), size)
    y = spread * rng.normal(size=sires)[sire] + rng.normal(size=len(sire))
    return pd.DataFrame({"sire": sire + 1, "y": y, "sex": np.resize(["F", "M"], len(y))})


def herds(seed, count, size, xi):
    rng = np.random.default_rng(seed)
    herd = np.repeat(np.arange(count), size)
    y = np.exp(rng.normal(0, xi**0.5, count) / 2)[herd] * rng.normal(size=len(herd))
    return pd.DataFrame({"herd": herd, "y": y})


@pytest.mark.parametrize("name", MODELS)
def test_no_admissible_point_nearby_has_a_higher_likelihood(name):
    found = newton(starting_point(gaussian(name).design)[0], 50)
    top, tried = found.point, 0
    assert found.converged
    for theta in top.theta * np.random.default_rng(0).normal(1, 0.003, (30, len(top.theta))):
        values = top.layout.values(theta)
        if all(map(is_covariance, [values.residual, *values.covariances.values()])):
            assert top.at(theta).value < top.value + 1e-4
            tried += 1
    assert tried > 5


def test_a_balanced_design_gives_the_analysis_of_variance_and_its_errors():
    records = families(1)
    by_sire = records.groupby("sire")["y"]
    between, within = 6 * by_sire.mean().var(), by_sire.var().mean()
    table = hg.Model("y ~ (1|sire)", records).reml().summary(prob=0.9)
    expected = [records["y"].mean(), (between - within) / 6, within]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-5)
    squares = [between / 72, (2 * between**2 / 11 + 2 * within**2 / 60) / 36, 2 * within**2 / 60]
    np.testing.assert_allclose(table["sd"], np.sqrt(squares), rtol=1e-4)
    np.testing.assert_allclose(
        table["upper"], table["estimate"] + 1.644854 * table["sd"], rtol=1e-6
    )


@pytest.mark.parametrize("name", ["weights", "proportional", "fixed", "genetic"])
def test_em_reaches_the_same_estimates(name):
    second_order, em = (gaussian(name).reml(method=method) for method in ("ai", "em"))
    assert em.iterations > second_order.iterations
    gap = em.summary()["estimate"] - second_order.summary()["estimate"]
    assert (abs(gap) <= 1e-3 * second_order.summary()["sd"]).all()


@quiet
@pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")
@pytest.mark.parametrize("case", ["log_linear", "proportional", "two_traits"])
def test_the_names_are_those_of_the_samplers(case):
    model = cases.model(case)
    sampled = model.fit(draws=10, tune=10, chains=1, seed=1, progress=False).summary()
    table = model.reml().summary()
    assert list(table.index) == list(sampled.index)
    assert list(table.columns) == list(sampled.columns[:4])


def test_counts_stand_for_repeated_rows():
    records, pedigree = cases.population()
    written = records.loc[records.index.repeat(records["count"])]
    options = {"residual_variance": "~ sex", "genetic_variance": "~ x"}
    counted = hg.Model(cases.ANIMAL, records, pedigree, counts="count", **options).reml()
    expanded = hg.Model(cases.ANIMAL, written, pedigree, **options).reml()
    pd.testing.assert_frame_equal(counted.summary(), expanded.summary(), rtol=1e-4)
    assert counted.log_likelihood == pytest.approx(expanded.log_likelihood)


@pytest.mark.filterwarnings("ignore:.*far from zero")
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_and_origins_change_nothing(unit):
    records, pedigree = cases.population()
    moved = records.assign(y=unit * (records["y"] + 1e4), x=2000 + 10 * records["x"])
    first, second = (
        hg.Model("y ~ sex + additive(id)", x, pedigree, residual_variance="~ x").reml().summary()
        for x in (records, moved)
    )
    for name, factor in (("var_additive", unit**2), ("log_var_residual[x]", 0.1)):
        np.testing.assert_allclose(second.loc[name], factor * first.loc[name], rtol=1e-4)


def test_a_pedigree_given_as_a_shuffled_matrix_gives_the_same_fit():
    records, pedigree = cases.population()
    matrix = pd.DataFrame(np.linalg.inv(pedigree.inverse().toarray()), pedigree.ids, pedigree.ids)
    order = np.random.default_rng(0).permutation(len(matrix))
    first, second = (
        hg.Model(cases.ANIMAL, records, relatives, genetic_variance="~ sex").reml()
        for relatives in (pedigree, hg.Relationship(matrix.iloc[order, order]))
    )
    assert second.log_likelihood == pytest.approx(first.log_likelihood)
    pd.testing.assert_frame_equal(second.summary(), first.summary(), rtol=1e-4)
    values = first.breeding_values()
    np.testing.assert_allclose(second.breeding_values().loc[values.index], values, atol=1e-5)


def test_fixed_values_stay_and_other_priors_are_ignored():
    fit = cases.model("own_priors").reml()
    assert fit.summary().loc["var_herd"].tolist() == [0.4, 0, 0.4, 0.4]
    assert fit.parameters == 2
    plain = cases.model("own_priors", priors={"var_herd": 0.4}).reml()
    pd.testing.assert_frame_equal(fit.summary(), plain.summary())


def test_with_every_variance_fixed_reml_is_blup():
    known = {"var_additive": 1.0, "var_residual": 2.0}
    model = cases.model("flat", priors=known)
    pd.testing.assert_frame_equal(model.reml().summary(), model.blup(known).summary())


def test_a_variance_of_zero_is_reported_and_leaves_least_squares():
    records = families(1)
    records["y"] -= records.groupby("sire")["y"].transform("mean")
    with pytest.warns(hg.HetgenWarning, match="boundary: var_sire is zero"):
        fit = hg.Model("y ~ sire(sire)", records).reml()
    table = fit.summary()
    assert (fit.converged, fit.boundary) == (True, ("var_sire",))
    assert table.loc["var_sire", "estimate"] == 0
    assert table.loc[["var_sire", "h2"], "sd"].isna().all()
    assert table.loc["var_residual", "estimate"] == pytest.approx(records["y"].var(), rel=1e-5)
    assert (fit.breeding_values() == 0).all(axis=None)
    assert "boundary" in repr(fit)


def test_a_residual_variance_of_zero_is_reported():
    records, pedigree = cases.population(repeats=1, seed=3)
    genes = np.linalg.eigh(pedigree.inverse().toarray())[1][:, :8].sum(axis=1)
    records = records.assign(y=genes[pedigree.locate(records["id"])])
    with pytest.warns(hg.HetgenWarning, match="var_residual is zero"):
        fit = hg.Model("y ~ additive(id)", records, pedigree).reml()
    assert fit.summary().loc["h2", "estimate"] == 1


def test_a_correlation_of_one_is_reported_at_the_maximum_over_singular_matrices():
    model = hg.Model("y ~ x + additive(1 + x|id)", *cases.population())
    with pytest.warns(hg.HetgenWarning, match="corr_additive_additive_x is [+-]1"):
        fit = model.reml()
    point, _ = starting_point(model.design.written)

    def loss(x):
        a, b, e = x
        return -point.at(np.array([a * a + 1e-7, a * b, b * b + 1e-7, e * e])).value

    best = optimize.minimize(loss, [1.0, 0.1, 1.5], method="Nelder-Mead")
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*heritability above 1")
@pytest.mark.parametrize("empty", ["F", "M"])
def test_a_class_without_genetic_variance_is_reported_even_if_it_is_the_reference(empty):
    # The sexes rank the sires in opposite orders, so one variance for both would be zero.
    records = families(1, sires=30, spread=0)
    effect = np.resize([-1, 1], 30)[records["sire"] - 1]
    records["y"] += np.where(records["sex"] == empty, -0.4, 0.9) * effect
    with pytest.warns(hg.HetgenWarning) as caught:
        fit = hg.Model("y ~ sire(sire)", records, genetic_variance="~ sex").reml()
    said = " ".join(str(x.message) for x in caught)
    assert f"genetic variance is zero for sex={empty}" in said
    assert ("breeding values on its scale are void" in said) == (empty == "F")
    assert fit.converged
    assert fit.heritability()["estimate"].max() > 0.3


def test_a_class_without_residual_variance_is_reported():
    model = hg.Model(cases.ANIMAL, *cases.population(repeats=1, seed=3), residual_variance="~ herd")
    with pytest.warns(hg.HetgenWarning, match="residual variance is zero for herd="):
        assert model.reml().converged


def test_terms_that_repeat_each_other_get_no_standard_errors():
    records = families(1).assign(pen=lambda x: x["sire"])
    model = hg.Model("y ~ (1|sire) + (1|pen)", records)
    with pytest.warns(hg.HetgenWarning, match="cannot determine var_sire, var_pen"):
        table = model.reml().summary()
    assert list(table.index[table["sd"].isna()]) == ["var_sire", "var_pen"]


@pytest.mark.parametrize("method", ["ai", "em"])
def test_a_fit_that_did_not_converge_never_looks_like_one_that_did(method):
    with pytest.warns(hg.ConvergenceWarning, match="did NOT converge in 2 iterations"):
        fit = gaussian("weights").reml(method=method, max_iterations=2)
    assert not fit.converged
    assert fit.summary()[["sd", "lower", "upper"]].isna().all(axis=None)
    assert "NOT converged" in repr(fit)
    assert "NOT converge" in fit.breeding_values().attrs["notes"][0]


def test_a_likelihood_without_a_maximum_does_not_converge():
    records = families(1)
    records["y"] = records["y"].where(records["sex"] == "F", 3.0)
    with pytest.warns(hg.ConvergenceWarning, match="a class of equal records"):
        assert not hg.Model("y ~ sex", records, residual_variance="~ sex").reml().converged


def test_a_heritability_above_one_in_a_sire_model_warns():
    with pytest.warns(hg.HetgenWarning, match="heritability above 1"):
        hg.Model("y ~ sire(sire)", families(1, spread=2)).reml()


def test_heritability_is_given_by_class_with_its_error():
    fit = cases.model("flat", residual_variance="~ sex").reml()
    table, estimate = fit.heritability(), fit.summary()["estimate"]
    residual = estimate["var_residual"] * np.exp(estimate["log_var_residual[sex[T.M]]"])
    expected = estimate["var_additive"] / (estimate["var_additive"] + residual)
    assert table.loc["h2[sex=M]", "estimate"] == pytest.approx(expected)
    np.testing.assert_allclose(table.loc["h2[sex=F]"], fit.summary().loc["h2"])


def test_xi_is_the_fixed_point_of_the_em_update():
    model = hg.Model("y ~ 1", herds(1, 25, 30, 0.3), residual_variance="~ (1|herd)")
    fit = model.reml()
    levels, spread = fit.effects("log_residual_herd"), fit.variance_factors().iloc[0]
    assert spread["xi"] == pytest.approx((levels**2).sum(axis=1).mean(), rel=1e-3)
    assert spread["cv"] == pytest.approx(spread["xi"] ** 0.5)
    assert spread["xi"] == fit.summary().loc["var_log_residual_herd", "estimate"]


def test_empirical_bayes_is_close_to_exact_integration_over_the_herds():
    records = herds(2, 40, 25, 0.3)
    squares = (records["y"] ** 2).groupby(records["herd"]).sum().to_numpy()[:, None]
    nodes, weights = special.roots_hermitenorm(80)

    def loss(x):
        eta = x[0] + x[1] * nodes
        density = -(25 * (eta + np.log(2 * np.pi)) + squares * np.exp(-eta)) / 2
        return -special.logsumexp(density, b=weights / weights.sum(), axis=1).sum()

    exact = optimize.minimize(loss, [0, 0.5])
    fit = hg.Model("y ~ 0", records, residual_variance="~ (1|herd)").reml()
    spread = fit.variance_factors().iloc[0]
    assert abs(spread["xi"] - exact.x[1] ** 2) < 0.25 * spread["sd"]
    assert spread["sd"] == pytest.approx(2 * exact.x[1] * exact.hess_inv[1, 1] ** 0.5, rel=0.2)
    assert fit.log_likelihood == pytest.approx(-exact.fun, abs=1)


def test_inverse_gamma_factors_have_the_spread_of_normal_ones_and_a_mean_near_one():
    records = herds(1, 25, 30, 0.3)
    normal, factors = (
        hg.Model("y ~ 1", records, residual_variance=f"~ {term}").reml()
        for term in ("(1|herd)", "inverse_gamma(herd)")
    )
    np.testing.assert_allclose(factors.variance_factors(), normal.variance_factors(), rtol=1e-2)
    estimate = factors.summary()["estimate"]
    xi = factors.variance_factors()["xi"].iloc[0]
    assert special.polygamma(1, estimate["alpha_herd"]) == pytest.approx(xi)
    assert estimate.filter(like="factor_herd").mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("term", ["(1|herd)", "inverse_gamma(herd)"])
def test_herds_with_equal_variances_put_xi_on_the_boundary(term):
    records = herds(1, 10, 20, 0)
    records["y"] /= records.groupby("herd")["y"].transform("std")
    with pytest.warns(hg.HetgenWarning, match="boundary"):
        fit = hg.Model("y ~ 1", records, residual_variance=f"~ {term}").reml()
    assert fit.variance_factors()["xi"].tolist() == [0]
    plain = hg.Model("y ~ 1", records).reml()
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)


@quiet
def test_random_factors_work_on_the_genetic_variance_and_with_several_traits():
    for model in (
        cases.model("genetic_variance"),
        hg.Model(TWO, *cases.population(), residual_variance="~ (1|herd)"),
    ):
        fit = model.reml()
        assert fit.converged
        assert fit.variance_factors()["xi"].between(0, 3).all()


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("student", "t residuals"),
        ("student_effects", "t effects"),
        ("ordinal", "ordinal trait"),
        ("uniformity", r"additive\(\) in a variance formula"),
    ],
)
def test_models_that_are_not_gaussian_are_refused(case, cause):
    with pytest.raises(hg.InputError, match=f"REML cannot handle .*{cause}.*model.fit"):
        cases.model(case).reml()


def test_other_requests_that_cannot_be_met_are_refused(monkeypatch):
    model = gaussian("weights")
    with pytest.raises(hg.InputError, match="censored"):
        cases.model("censored", family="gaussian").reml()
    with pytest.raises(hg.InputError, match="Unknown method"):
        model.reml(method="newton")
    with pytest.raises(hg.InputError, match="max_iterations"):
        model.reml(max_iterations=0)
    with pytest.raises(hg.InputError, match="exactly"):
        hg.Model("y ~ x", cases.population()[0].assign(y=lambda d: 2 * d["x"])).reml()
    monkeypatch.setattr(limits, "REML_FLOPS", 10)
    with pytest.raises(hg.InputError, match=r"too large for REML.*multiply-adds"):
        model.reml()
