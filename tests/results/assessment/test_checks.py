"""Predictive checks and outliers, on records simulated at known parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetgen as hg
from tests import cases
from tests.results.made_up import made_up_fit, made_up_values

SIZE = 1500
HERD = np.arange(SIZE) % 30


def checks(errors, formula="y ~ C(herd)", **options):
    """At a mean of 0, a squared scale of 1 and, if the model has one, 4 degrees of freedom."""
    model = hg.Model(formula, pd.DataFrame({"y": errors, "herd": HERD}), **options)
    values = made_up_values(model.design, 1, 200, scatter=0.0)
    nu = None if values.nu is None else 0 * values.nu + 4
    values = replace(values, b=0 * values.b, residual=values.residual / 1.2, nu=nu)
    return made_up_fit(model, values).predictive_checks()


def test_each_fault_is_found_by_its_own_statistic():
    rng = np.random.default_rng(1)
    assert (checks(rng.standard_normal(SIZE))["verdict"] == "fine").all()

    heavy = rng.standard_t(4, SIZE)
    assert checks(heavy).loc["kurtosis", "p_value"] == 0
    assert 'family="student"' in " ".join(checks(heavy).attrs["notes"])
    assert checks(heavy).loc["skewness", "verdict"] == "fine"
    # One sample in twenty is atypical of its own distribution, but its quantiles never are.
    typical = np.random.default_rng(0).permutation(stats.t.ppf((np.arange(SIZE) + 0.5) / SIZE, 4))
    assert (checks(typical, family="student")["verdict"] == "fine").all()
    assert checks(typical).loc["kurtosis", "p_value"] == 0

    unequal = checks(rng.standard_normal(SIZE) * np.exp(0.3 * rng.standard_normal(30))[HERD])
    assert unequal.loc["variance_spread[herd]", "p_value"] == 0

    skewed = checks((rng.gamma(8, size=SIZE) - 8) / np.sqrt(8))
    assert skewed.loc["skewness", "observed"] == pytest.approx(2 / np.sqrt(8), abs=0.35)
    assert "mimics a genetic correlation" in skewed.attrs["notes"][0]


def test_any_column_can_define_the_groups():
    records = cases.population()[0]
    fit = made_up_fit(cases.model("animal"))
    assert fit.predictive_checks(by=records["herd"]).to_numpy()[:, :4] == pytest.approx(
        fit.predictive_checks(by="herd").to_numpy()[:, :4]
    )
    with pytest.raises(hg.InputError, match="Did you mean 'herd'"):
        fit.predictive_checks(by="hred")
    with pytest.raises(hg.InputError, match="3 groups of at least 5"):
        fit.predictive_checks(by="id")
    with pytest.raises(hg.InputError, match="one value for each row"):
        fit.predictive_checks(by=records["herd"].head())


def test_outliers_are_the_records_with_the_smallest_weights():
    records = cases.population()[0].copy()
    records.loc[[5, 77], "y"] += [-15, 30]
    records.loc[0, "y"] = np.nan
    with pytest.warns(hg.HetgenWarning, match="Dropped"):
        model = hg.Model("y ~ (1|herd)", records, family="student")
    fit = made_up_fit(model, scatter=0.0)
    table, value = fit.outliers(2), fit.summary()["estimate"]
    assert list(table.index) == [77, 5]
    assert table["herd"].tolist() == records.loc[[77, 5], "herd"].tolist()
    herd = fit.idata["posterior"]["u_herd"].sel(herd_level=records.loc[77, "herd"])[0, 0].item()
    square = (records.loc[77, "y"] - value["b[Intercept]"] - herd) ** 2 / value["scale2_residual"]
    assert table.loc[77, "t_weight"] == pytest.approx((value["nu"] + 1) / (value["nu"] + square))
    means = fit.outliers(None).groupby("herd")["t_weight"].mean().sort_values()
    assert fit.outliers(by="herd")["t_weight"].to_dict() == pytest.approx(means.to_dict())


def test_a_clustered_t_lists_its_clusters():
    records = cases.population()[0].copy()
    records.loc[records["herd"] == "H3", "y"] += 6
    fit = made_up_fit(hg.Model("y ~ x", records, family="student", cluster="herd"))
    table = fit.outliers()
    assert (table.index.name, table.index[0], table["records"].sum()) == ("herd", "H3", 120)


def test_a_gaussian_model_has_no_outliers_to_list():
    with pytest.raises(hg.InputError, match='family="student"'):
        made_up_fit(cases.model("fixed")).outliers()
