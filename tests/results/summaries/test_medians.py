from dataclasses import replace

import numpy as np
import pytest

import hetgen as hg
from tests import cases
from tests.results.made_up import made_up_fit, made_up_values


@pytest.mark.parametrize(("least", "by_median"), [(2.0, True), (4.0, False)])
def test_a_t_variance_is_reported_by_its_median_where_nu_can_be_near_two(least, by_median):
    model = cases.model("student")
    values = made_up_values(model.design, length=200)
    nu = least + np.random.default_rng(0).exponential(size=values.nu.shape)
    fit = made_up_fit(model, replace(values, nu=nu))
    table, draws = fit.summary(), fit.idata["posterior"]["var_residual"]
    expected = draws.median() if by_median else draws.mean()
    assert table.loc["var_residual", "estimate"] == pytest.approx(float(expected))
    assert any("var_residual may have no" in note for note in table.attrs["notes"]) == by_median


@pytest.mark.parametrize(
    ("levels", "priors", "by_median"), [(5, "flat", True), (6, "flat", False), (2, None, False)]
)
def test_a_variance_of_few_levels_has_no_mean_under_a_flat_prior(levels, priors, by_median):
    """Its posterior is near an inverse gamma with the shape (levels − 3)/2."""
    records = cases.population()[0].assign(pen=np.arange(120) % levels)
    notes = made_up_fit(hg.Model("y ~ (1|pen)", records, priors=priors)).summary().attrs["notes"]
    assert any("var_pen may have no" in note for note in notes) == by_median
