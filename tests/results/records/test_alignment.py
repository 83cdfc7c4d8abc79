"""A column given as by= belongs to the right records, or is refused."""

import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from tests import cases
from tests.results.made_up import made_up_fit

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

ALL = cases.population()[0]
SOME = ALL.iloc[1::2].assign(y=lambda table: table["y"].mask(table.index.isin([3, 119])))


def fitted(records):
    model = hg.Model("y ~ (1|herd)", records, family="student")
    return model, made_up_fit(model, scatter=0.0)


def assert_by_herd(fit, by):
    expected = fit.outliers(None, by="herd")["t_weight"].to_dict()
    assert fit.outliers(None, by=by)["t_weight"].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("records", [SOME, SOME.sample(frac=1, random_state=1)])
def test_a_series_is_aligned_on_its_index(records):
    model, fit = fitted(records)
    shuffled = ALL["herd"].sample(frac=1, random_state=2)
    for by in (ALL["herd"], shuffled, records.dropna(subset="y")["herd"], [*records["herd"]]):
        assert_by_herd(fit, by)
    assert fit.predictive_checks(by=shuffled)["observed"].to_numpy() == pytest.approx(
        fit.predictive_checks(by="herd")["observed"].to_numpy()
    )
    quick = {"k": 2, "chains": 1, "draws": 10, "tune": 10, "cores": 1}
    with pytest.warns(hg.ConvergenceWarning):
        unit = hg.kfold(model, by=shuffled, **quick).unit
    assert np.array_equal(unit, pd.factorize(records.dropna(subset="y")["herd"])[0])


def test_a_column_of_the_table_itself_serves_whatever_the_index():
    for records in (ALL.set_index("id", drop=False), ALL.set_index(["herd", "x"], drop=False)):
        assert_by_herd(fitted(records)[1], records["herd"])


def test_a_column_that_was_numbered_afresh_goes_by_position_with_a_warning():
    with pytest.warns(hg.HetgenWarning, match="matched by position"):
        assert_by_herd(fitted(SOME)[1], SOME["herd"].reset_index(drop=True))


@pytest.mark.parametrize(
    ("records", "by", "message"),
    [
        (SOME, ALL["herd"].to_numpy(), "which had 60. This has 120"),
        (SOME, ALL["herd"].iloc[::2], "lacks the rows 1, 5"),
        (SOME.reset_index(drop=True), ALL["herd"], "numbered afresh"),
        (pd.concat([SOME, SOME]), SOME["herd"], "repeated labels"),
        (SOME, SOME[["herd"]], "a column of the records"),
    ],
)
def test_a_column_that_cannot_be_aligned_is_refused(records, by, message):
    with pytest.raises(hg.InputError, match=message):
        fitted(records)[1].outliers(by=by)


def test_a_saved_fit_aligns_with_its_model_and_otherwise_says_what_it_assumes(tmp_path):
    model, fit = fitted(SOME)
    fit.save(tmp_path / "fit.nc")
    assert_by_herd(hg.load(tmp_path / "fit.nc", model=model), ALL["herd"])
    alone = hg.load(tmp_path / "fit.nc")
    assert_by_herd(alone, SOME["herd"].to_numpy())
    with pytest.warns(hg.HetgenWarning, match="matched by position"):
        assert_by_herd(alone, SOME["herd"])
    with pytest.raises(hg.InputError, match="This has 120"):
        alone.outliers(by=ALL["herd"])
    with pytest.raises(hg.InputError, match="reordered"):
        alone.outliers(by=SOME["herd"].iloc[::-1])


def test_row_numbers_do_not_pass_for_ids_in_a_genetic_trend():
    fit = made_up_fit(hg.Model("y ~ additive(id)", SOME, cases.population()[1]))
    with pytest.raises(hg.InputError, match="indexed by the rows of the records"):
        fit.genetic_trend(by=SOME["herd"])
