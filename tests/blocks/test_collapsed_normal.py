import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg, stats

import hetgen as hg
from hetgen import blocks
from tests import cases, twin
from tests.exact import assert_normal

pytestmark = pytest.mark.pymc

RECORDS, PEDIGREE = cases.population(size=8)
N, Y, X = len(RECORDS), RECORDS["y"].to_numpy(), RECORDS["x"].to_numpy()
ANIMAL, (HERD, HERDS) = PEDIGREE.locate(RECORDS["id"]), pd.factorize(RECORDS["herd"])
FIXED = pd.DataFrame({"mean": 1.0, "male": RECORDS["sex"] == "M"})
G = np.array([[0.6, 0.1], [0.1, 0.3]])


def own_model():
    """The mean and the residual variance share a slope, and a third of the herds are unknown."""
    herd = np.where(np.arange(N) % 3, HERD, -1)
    with pm.Model() as model:
        slope, var_additive = pm.Normal("slope"), pm.Gamma("var_additive", 2, 2)
        effects = {
            "u_additive": (PEDIGREE, ANIMAL, var_additive),
            "u_herd": (HERDS, np.c_[herd, herd], G, np.c_[np.ones(N), X]),
        }
        variance = pm.math.exp(slope * X)
        block = blocks.collapsed_normal("y", Y, variance, effects, fixed=FIXED, mean=slope * X)
    slopes = (herd[:, None] == np.arange(8))[:, :, None] * np.c_[np.ones(N), X][:, None]
    z = np.c_[np.eye(len(PEDIGREE))[ANIMAL], slopes.reshape(N, -1)]
    return model, block, z, linalg.block_diag(1.3 * PEDIGREE.matrix(), np.kron(np.eye(8), G))


def test_the_likelihood_is_that_of_the_error_contrasts_and_its_gradient_is_its_slope():
    model, _, z, prior = own_model()
    x, point = FIXED.to_numpy(float), {"slope": np.array(0.4), "var_additive_log__": np.log(1.3)}
    contrasts, v = linalg.null_space(x.T), z @ prior @ z.T + np.diag(np.exp(0.4 * X))
    law = stats.multivariate_normal(cov=contrasts.T @ v @ contrasts)
    expected = law.logpdf(contrasts.T @ (Y - 0.4 * X)) - np.linalg.slogdet(x.T @ x)[1] / 2
    assert twin.function(model, [model["y"]])(point)[0] == pytest.approx(expected, abs=1e-8)
    logp = twin.function(model, [model.logp()])
    twin.assert_gradient(model, logp, point, np.random.default_rng(1))


def test_the_effects_are_drawn_from_their_conditional_and_labelled():
    _, block, z, prior = own_model()
    given = {"slope": 0.4, "var_additive": 1.3}
    posterior = xr.Dataset({x: (("chain", "draw"), np.full((2, 600), given[x])) for x in given})
    drawn = block.draw({"posterior": posterior}, seed=1)
    assert list(drawn["b"]["coefficient"]) == ["mean", "male"]
    assert list(drawn["u_additive"]["additive_level"]) == list(PEDIGREE.ids)
    assert drawn["u_herd"].dims == ("chain", "draw", "herd_level", "u_herd_effect")
    w = np.c_[FIXED.to_numpy(float), z]
    weighted, shrinkage = w.T / np.exp(0.4 * X), linalg.block_diag(0, 0, np.linalg.inv(prior))
    covariance = np.linalg.inv(weighted @ w + shrinkage)
    theta = np.column_stack([x.values.reshape(1200, -1) for x in drawn.values()])
    assert_normal(theta, covariance @ weighted @ (Y - 0.4 * X), covariance)
    with pytest.raises(hg.InputError, match="must hold slope"):
        block.draw({"posterior": posterior.drop_vars("slope")})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.r_[np.nan, Y[1:]]}, "Leave missing records out"),
        ({"variance": np.ones(3)}, "one for each of 48 records"),
        ({"fixed": FIXED.assign(female=~FIXED["male"])}, "combinations of the others: female"),
        ({"fixed": FIXED[:5]}, "a row for each"),
        ({"fixed": RECORDS[["herd"]]}, "only numbers"),
        ({"effects": {"u": (HERDS, HERD + 1, 1.0)}}, "from 0 to 7"),
        ({"effects": {"u": (HERDS, RECORDS["herd"], 1.0)}}, "from 0 to 7"),
        ({"effects": {"u": (HERDS, np.c_[HERD, HERD], 1.0)}}, "2 × 2"),
        ({"effects": {"u": (HERDS, HERD, 1.0, X[:5])}}, "shape of its index"),
        ({"effects": {"u": (HERDS, HERD)}}, "levels, index, variance"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"y": Y, "variance": 1.0, "effects": {}, "fixed": FIXED} | change
    with pm.Model(), pytest.raises(hg.InputError, match=message):
        blocks.collapsed_normal("y", **given)
