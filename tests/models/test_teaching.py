"""What a student does with a factory: read it, copy it, change it, and sample it."""

import inspect
import pickle
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import hetgen as hg
from hetgen import models
from hetgen.steps import assignment
from tests import twin

pytestmark = pytest.mark.pymc

# Each module's simulator at a small size, a line of its factory, and a student's change to it.
CHANGES = {
    "stranden_gianola": ({"generations": 1}, "(name_u, 2, 2 * 3 / 8)", "(name_u, 3, 1)"),
    "gorjanc": (
        {"progeny": 200, "herds": 5, "sires": 20},
        'pm.HalfFlat("var_residual")',
        'pm.Gamma("var_residual", 2, 0.02)',
    ),
    "kizilkaya_tempelman": ({"calves": 400}, "alpha, alpha - 1", "alpha, alpha"),
    "san_cristobal": ({"calves": 300, "sires": 20}, 'genetic", 0, 3', 'genetic", 1, 0.5'),
    "blasco": ({"rabbits": 80}, 'pm.Flat("b",', 'pm.Normal("b", 0, 100,'),
    "sorensen_waagepetersen": ({"litters": 120, "sows": 40}, "dist(nu=3", "dist(nu=7"),
}


def small(name):
    module = getattr(models, name)
    made = module.simulate(1, **CHANGES[name][0])
    return module, (made.records, made.pedigree)


def log_density_at_start(model):
    return twin.function(model, [model.logp()])(model.initial_point(0))[0]


@pytest.fixture(autouse=True)
def _small_data_are_doubtful():
    with warnings.catch_warnings(action="ignore", category=hg.HetgenWarning):
        yield


@pytest.mark.parametrize("name", CHANGES)
def test_a_factory_runs_in_a_notebook_with_one_line_changed(name):
    (module, data), (_, line, changed) = small(name), CHANGES[name]
    source = inspect.getsource(module.build)
    assert source.count(line) == 1
    notebook = {"np": np, "pd": pd, "hg": hg, "specify": module.specify}
    exec(source.replace(line, changed), notebook)
    ours, theirs = notebook["build"](*data), module.build(*data)
    assert ours.named_vars.keys() == theirs.named_vars.keys()
    assert np.isfinite(log_density_at_start(ours))
    assert log_density_at_start(ours) != log_density_at_start(theirs)


@pytest.mark.parametrize("name", CHANGES)
def test_build_names_the_options_of_specify_with_the_same_defaults(name):
    module = getattr(models, name)
    ours, theirs = (inspect.signature(x).parameters for x in (module.build, module.specify))
    assert ours.keys() - theirs.keys() <= {"centred", "liabilities"}
    assert {x: ours[x].default for x in theirs} == {x: y.default for x, y in theirs.items()}


def test_chains_start_at_the_size_of_the_data_in_a_model_that_pymc_can_copy():
    module, (records, pedigree) = small("blasco")
    model = module.build(records.assign(weight=1000 * records["weight"]), pedigree)
    for each in (
        model,
        pm.do(model, {"var_additive": 1.0}),
        pickle.loads(cloudpickle.dumps(model)),
    ):
        names = [each["b"], each["var_residual"]]
        b, variance = twin.function(each, names)(each.initial_point(0))
        x = np.column_stack([records["season"] == 2, records["parity"] == 2, records["dam_weight"]])
        exact = np.linalg.lstsq(np.insert(x, 0, 1, axis=1), 1000 * records["weight"])[0]
        np.testing.assert_allclose(b, exact, rtol=1e-6)
        assert variance == pytest.approx(1e6 * records["weight"].var(ddof=0) / 2)


def test_rows_with_gaps_are_left_out_as_specify_leaves_them():
    module, (records, pedigree) = small("kizilkaya_tempelman")
    records = records.iloc[::-1].copy()
    records.loc[[3, 50], "y"], records.loc[7, "sex"], records.loc[9, "sire"] = np.nan, None, None
    with_gaps, without = (module.build(x, pedigree) for x in (records, records.dropna()))
    assert log_density_at_start(with_gaps) == log_density_at_start(without)


@pytest.mark.parametrize("name", ["stranden_gianola", "kizilkaya_tempelman", "blasco"])
def test_the_steps_draw_all_of_the_default_model(name):
    module, data = small(name)
    model = module.build(*data)
    assert {x for step in module.steps(model) for x in step.vars} == set(model.value_vars)


def test_the_steps_for_litter_size_draw_all_that_has_a_standard_conditional():
    module, data = small("sorensen_waagepetersen")
    model = module.build(*data)
    drawn = {model.values_to_rvs[x].name for step in module.steps(model) for x in step.vars}
    assert drawn == {"b", "u_permanent_z", "log_var_residual", "var_residual", "var_permanent"}


@pytest.mark.parametrize("name", ["sorensen_waagepetersen", "san_cristobal"])
def test_the_free_variables_are_those_of_a_summary(name):
    module, data = small(name)
    options = {"residual_variance": "~ (1|year)"} if name == "san_cristobal" else {}
    ours, theirs = module.build(*data, **options), module.specify(*data, **options).to_pymc()
    assert {x.name for x in ours.free_RVs} == {x.name for x in theirs.free_RVs}


def test_steps_name_the_option_that_they_need(monkeypatch):
    module, data = small("kizilkaya_tempelman")
    with pytest.warns(hg.HetgenWarning, match="liabilities=True"):
        module.steps(module.build(*data, trait="score", family="ordinal", heteroskedastic=False))
    monkeypatch.setattr(assignment, "_MAX_PASSED_DOWN", 50)
    module, data = small("blasco")
    with pytest.warns(hg.HetgenWarning, match="u_additive_z.*centred=True"):
        module.steps(module.build(*data))
