import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure
from scipy import stats

import hetgen as hg
from tests import cases
from tests.results.made_up import made_up_fit

pytestmark = pytest.mark.pymc


def axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def fit():
    return made_up_fit(cases.model("inverse_gamma_t"), length=500)


def test_densities_are_overlaid_by_model_and_sit_on_the_draws(fit):
    ax, other = axes(), made_up_fit(cases.model("flat"))
    assert hg.plots.density({"_t": fit, "usual": other}, "var_additive", ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_t", "usual"]
    x, y = ax.lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.02)
    mean = fit.summary().loc["var_additive", "estimate"]
    assert np.trapezoid(x * y, x) == pytest.approx(mean, rel=0.02)


def curve_of(draws):
    """The line that the public plot draws for these draws of ν."""
    model = cases.model("inverse_gamma_t")
    values = replace(
        made_up_fit(model, length=len(draws) // 2).draws.values, nu=draws.reshape(2, -1)
    )
    return hg.plots.density(made_up_fit(model, values), "nu", ax=axes()).lines[0].get_data()


def quantiles(distribution, size=1000):
    return distribution.ppf((np.arange(size) + 0.5) / size)


@pytest.mark.parametrize(
    "distribution", [stats.norm(9), stats.lognorm(0.4, 2), stats.invgamma(3, 2), stats.t(3, 99)]
)
def test_a_density_is_the_plain_kernel_estimate_right_to_the_ends_of_its_tails(distribution):
    draws = quantiles(distribution)
    x, y = curve_of(draws)
    width = 0.9 * min(draws.std(), stats.iqr(draws) / 1.34) * len(draws) ** -0.2
    expected = stats.norm.pdf(x[:, None], draws, width).mean(axis=1)
    np.testing.assert_allclose(y, expected, rtol=0.1, atol=2e-4 * y.max())


def test_a_density_still_falls_where_it_is_cut_off():
    draws = quantiles(stats.lognorm(0.4, 2), 40_000)
    x, y = curve_of(draws)
    assert x[-1] < draws.max()
    assert y[-1] == pytest.approx(stats.lognorm(0.4, 2).pdf(x[-1]), rel=0.1)
    assert y[-1] < y[-10] < y[-20]


@pytest.mark.parametrize("distribution", [stats.halfnorm(2), stats.uniform(3, 5)])
def test_a_density_keeps_its_height_at_a_bound(distribution):
    x, y = curve_of(quantiles(distribution))
    np.testing.assert_allclose(y, distribution.pdf(x), atol=0.03 * y.max())


def test_a_density_is_drawn_for_draws_that_are_nearly_all_equal():
    x, y = curve_of(np.r_[np.full(999, 4.0), 10.0])
    assert (x[y.argmax()], x[-1]) == (4, 10)


def test_heritability_has_a_curve_for_each_class(fit):
    legend = hg.plots.heritability(fit, ax=axes()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["sex=F", "sex=M"]


def test_variance_factors_stand_in_rank_order_under_their_names(fit):
    ax = hg.plots.variance_factors(fit, ax=axes())
    medians = fit.idata["posterior"]["factor_herd"].median(["chain", "draw"]).to_series()
    assert [x.get_text() for x in ax.get_xticklabels()] == list(medians.sort_values().index)
    assert ax.lines[0].get_ydata() == pytest.approx(medians.sort_values().to_numpy())


def test_weights_trend_and_breeding_values_plot_their_tables(fit):
    weights = hg.plots.t_weights(fit, ax=axes()).lines[0].get_ydata()
    assert weights == pytest.approx(fit.outliers(None)["t_weight"].to_numpy())
    trend = hg.plots.genetic_trend(fit, ax=axes()).lines[0].get_ydata()
    assert trend == pytest.approx(fit.genetic_trend()["estimate"].to_numpy())
    other = made_up_fit(cases.model("flat"), seed=2)
    top = hg.plots.breeding_values({"a": other, "b": fit}, ax=axes()).lines[0].get_ydata()
    assert sorted(top) == sorted(fit.breeding_values()["ebv"].nlargest(6))


def test_degrees_of_freedom_on_a_grid_are_bars():
    model = cases.model("student_cluster_grid")
    values = replace(made_up_fit(model).draws.values, nu=np.tile([4.0, 4.0, 10.0], (2, 10)))
    ax = hg.plots.degrees_of_freedom(made_up_fit(model, values), ax=axes())
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([2 / 3, 1 / 3, 0])


def test_a_plot_that_does_not_apply_says_why():
    plain = made_up_fit(cases.model("fixed"))
    along = {"heritability_curve": ["x"], "genetic_correlations": ["x"]}
    for name in set(hg.plots.__all__) - {"breeding_values", "forest"}:
        with pytest.raises(hg.InputError, match=r"no |needs|Only a t"):
            getattr(hg.plots, name)(plain, *along.get(name, ()), ax=axes())


@pytest.mark.parametrize("name", ["$x_{", "$x_{$", "$x$", "<script>"])
def test_names_stay_plain_text(name):
    records, pedigree = cases.population()
    records = records.replace({"herd": {"H1": name}, "sex": {"M": name}})
    options = cases.CASES["inverse_gamma_t"][1]
    fit = made_up_fit(hg.Model(cases.ANIMAL, records, pedigree, cluster="herd", **options))
    ax = Figure().subplots(6)
    hg.plots.variance_factors(fit, ax=ax[0])
    hg.plots.heritability(fit, ax=ax[1])
    hg.plots.genetic_trend(fit, records.set_index("id")["sex"], ax=ax[2])
    hg.plots.breeding_values({name: fit, "other": fit}, ax=ax[3])
    hg.plots.degrees_of_freedom({name: fit}, ax=ax[4])
    hg.plots.t_weights(fit, by=records["sex"], ax=ax[5])
    with rc_context({"svg.fonttype": "none"}):
        ax[0].figure.savefig(svg := io.StringIO(), format="svg")
    assert svg.getvalue().count(name.replace("<", "&lt;").replace(">", "&gt;")) == 6


def test_a_forest_has_each_contrast_at_its_label():
    table = made_up_fit(hg.Model("y ~ herd", cases.population()[0])).contrasts("herd")[:4]
    table.iloc[2] = np.nan
    ax = hg.plots.forest(table, ax=axes())
    assert [x.get_text() for x in ax.get_yticklabels()] == list(table.index)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), table["estimate"])
    assert [x.get_position()[1] for x in ax.texts] == [2]
    with pytest.raises(hg.InputError, match="estimate, lower and upper"):
        hg.plots.forest(table[["estimate"]])


def test_the_curves_along_a_covariate_span_the_records():
    fit = made_up_fit(cases.model("slopes", residual_variance="~ sex"))
    x, y = hg.plots.heritability_curve(fit, "x", at={"sex": "M"}, ax=axes()).lines[0].get_data()
    assert [x[0], x[-1]] == pytest.approx(cases.population()[0]["x"].agg(["min", "max"]).tolist())
    np.testing.assert_allclose(y, fit.heritability({"x": x, "sex": "M"})["estimate"])
    by_sex = hg.plots.heritability_curve(fit, "sex", ax=axes())
    assert [x.get_text() for x in by_sex.get_xticklabels()] == ["F", "M"]
    ax = hg.plots.genetic_correlations(fit, "x", at={"x": [2, -1, 0]}, ax=axes())
    expected = fit.genetic_correlations({"x": [-1, 2]})["estimate"].iloc[0]
    assert ax.collections[0].get_array().reshape(3, 3)[2, 0] == pytest.approx(expected)
    with pytest.raises(hg.InputError, match="no variance formula uses 'w'"):
        hg.plots.heritability_curve(fit, "w")
