"""A genomic model sampled in the basis of eigenvectors has the posterior of the model itself."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import hetgen as hg
from hetgen.design.rotation import rotate
from tests.exact import Exact
from tests.montecarlo import assert_matches

RUN = {"chains": 2, "cores": 1, "seed": 1, "progress": False}
FORMULA = "y ~ x + offset(z) + additive(id)"


@cache
def population():
    """110 genotyped animals, of which 90 have one to three weighted records."""
    rng = np.random.default_rng(2)
    markers = rng.normal(size=(110, 60))
    matrix = 0.95 * markers @ markers.T / 60 + 0.05 * np.eye(110)
    genes = np.linalg.cholesky(matrix) @ rng.normal(size=110)
    animal = rng.permutation(rng.permutation(110)[:90].repeat(rng.integers(1, 4, 90)))
    x, z, noise = rng.normal(size=(3, len(animal)))
    w, count = rng.uniform(2, 8, len(animal)), rng.integers(1, 3, len(animal))
    y = 5 + x + z + genes[animal] + 2 * noise / np.sqrt(w)
    records = pd.DataFrame({"id": animal + 1, "x": x, "z": z, "w": w, "count": count, "y": y})
    records = records.assign(herd=animal % 5, y2=y - x + rng.normal(size=len(y)))
    return records, hg.Relationship(matrix, np.arange(1, 111))


def equations(design):
    """[X Z y]ᵀW[X Z y] of each pair of traits, which with K is all that the likelihood needs."""
    design, columns = design.expanded(), []
    (term,), size = design.terms, len(design.terms[0].structure.levels)
    for trait, effect, y in zip(design.traits, term.effects, design.y_less_offsets.T, strict=True):
        z = (effect.index[:, None] == np.arange(size)) * effect.value[:, None]
        columns += [trait.fixed.matrix.toarray(), z, y[:, None]]
    whole = np.hstack(columns)
    return whole.T @ (design.weights[:, None] * whole)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"weights": "w", "counts": "count"}),
        ("y ~ 0 + additive(0 + x|id)", {}),
        ([FORMULA, "y2 ~ C(herd) + additive(id)"], {"weights": "w"}),
    ],
)
def test_the_rotated_model_has_the_same_equations(formula, options):
    design = hg.Model(formula, *population(), **options).design
    found = rotate(design)
    vectors, inverse = found.vectors, design.genetic.structure.inverse
    np.testing.assert_allclose(vectors.T @ (inverse @ vectors), np.eye(110), atol=1e-9)
    blocks = [x for t in design.traits for x in (np.eye(len(t.fixed.columns)), vectors, np.eye(1))]
    change = linalg.block_diag(*blocks)
    np.testing.assert_allclose(
        equations(found.design), change.T @ equations(design) @ change, atol=1e-7
    )
    assert found.design.counts.sum() == design.counts.sum()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"{FORMULA} + (1|herd)", {}),
        (FORMULA, {"family": "student"}),
        (FORMULA, {"residual_variance": "~ x"}),
        ("y ~ additive(1 + x|id)", {}),
    ],
)
def test_other_models_are_not_rotated(formula, options):
    assert rotate(hg.Model(formula, *population(), **options).design) is None


def test_draws_match_the_exact_posterior():
    records, relationship = population()
    fit = hg.Model(FORMULA, records, relationship, weights="w", priors="flat").fit(
        draws=3000, **RUN
    )
    assert fit.info["basis"] == "eigenvectors"
    k, animal = relationship.matrix().to_numpy(), records["id"] - 1
    root = np.sqrt(records["w"].to_numpy())
    contrasts = linalg.null_space(root * np.array([np.ones(len(root)), records["x"]])).T * root
    sizes, axes = np.linalg.eigh(contrasts @ k[np.ix_(animal, animal)] @ contrasts.T)
    y, links = axes.T @ contrasts @ (records["y"] - records["z"]), k[:, animal] @ contrasts.T @ axes

    def log_density(additive, residual):
        variances = additive[..., None] * sizes + residual[..., None]
        return -(np.log(variances) + y**2 / variances).sum(axis=-1) / 2

    exact, values = Exact(log_density, (0, 4, 80), (1, 9, 80)), fit.draws.values
    assert_matches(values.covariances["additive"][..., 0, 0], *exact.moments(0))
    assert_matches(values.residual[..., 0, 0], *exact.moments(1))
    additive, residual = (x.reshape(-1, 1) for x in np.meshgrid(*exact.centres, indexing="ij"))
    shrunk, mass = additive / (additive * sizes + residual), exact.mass.ravel()
    means = (shrunk * y) @ links.T
    errors = additive * (k.diagonal() - shrunk @ links.T**2)
    sd = np.sqrt(mass @ (errors + means**2) - (mass @ means) ** 2)
    for i in range(0, 110, 7):
        assert_matches(values.effects["additive"][:, :, i, 0], mass @ means[:, i], sd[i])


def test_moments_checkpoints_and_executors_give_the_same_draws(tmp_path):
    model = hg.Model([FORMULA, "y2 ~ additive(id)"], *population())
    run = {**RUN, "draws": 30, "tune": 20}
    with pytest.warns(hg.HetgenWarning), ThreadPoolExecutor(2) as pool:
        first, resumed, away, few = (
            model.fit(**run, **more).draws
            for more in (
                *[{"checkpoint": tmp_path / "run.npz"}] * 2,
                {"executor": pool},
                {"executor": pool, "animals": [9, 4]},
            )
        )
    effects, moments = first.values.effects["additive"], few.moments["additive"]
    np.testing.assert_array_equal(resumed.values.effects["additive"], effects)
    np.testing.assert_array_equal(away.values.effects["additive"], effects)
    np.testing.assert_allclose(moments.draws, effects[:, :, [8, 3]], atol=1e-10)
    np.testing.assert_allclose(moments.sd, effects.std(axis=(0, 1), ddof=1))
