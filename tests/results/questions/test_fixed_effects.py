"""Marginal means, contrasts and Wald tests, against dense algebra."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetgen as hg
from tests import cases
from tests.results.made_up import made_up_fit
from tests.results.questions.textbook import Dense, relationships, same

COLUMNS = ["estimate", "sd"]


@pytest.fixture(scope="module")
def records():
    table, rng = cases.population(size=40)[0], np.random.default_rng(3)
    diet = rng.choice(["hay", "oats", "silage"], len(table), p=[0.2, 0.3, 0.5])
    return table.assign(diet=diet, pen=rng.choice(["P", "Q"], len(table)), t=table["x"] + 2)


def with_herds(records, fixed, terms, **options):
    fit = hg.Model(f"y ~ {fixed} + (1|herd)", records, **options).reml()
    found = fit.summary()["estimate"]
    v = found["var_herd"] * same(records["herd"]) + found["var_residual"] * np.eye(len(records))
    return fit, Dense(records, records["y"].to_numpy(), terms, v)


def assert_means(fit, dense, factor, **at):
    rows = dense.mean_rows(factor, **at)
    found = fit.marginal_means(factor, at=at or None)
    np.testing.assert_allclose(found[COLUMNS], dense.estimates(rows), rtol=1e-7)
    differences = np.array([a - b for a, b in combinations(rows, 2)])
    found = fit.contrasts(factor, at=at or None)
    np.testing.assert_allclose(found[COLUMNS], dense.estimates(differences), rtol=1e-7)


def assert_tests(fit, dense, after, names=None):
    table = fit.wald_tests()
    assert list(table.index) == (names or list(after))
    expected = np.array([dense.wald(term, others) for term, others in after.items()])
    np.testing.assert_allclose(table[["statistic", "df"]], expected, rtol=1e-6)
    np.testing.assert_allclose(table["p_value"], stats.chi2.sf(*expected.T), rtol=1e-4)


def test_blue_tit_matches_dense_algebra(reference_data):
    folder = reference_data / "blue_tit"
    records, pedigree = pd.read_csv(folder / "records.csv"), pd.read_csv(folder / "pedigree.csv")
    a = relationships(pedigree).loc[records["id"], records["id"]].to_numpy()
    pedigree = hg.read_pedigree(folder / "pedigree.csv")
    for fixed, after in {
        "sex": {"sex": []},
        "sex * hatchdate": {
            "sex": ["hatchdate"],
            "hatchdate": ["sex"],
            "sex:hatchdate": ["sex", "hatchdate"],
        },
    }.items():
        formula = f"tarsus ~ {fixed} + additive(id) + (1|fosternest)"
        fit = hg.Model(formula, records, pedigree).reml()
        found = fit.summary()["estimate"]
        v = found["var_additive"] * a + found["var_fosternest"] * same(records["fosternest"])
        v += found["var_residual"] * np.eye(len(v))
        dense = Dense(records, records["tarsus"].to_numpy(), list(after), v)
        assert_means(fit, dense, "sex")
        assert_tests(fit, dense, after)
        if fixed == "sex":
            # lme4's fixed effects and log-likelihood.
            expected = -0.405658 + np.array([0, 0.768794, 0.210442])
            np.testing.assert_allclose(fit.marginal_means("sex")["estimate"], expected, atol=1e-5)
            assert fit.aic == pytest.approx(2 * 1037.592 + 6, abs=2e-3)
            assert fit.bic == pytest.approx(2 * 1037.592 + 3 * np.log(825), abs=2e-3)


def test_harville_lamb_matches_dense_algebra(reference_data):
    records = pd.read_csv(reference_data / "harville_lamb" / "records.csv")
    fit = hg.Model("weight ~ C(line) + C(dam_age) + (1|sire)", records).reml()
    found = fit.summary()["estimate"]
    v = found["var_sire"] * same(records["sire"]) + found["var_residual"] * np.eye(len(records))
    dense = Dense(records, records["weight"].to_numpy(), ["line", "dam_age"], v)
    assert_means(fit, dense, "line")
    assert_means(fit, dense, "dam_age")
    assert_tests(fit, dense, {"line": ["dam_age"], "dam_age": ["line"]}, ["C(line)", "C(dam_age)"])
    assert list(fit.contrasts("C(dam_age)").index) == ["1 - 2", "1 - 3", "2 - 3"]


@pytest.mark.parametrize("one", ["0", "1"])
def test_interactions_are_averaged_with_equal_weights_and_tested_after_their_margins(records, one):
    terms = ["diet", "sex", "pen", "t", "diet:sex", "sex:pen", "diet:t"]
    fit, dense = with_herds(records, f"{one} + {' + '.join(terms)}", terms)
    for factor in ("diet", "sex"):
        assert_means(fit, dense, factor)
    assert_means(fit, dense, "diet", sex="M", t=3.0)
    after = {x: [y for y in terms if not set(x.split(":")) <= set(y.split(":"))] for x in terms}
    assert_tests(fit, dense, after)
    assert "chi-squared" in " ".join(fit.wald_tests().attrs["notes"])
    cells = fit.marginal_means(["sex", "diet"])["estimate"]
    assert list(cells.index[:2]) == ["F:hay", "F:oats"]
    by_point = fit.marginal_means("diet", at={"sex": ["F", "M"]})["estimate"]
    np.testing.assert_allclose(by_point, cells)
    assert by_point.index[-1] == "silage, sex=M"


def test_terms_whose_margins_the_formula_lacks_are_tested_by_what_they_span(records):
    terms = ["diet:t", "sex:t", "pen:sex"]
    fit, dense = with_herds(records, " + ".join(terms), terms)
    assert_tests(fit, dense, {x: [y for y in terms if y != x] for x in terms})


@pytest.mark.parametrize("one", ["0", "1"])
def test_a_power_is_tested_after_the_lower_ones_at_any_origin(records, one):
    table = records.assign(t2=records["t"] ** 2, t3=records["t"] ** 3, year=records["t"] + 2010)
    fit, dense = with_herds(
        table, f"{one} + sex + year + I(year**2) + I(year**3)", ["sex", "t", "t2", "t3"]
    )
    after = {"sex": ["t", "t2", "t3"], "t": ["sex"], "t2": ["sex", "t"], "t3": ["sex", "t", "t2"]}
    assert_tests(fit, dense, after, ["sex", "year", "I(year ** 2)", "I(year ** 3)"])
    mean = table["t"].mean()
    expected = dense.estimates(dense.mean_rows("sex", t2=mean**2, t3=mean**3))
    np.testing.assert_allclose(fit.marginal_means("sex")[COLUMNS], expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Dropped aliased")
def test_an_empty_cell_gives_nan_only_where_it_is_needed(records):
    table = records[(records["diet"] != "hay") | (records["sex"] != "F")]
    fit, dense = with_herds(table, "diet * sex", ["diet", "sex", "diet:sex"])
    with pytest.warns(hg.HetgenWarning, match="get NaN: 'hay'"):
        means = fit.marginal_means("diet")
    assert means.loc["hay"].isna().all()
    np.testing.assert_allclose(means[COLUMNS][1:], dense.estimates(dense.mean_rows("diet")[1:]))
    with pytest.warns(hg.HetgenWarning, match="'hay - oats', 'hay - silage'\\."):
        fit.contrasts("diet")
    assert_means(fit, dense, "diet", sex="M")
    assert_tests(fit, dense, {"diet": ["sex"], "sex": ["diet"], "diet:sex": ["diet", "sex"]})


@pytest.mark.filterwarnings("ignore:Dropped aliased")
@pytest.mark.parametrize("fixed", ["sex + feed + diet", "sex + diet + feed"])
def test_a_term_that_another_explains_has_no_test_in_either_order(records, fixed):
    table = records.assign(feed=np.where(records["diet"] == "oats", "grain", "grass"))
    fit, dense = with_herds(table, fixed, ["sex", "feed", "diet"])
    with pytest.warns(hg.HetgenWarning, match="feed cannot be tested"):
        found = fit.wald_tests()
    assert found.loc["feed", "df"] == 0
    assert found.loc["feed", ["statistic", "p_value"]].isna().all()
    np.testing.assert_allclose(found.loc["diet"][:2], dense.wald("diet", ["sex", "feed"]))
    # The means need cells that do not exist, but their difference does not.
    rows = dense.mean_rows("sex")
    np.testing.assert_allclose(fit.contrasts("sex")[COLUMNS], dense.estimates(rows[:1] - rows[1:]))


def test_the_covariance_of_the_fixed_effects_is_that_of_least_squares(records):
    fit, dense = with_herds(records, "sex + t", ["sex", "t"])
    x = np.column_stack([np.ones(len(records)), records["sex"] == "M", records["t"]])
    found = fit.fixed_covariance()
    np.testing.assert_allclose(found, np.linalg.inv(x.T @ dense.precision @ x), rtol=1e-8)
    assert list(found) == ["b[Intercept]", "b[sex[T.M]]", "b[t]"]


def test_a_posterior_gives_the_means_draw_by_draw_with_the_offset(records):
    model = hg.Model("y ~ diet + sex + log(w) + offset(2 * t)", records, counts="count")
    fit = made_up_fit(model)
    w, t = (np.average(records[x], weights=records["count"]) for x in ("w", "t"))

    def oats(p):
        level = p["b[Intercept]"] + p["b[diet[T.oats]]"] + p["b[sex[T.M]]"] / 2
        return level + p["b[log(w)]"] * np.log(w) + 2 * t

    expected = fit.derive(oats=oats)
    pd.testing.assert_series_equal(fit.marginal_means("diet").loc["oats"], expected.loc["oats"])
    assert list(expected) == list(fit.summary())


def test_a_liability_is_on_the_scale_of_the_reported_thresholds(records):
    options = {"family": "ordinal", "residual_variance": "~ diet"}
    fit = made_up_fit(hg.Model("score ~ diet + t", records, **options))
    expected = fit.derive(x=lambda p: p["b[diet[T.oats]]"] + 3 * p["b[t]"]).iloc[0]
    np.testing.assert_allclose(fit.marginal_means("diet", at={"t": 3}).iloc[1], expected)
    new = fit.predict(pd.DataFrame({"diet": ["oats"], "t": [3]})).iloc[0]
    np.testing.assert_allclose(new[["estimate", "lower", "upper"]], expected.iloc[[0, 2, 3]])


def test_each_trait_has_its_own_means_and_tests(records):
    fit = hg.Model(["y1 ~ sex + diet", "y2 ~ sex"], records).reml()
    assert list(fit.wald_tests().index) == ["y1, sex", "y1, diet", "y2, sex"]
    assert list(fit.marginal_means("sex").index) == ["y1, F", "y1, M", "y2, F", "y2, M"]
    b = fit.summary().loc["b[y2, sex[T.M]]"]
    np.testing.assert_allclose(fit.contrasts("sex").iloc[1, :2], [-b["estimate"], b["sd"]])
    assert fit.wald_tests()["statistic"].iloc[2] == pytest.approx((b["estimate"] / b["sd"]) ** 2)
    assert "y2 has no diet in its formula." in fit.marginal_means("diet").attrs["notes"]


@pytest.mark.parametrize(
    ("factor", "at", "message"),
    [
        ("deit", None, "Did you mean 'diet'"),
        ("herd", None, "no factor 'herd'"),
        ("t", None, "'t' is a covariate"),
        (3, None, "Name a factor"),
        ("diet", {"sex": "X"}, "'sex' has no level 'X'"),
        ("diet", {"tt": 1}, "at= names 'tt'"),
        ("diet", {"t": [1, 2], "sex": ["F", "M", "F"]}, "columns of one table"),
        ("diet", {"t": np.nan}, "is empty"),
        ("diet", {"t": "high"}, "high"),
        ("diet", [1, 2], "must be a dict"),
    ],
)
def test_a_bad_request_is_refused_by_name(records, factor, at, message):
    fit = made_up_fit(hg.Model("y ~ diet + sex + t + (1|herd)", records))
    with pytest.raises(hg.InputError, match=message):
        fit.marginal_means(factor, at=at)
