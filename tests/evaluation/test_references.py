"""Evaluations of public data sets, against answers from outside the project."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetgen as hg


def test_parent_groups_match_asreml(reference_data):
    """Wolak & Reid (2017), by ASReml-R."""
    folder = reference_data / "immigrants"
    pedigree = hg.read_pedigree(folder / "pedigree.csv", groups=["foc0", "g1"])
    fit = hg.Model("p ~ f + additive(id)", hg.read_records(folder / "records.csv"), pedigree).reml()
    found = fit.summary().loc[["group_effect[g1]", "b[f]", "b[Intercept]"], ["estimate", "sd"]]
    expected = [[3.1167796, 0.08929429], [0.6660162, 1.83248941], [19.7976160, 0.06579030]]
    assert_allclose(found, expected, rtol=5e-5)
    variances = fit.summary()["estimate"][["var_additive", "var_residual"]]
    assert_allclose(variances, [1.077755, 0.984372], rtol=5e-5)


@pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")
def test_single_step_matches_dense_algebra(reference_data):
    """The data of the R package hibayes."""
    folder = reference_data / "single_step"
    h = hg.Relationship.single_step(hg.read_pedigree(folder / "pedigree.csv"), folder / "demo.bed")
    assert "0.088439 + 0.995015" in repr(h)
    fit = hg.Model(
        "T1 ~ sex + bwt + additive(id)", hg.read_records(folder / "records.csv"), h
    ).reml()
    variances = fit.summary()["estimate"][["var_additive", "var_residual"]]
    assert_allclose(variances, [72.00687, 85.86508], rtol=5e-5)
    values = pd.read_csv(folder / "values.csv", index_col=0)["value"]
    assert_allclose(fit.breeding_values()["ebv"][values.index], values, atol=2e-4)
    effects = pd.read_csv(folder / "snp_effects.csv", index_col=0)["effect"]
    assert_allclose(fit.snp_effects()["effect"][effects.index], effects, atol=1e-5)


def test_dominance_matches_dense_algebra(reference_data):
    """The data set warcolak of the R package nadiv."""
    folder = reference_data / "warcolak"
    data = hg.read_records(folder / "records.csv"), hg.read_pedigree(folder / "pedigree.csv")
    fit = hg.Model("trait1 ~ sex + additive(id) + dominance(id)", *data).reml()
    variances = fit.summary()["estimate"][["var_additive", "var_dominance", "var_residual"]]
    assert_allclose(variances, [0.377166, 0.229061, 0.354658], rtol=5e-5)
    assert fit.log_likelihood == pytest.approx(-7214.578, abs=1e-3)


def test_legendre_polynomials_match_sommer_and_glmmtmb(reference_data):
    """Their first polynomial is √0.5, where hetgen has a plain intercept."""
    records = hg.read_records(reference_data / "potato" / "records.csv")
    slope, formula = "id_legendre_t_1_1", "y ~ env + (1 + legendre(t, 1)|id)"
    names = ["var_id", f"cov_id_{slope}", f"var_{slope}", "var_residual"]
    scale = np.array([2, np.sqrt(2), 1, 1])
    found = hg.Model(formula, records).reml().summary()["estimate"]
    assert_allclose(found[names] * scale, [10.792, -2.428, 2.287, 6.259], atol=1e-3)
    fit = hg.Model(formula, records, residual_variance="~ env").reml()
    found = fit.summary()["estimate"]
    assert_allclose(found[names] * scale, [11.9190, -1.6821, 2.6995, 6.0850], atol=3e-4)
    assert fit.log_likelihood == pytest.approx(-471.3164, abs=1e-4)
