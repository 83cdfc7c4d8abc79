from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetgen as hg
from tests import cases
from tests.results.made_up import made_up_fit

DRAWS = 8000
# Four standard errors of an SD, relative to it, and of a 90% quantile, in units of the scale.
SD_ERROR, QUANTILE_ERROR = 4 / np.sqrt(2 * DRAWS), 4 * 2.3 / np.sqrt(DRAWS)


def known_fit(model):
    """Every draw the same, so that a prediction's distribution is known exactly."""
    fit = made_up_fit(model, chains=1, length=DRAWS, scatter=0.0)
    return fit, fit.summary()["estimate"]


def test_unborn_offspring_get_the_parent_average_and_mendelian_variance():
    records, pedigree = cases.population()
    fit, value = known_fit(hg.Model("y ~ x + additive(id) + (1|herd)", records, pedigree))
    new = pd.DataFrame(
        {
            "id": ["3", "calf", "stray"],
            "sire": [None, "41", None],
            "dam": [None, "42", None],
            "herd": ["H0", "H0", "new"],
            "x": [1.0, 0.0, 0.0],
        },
        index=list("abc"),
    )
    before = fit.breeding_values()
    table, ebv = fit.predict(new, prob=0.8), before["ebv"]
    herd = fit.draws.values.effects["herd"][0, 0, 0, 0]
    expected = [value["b[x]"] + ebv["3"] + herd, (ebv["41"] + ebv["42"]) / 2 + herd, 0]
    assert list(table.index) == list("abc")
    assert (table["estimate"] - value["b[Intercept]"]).tolist() == pytest.approx(expected, abs=1e-9)
    mendelian = 0.5 - pedigree.inbreeding[["41", "42"]].sum() / 4
    variances = np.array([0, mendelian * 0.6, 0.6 + 0.6])
    assert table["sd"].to_numpy() == pytest.approx(np.sqrt(variances), rel=SD_ERROR, abs=1e-9)
    z = (table["record_upper"] - table["estimate"]) / np.sqrt(variances + value["var_residual"])
    assert z.to_numpy() == pytest.approx(stats.norm.ppf(0.9), abs=QUANTILE_ERROR)

    assert fit.breeding_values().equals(before)
    assert fit.predict(new, prob=0.8).equals(table)


def test_a_new_herd_draws_its_variance_factor_and_a_known_one_keeps_it():
    model = hg.Model("y ~ 1", cases.population()[0], residual_variance="~ inverse_gamma(herd)")
    fit, value = known_fit(model)
    table = fit.predict(pd.DataFrame({"herd": ["H1", "new"]}), prob=0.8)
    alpha = value["alpha_herd"]
    # A normal whose variance is inverse gamma is a t.
    scale = np.sqrt(value["var_residual"] * np.array([value["factor_herd[H1]"], 1 - 1 / alpha]))
    z = (table["record_upper"] - table["estimate"]) / scale
    expected = [stats.norm.ppf(0.9), stats.t.ppf(0.9, 2 * alpha)]
    assert z.tolist() == pytest.approx(expected, abs=QUANTILE_ERROR)


def test_a_known_cluster_predicts_with_the_weight_that_its_records_show():
    records = cases.population()[0]
    fit, value = known_fit(hg.Model("y ~ 1", records, family="student", cluster="herd"))
    table = fit.predict(pd.DataFrame({"herd": ["H1", "new"]}), prob=0.8)
    errors = records.loc[records["herd"] == "H1", "y"] - value["b[Intercept]"]
    df = value["nu"] + np.array([len(errors), 0])
    scale = np.sqrt((value["nu"] * value["scale2_residual"] + np.array([errors @ errors, 0])) / df)
    z = (table["record_upper"] - table["estimate"]) / scale
    assert z.to_numpy() == pytest.approx(stats.t.ppf(0.9, df), abs=QUANTILE_ERROR)


def test_an_ordinal_trait_gets_the_probability_of_each_category():
    fit, value = known_fit(hg.Model("score ~ x", cases.population()[0], family="ordinal"))
    row = fit.predict(pd.DataFrame({"x": [2.0]})).iloc[0]
    cuts = np.array([-np.inf, *value.filter(like="threshold"), np.inf])
    expected = np.diff(stats.norm.cdf(cuts, 2 * value["b[x]"], np.sqrt(value["var_residual"])))
    assert row[["p[1]", "p[2]", "p[3]", "p[4]"]].to_numpy() == pytest.approx(expected)


