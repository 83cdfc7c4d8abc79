import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hetgen as hg
from hetgen.design.coordinates import to_user
from hetgen.engines.reml import limits
from hetgen.engines.reml.given import given_values
from hetgen.mme import mean_terms
from tests import cases
from tests.engines.reml.contrasts import Dense
from tests.engines.reml.gaussian import MODELS, gaussian

KNOWN = {"var_additive": 1.0, "var_residual": 2.0}

quiet = pytest.mark.filterwarnings("ignore:On the boundary", "ignore:.*heritability above 1")


@quiet
@pytest.mark.parametrize("name", MODELS)
def test_both_solvers_give_the_dense_solutions_at_the_estimates_of_reml(name):
    model = gaussian(name)
    fit = model.reml()
    estimates = fit.summary()["estimate"]
    dense = Dense(model.design.written, given_values(model.design.written, estimates))
    expected = np.hstack([dense.fixed(), dense.random()]).T
    for result in (fit, model.blup(estimates), model.blup(estimates, method="pcg")):
        fixed = result.summary().filter(regex=r"^b\[", axis=0)[["estimate", "sd"]]
        effects = to_user(model.design, result.solutions.values).effects
        random = [
            np.column_stack([effects[t.name].ravel(), result._effect_sd(t).ravel()])
            for t in mean_terms(model.design)
        ]
        found, columns = np.vstack([fixed, *random]), 1 if result.method == "pcg" else 2
        np.testing.assert_allclose(found[:, :columns], expected[:, :columns], atol=1e-4)


def test_reliability_allows_for_inbreeding():
    animals = cases.frame("id sire dam\nA . .\nB . .\nC A B\nD A B\nE C D")
    records = cases.frame("id y\nA 1\nB 4\nC 2\nD 7\nE 5")
    model = hg.Model("y ~ additive(id)", records, hg.Pedigree.from_frame(animals))
    values = model.blup(KNOWN).breeding_values()
    u, sd = Dense(model.design, given_values(model.design, KNOWN)).random()
    np.testing.assert_allclose(values[["ebv", "sd"]], np.column_stack([u, sd]))
    assert values.loc["E", "reliability"] == pytest.approx(1 - values.loc["E", "sd"] ** 2 / 1.25)


def test_equations_too_large_to_factorise_are_solved_and_say_what_is_approximate(monkeypatch):
    model = cases.model("flat")
    direct = model.blup(KNOWN).breeding_values()
    monkeypatch.setattr(limits, "BLUP_FLOPS", 10)
    with pytest.warns(hg.HetgenWarning, match="too large.*reliabilities.*approximate"):
        values = model.blup(KNOWN).breeding_values()
    np.testing.assert_allclose(values["ebv"], direct["ebv"], atol=1e-7)
    assert (values["reliability"] - direct["reliability"]).abs().mean(skipna=False) < 0.02


def test_conjugate_gradients_that_stop_early_say_so():
    with pytest.warns(hg.ConvergenceWarning, match="BLUP did NOT converge"):
        assert not cases.model("flat").blup(KNOWN, method="pcg", max_iterations=2).converged


@pytest.mark.parametrize("method", ["direct", "pcg"])
@pytest.mark.parametrize("cluster", [None, "herd"])
def test_robust_blup_is_the_joint_mode_under_the_t(cluster, method):
    records, _ = cases.population()
    model = hg.Model("y ~ x + (1|sire)", records, family="student", cluster=cluster)
    known = {"var_sire": 0.7, "scale2_residual": 1.5, "nu": 4}
    fit, dense = (
        model.blup(known, method=method),
        Dense(model.design.written, given_values(model.design.written, known)),
    )
    w, groups = np.hstack([dense.x, dense.z]), records.groupby("herd").indices.values()
    law = stats.multivariate_t(shape=1.5 * np.eye(15), df=4)

    def loss(x):
        e = dense.y - w @ x
        data = (
            law.logpdf([e[rows] for rows in groups])
            if cluster
            else stats.t.logpdf(e, 4, 0, 1.5**0.5)
        )
        return x[2:] @ x[2:] / 1.4 - data.sum()

    mode = optimize.minimize(loss, np.r_[10.0, np.zeros(w.shape[1] - 1)]).x
    found = [*fit.summary()["estimate"][:2], *fit.effects("sire")["estimate"]]
    np.testing.assert_allclose(found, mode, atol=1e-4)
    if cluster is None:
        expected = 5 / (4 + (dense.y - w @ mode) ** 2 / 1.5)
        np.testing.assert_allclose(fit.weights(), expected, atol=1e-3)


