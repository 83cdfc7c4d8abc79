"""Animals that are left out of the equations get what the whole equations would give them."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen import mme
from hetgen.design import pruning
from hetgen.design.coordinates import user_effects
from hetgen.engines.gibbs import storage
from hetgen.engines.reml import limits
from hetgen.models.population import drop_genes, random_mating
from tests import dense
from tests.montecarlo import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.HetgenWarning")

RUN = {"chains": 2, "cores": 1, "seed": 1, "progress": False}
ANIMAL = "y ~ sex + additive(id)"
MODELS = {
    "animal": (f"{ANIMAL} + (1|herd)", {}),
    "slopes": ("y ~ x + additive(1 + x|id)", {}),
    "maternal": ("y ~ additive(id, maternal=dam)", {}),
    "scaled": (ANIMAL, {"genetic_variance": "~ sex", "residual_variance": "~ sex"}),
    "two_traits": ([ANIMAL, "z ~ additive(id)"], {}),
}


@cache
def population():
    """Records in two early generations, and five inbred ones after them with some gaps."""
    rng = np.random.default_rng(3)
    animals = random_mating(rng, generations=8, size=50, sires=4, dams=8)
    animals.loc[rng.random(len(animals)) < 0.1, "sire"] = pd.NA
    pedigree = hg.Pedigree.from_frame(animals[["id", "sire", "dam"]])
    records = animals[animals["generation"].isin([1, 2])]
    records = records.loc[records.index.repeat(3)].reset_index(drop=True)
    n, genes = len(records), drop_genes(rng, pedigree, np.eye(3))[pedigree.locate(records["id"])]
    records["x"], records["herd"] = rng.normal(2, 1, n), rng.integers(6, size=n)
    records["y"] = genes[:, 0] + 0.5 * genes[:, 1] * records["x"] + rng.normal(size=n)
    records["y"] += rng.normal(size=6)[records["herd"]]
    records["z"] = np.where(rng.random(n) < 0.2, np.nan, genes[:, 2] + rng.normal(size=n))
    return records, pedigree


def build(formula, **options):
    model = hg.Model(formula, *population(), **options)
    assert pruning.prune(model.design) is not None
    return model


def conditional(design):
    """From dense K: every animal's regression on the kept ones, and the covariances left."""
    kept, k = pruning.prune(design).kept, dense.relationship(design.genetic.structure)
    regression = np.linalg.solve(k[np.ix_(kept, kept)], k[kept]).T
    return kept, regression, k - regression @ k[kept]


