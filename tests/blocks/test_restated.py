"""In ``to_pymc()`` the free variables are those that a summary names, as in release 0.1.0."""

import numpy as np
import pymc as pm
import pytest

import hetgen as hg
from hetgen.blocks.assemble import to_pymc
from hetgen.design.coordinates import rescales_liability
from tests import cases, montecarlo, twin

pytestmark = pytest.mark.pymc

ORDINAL = {"family": "ordinal", "residual_variance": "~ w"}
CASES = {
    "variances": (cases.ANIMAL, {"residual_variance": "~ w", "genetic_variance": "~ w"}),
    "scaled_slopes": ("y ~ additive(1 + w|id)", {"genetic_variance": "~ w"}),
    "liability": ("score ~ w + (1|herd)", ORDINAL),
    "known_correlation": (
        ["y1 ~ 1", "y2 ~ 1"],
        {"residual_variance": "~ w", "priors": {"corr_residual": 0.3}},
    ),
    "liability_and_record": (
        ["y2 ~ w + (1|herd)", "score ~ w + (1|herd)"],
        {**ORDINAL, "family": ["gaussian", "ordinal"]},
    ),
}


def design(name):
    formula, options = CASES[name]
    return twin.small(formula, **options)


@pytest.mark.parametrize(
    ("name", "centred"), [*((name, False) for name in CASES), ("scaled_slopes", True)]
)
def test_the_users_variables_are_free_and_have_the_same_posterior(name, centred):
    model = to_pymc(design(name), centred=centred)
    assert not [x for x in model.free_RVs if x.name.startswith("working_")]
    assert rescales_liability(design(name)) == name.startswith("liability")
    twin.assert_same_posterior(model, design(name), gradient=name == "liability")


@pytest.mark.parametrize("name", ["variances", "liability"])
def test_the_working_variables_can_be_free_instead(name):
    model = to_pymc(design(name), working=True)
    assert [x for x in model.free_RVs if x.name.startswith("working_")]
    twin.assert_same_posterior(model, design(name), gradient=False)


@pytest.mark.parametrize("name", ["variances", "scaled_slopes", "liability"])
def test_prior_draws_are_those_of_the_working_variables(name):
    models = to_pymc(design(name)), to_pymc(design(name), working=True)
    names = [x.name for x in models[1].free_RVs if not x.name.endswith("_z")]
    first, second = (
        pm.draw([model[x] for x in names], 400, random_seed=seed, mode=twin.INTERPRETED)
        for seed, model in enumerate(models)
    )
    for ours, theirs in zip(first, second, strict=True):
        for a, b in zip(*(np.arcsinh(x).reshape(400, -1).T for x in (ours, theirs)), strict=True):
            pairs = zip(montecarlo.moments(a[None]), montecarlo.moments(b[None]), strict=True)
            assert all(abs(x - y) < 4.5 * np.hypot(dx, dy) for (x, dx), (y, dy) in pairs)


def test_a_variance_can_be_started_and_held_by_its_name():
    model = to_pymc(design("variances"))
    start = pm.initial_point.make_initial_point_fn(model=model, overrides={"var_residual": 3.0})(0)
    assert start["var_residual_log__"] == pytest.approx(np.log(3.0))
    held = pm.do(model, {"var_residual": 3.0})
    ours, theirs = (twin.function(x, [x.observedlogp])(start)[0] for x in (held, model))
    assert ours == pytest.approx(theirs)


def test_working_variables_stay_free_where_zero_is_far_from_a_covariate():
    records = cases.population(size=8)[0].assign(year=lambda x: 2010 + x["x"])
    model = hg.Model("y ~ (1 + year|herd)", records, residual_variance="~ year")
    pymc = model.to_pymc(centred=True)
    assert {"working_var_residual", "working_covariance_herd"} <= {x.name for x in pymc.free_RVs}
    step = hg.steps.Variance("var_residual", model=pymc)
    assert step.vars == [pymc.rvs_to_values[pymc["working_var_residual"]]]
