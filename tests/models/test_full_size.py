"""The zoo on its simulators' own data."""

import inspect
from dataclasses import replace
from functools import cache
from operator import itemgetter

import numpy as np
import pymc as pm
import pytensor
import pytest

import hetgen as hg
from hetgen import models
from tests import twin
from tests.montecarlo import disagreements, scalar_draws

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore::hetgen.HetgenWarning")]

TEN_TIMES = {
    "stranden_gianola": {"generations": 43},
    "gorjanc": {"progeny": 100_000, "herds": 1000, "sires": 5000},
    "kizilkaya_tempelman": {"calves": 25_000},
    "san_cristobal": {"calves": 85_750, "sires": 1420},
    "blasco": {"rabbits": 12_000},
    "sorensen_waagepetersen": {"litters": 100_000, "sows": 40_000},
}
ORDINAL = {"trait": "score", "family": "ordinal"}
# Each model's module, its simulator's options, and its own.
ZOO = {name: (name, {}, {}) for name in TEN_TIMES} | {
    # The default data put 99.9% of the posterior of ν on one value, which tests no sampler.
    "few_treated": ("stranden_gianola", {"treated": 0.02}, {}),
    "nucleus_gaussian": ("stranden_gianola", {}, {"residuals": "gaussian"}),
    "nucleus_clustered": ("stranden_gianola", {}, {"residuals": "clustered"}),
    "nucleus_genetic_t": ("stranden_gianola", {}, {"genetic_nu": hg.priors.Grid((4, 10))}),
    "gorjanc_animal": ("gorjanc", {"animal_model": True}, {}),
    "probit": ("kizilkaya_tempelman", {}, ORDINAL),
    "linear_t": ("kizilkaya_tempelman", {}, {"family": "student"}),
    "t_link_on_a_grid": (
        "kizilkaya_tempelman",
        {},
        {**ORDINAL, "family": "ordinal_t", "priors": {"nu": hg.priors.Grid((4, 10))}},
    ),
    "piemontese_weight": ("kizilkaya_tempelman", {"population": "piemontese_weight"}, {}),
    "piemontese_ease": ("kizilkaya_tempelman", {"population": "piemontese_ease"}, {}),
    "two_traits": ("blasco", {"model": "two_traits"}, {}),
}


@cache
def simulation(module, **options):
    return getattr(models, module).simulate(1, **options)


def simulated(name, times=1):
    module, design, options = ZOO[name]
    size = TEN_TIMES[module] if times == 10 else {}
    if times == 10 and "population" in design:
        size = {"calves": 88_470}
    made = simulation(module, **design, **size)
    return getattr(models, module), (made.records, made.pedigree), made.options | options


def assert_finite_start(model, mode=twin.INTERPRETED):
    logp = model.logp()
    outputs = [logp, *pytensor.grad(logp, model.continuous_value_vars)]
    function = model.compile_fn(
        outputs, inputs=model.value_vars, mode=mode, on_unused_input="ignore"
    )
    point = model.initial_point(0)
    assert all(np.isfinite(x).all() for x in [*point.values(), *function(point)])


def test_a_grid_of_nu_is_summed_out_where_the_likelihood_underflows():
    module, data, _ = simulated("stranden_gianola")
    assert_finite_start(module.specify(*data).to_pymc())


@pytest.mark.slow
@pytest.mark.parametrize("times", [1, 10])
@pytest.mark.parametrize("name", ZOO)
def test_the_log_density_and_its_gradient_are_finite_at_the_start(name, times):
    module, data, options = simulated(name, times)
    assert_finite_start(module.build(*data, **options))
    assert_finite_start(module.specify(*data, **options).to_pymc())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "draws"),
    [
        ("few_treated", 8000),
        ("gorjanc", 400),
        ("kizilkaya_tempelman", 6000),
        ("san_cristobal", 400),
        ("blasco", 8000),
        ("probit", 12_000),
    ],
)
def test_a_factory_with_its_steps_gives_the_fit_of_the_compiled_engine(name, draws):
    module, data, options = simulated(name)
    form = {"centred": name != "gorjanc", "liabilities": name == "probit"}
    form = {x: form[x] for x in form.keys() & inspect.signature(module.build).parameters.keys()}
    model = module.build(*data, **options, **form)
    run = {"chains": 2, "cores": 1}
    idata = pm.sample(
        draws,
        tune=500,
        model=model,
        step=module.steps(model),
        random_seed=1,
        quiet=True,
        compute_convergence_checks=False,
        **run,
    )
    ours = hg.from_pymc(idata.isel(draw=slice(None, None, -(-draws // 500))), model)
    theirs = module.specify(*data, **options).fit(
        "gibbs", draws=500, thin=10, seed=1, progress=False, **run
    )
    least = [x.summary().loc[list(scalar_draws(x)), "ess_bulk"].min() for x in (ours, theirs)]
    print(name, "least ESS", np.round(least))
    assert min(least) >= 200
    assert disagreements(ours, theirs) == []
    (first, first_error), (second, second_error) = map(criteria, (ours, theirs))
    errors = np.hypot(first_error, second_error)
    print("LOO and DIC", first.round(1), second.round(1), "±", errors.round(1))
    assert (abs(first - second) < 4.5 * errors).all()


def criteria(fit):
    """LOO and DIC, and their Monte Carlo errors from the quarters of each chain.

    WAIC stands in for LOO in the quarters, which are too short for Pareto smoothing.
    """
    chains, draws = fit.draws.values.b.shape[:2]
    found = []
    for chain, quarter in np.ndindex(chains, 4):
        part = np.s_[chain : chain + 1, quarter * draws // 4 : (quarter + 1) * draws // 4]
        values = fit.draws.values.map(itemgetter(part))
        each = hg.Fit(fit.design, replace(fit.draws, values=values, stats={}))
        found.append((each.waic().elpd, each.dic().dic))
    errors = np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    return np.array([fit.loo().elpd, fit.dic().dic]), errors
