import pickle
from dataclasses import replace
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetgen as hg
from hetgen import parallel
from hetgen.fits.compare import stacking_weights
from hetgen.results.records import batches
from tests import cases
from tests.results.made_up import made_up_fit, made_up_values

pytestmark = [
    pytest.mark.pymc,
    pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning"),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
]


def regression(formula, records=None, size=1000):
    """Exact draws for a regression with flat priors on b and on log σ²."""
    model = hg.Model(formula, cases.population()[0] if records is None else records)
    x, y = model.design.traits[0].fixed.matrix.toarray(), model.design.traits[0].y
    rng, (n, p) = np.random.default_rng(5), x.shape
    estimate, squares = np.linalg.lstsq(x, y)[:2]
    variance = squares / rng.chisquare(n - p, (2, size, 1))
    noise = rng.multivariate_normal(np.zeros(p), np.linalg.inv(x.T @ x), (2, size))
    values = made_up_values(model.design, 2, size)
    b = estimate + np.sqrt(variance) * noise
    return made_up_fit(model, replace(values, b=b, residual=variance[..., None]))


@pytest.mark.parametrize("name", ["animal", "binary", "counts", "two_traits_t"])
def test_plain_arviz_gives_the_same_loo(name):
    import arviz_stats

    fit = made_up_fit(cases.model(name), length=100)
    ours, theirs = fit.loo(), arviz_stats.loo(fit.idata, pointwise=True)
    assert type(ours) is type(theirs)
    assert ours.n_data_points == theirs.n_data_points == fit.design.counts.sum()
    assert [ours.elpd, ours.se, ours.p] == pytest.approx([theirs.elpd, theirs.se, theirs.p])
    assert ours.pareto_k.to_numpy() == pytest.approx(theirs.pareto_k.to_numpy())


def test_the_weights_are_arvizs_whole_in_parts_and_after_pickling():
    import arviz_stats

    fit = made_up_fit(cases.model("animal"), length=100)
    ours, theirs = fit.loo(), arviz_stats.loo(fit.idata, pointwise=True).log_weights
    for weights in (ours.log_weights, pickle.loads(pickle.dumps(ours)).log_weights):
        for part in ({}, {"record": 3}, {"record": [7, 2], "chain": 1}, {"draw": slice(9, 2, -2)}):
            found = weights.isel(part)
            np.testing.assert_allclose(found, theirs.isel(part).transpose(*found.dims), atol=1e-8)


def test_changes_to_the_weights_and_to_a_counted_likelihood_are_kept():
    weights = made_up_fit(cases.model("animal"), length=30).loo().log_weights
    np.exp(weights.values, out=weights.values)
    assert weights.sum(("chain", "draw")).to_numpy() == pytest.approx(1)
    [likelihood] = made_up_fit(cases.model("counts")).idata["log_likelihood"].data_vars.values()
    likelihood[0] = 7
    likelihood.values[1] = 7
    assert (likelihood[:2] == 7).all()


@pytest.mark.parametrize("name", ["animal", "student_effects", "ordinal_t", "two_traits_t"])
def test_loo_is_the_same_on_any_number_of_cores(name, monkeypatch):
    def elpd(cores):
        monkeypatch.setattr(parallel, "usable_cores", lambda: cores)
        return made_up_fit(cases.model(name), length=30).loo().elpd_i

    monkeypatch.setattr(batches, "_BATCH_CELLS", 500)
    np.testing.assert_array_equal(elpd(3), elpd(1))


def test_counted_rows_score_as_their_records_written_out():
    records = cases.population()[0]
    written = records.loc[records.index.repeat(records["count"])]
    models = [
        hg.Model("y ~ x + (1|id)", records, counts="count"),
        hg.Model("y ~ x + (1|id)", written),
    ]
    values = made_up_values(models[0].design)
    table = hg.compare({str(i): made_up_fit(x, values) for i, x in enumerate(models)})
    scores = table[["elpd_loo", "se", "elpd_waic", "dic", "p_d"]].to_numpy()
    assert scores[0] == pytest.approx(scores[1])