def test_robust_blup_takes_a_variance_or_a_scale_and_discounts_an_outlier():
    records, pedigree = cases.population()
    spoiled = records.assign(y=records["y"] + 40 * (records.index == 7))
    model = hg.Model(cases.ANIMAL, spoiled, pedigree, family="student")
    fit = model.blup({**KNOWN, "nu": 4})
    same = model.blup({"var_additive": 1, "scale2_residual": 1, "nu": 4})
    pd.testing.assert_frame_equal(fit.breeding_values(), same.breeding_values())
    assert fit.weights().idxmin() == 7
    assert fit.weights()[7] < 0.01
    usual, animal = hg.Model(cases.ANIMAL, spoiled, pedigree).blup(KNOWN), str(records["id"][7])
    assert fit.breeding_values().loc[animal, "ebv"] < usual.breeding_values().loc[animal, "ebv"] - 3


def test_each_count_of_a_row_has_its_own_t_weight():
    records, _ = cases.population()
    known = {"var_herd": 0.5, "var_residual": 3, "nu": 5}
    written = records.loc[records.index.repeat(records["count"])]
    expanded = hg.Model("y ~ sex + (1|herd)", written, family="student").blup(known)
    pd.testing.assert_frame_equal(cases.model("counts").blup(known).summary(), expanded.summary())


@quiet
@pytest.mark.parametrize("case", ["animal", "log_linear", "proportional", "slopes"])
def test_blup_repeats_reml_from_its_tables_even_on_the_boundary(case):
    model = cases.model(case)
    fit = model.reml()
    known = fit.summary()["estimate"]
    if case == "log_linear":
        known = pd.concat([known, fit.effects("log_residual_herd")["estimate"]])
    np.testing.assert_allclose(
        model.blup(known).breeding_values(), fit.breeding_values(), atol=1e-5
    )


def test_a_correlation_or_a_fixed_prior_can_stand_for_a_value():
    known = {"var_maternal": 0.25, "var_residual": 2}
    by_covariance = cases.model("maternal").blup(
        {**known, "var_additive": 1, "cov_additive_maternal": -0.2}
    )
    model = cases.model("maternal", priors={"var_additive": 1})
    found = model.blup({**known, "corr_additive_maternal": -0.4})
    pd.testing.assert_frame_equal(found.summary(), by_covariance.summary())


@pytest.mark.parametrize(
    ("case", "variances", "message"),
    [
        ("flat", {"var_additive": 1}, "needs a value for var_residual"),
        ("flat", {**KNOWN, "var_aditive": 1}, "Did you mean 'var_additive'"),
        ("flat", {**KNOWN, "var_additive": -1}, "var_additive must be positive"),
        ("flat", {**KNOWN, "var_residual": 0}, "var_residual must be positive"),
        ("flat", {**KNOWN, "var_residual": "2"}, "finite number"),
        ("flat", {**KNOWN, "var_residual": np.nan}, "finite number"),
        ("flat", [1, 2], "by name"),
        ("student", KNOWN, "needs a value for nu"),
        ("student", {**KNOWN, "nu": 2}, "above 2"),
        ("proportional", KNOWN, r"log_var_residual\[sex\[T.M\]\], factor_herd\[H0\]"),
        ("maternal", {**KNOWN, "var_maternal": 1, "cov_additive_maternal": 2}, "positive definite"),
        ("ordinal", KNOWN, "BLUP cannot handle an ordinal trait"),
    ],
)
def test_bad_variances_are_refused(case, variances, message):
    with pytest.raises(hg.InputError, match=message):
        cases.model(case).blup(variances)
