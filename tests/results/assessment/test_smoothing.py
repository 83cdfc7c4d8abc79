"""Pareto smoothing gives ArviZ's values, from the whole likelihood or from batches of draws."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special

from hetgen.results.assessment import criteria, smoothing
from tests import cases
from tests.results.made_up import made_up_fit

pytestmark = pytest.mark.pymc


# Below 30 draws the tail has five values, which arviz-stats 0.8 smooths and 1.3 does not.
@pytest.mark.parametrize(("draws", "efficiency"), [(30, 1.0), (400, 0.3), (1000, 0.8)])
def test_values_and_weights_are_those_of_arviz(draws, efficiency):
    rng = np.random.default_rng(1)
    pointwise = -np.square(rng.normal(1, np.geomspace(0.01, 2, 150), (draws, 150))) - 500
    weights, k = array_stats.psislw(pointwise.T, r_eff=efficiency, axis=-1)
    tail = smoothing.tail_length(draws, efficiency)
    whole = smoothing.from_matrix(pointwise, tail)
    np.testing.assert_allclose(smoothing.log_weights(pointwise, tail), weights, atol=1e-8)
    for found in (whole, smoothing.from_batches(np.array_split(pointwise, 7), 150, tail)):
        np.testing.assert_allclose(found.pareto_k, k, atol=1e-8)
        np.testing.assert_allclose(found.elpd, special.logsumexp(weights + pointwise.T, 1), 1e-11)
        np.testing.assert_allclose(found.fitted, special.logsumexp(pointwise, 0, 1 / draws), 1e-11)


def test_a_record_that_every_draw_predicts_alike_keeps_its_value():
    found = smoothing.from_batches([np.full((100, 1), -2.0)], 1, 20)
    assert found.elpd == pytest.approx(-2)
    assert found.pareto_k < 0.5


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize(
    ("name", "numbers"), [("animal", 100), ("counts", 100), ("animal", 20), ("student", 20)]
)
def test_loo_is_the_same_with_memory_for_few_numbers_a_record(name, numbers, monkeypatch):
    fit = made_up_fit(cases.model(name), length=100)
    monkeypatch.setattr(criteria, "free_memory", lambda: 8 * numbers * fit.design.n)
    streamed = fit.loo()
    monkeypatch.undo()
    whole = fit.loo()
    assert [streamed.elpd, streamed.se, streamed.p] == pytest.approx(
        [whole.elpd, whole.se, whole.p]
    )
    np.testing.assert_allclose(streamed.pareto_k, whole.pareto_k, atol=1e-8)
