"""Reliability measures information, and not the size of a breeding value."""

import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.results.summaries import reliability

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")

QUICK = {"seed": 1, "chains": 1, "draws": 200, "tune": 100, "progress": False}
MODELS = {
    "gaussian": ("y", {}),
    "student": ("heavy", {"family": "student"}),
    "binary": ("binary", {"family": "ordinal"}),
    "ordinal": ("score", {"family": "ordinal"}),
    "genetic_variance": ("y", {"genetic_variance": "~ sex"}),
    "uniformity": ("uneven", {"residual_variance": "~ sire(sire)"}),
    "censored": ("limited", {"censored": "status"}),
}


def progeny_test(sires=40, progeny=20, seed=2):
    """Unrelated sires with equal families, one more sire with none, and the true effects."""
    rng, sire = np.random.default_rng(seed), np.repeat(np.arange(sires), progeny)
    effects, noise = rng.normal(0, [0.3, 0.4], (sires, 2)), rng.normal(size=len(sire))
    y = effects[sire, 0] + noise
    records = pd.DataFrame(
        {
            "sire": sire + 1,
            "sex": np.resize(["F", "M"], len(sire)),
            "y": y,
            "heavy": effects[sire, 0] + rng.standard_t(4, len(sire)),
            "binary": (y > 0.8) * 1,
            "score": np.searchsorted([-0.5, 0.7], y),
            "uneven": effects[sire, 0] + noise * np.exp(effects[sire, 1] / 2),
            "limited": np.minimum(y, 0.3),
            "status": np.where(y > 0.3, "right", "none"),
        }
    )
    table = pd.DataFrame({"id": np.arange(1, sires + 2), "sire": 0, "dam": 0})
    return records, hg.Pedigree.from_frame(table), effects


def model(name, records, pedigree):
    response, options = MODELS[name]
    return hg.Model(f"{response} ~ sire(sire)", records, pedigree, **options)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "censored"])
def test_equal_families_give_equal_reliabilities_and_no_family_gives_none(name):
    records, pedigree, _ = progeny_test()
    table = model(name, records, pedigree).fit(**QUICK).breeding_values().filter(like="reliability")
    assert (table.loc["41"] == 0).all()
    tested = table.drop("41")
    assert (tested.min() > 0.05).all()
    np.testing.assert_allclose(tested.max(), tested.min(), rtol=1e-9)


def test_robust_blup_gives_equal_families_equal_reliabilities():
    records, pedigree, _ = progeny_test()
    known = {"var_sire": 0.09, "scale2_residual": 1, "nu": 4}
    found = model("student", records, pedigree).blup(known).breeding_values()["reliability"]
    # A t with four degrees of freedom has 5/7 of a normal's information; the mean takes 1/40.
    np.testing.assert_allclose(found.drop("41"), 39 / 40 * 20 / (20 + 1.4 / 0.09))


def test_a_fit_that_keeps_only_moments_has_the_same_values_in_the_users_coordinates():
    records, pedigree, _ = progeny_test()
    records["year"] = 2000 + records.index % 7
    fitted = hg.Model("y ~ sire(1 + year|sire)", records, pedigree, genetic_variance="~ sex")
    whole, few = fitted.fit(**QUICK), fitted.fit(animals=[3, 4], **QUICK)
    pd.testing.assert_frame_equal(few.breeding_values(), whole.breeding_values(), rtol=1e-6)
    pd.testing.assert_series_equal(*(x.top_probability(1, among=[3, 4]) for x in (few, whole)))


def test_with_well_estimated_variances_it_is_that_of_reml():
    records, pedigree, _ = progeny_test(sires=600)
    fitted = model("gaussian", records.iloc[::2], pedigree)
    ours, theirs = (
        x.breeding_values()["reliability"] for x in (fitted.fit(**QUICK), fitted.reml())
    )
    np.testing.assert_allclose(ours, theirs, atol=0.02)


def test_a_matrix_too_large_to_invert_gives_the_posteriors_own_and_says_so(monkeypatch):
    records, pedigree, _ = progeny_test(sires=300)
    matrix = hg.Relationship(np.linalg.inv(pedigree.inverse().toarray()), pedigree.ids)
    fitted = model("gaussian", records, matrix)
    fit = fitted.fit(**{**QUICK, "draws": 1000})
    monkeypatch.setattr(reliability, "BLUP_FLOPS", 1)
    table = fit.breeding_values()
    assert "too large to invert" in table.attrs["notes"][0]
    assert table.loc["301", "reliability"] == 0
    exact = fitted.reml().breeding_values()["reliability"]
    assert table["reliability"].mean() == pytest.approx(exact.mean(), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_reliability_is_the_squared_accuracy_in_simulated_data(name):
    records, pedigree, effects = progeny_test(sires=3000)
    fit = model(name, records, pedigree).fit(**{**QUICK, "draws": 600, "tune": 200})
    table = fit.breeding_values().iloc[:-1]
    for j, suffix in enumerate(["", "_uniformity"][: table.shape[1] // 3]):
        squared = np.corrcoef(table[f"ebv{suffix}"], effects[:, j])[0, 1] ** 2
        # The errors of a squared correlation, and of a variance from the same families.
        error = 2 * (1 - squared) * np.sqrt((squared + 0.5) / len(table))
        assert table[f"reliability{suffix}"].mean() == pytest.approx(squared, abs=4 * error)
