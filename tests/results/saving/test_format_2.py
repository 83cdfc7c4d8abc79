"""Files that hetgen wrote from cases.population(size=8). Once released, never write them again.

The expected values are those that the results gave before they were saved.
"""

from pathlib import Path

import pytest

import hetgen as hg

FOLDER = Path(__file__).parents[1]


def test_a_posterior_with_running_moments_opens_whole():
    fit = hg.load(FOLDER / "fit_format_2.nc")
    estimates = fit.summary()["estimate"][["b[x]", "var_additive", "nu"]]
    assert estimates.tolist() == pytest.approx([0.288859, 1.297524, 19.610949], abs=1e-6)
    values = fit.breeding_values().loc["17"]
    assert values.tolist() == pytest.approx([-0.851682, 0.844113, 0.456839], abs=1e-6)
    assert fit.genetic_trend().loc[2, "sd"] == pytest.approx(0.708309, abs=1e-6)


def test_the_estimates_of_reml_open_whole():
    fit = hg.load(FOLDER / "reml_format_2.nc")
    rows = fit.summary().loc[["b[x]", "h2"], ["estimate", "sd"]].to_numpy().ravel()
    assert rows == pytest.approx([0.214568, 0.171943, 0.611642, 0.166042], abs=1e-6)
    values = fit.breeding_values().loc["17"]
    assert values.tolist() == pytest.approx([-1.17045, 0.836147, 0.494582], abs=1e-6)
    assert fit.log_likelihood == pytest.approx(-78.837248, abs=1e-6)
