import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import hetgen as hg
from hetgen.design.coordinates import to_user
from hetgen.design.draws import Draws
from tests import cases
from tests.results.made_up import INFO, made_up_fit, made_up_values, with_moments

quiet = pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")


@quiet
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", cases.CASES)
def test_every_result_is_finite_for_every_kind_of_model(name):
    fit, records = made_up_fit(cases.model(name)), cases.population()[0]
    tables = [fit.summary(), fit.predictive_checks(), fit.predict(records.head(7))]
    if fit.design.genetic:
        tables += [fit.breeding_values(), fit.heritability(), fit.genetic_trend()]
        assert fit.top_probability(3).sum() == pytest.approx(3)
    if fit.design.tails:
        tables.append(fit.outliers()[["t_weight"]])
    for table in tables:
        numbers = table.select_dtypes("number").drop(
            columns=["ess_bulk", "ess_tail", "r_hat"], errors="ignore"
        )
        assert len(numbers)
        assert np.isfinite(numbers.to_numpy(float)).all()
    assert np.isfinite(
        [fit.waic().elpd, fit.waic(likelihood="conditional").elpd, fit.dic().dic]
    ).all()


def test_the_summary_holds_means_and_equal_tailed_intervals_by_name():
    fit = made_up_fit(cases.model("animal"))
    table, draws = fit.summary(prob=0.8), fit.draws.values.covariances["herd"]
    assert " ".join(table) == "estimate sd lower upper mcse ess_bulk ess_tail r_hat"
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.1, 0.9])]
    assert table.loc["var_herd"].iloc[:4].tolist() == pytest.approx(expected)
    with pytest.raises(hg.InputError, match="between 0 and 1"):
        fit.summary(prob=95)


def test_alpha_is_summarised_by_its_median_and_the_table_says_so():
    fit = made_up_fit(cases.model("inverse_gamma_t"), scatter=1.0)
    table = fit.summary()
    assert table.loc["alpha_herd", "estimate"] == pytest.approx(
        np.median(fit.draws.values.alphas["herd"])
    )
    assert re.search("alpha_herd .* median", table.attrs["notes"][0])


@pytest.mark.filterwarnings("error")
def test_a_fixed_parameter_has_its_value_no_diagnostics_and_no_warning():
    model = cases.model("own_priors")
    values = made_up_values(model.design, 4, 400)
    values.covariances["herd"][:] = 0.4
    fit = made_up_fit(model, values)
    assert fit.check_convergence() == []
    row = fit.summary().loc["var_herd"]
    assert row.iloc[:5].tolist() == [0.4, 0, 0.4, 0.4, 0]
    assert row.iloc[5:].isna().all()


def test_reliability_allows_for_inbreeding():
    rows = [("a", None, None), ("b", None, None), ("c", "a", "b"), ("d", "a", "c")]
    pedigree = hg.Pedigree.from_frame(pd.DataFrame(rows, columns=["id", "sire", "dam"]))
    records = pd.DataFrame({"id": list("bcdbcd"), "y": [1.0, 2.5, 4, 1.5, 2, 3]})
    fit = made_up_fit(hg.Model("y ~ additive(id)", records, pedigree), scatter=0.4)
    table, posterior = fit.breeding_values(), fit.idata["posterior"]
    draws = fit.idata["posterior"]["u_additive"].sel(additive_level="d").to_numpy()
    a, z = pedigree.matrix().to_numpy(), np.eye(4)[[1, 2, 3] * 2]
    mean = fit.design.traits[0].fixed.prior_sd[0] ** 2

    def at(genetic, residual):
        covariance = genetic * (z @ a)[:, 3]
        total = mean + genetic * z @ a @ z.T + residual * np.eye(6)
        return covariance @ np.linalg.solve(total, covariance) / (1.25 * genetic)

    reliability = np.vectorize(at)(posterior["var_additive"], posterior["var_residual"]).mean()
    assert table.loc["d"].tolist() == pytest.approx([draws.mean(), draws.std(ddof=1), reliability])


@quiet
@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("maternal", "maternal"),
        ("grandsire", "mgs"),
        ("uniformity", "uniformity"),
        ("two_traits", "y2"),
        ("slopes", "x"),
    ],
)
def test_further_genetic_effects_have_suffixed_columns(name, suffix):
    fit = made_up_fit(cases.model(name))
    table, first = fit.breeding_values(), ["ebv", "sd", "reliability"]
    assert list(table) == first + [f"{column}_{suffix}" for column in first]
    second = to_user(fit.design, fit.draws.values).effects[fit.design.genetic.name][..., 1]
    assert table[f"ebv_{suffix}"].to_numpy() == pytest.approx(second.mean(axis=(0, 1)))


