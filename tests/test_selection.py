import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetgen as hg
from hetgen.fits.ratio_tests import likelihood_ratio_test
from hetgen.selection import bartlett_test, select_variance_model

FORMULA = "y ~ sex + sire(sire)"

pytestmark = pytest.mark.filterwarnings("ignore:.*heritability above 1")


@pytest.fixture(scope="module")
def records():
    """Judge and then season change the residual variance, and sex the sire variance."""
    rng, n = np.random.default_rng(1), 3000
    levels = {"sex": "FM", "judge": "ABC", "season": "SW", "region": "NESW"}
    table = pd.DataFrame({name: rng.choice(list(values), n) for name, values in levels.items()})
    table["sire"] = 1 + rng.integers(60, size=n)
    residual = np.exp(0.5 * (table["judge"] == "A") + 0.2 * (table["season"] == "W"))
    genetic = np.where(table["sex"] == "M", 0.6, 0.2) * rng.normal(size=60)[table["sire"] - 1]
    return table.assign(y=genetic + residual * rng.normal(size=n))


def test_bartletts_test_equals_scipys(records):
    table = bartlett_test(records, "y", ["judge", "region"])
    for factor, row in table.iterrows():
        groups = records.groupby(factor)["y"]
        expected = stats.bartlett(*(y for _, y in groups))
        np.testing.assert_allclose(row[["statistic", "p_value"]], expected)
        assert row["variance_ratio"] == pytest.approx(groups.var().min() / groups.var().max())


def test_bartletts_test_counts_the_records_that_it_can_use():
    table = pd.DataFrame({"y": [1, 2, 4, 9, np.nan, 3, 5], "f": [*"aabbbc", None]})
    assert bartlett_test(table, "y", "f").loc["f", ["df", "records"]].tolist() == [1, 4]
    with pytest.raises(hg.InputError, match="no two levels"):
        bartlett_test(table[:2], "y", "f")


def test_selection_finds_the_residual_factors_in_order_and_then_the_genetic(records):
    found = select_variance_model(
        FORMULA,
        records,
        residual=["region", "season", "judge"],
        genetic=["region", "sex"],
        level=0.001,
    )
    assert (found.residual_variance, found.genetic_variance) == ("~ judge + season", "~ sex")
    assert list(found.table.index[found.table["chosen"]]) == [
        ("residual", 1, "judge"),
        ("residual", 2, "season"),
        ("genetic", 1, "sex"),
    ]
    assert len(found.table) == 3 + 2 + 1 + 2 + 1
    before = hg.Model(FORMULA, records, residual_variance="~ judge + season").reml()
    row = found.table.iloc[7]
    assert row["statistic"] == pytest.approx(likelihood_ratio_test(before, found.fit).statistic)
    effect = found.fit.summary().loc["log_var_genetic[sex[T.M]]", "estimate"]
    assert row["variance_ratio"] == pytest.approx(np.exp(-effect))
    assert "genetic_variance: ~ sex" in repr(found)


def test_every_fit_uses_the_rows_that_have_all_the_candidates(records):
    gaps = records.assign(region=records["region"].where(records.index >= 50))
    with pytest.warns(hg.HetgenWarning, match="50 with no region"):
        found = select_variance_model(FORMULA, gaps, residual=["region", "judge"], level=0.001)
    assert (found.residual_variance, found.model.design.n) == ("~ judge", 2950)


@pytest.mark.filterwarnings("ignore:Dropped aliased")
def test_a_candidate_that_repeats_a_chosen_one_is_passed_over(records):
    found = select_variance_model(
        FORMULA, records.assign(twin=records["judge"]), residual=["judge", "twin"]
    )
    assert found.table["chosen"].sum() == 1
    assert "adds nothing" in repr(found)


def test_a_candidate_that_does_not_converge_is_named_in_a_warning(records, monkeypatch):
    reml = hg.Model.reml

    def cut_short_with_judge(model):
        short = "judge" in model.design.options.get("residual_variance", "")
        return reml(model, max_iterations=1 if short else None)

    monkeypatch.setattr(hg.Model, "reml", cut_short_with_judge)
    with pytest.warns(hg.ConvergenceWarning, match=r"with judge \(residual step 1\).*passed over"):
        found = select_variance_model(FORMULA, records, residual=["judge", "season"])
    assert found.residual_variance == "~ season"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "candidate terms"),
        ({"genetic": "sex", "residual_variance": "~ judge"}, "writes residual_variance"),
        ({"residual": "judge", "level": 5}, "between 0 and 1"),
        ({"residual": "jugde"}, "Did you mean 'judge'"),
    ],
)
def test_a_bad_request_is_refused(records, options, message):
    with pytest.raises(hg.InputError, match=message):
        select_variance_model(FORMULA, records, **options)