def test_the_smaller_designs_keep_the_relationships():
    design = build(ANIMAL).design
    found, whole = pruning.prune(design), dense.relationship(design.genetic.structure)
    small = np.linalg.inv(found.pruned.genetic.structure.inverse.toarray())
    np.testing.assert_allclose(small, whole[np.ix_(found.kept, found.kept)], atol=1e-12)
    assert found.pruned.genetic.structure.log_det == pytest.approx(np.linalg.slogdet(small)[1])
    condensed = np.linalg.inv(found.condensed.genetic.structure.inverse.toarray())
    assert len(small) < len(condensed) < len(whole)
    np.testing.assert_allclose(
        condensed[found.stand_in, : len(small)], whole[:, found.kept], atol=1e-12
    )
    np.testing.assert_allclose(found.unexplained(), conditional(design)[2].diagonal(), atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_reml_and_blup_equal_those_of_the_whole_equations(name, monkeypatch):
    model = build(MODELS[name][0], **MODELS[name][1])

    def results():
        reml = model.reml()
        known = reml.summary()["estimate"].filter(regex="^(var|cov|log_var)_")
        return reml, model.blup(known), model.blup(known, method="pcg")

    pruned = results()
    monkeypatch.setattr(pruning, "_FEWEST", np.inf)
    whole = results()
    assert pruned[0].log_likelihood == pytest.approx(whole[0].log_likelihood, abs=1e-6)
    for ours, theirs in zip(pruned, whole, strict=True):
        first, second = ours.breeding_values(), theirs.breeding_values()
        if ours.method == "pcg":
            # Approximate errors come from iterations that stop after two digits.
            pd.testing.assert_frame_equal(first, second, atol=0.01)
            first, second = first.filter(like="ebv"), second.filter(like="ebv")
        pd.testing.assert_frame_equal(first, second, atol=1e-4)
        pd.testing.assert_frame_equal(ours.summary(), theirs.summary(), atol=1e-4)


def test_reml_finds_the_errors_of_left_out_animals_only_when_they_are_read(monkeypatch, tmp_path):
    model, calls, build_equations = build(ANIMAL), [], mme.build_equations
    expected = model.reml().breeding_values()
    monkeypatch.setattr(
        mme, "build_equations", lambda *x, **y: calls.append(x) or build_equations(*x, **y)
    )
    fit = model.reml()
    assert repr(fit)
    assert len(calls) == 1
    copied = pickle.loads(pickle.dumps(fit.solutions))
    fit.save(tmp_path / "reml.nc")
    for found in (fit, hg.load(tmp_path / "reml.nc")):
        pd.testing.assert_frame_equal(found.breeding_values(), expected)
    assert len(calls) == 2
    assert expected["sd"].notna().all()
    np.testing.assert_allclose(copied.effect_errors["additive"].ravel(), expected["sd"] ** 2)


def test_reml_says_so_where_only_the_pruned_equations_fit(monkeypatch):
    model = build(ANIMAL)
    found, expected = pruning.prune(model.design), model.reml().breeding_values()
    sizes = [mme.build_equations(x).flops for x in (found.pruned, found.condensed)]
    monkeypatch.setattr(limits, "REML_FLOPS", np.mean(sizes))
    table = model.reml().breeding_values()
    pd.testing.assert_series_equal(table["ebv"], expected["ebv"])
    assert table["sd"].count() == table["reliability"].count() == len(found.kept)
    assert any("no recorded descendant" in note for note in table.attrs["notes"])


@pytest.mark.parametrize(
    "engine", ["gibbs", pytest.param("nuts", marks=[pytest.mark.pymc, pytest.mark.slow])]
)
def test_draws_match_the_exact_posterior_at_known_variances(engine):
    priors = {"default": "flat", "var_additive": 1.5, "var_residual": 1.2}
    model = build(ANIMAL, priors=priors)
    design = model.design
    term, x = design.genetic, design.traits[0].fixed.matrix.toarray()
    k = 1.5 * dense.relationship(term.structure)
    kz = k[:, term.effects[0].index]
    inverse = np.linalg.inv(kz[term.effects[0].index] + 1.2 * np.eye(design.n))
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    mean, errors = kz @ p @ design.y[:, 0], np.diag(k - kz @ p @ kz.T)
    fit = model.fit(engine, draws=1500, **RUN)
    for animal in range(0, len(k), 23):
        draws = fit.draws.values.effects["additive"][:, :, animal, 0]
        assert_matches(draws, mean[animal], np.sqrt(errors[animal]), name=str(animal))
    reliability = fit.breeding_values()["reliability"].loc[term.structure.levels]
    np.testing.assert_allclose(reliability, 1 - errors / k.diagonal(), atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        MODELS["slopes"],
        MODELS["scaled"],
        ("y ~ student(additive(id), per='family')", {"priors": {"nu_additive": 8}}),
    ],
)
def test_draws_and_moments_follow_the_dense_conditional(formula, options, monkeypatch):
    model = build(formula, **options)
    design, term = model.design, model.design.genetic
    kept, regression, left = conditional(design)
    values = model.fit(draws=200, tune=50, **RUN).draws.values
    effects, roots = values.effects[term.name], np.linalg.cholesky(values.covariances[term.name])
    scale = np.ones(effects.shape[:3])
    if term.tails:
        scale = values.term_weights[term.name][..., term.tails.index] ** -0.5
    means = regression @ effects[:, :, kept]

    others = np.setdiff1d(np.arange(len(left)), kept)
    gaps = ((effects - means) / scale[..., None])[:, :, others]
    white = np.linalg.inv(np.linalg.cholesky(left[np.ix_(others, others)])) @ gaps
    white = (white @ np.linalg.inv(roots).swapaxes(-1, -2)).reshape(-1, len(term.effects))
    identity = np.eye(len(term.effects))
    assert abs(white.T @ white / len(white) - identity).max() < 4 * np.sqrt(2 / len(white))
    assert abs(white.mean(axis=0)).max() < 4 / np.sqrt(len(white))

    monkeypatch.setattr(storage, "EFFECT_BYTES", 0)
    moments = model.fit(draws=200, tune=50, **RUN).draws.moments[term.name]
    means = user_effects(design, term, means, values.log_linear)
    variances = user_effects(design, term, roots.swapaxes(-1, -2), values.log_linear) ** 2
    own = (scale[..., None] ** 2 * variances.sum(axis=-2)[:, :, None]).mean(axis=(0, 1))
    np.testing.assert_allclose(moments.mean, means.mean(axis=(0, 1)), atol=1e-9)
    expected = means.var(axis=(0, 1), ddof=1) + left.diagonal()[:, None] * own
    np.testing.assert_allclose(moments.sd**2, expected, rtol=1e-8)


@pytest.mark.parametrize("animals", [None, ["400", "60"]])
def test_the_seed_alone_decides_the_result(animals, tmp_path):
    model, run = build(ANIMAL), {**RUN, "draws": 30, "tune": 20, "animals": animals}
    first = model.fit(**run, checkpoint=tmp_path / "run.npz")
    assert first.info["animals_sampled"] < 200
    if animals:
        levels = model.design.genetic.structure.levels
        assert list(levels[first.draws.moments["additive"].kept]) == animals
    with ThreadPoolExecutor(2) as pool:
        others = [
            {"checkpoint": tmp_path / "run.npz", "seed": None},
            {"executor": pool, "cores": 2},
        ]
        for changes in others:
            table = model.fit(**{**run, **changes}).breeding_values()
            pd.testing.assert_frame_equal(table, first.breeding_values(), check_exact=True)
