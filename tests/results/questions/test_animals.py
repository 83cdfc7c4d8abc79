"""Breeding values at stated records, indices and predictions, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hetgen as hg
from tests import cases
from tests.results.made_up import made_up_fit, with_moments
from tests.results.questions.textbook import Dense, relationships, same

G = np.array([[1.0, 0.2], [0.2, 0.3]])
VARIANCES = {
    "var_additive": 1.0,
    "cov_additive_additive_w": 0.2,
    "var_additive_w": 0.3,
    "var_herd": 0.5,
    "var_residual": 1.2,
    "log_var_residual[sex[T.M]]": 0.4,
    "log_var_genetic[sex[T.M]]": 0.6,
}


def loading(table):
    male = (table["sex"] == "M").to_numpy()
    return np.column_stack([np.ones(len(table)), table["w"]]) * np.exp(0.3 * male)[:, None]


def residual(table):
    return 1.2 * np.exp(0.4 * (table["sex"] == "M").to_numpy())


def covariance(first, second, a):
    genetic = a.loc[first["id"], second["id"]].to_numpy() * (loading(first) @ G @ loading(second).T)
    return genetic + 0.5 * same(first["herd"], second["herd"])


@pytest.fixture(scope="module")
def regression():
    """BLUP of a random regression with variances by sex; its dense twin; and A."""
    records, pedigree = cases.population()
    formula = "y ~ sex + w + additive(1 + w|id) + (1|herd)"
    model = hg.Model(
        formula, records, pedigree, residual_variance="~ sex", genetic_variance="~ sex"
    )
    a = relationships(records.drop_duplicates("id"))
    v = covariance(records, records, a) + np.diag(residual(records))
    return model.blup(VARIANCES), Dense(records, records["y"].to_numpy(), ["sex", "w"], v), a


def dense_values(dense, a, z):
    between = a[dense.records["id"]].to_numpy() * (z @ G @ loading(dense.records).T)
    prior = a.to_numpy() * (z @ G @ z)
    mean, errors = dense.predict(np.zeros((len(a), len(dense.b))), between, prior)
    columns = {"ebv": mean, "sd": np.diag(errors) ** 0.5}
    columns["reliability"] = 1 - np.diag(errors) / np.diag(prior)
    return pd.DataFrame(columns, a.index.astype(str)), errors


def test_breeding_values_at_several_records_are_their_sum_on_their_scales(regression):
    fit, dense, a = regression
    at = pd.DataFrame({"w": [0.6, 1.0, 1.9], "sex": ["F", "M", "M"]})
    expected = dense_values(dense, a, loading(at).sum(axis=0))[0]
    found = fit.breeding_values(at)
    np.testing.assert_allclose(found.loc[expected.index], expected, atol=1e-9)
    assert "the sum of 3 records" in found.attrs["notes"][0]
    doubled = fit.selection_index({"y": -2}, at=at)
    np.testing.assert_allclose(doubled, found * [-2, 2, 1], atol=1e-9)


def test_an_index_has_the_dense_errors_and_the_chances_of_the_joint_normal(regression):
    fit, dense, a = regression
    expected, errors = dense_values(dense, a, np.array([2.0, -1.0]))
    found = fit.selection_index({"y": 2, "ebv_w": -1}, top=5, among=expected.index)
    np.testing.assert_allclose(found.iloc[:, :3], expected, atol=1e-9)
    draws = np.random.default_rng(1).multivariate_normal(expected["ebv"], errors, 40_000)
    chances = (stats.rankdata(-draws, axis=1) <= 5).mean(axis=0)
    assert (abs(found["probability"] - chances) < 4 * np.sqrt((chances + 1e-3) / 3600)).all()
    assert found["probability"].sum() == pytest.approx(5)


@pytest.mark.parametrize("copies", [1, 40])
def test_predictions_are_those_of_dense_algebra_for_new_herds_and_animals(regression, copies):
    fit, dense, _ = regression
    rng, records = np.random.default_rng(4), dense.records
    new = records.sample(4 * copies, replace=True, random_state=1).reset_index(drop=True)
    new["herd"] = rng.choice(["H1", "H2", "new"], len(new))
    young = np.arange(len(new)) % 4 == 0
    new["id"] = [f"young{i}" if x else new["id"][i] for i, x in enumerate(young)]
    a = relationships(pd.concat([records, new]).drop_duplicates("id"))
    mean, errors = dense.predict(
        dense.matrix(new), covariance(new, records, a), covariance(new, new, a)
    )
    found = fit.predict(new, prob=0.9)
    np.testing.assert_allclose(found["estimate"], mean)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(errors))
    width = special.ndtri(0.95) * np.sqrt(np.diag(errors) + residual(new))
    np.testing.assert_allclose(found["record_upper"], mean + width)


def test_records_that_name_no_herd_and_no_animal_stand_for_the_population(regression):
    fit, dense, _ = regression
    new = pd.DataFrame({"sex": ["F", "M"], "w": [1.0, 1.5]}, ["a", "b"])
    found, expected = fit.predict(new), dense.estimates(dense.matrix(new))
    np.testing.assert_allclose(found[["estimate", "sd"]], expected)
    variance = (
        expected[:, 1] ** 2 + np.diag(loading(new) @ G @ loading(new).T) + 0.5 + residual(new)
    )
    np.testing.assert_allclose(found["record_upper"] - found["estimate"], 1.959964 * variance**0.5)
    assert "name no id, herd" in " ".join(found.attrs["notes"])
    with pytest.raises(hg.InputError, match="one called 'herds'"):
        fit.predict(new.assign(herds="H1"))
    with pytest.raises(hg.InputError, match="no column 'sex'"):
        fit.predict(new[["w"]])


def test_a_posterior_gives_the_populations_chances_of_each_category():
    formula = "score ~ x + additive(id, maternal=dam) + (1|herd)"
    fit = made_up_fit(hg.Model(formula, *cases.population(), family="ordinal"))

    def lowest(p):
        total = p["var_residual"] + p["var_herd"] + p["var_additive"] + p["var_maternal"]
        return special.ndtr(
            (p["threshold[1|2]"] - p["b[x]"]) / (total + p["cov_additive_maternal"]) ** 0.5
        )

    found = fit.predict(pd.DataFrame({"x": [1.0]}))
    assert found["p[1]"][0] == pytest.approx(fit.derive(x=lowest)["estimate"].iloc[0])


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.CASES)
def test_every_model_predicts_for_the_population(case):
    fit = made_up_fit(cases.model(case), length=5)
    new = cases.population()[0][:3]
    found = fit.predict(new[["sex", "x", "w"]])
    assert list(found) == list(fit.predict(new))
    assert np.isfinite(found.to_numpy(float)).all()


def test_a_record_with_a_t_residual_has_the_interval_of_simulated_ones():
    model = hg.Model("y ~ x + (1|herd)", cases.population()[0], family="student")
    found = model.blup({"var_herd": 0.5, "var_residual": 3.0, "nu": 3}).predict(
        pd.DataFrame({"x": [0]})
    )
    rng, row = np.random.default_rng(0), found.iloc[0]
    records = rng.normal(row["estimate"], np.sqrt(row["sd"] ** 2 + 0.5), 10**6)
    above = (records + rng.standard_t(3, 10**6) > row["record_upper"]).mean()
    assert above == pytest.approx(0.025, abs=4 * np.sqrt(0.025 / 10**6))


def test_an_index_with_uniformity_is_taken_draw_by_draw():
    fit = made_up_fit(cases.model("uniformity"))
    draws = (fit.draws.values.effects["additive"] @ [1, -3]).reshape(60, -1)
    found = fit.selection_index({"y": 1, "uniformity": -3}, top=4)
    np.testing.assert_allclose(found["ebv"], draws.mean(axis=0))
    np.testing.assert_allclose(found["sd"], draws.std(axis=0, ddof=1))
    np.testing.assert_allclose(found["probability"], (stats.rankdata(-draws, axis=1) <= 4).mean(0))
    alone = fit.selection_index({"ebv_uniformity": 1})
    np.testing.assert_allclose(alone, fit.breeding_values().filter(like="uniformity"))


def test_a_posterior_has_each_draws_own_scale():
    fit = made_up_fit(cases.model("genetic_variance"))
    at = fit.breeding_values({"sex": "F"})
    np.testing.assert_allclose(at, fit.breeding_values())
    values, design = fit.draws.values, fit.design
    row = design.classes.log_linear["genetic"][design.classes.labels.index("sex=M")]
    scale = (
        np.exp(values.log_linear["genetic"] @ row / 2)
        * values.factors["genetic_herd"][..., 2] ** 0.5
    )
    expected = (values.effects["additive"][..., 0] * scale).mean(axis=(0, 1))
    np.testing.assert_allclose(fit.breeding_values({"sex": "M", "herd": "H2"})["ebv"], expected)


def test_a_fit_with_only_moments_gives_what_it_can():
    whole = made_up_fit(cases.model("two_traits"))
    fit, weights = with_moments(whole, kept=(3, 5, 7)), {"y1": 2, "y2": -1}
    with pytest.warns(hg.HetgenWarning, match="sd is NaN for their sum"):
        found = fit.selection_index(weights)
    expected = whole.selection_index(weights)
    np.testing.assert_allclose(found[["ebv", "reliability"]], expected[["ebv", "reliability"]])
    np.testing.assert_allclose(found["sd"].dropna(), expected["sd"].iloc[[3, 5, 7]])
    options = {"top": 1, "among": expected.index[[3, 7]]}
    np.testing.assert_allclose(
        fit.selection_index({"y2": 1}, **options), whole.selection_index({"y2": 1}, **options)
    )
    with pytest.raises(hg.InputError, match="animals="):
        fit.selection_index({"y2": 1}, top=1)


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ({"milk": 1}, {}, "no trait or effect 'milk'"),
        ({"y": "much"}, {}, "finite number"),
        ({"y": 0}, {}, "are zero"),
        ({"y": 1, "ebv": 1}, {}, "Two of the weights"),
        ([1, 2], {}, "as a dict"),
        ({"y": 1}, {"top": 0}, "top must be a whole number"),
    ],
)
def test_a_bad_index_is_refused_by_name(regression, weights, options, message):
    with pytest.raises(hg.InputError, match=message):
        regression[0].selection_index(weights, **options)
