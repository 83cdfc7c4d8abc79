import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.design import pruning
from tests import cases, dense
from tests.engines.test_filling import ANIMAL, RUN, build

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.HetgenWarning")


@pytest.mark.parametrize("name", ["flat", "maternal"])
def test_a_fit_that_keeps_only_moments_has_the_trend_of_all_its_draws(name, tmp_path):
    model = cases.model(name)
    whole, lean = (model.fit(draws=20, tune=20, **RUN, **x) for x in ({}, {"animals": []}))
    lean.save(tmp_path / "fit.nc")
    for effect in whole.breeding_values().filter(like="ebv"):
        expected = whole.genetic_trend(effect=effect)
        for fit in (lean, hg.load(tmp_path / "fit.nc")):
            pd.testing.assert_frame_equal(fit.genetic_trend(effect=effect), expected)


def test_the_trend_has_the_doubt_about_animals_that_were_left_out_of_sampling():
    model = build(ANIMAL, priors={"default": "flat", "var_additive": 1.5, "var_residual": 1.2})
    design, draws = model.design, 2000
    trend = model.fit(draws=draws, tune=10, sampler="block", animals=[], **RUN).genetic_trend()
    structure = design.genetic.structure
    z = np.eye(len(structure.levels))[design.genetic.effects[0].index]
    w = np.hstack([design.traits[0].fixed.matrix.toarray(), z])
    c, p = w.T @ w / 1.2, design.fixed_offsets[-1]
    c[p:, p:] += np.linalg.inv(dense.relationship(structure)) / 1.5
    generation = np.zeros(len(structure.levels) + 1, int) - 1
    for animal, parents in enumerate(structure.parents):
        generation[animal] = generation[parents].max() + 1
    members = generation[:-1] == np.arange(len(trend))[:, None]
    averages = np.pad(members / members.sum(axis=1, keepdims=True), [(0, 0), (p, 0)])
    mean = averages @ np.linalg.solve(c, w.T @ design.y[:, 0] / 1.2)
    sd = np.sqrt(np.diag(averages @ np.linalg.solve(c, averages.T)))
    assert len(pruning.prune(design).kept) < len(structure.levels) / 2
    # At known variances the block sampler's draws are independent.
    np.testing.assert_array_less(abs(trend["estimate"] - mean), 4 * sd / np.sqrt(2 * draws))
    np.testing.assert_allclose(trend["sd"], sd, rtol=4 / np.sqrt(4 * draws))