def test_the_criteria_of_a_regression_match_their_closed_forms():
    fit = regression("y ~ x + sex")
    x, y = fit.design.traits[0].fixed.matrix.toarray(), fit.design.traits[0].y
    n, p = x.shape
    hat = x @ np.linalg.pinv(x)
    error, free = y - hat @ y, 1 - np.diag(hat)
    scale = np.sqrt((error @ error - error**2 / free) / (n - p - 1) / free)
    exact = stats.t.logpdf(error / free, n - p - 1, scale=scale).sum()
    # The Monte Carlo error is about √(p_loo/draws) = 0.05, and that of p_d is √(8/draws) = 0.06.
    assert fit.loo().elpd == pytest.approx(exact, abs=0.25)
    assert fit.waic().elpd == pytest.approx(exact, abs=0.25)
    dic, variance = fit.dic(), fit.draws.values.residual.mean()
    plug_in = -2 * stats.norm.logpdf(y, x @ fit.draws.values.b.mean(axis=(0, 1)), variance**0.5)
    assert dic.plug_in_deviance == pytest.approx(plug_in.sum())
    assert dic.p_d == pytest.approx(p + 1, abs=0.3)
    assert dic.dic == pytest.approx(dic.plug_in_deviance + 2 * dic.p_d)


def test_the_table_ranks_as_arviz_does_and_says_what_is_too_close():
    import arviz_stats

    records = cases.population()[0].assign(y=lambda table: table["y"] + 2 * table["x"])
    formulas = {"empty": "y ~ 1", "slope": "y ~ x", "noise": "y ~ x + w"}
    fits = {name: regression(formula, records) for name, formula in formulas.items()}
    ours = hg.compare(fits)
    unrounded = (
        {"round_to": "none"} if "round_to" in signature(arviz_stats.compare).parameters else {}
    )
    theirs = arviz_stats.compare({name: fit.loo() for name, fit in fits.items()}, **unrounded)
    assert list(ours.index) == list(theirs.index)
    assert ours["verdict"].tolist() == ["best", "too close to call", "worse"]
    assert ours["elpd_diff"].to_numpy() == pytest.approx(theirs["elpd_diff"].abs().to_numpy(float))
    assert ours["dse"].to_numpy() == pytest.approx(theirs["dse"].to_numpy(float))
    assert ours["weight"].to_numpy() == pytest.approx(theirs["weight"].to_numpy(float), abs=0.02)
    assert ours.loc["empty", "dic"] == fits["empty"].dic().dic


def test_stacking_finds_the_shares_of_a_mixture():
    elpd_i = np.log(np.eye(3)[:, [0] * 7 + [1] * 3] + 1e-12)
    assert stacking_weights(elpd_i) == pytest.approx([0.7, 0.3, 0], abs=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bad_pareto_k_is_counted_and_noted():
    model = cases.model("fixed")
    table = hg.compare({"wild": made_up_fit(model, scatter=1.0), "tame": regression("y ~ x")})
    assert table.loc["wild", "bad_k"] > 0 == table.loc["tame", "bad_k"]
    assert any(note.startswith("wild: Pareto k") for note in table.attrs["notes"])


def test_fits_of_different_data_are_refused():
    records = cases.population()[0]
    first = made_up_fit(hg.Model("y ~ x", records))
    rivals = {
        "different records, 120 against 119": hg.Model("y ~ x", records.iloc[1:]),
        "in another order": hg.Model("y ~ x", records.iloc[::-1]),
        "different responses, y against w": hg.Model("w ~ x", records),
        "different responses, y against w, y": hg.Model(["y ~ x", "w ~ x"], records),
        "ordinal model": hg.Model("score ~ x", records, family="ordinal"),
        "censored differently": hg.Model(
            "y ~ x", records.assign(cut=["left"] + ["none"] * 119), censored="cut"
        ),
    }
    for message, model in rivals.items():
        with pytest.raises(hg.InputError, match=message):
            hg.compare({"a": first, "b": made_up_fit(model)})
    with pytest.raises(hg.InputError, match="two or more"):
        hg.compare([first, first])
    with pytest.raises(hg.InputError, match="type DataFrame"):
        hg.compare({"a": first, "b": pd.DataFrame()})


def test_a_likelihood_too_large_for_memory_is_refused_but_the_posterior_is_there(monkeypatch):
    fit = made_up_fit(cases.model("animal"))
    monkeypatch.setattr(batches, "free_memory", lambda: 1000)
    assert "var_additive" in fit.idata["posterior"]
    for ask in (fit.loo, fit.idata["log_likelihood"]["y"].to_numpy):
        with pytest.raises(hg.InputError, match="GB are free"):
            ask()


def test_a_record_that_every_draw_predicts_alike_does_not_break_loo():
    records = cases.population()[0].assign(cut=["right"] + ["none"] * 119)
    records.loc[0, "y"] = -100.0
    loo = made_up_fit(hg.Model("y ~ x", records, censored="cut")).loo()
    assert loo.elpd_i[0] == pytest.approx(0, abs=1e-9)
    assert np.isfinite(loo.elpd)
