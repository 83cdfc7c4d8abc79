from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetgen as hg
from hetgen.results.summaries.ranking import reranking
from tests import cases
from tests.results.made_up import made_up_fit


@pytest.fixture(scope="module")
def fit():
    return made_up_fit(cases.model("maternal"), scatter=0.5)


def draws_of(fit, name="u_additive"):
    values = fit.idata["posterior"][name]
    return pd.DataFrame(values.to_numpy().reshape(60, -1), columns=values["additive_level"].values)


def test_top_probabilities_count_the_draws_in_which_an_animal_ranks_high(fit):
    expected = (draws_of(fit).rank(axis=1, ascending=False) <= 5).mean()
    assert fit.top_probability(5).to_dict() == pytest.approx(expected.to_dict())
    among = draws_of(fit, "u_maternal")[["41", "42", "43"]]
    found = fit.top_probability(1, among=[41, 42, 43], lowest=True, effect="ebv_maternal")
    assert found.to_dict() == pytest.approx((among.rank(axis=1) == 1).mean().to_dict())


def test_bad_requests_for_the_top_are_explained(fit):
    with pytest.raises(hg.InputError, match="from 1 to 60"):
        fit.top_probability(61)
    with pytest.raises(hg.InputError, match="no breeding value: nobody"):
        fit.top_probability(1, among=["41", "nobody"])
    with pytest.raises(hg.InputError, match="Did you mean 'ebv_maternal'"):
        fit.top_probability(1, effect="ebv_materna")


def test_the_trend_summarises_each_draws_group_means(fit):
    records = cases.population()[0]
    years = 2000 + records.set_index("id")["generation"].rename("year")
    means = draws_of(fit)[[str(i) for i in range(41, 61)]].mean(axis=1)
    expected = [20, means.mean(), means.std(ddof=0), *means.quantile([0.025, 0.975])]
    assert fit.genetic_trend(years).loc[2002].tolist() == pytest.approx(expected)
    assert fit.genetic_trend().loc[2].tolist() == pytest.approx(expected)
    with pytest.raises(hg.InputError, match="more than one value"):
        fit.genetic_trend(records.set_index("id")["herd"])


def test_reranking_is_measured_overall_and_in_both_tails():
    second = pd.DataFrame({"ebv": np.arange(50.0)}, index=[f"a{i}" for i in range(50)])
    first = second.copy()
    first.loc[["a49", "a20"], "ebv"] = [20.0, 49.0]
    table = reranking(*(SimpleNamespace(breeding_values=x.copy) for x in (first[::-1], second)))
    overall = stats.spearmanr(first["ebv"], second["ebv"]).statistic
    assert table.loc["all"].tolist() == pytest.approx([50, overall, 1, 58 / 50, 29])
    assert table.loc["top"].tolist() == pytest.approx([5, 0, 0.8, 29 / 5, 29])
    assert table.loc["bottom"].tolist() == pytest.approx([5, 1, 1, 0, 0])
