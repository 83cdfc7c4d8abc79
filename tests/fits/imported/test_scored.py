"""hg.compare on PyMC's own results; and a Fit in ArviZ's hands."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import special, stats

import hetgen as hg
from hetgen.compat import for_arviz
from tests import cases
from tests.results.made_up import made_up_fit

pytestmark = pytest.mark.pymc

DIMS = ("chain", "draw")
Y = cases.population()[0]["y"].to_numpy()


def exact_draws(y, sd):
    """The posterior of a mean under a flat prior and a known SD, as PyMC would return it."""
    mean = np.random.default_rng(1).normal(y.mean(), sd / len(y) ** 0.5, (2, 500))
    groups = {
        "posterior": {"mean": (DIMS, mean)},
        "log_likelihood": {"y": ((*DIMS, "i"), stats.norm.logpdf(y, mean[..., None], sd))},
        "observed_data": {"y": ("i", y)},
    }
    return xr.DataTree.from_dict({name: xr.Dataset(x) for name, x in groups.items()})


@pytest.fixture(scope="module")
def fit():
    return made_up_fit(cases.model("animal"))


def test_pymcs_result_gets_its_exact_loo_and_no_dic(fit):
    mine = exact_draws(Y, 2.0)
    table = hg.compare({"mine": for_arviz(mine), "ours": fit, "wide": exact_draws(Y, 9.0)})
    others = (Y.sum() - Y) / (len(Y) - 1)
    exact = stats.norm.logpdf(Y, others, 2 * np.sqrt(len(Y) / (len(Y) - 1))).sum()
    # The estimate's error is that of a penalty of about 1, from 1,000 independent draws.
    assert table.loc["mine", "elpd_loo"] == pytest.approx(exact, abs=4 * np.sqrt(2 / 1000))
    pointwise = mine["log_likelihood"]["y"].to_numpy().reshape(1000, -1)
    waic = special.logsumexp(pointwise, 0) - np.log(1000) - pointwise.var(0, ddof=1)
    assert table.loc["mine", "elpd_waic"] == pytest.approx(waic.sum())
    assert table["dic"].isna().to_dict() == {"mine": True, "ours": False, "wide": True}
    assert table["likelihood"][["mine", "ours"]].tolist() == ["conditional", "integrated"]
    assert any("mine: " in x and "no DIC" in x and "conditional" in x for x in table.attrs["notes"])


def test_results_of_other_records_are_refused(fit):
    mine = exact_draws(Y, 2.0)
    summed, rounded = mine.copy(), exact_draws(Y.round().astype(int), 2.0)
    summed["log_likelihood"] = mine["log_likelihood"].to_dataset().sum("i")
    for other, message in [
        (exact_draws(Y[1:], 2.0), "120 against 119"),
        (exact_draws(Y[::-1], 2.0), "observed values differ"),
        (rounded, "not on one scale"),
        (mine.drop_nodes("log_likelihood"), "compute_log_likelihood"),
        (summed, "one number for all"),
        (fit.to_arviz(), "the Fit itself"),
    ]:
        with pytest.raises(hg.InputError, match=message):
            hg.compare({"ours": fit, "mine": other})
    unchecked = hg.compare({"a": mine, "b": mine.drop_nodes("observed_data")})
    assert any("b: it has no observed_data" in x for x in unchecked.attrs["notes"])


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_summarises_scores_and_plots_a_fit(fit):
    data, ours = fit.to_arviz(), fit.summary()["estimate"]
    theirs = az.summary(data, var_names=["b", "h2"], kind="stats", round_to=10)["mean"]
    np.testing.assert_allclose(theirs, ours[theirs.index])
    loo = az.loo(data, reff=1.0)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        fit.loo().elpd, abs=0.1
    )
    for plot in (az.plot_trace, az.plot_forest):
        plot(data, var_names=["b", "h2"])
        assert any(ax.lines or ax.collections for ax in pyplot.gcf().axes)
        pyplot.close("all")
    data["posterior"]["mine"] = data["posterior"]["h2"]
    assert "mine" not in fit.idata["posterior"]
