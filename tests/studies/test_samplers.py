"""The comparison of samplers, burn-in by coupling, and Monte Carlo error over replicates."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import hetgen as hg
from hetgen import diagnostics
from hetgen.engines.gibbs.driver import Driver
from hetgen.models import gorjanc
from hetgen.studies.comparison import disagreement
from hetgen.studies.samplers import Run

HERE = {"seed": 1, "cores": 1, "progress": False}
CENTRED, NON_CENTRED = "single-site-centred", "single-site-non-centred"


def sires(h2=0.4, **options):
    records = gorjanc.simulate(1, h2=h2, progeny=1000, herds=3, sires=100).records
    return gorjanc.specify(records, **options)


@pytest.fixture(scope="module")
def comparison():
    samplers = {
        "collapsed": {"sampler": "collapsed"},
        "$centred_{$": {"sampler": CENTRED, "thin": 3},
        "short": {"sampler": NON_CENTRED, "draws": 20},
    }
    return hg.compare_samplers(sires(), samplers, draws=1500, chains=2, **HERE)


def test_correct_samplers_agree_and_a_short_run_gets_no_verdict(comparison):
    assert sorted(comparison.table["posterior"][:2]) == ["agrees", "reference"]
    assert comparison.table["posterior"]["short"] == "too few draws"


def test_the_table_follows_each_fits_own_summary(comparison):
    for label, iterations in {"collapsed": 3000, "$centred_{$": 9000, "short": 40}.items():
        fit, row = comparison.fits[label], comparison.table.loc[label]
        summary = fit.summary().loc[["var_sire", "var_residual"]]
        ess = summary["ess_bulk"].min()
        assert row["slowest"] == summary["ess_bulk"].idxmin()
        assert row["ess_per_iteration"] == pytest.approx(ess / iterations)
        assert row["ess_per_second"] == pytest.approx(ess / fit.info["sampling_seconds"])
        assert row["r_hat"] == pytest.approx(summary["r_hat"].max())
        assert row["compile_seconds"] == fit.info["compile_seconds"]


@pytest.mark.parametrize(("shift", "stretch"), [(0.3, 1), (0, 1.3)])
def test_a_wrong_location_or_spread_is_found(comparison, shift, stretch):
    right, other = comparison.fits["collapsed"], comparison.fits["$centred_{$"]
    x = other.draws.values.residual
    values = replace(
        other.draws.values, residual=x.mean() + stretch * (x - x.mean()) + shift * x.std()
    )
    wrong = hg.Fit(other.design, replace(other.draws, values=values))
    z, limit = disagreement(Run.of(wrong), Run.of(right))
    assert z > limit


def test_the_plot_draws_the_table_and_keeps_labels_as_text(comparison):
    ax = comparison.plot("ess_per_iteration", ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    widths = [bar.get_width() for bar in ax.patches]
    assert widths == pytest.approx(comparison.table["ess_per_iteration"].tolist())
    assert [label.get_text() for label in ax.get_yticklabels()] == list(comparison.table.index)


@pytest.mark.pymc
@pytest.mark.slow
def test_the_three_engines_agree():
    table = hg.compare_samplers(sires(), ["gibbs", "nuts", "steps"], chains=2, **HERE).table
    assert sorted(table["posterior"]) == ["agrees", "agrees", "reference"]


def test_near_zero_the_non_centred_chains_meet_sooner():
    table = hg.studies.burn_in(sires(0.01), replicates=10, **HERE)
    errors = np.hypot(*table["sd"]) / np.sqrt(10)
    assert table["mean"][CENTRED] - table["mean"][NON_CENTRED] > 3 * errors
    assert not table["apart"].any()


def test_burn_in_grows_with_the_tolerance_at_the_chains_own_rate():
    """The gap shrinks by the lag-1 autocorrelation in each iteration, which a long run gives."""
    model = sires()
    loose, tight = (
        hg.studies.burn_in(model, "block-centred", tolerance=x, replicates=10, **HERE)[
            "mean"
        ].item()
        for x in (1e-3, 1e-9)
    )
    fit = model.fit(sampler="block-centred", draws=5000, chains=2, **HERE)
    x = np.log(fit.draws.values.covariances["sire"][..., 0, 0])
    ratio = diagnostics.ess_mean(x[None])[0] / x.size
    # Only roughly an autoregression, so the rate is held to a factor, not to standard errors.
    assert tight - loose == pytest.approx(np.log(1e-6) / np.log((1 - ratio) / (1 + ratio)), rel=0.3)


def test_chains_that_have_not_met_are_counted_and_warned_of():
    with pytest.warns(hg.ConvergenceWarning, match="2 pairs"):
        table = hg.studies.burn_in(sires(0.01), CENTRED, max_iterations=20, replicates=2, **HERE)
    assert table.loc[CENTRED, ["mean", "apart"]].tolist() == [20, 2]


def test_slice_steps_break_the_coupling_and_are_refused():
    model = sires(priors={"var_sire": hg.priors.HalfStudentT(3, 5)})
    with pytest.raises(hg.InputError, match="not coupled"):
        hg.studies.burn_in(model, CENTRED, replicates=1, **HERE)


def test_the_error_over_replicates_is_what_each_chain_claims():
    table = hg.studies.monte_carlo_error(
        sires(), CENTRED, replicates=30, draws=1000, tune=50, **HERE
    )
    assert table.index.tolist() == [(CENTRED, "var_sire"), (CENTRED, "var_residual")]
    # An SD from n replicates has a relative error of 1/√(2(n − 1)).
    assert (np.abs(np.log(table["error"] / table["mcse"])) < 4 / np.sqrt(58)).all()


@pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")
def test_a_chain_cut_short_by_ctrl_c_stops_the_study_and_is_not_kept(tmp_path, monkeypatch):
    advance = Driver.advance

    def halfway(driver, runners, last, trace=None):
        if trace is not None:
            advance(driver, runners, last // 2, trace)
            signal.raise_signal(signal.SIGINT)
        return advance(driver, runners, last, trace)

    monkeypatch.setattr(Driver, "advance", halfway)
    with pytest.raises(KeyboardInterrupt):
        hg.studies.monte_carlo_error(sires(), CENTRED, draws=100, folder=tmp_path, **HERE)
    assert [file.name for file in tmp_path.iterdir()] == ["study.json"]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (hg.compare_samplers, {"samplers": ["colapsed"]}, "Did you mean 'collapsed'"),
        (hg.compare_samplers, {"samplers": []}, "at least one"),
        (hg.compare_samplers, {"samplers": {"mine": "nuts"}}, "options of fit"),
        (hg.studies.burn_in, {"samplers": "collapsed"}, "cannot be coupled"),
        (hg.studies.burn_in, {"samplers": "nuts"}, "cannot be coupled"),
        (hg.studies.burn_in, {"tolerance": 0}, "tolerance"),
        (hg.studies.burn_in, {"parameter": "var_sires"}, "Did you mean 'var_sire'"),
        (hg.studies.monte_carlo_error, {"samplers": "gibbs", "replicates": 1}, "at least 2"),
    ],
)
def test_bad_input_is_named(function, options, message):
    with pytest.raises(hg.InputError, match=message):
        function(sires(), **options, **HERE)