def test_heritability_is_given_for_each_class():
    fit = made_up_fit(cases.model("flat", priors=None, residual_variance="~ sex"))
    posterior = fit.idata["posterior"]
    genetic, male = posterior["var_additive"], np.exp(posterior["log_var_residual"][..., 0])
    expected = [
        (genetic / (genetic + posterior["var_residual"] * x)).values.mean() for x in (1, male)
    ]
    table = fit.heritability()
    assert list(table.index) == ["h2[sex=F]", "h2[sex=M]"]
    assert table["estimate"].tolist() == pytest.approx(expected)


def test_proportional_variances_give_one_heritability_in_every_class():
    estimates = made_up_fit(cases.model("proportional")).heritability()["estimate"]
    assert estimates["h2[sex=F]"] == pytest.approx(estimates["h2[sex=M]"])


def test_a_model_without_genes_says_what_it_lacks():
    fit = made_up_fit(cases.model("fixed"))
    for method in (fit.breeding_values, fit.heritability, fit.genetic_trend):
        with pytest.raises(hg.InputError, match=r"additive\(id\)"):
            method()


def test_poor_mixing_and_divergences_are_named_with_advice():
    model = cases.model("animal")
    values = made_up_values(model.design, 4, 400)
    apart = values.residual + np.arange(4)[:, None, None, None]
    with pytest.warns(hg.ConvergenceWarning, match=r"R-hat .* var_residual .* Raise tune"):
        made_up_fit(model, replace(values, residual=apart)).check_convergence()
    sticky = signal.lfilter([1], [1, -0.8], values.b - values.b.mean(axis=(0, 1)), axis=1)
    with pytest.warns(hg.ConvergenceWarning, match=r"effective sample size .* Try draws=\d+"):
        made_up_fit(model, replace(values, b=sticky)).check_convergence()
    diverging = {"diverging": np.arange(1600).reshape(4, 400) < 3}
    with pytest.warns(hg.ConvergenceWarning, match="3 of 1,600 .* target_accept"):
        hg.Fit(model.design, Draws(values, INFO, diverging)).check_convergence()


@pytest.mark.parametrize(
    ("name", "sampler", "suggested"),
    [("flat", "non-centred", True), ("flat", "collapsed", False), ("student", "centred", False)],
)
def test_divergences_suggest_collapsing_only_where_it_applies(name, sampler, suggested):
    design = cases.model(name).design
    diverging = {"diverging": np.arange(1600).reshape(4, 400) < 3}
    draws = Draws(made_up_values(design, 4, 400), {**INFO, "sampler": sampler}, diverging)
    with pytest.warns(hg.ConvergenceWarning, match="diverged") as caught:
        hg.Fit(design, draws).check_convergence()
    assert any("collapsed=True" in str(x.message) for x in caught) == suggested


def test_a_sire_model_warns_of_a_heritability_above_one():
    fit = made_up_fit(hg.Model("y ~ sire(sire)", cases.population()[0]), chains=4, length=400)
    with pytest.warns(hg.HetgenWarning, match="above 1"):
        fit.check_convergence()


def test_running_moments_give_what_they_can_and_refuse_the_rest():
    full = made_up_fit(cases.model("student"))
    weights = np.linspace(2, 0.1, full.design.n)
    fit, kept = with_moments(full, record_weights=weights), full.breeding_values().index[[3, 5, 8]]
    pd.testing.assert_frame_equal(fit.summary(), full.summary())
    pd.testing.assert_frame_equal(fit.breeding_values(), full.breeding_values())
    assert fit.top_probability(1, among=kept).equals(full.top_probability(1, among=kept))
    assert list(fit.outliers(2).index) == [119, 118]
    assert "log_likelihood" not in fit.idata
    for method in (fit.loo, fit.waic, fit.dic, fit.predictive_checks, fit.genetic_trend):
        with pytest.raises(hg.InputError, match="to save memory"):
            method()


@pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"counts": "count"}, {"cluster": "herd"}])
def test_an_engines_running_t_weights_match_those_found_from_its_draws(options, tmp_path):
    model = cases.model("student", **options)
    sampling = {"chains": 1, "draws": 1000, "seed": 1, "progress": False}
    model.fit("gibbs", animals=["41"], **sampling).save(tmp_path / "fit.nc")
    running = hg.load(tmp_path / "fit.nc").outliers(None)["t_weight"].sort_index()
    found = model.fit("gibbs", **sampling).outliers(None)["t_weight"].sort_index()
    # A weight's posterior SD is about 0.5, so a mean of 1,000 draws is good to about 0.02.
    assert running.to_numpy() == pytest.approx(found.to_numpy(), abs=0.09)


def test_fitting_and_summarising_import_neither_arviz_nor_matplotlib():
    script = (
        "import sys; from tests import cases; from tests.results.made_up import made_up_fit; "
        "fit = made_up_fit(cases.model('animal'), chains=4, length=400); "
        "fit.check_convergence(); fit.summary(); fit.breeding_values(); "
        "print([x for x in ('arviz_stats', 'matplotlib', 'pymc') if x in sys.modules])"
    )
    found = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert found.stdout.strip() == "[]"
