"""The comparison of samplers on a pm.Model."""

import signal

import numpy as np
import pymc as pm
import pytest

import hetgen as hg
from hetgen.models import gorjanc

pytestmark = pytest.mark.pymc

HERE = {"chains": 2, "seed": 1, "progress": False}


class Scaled(pm.Metropolis):
    """Right for ``factor`` 1, stuck for 0, and otherwise with the wrong spread."""

    factor = 1.0

    def astep(self, point):
        drawn = type(point)(self.factor * self.rng.standard_normal(2), point.point_map_info)
        return drawn, [dict.fromkeys(self.stats_dtypes_shapes, 0)]


def test_any_model_is_judged_on_its_free_variables():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        pm.Normal("x", dims="side")
        steps = {name: Scaled(compile_kwargs={"mode": "FAST_COMPILE"}) for name in "abcd"}
    steps["c"].factor, steps["d"].factor = 1.5, 0.0
    options = {k: {"step": x, "draws": 3000 if k == "a" else 500} for k, x in steps.items()}
    comparison = hg.compare_samplers(model, options, tune=0, **HERE)
    verdicts = ["reference", "agrees", "differs", "too few draws"]
    assert comparison.table["posterior"].tolist() == verdicts
    assert comparison.parameters.loc["a"].index.tolist() == ["x[left]", "x[right]"]
    assert np.shape(comparison.fits["b"]["posterior"]["x"]) == (2, 500, 2)


def test_ctrl_c_stops_the_comparison():
    def press(trace, draw):
        if draw.draw_idx == 20:
            signal.raise_signal(signal.SIGINT)

    with pm.Model() as model:
        pm.Normal("x", shape=2)
        step = Scaled(compile_kwargs={"mode": "FAST_COMPILE"})
    with pytest.raises(KeyboardInterrupt):
        hg.compare_samplers(model, {"a": {"step": step, "callback": press}}, tune=0, **HERE)


@pytest.mark.slow
def test_a_factorys_samplers_give_fits_that_agree():
    records = gorjanc.simulate(1, h2=0.4, progeny=1000, herds=3, sires=100).records
    comparison = hg.compare_samplers(gorjanc.build(records), **HERE)
    assert sorted(comparison.table["posterior"]) == ["agrees", "reference"]
    assert comparison.parameters.loc["steps"].index.tolist() == ["var_sire", "var_residual"]
    assert len(comparison.fits["nuts"].breeding_values()) == 100


def test_an_engines_names_and_options_are_refused():
    with pm.Model() as model:
        pm.Normal("x")
    for samplers, message in [
        ("gibbs", "no sampler 'gibbs'"),
        ("steps", "List the steps yourself"),
        ({"mine": {"engine": "nuts"}}, "engine is not one"),
    ]:
        with pytest.raises(hg.InputError, match=message):
            hg.compare_samplers(model, samplers)
    with pytest.raises(hg.InputError, match="not a str"):
        hg.compare_samplers("model")