def test_new_levels_of_a_t_term_have_heavy_tails():
    model = hg.Model("y ~ student(1|herd)", cases.population()[0], priors={"nu_herd": 3})
    values = known_fit(model)[0].draws.values
    fit = made_up_fit(model, replace(values, term_nu={"herd": np.full((1, DRAWS), 3.0)}))
    row = fit.predict(pd.DataFrame({"herd": ["new"]}), prob=0.8).iloc[0]
    z = (row["upper"] - row["estimate"]) / np.sqrt(0.6)
    assert z == pytest.approx(stats.t.ppf(0.9, 3), abs=1.3 * QUANTILE_ERROR)


@pytest.mark.parametrize(
    "name",
    [
        *("animal", "student_cluster_grid", "student_effects", "inverse_gamma_t", "maternal"),
        *("genetic_variance", "grandsire", "ordinal_t", "two_traits_t", "uniformity"),
    ],
)
def test_a_row_gets_the_same_prediction_whatever_other_rows_are_asked_for(name):
    fit = made_up_fit(cases.model(name), chains=2, length=150)
    new = cases.population()[0].iloc[::20].astype(object).reset_index(drop=True)
    new.loc[[1, 3, 4], "herd"] = ["north", "south", "north"]
    new.loc[[0, 3, 5], "id"] = ["calf", "twin", "stray"]
    if name == "maternal":
        new.loc[[2, 3], "dam"] = "heifer"
    if name == "grandsire":
        new.loc[0, "sire"] = new.loc[2, "mgs"] = new.loc[3, "mgs"] = "young bull"
    together = fit.predict(new)
    # So many rows are worked through in smaller batches of draws.
    many = [5, 4, 3, 2, 1, 0] * 40
    for rows in ([3], [2], [5, 1], many):
        pd.testing.assert_frame_equal(fit.predict(new.loc[rows]), together.loc[rows], rtol=1e-10)


@pytest.mark.parametrize("term", ["sire(sire, mgs=mgs)", "additive(sire, maternal=mgs)"])
def test_a_new_sire_or_grandsire_is_an_unrelated_founder(term):
    fit, value = known_fit(hg.Model(f"y ~ {term}", *cases.population()))
    name = fit.design.genetic.name
    u, g = fit.draws.values.effects[name][0, 0], fit.draws.values.covariances[name][0, 0]
    known = fit.design.genetic.structure.levels[45]
    new = pd.DataFrame({"sire": ["A", known, "A", "A"], "mgs": [known, "B", "B", "A"], "dam": "42"})
    table = fit.predict(new)
    expected = np.array([u[45, 1], u[45, 0], 0, 0]) + value["b[Intercept]"]
    assert table["estimate"].to_numpy() == pytest.approx(expected, abs=1e-9)
    variances = [g[0, 0], g[1, 1], np.trace(g), g.sum()]
    assert table["sd"].to_numpy() == pytest.approx(np.sqrt(variances), rel=SD_ERROR)


def test_a_new_dam_is_a_founder_and_her_new_calf_is_her_offspring():
    records, pedigree = cases.population()
    fit, value = known_fit(hg.Model("y ~ additive(id, maternal=dam)", records, pedigree))
    ebv, g = fit.breeding_values()["ebv"], fit.draws.values.covariances["additive"][0, 0]
    new = pd.DataFrame({"id": ["calf", "50"], "sire": "41", "dam": "heifer"})
    table = fit.predict(new)
    expected = np.array([ebv["41"] / 2, ebv["50"]]) + value["b[Intercept]"]
    assert table["estimate"].to_numpy() == pytest.approx(expected, abs=1e-9)
    # The calf has half of her direct effect, which is correlated with her maternal one.
    calf = (0.75 - pedigree.inbreeding["41"] / 4) * g[0, 0] + g[0, 1] + g[1, 1]
    assert table["sd"].to_numpy() == pytest.approx(np.sqrt([calf, g[1, 1]]), rel=SD_ERROR)

    new.loc[2] = ["heifer", "41", "42"]
    with pytest.raises(hg.InputError, match="also named as a parent"):
        fit.predict(new)
