from functools import cache

import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.engines.reml.pedigree_messages import error_variances
from hetgen.models.population import random_mating
from hetgen.results.summaries import reliability
from tests import cases, dense
from tests.results.made_up import made_up_fit

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.HetgenWarning")

ANIMAL = "y ~ sex + C(herd) + additive(id)"
MODELS = {
    "fixed_herds": (ANIMAL, {}),
    "random_herds": ("y ~ sex + (1|herd) + permanent(id) + additive(id)", {}),
    "test_days": ("y ~ C(day) + permanent(id) + additive(id)", {}),
    "slopes": ("y ~ x + C(herd) + additive(1 + x|id)", {}),
    "sire": ("y ~ C(herd) + sire(sire)", {}),
    "maternal": ("y ~ C(herd) + additive(id, maternal=dam)", {}),
    "two_traits": ([ANIMAL, "z ~ C(herd) + additive(id)"], {}),
    "scaled": (ANIMAL, {"genetic_variance": "~ sex", "residual_variance": "~ sex"}),
    "student": (ANIMAL, {"family": "student"}),
}


@cache
def population():
    """Up to three records on most animals of four generations, and a fifth without any."""
    rng = np.random.default_rng(5)
    animals = random_mating(rng, generations=6, size=200, sires=15)
    animals["herd"] = rng.integers(40, size=len(animals))
    recorded = animals[animals["generation"].between(1, 4)]
    records = recorded.loc[recorded.index.repeat(rng.integers(4, size=len(recorded)))]
    n = len(records)
    records = records.reset_index(drop=True).assign(
        y=rng.normal(size=n),
        z=np.where(rng.random(n) < 0.5, np.nan, rng.normal(size=n)),
        x=rng.normal(2, 1, n),
        day=rng.integers(120, size=n),
    )
    return records, hg.Pedigree.from_frame(animals[["id", "sire", "dam"]])


def assert_close(approximate, exact, mean_error=0.02, correlation=0.98):
    approximate, exact = (
        x.breeding_values().filter(like="reliability") for x in (approximate, exact)
    )
    assert ((approximate - exact).abs().mean(skipna=False) < mean_error).all()
    assert (approximate.corrwith(exact) > correlation).all()


def known(model):
    return made_up_fit(model, length=5).summary()["estimate"]


@pytest.mark.parametrize("name", MODELS)
def test_reliabilities_by_conjugate_gradients_are_near_the_exact_ones(name):
    model = hg.Model(MODELS[name][0], *population(), **MODELS[name][1])
    found = model.blup(known(model), method="pcg")
    # The messages take a record's direct and maternal effects as independent.
    assert_close(
        found, model.blup(known(model), method="direct"), 0.03 if name == "maternal" else 0.02
    )
    assert any("approximate" in note for note in found.breeding_values().attrs["notes"])


def test_messages_are_exact_in_a_pedigree_without_loops():
    animals = cases.frame("id sire dam\nA . .\nB . .\nC A B\nD A B\nE . .\nF C E\nG A .\nH . G")
    records = cases.frame("id y\nA 1\nB 4\nC 2\nD 7\nH 5")
    model = hg.Model("y ~ additive(id)", records, hg.Pedigree.from_frame(animals))
    structure, roots = (
        model.design.genetic.structure,
        np.random.default_rng(0).normal(size=(8, 2, 1)),
    )
    own = roots @ roots.swapaxes(1, 2)
    precision = np.kron(np.linalg.inv(dense.relationship(structure)), np.eye(2)).reshape(8, 2, 8, 2)
    precision[range(8), :, range(8)] += own
    exact = np.linalg.inv(precision.reshape(16, 16)).reshape(8, 2, 8, 2)[range(8), :, range(8)]
    np.testing.assert_allclose(error_variances(structure, own), exact, atol=1e-4)


def test_animals_that_no_record_bears_on_have_no_reliability_however_inbred():
    rows = (
        "id sire dam\nA . .\nB . .\nC A B\nD A B\nE C D\nF C D\nG E F\nP . .\nQ . .\nR . .\nS . ."
    )
    records = cases.frame("id herd y\nP a 1\nQ a 4\nR a 2\nS alone 7")
    model = hg.Model("y ~ herd + additive(id)", records, hg.Pedigree.from_frame(cases.frame(rows)))
    table = model.blup({"var_additive": 1, "var_residual": 1}, method="pcg").breeding_values()
    assert (table.loc[list("ABCDEFG"), "reliability"] == 0).all()
    assert table.loc["G", "sd"] ** 2 == pytest.approx(1.375)
    assert table.loc["S", "reliability"] == pytest.approx(0, abs=1e-4)


def test_a_variance_of_zero_and_a_given_matrix_say_what_they_lack():
    records, pedigree = cases.population()
    zero = hg.Model(cases.ANIMAL, records, pedigree).blup(
        {"var_additive": 0, "var_residual": 1}, method="pcg"
    )
    assert (zero.breeding_values() == 0).all(axis=None)
    matrix = hg.Relationship(np.linalg.inv(pedigree.inverse().toarray()), pedigree.ids)
    found = hg.Model(cases.ANIMAL, records, matrix).blup(
        {"var_additive": 1, "var_residual": 1}, method="pcg"
    )
    assert found.breeding_values()["reliability"].isna().all()
    assert "not for a matrix" in found.notes[-1]


@pytest.mark.parametrize(
    "options", [{}, {"residual_variance": "~ additive(id)"}, {"family": "poisson"}]
)
def test_a_posterior_too_large_to_invert_has_approximate_reliabilities(options, monkeypatch):
    records, pedigree = population()
    model = hg.Model(ANIMAL, records.assign(y=records["day"] % 5), pedigree, **options)
    exact, approximate = (made_up_fit(model, length=3) for _ in range(2))
    exact.breeding_values()
    monkeypatch.setattr(reliability, "BLUP_FLOPS", 1)
    assert_close(approximate, exact)
    assert "approximate" in approximate.breeding_values().attrs["notes"][-1]


def test_reliabilities_on_blupf90s_data_are_near_the_exact_ones(reference_data):
    folder = reference_data / "blupf90_sim"
    records, pedigree = (
        pd.read_csv(folder / "records.csv"),
        hg.read_pedigree(folder / "pedigree.csv"),
    )
    model = hg.Model("y1 ~ C(farm) + C(sex) + C(year) + additive(id)", records, pedigree)
    variances = {"var_additive": 38.538, "var_residual": 62.691}
    assert_close(model.blup(variances, method="pcg"), model.blup(variances), 0.01, 0.99)
