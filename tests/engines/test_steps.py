import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, special, stats

import hetgen as hg
from hetgen import models
from hetgen.design.names import named
from hetgen.engines import steps as engine
from hetgen.priors import HalfNormal
from tests import cases
from tests.montecarlo import assert_matches, disagreements, long_enough, scalar_draws

pytestmark = [
    pytest.mark.pymc,
    pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:A skewed trait"),
]
QUIET = {"chains": 2, "cores": 1, "seed": 1, "progress": False}


class Remainder:
    """Stands in for NUTS, which takes seconds to compile."""

    def __init__(self, variables, *, model, **_):
        self.names = {model.values_to_rvs[x].name for x in variables}


@pytest.mark.parametrize(
    ("name", "left"),
    [
        ("counts", set()),
        ("student_cluster_grid", set()),
        ("student_effects", set()),
        ("grandsire", set()),
        ("ordinal_fixed_thresholds", set()),
        ("censored", set()),
        ("genetic_variance", {"log_var_genetic", "factor_genetic_herd", "alpha_genetic_herd"}),
        ("linear_and_threshold", {"covariance_residual"}),
    ],
)
def test_nuts_gets_only_what_has_no_standard_conditional(monkeypatch, name, left):
    monkeypatch.setattr(pm, "NUTS", Remainder)
    _, steps = engine.assemble(cases.model(name).design)
    assert getattr(steps[-1], "names", set()) == left


def test_a_step_takes_a_variance_that_is_reported_at_its_formulas_origin():
    model = cases.model("log_linear").to_pymc(centred=True)
    step = hg.steps.Variance("var_residual", model=model)
    assert step.vars == [model.rvs_to_values[model["var_residual"]]]


def test_a_fit_has_the_usual_names_and_follows_its_seed():
    model = cases.model("student_cluster_grid")
    first, second = (model.fit(engine="steps", draws=20, tune=0, **QUIET) for _ in range(2))
    found = {x.name: x.value for x in named(model.design, first.draws.values)}
    assert {"b", "var_additive", "scale2_residual", "nu", "h2", "u_additive"} <= found.keys()
    assert found["u_additive"].shape == (2, 20, 60)
    np.testing.assert_array_equal(first.draws.values.b, second.draws.values.b)
    assert first.draws.stats["acceptance_rate"].shape == (2, 20)
    assert first.draws.info["sampler"].startswith("LocationEffects(b, u_additive); Discrete")


# Each zoo module's main model at a small size: its simulator's options, and its own.
ZOO = {
    "stranden_gianola": (models.stranden_gianola, {"generations": 1}, {}),
    "kizilkaya_tempelman": (models.kizilkaya_tempelman, {"calves": 400}, {}),
    "kizilkaya_tempelman_ordinal": (
        models.kizilkaya_tempelman,
        {"calves": 400},
        {"trait": "score", "family": "ordinal"},
    ),
    "gorjanc": (models.gorjanc, {"progeny": 300, "herds": 5, "sires": 30}, {}),
    "blasco": (models.blasco, {"model": "two_traits", "rabbits": 120}, {}),
    "san_cristobal": (
        models.san_cristobal,
        {"calves": 400, "sires": 20},
        {
            "fixed": "C(sex)",
            "residual_variance": "~ C(condition)",
            "priors": {"var_sire": HalfNormal(3), "log_var_genetic": hg.priors.Normal(0, 1)},
        },
    ),
    "sorensen_waagepetersen": (
        models.sorensen_waagepetersen,
        {"litters": 160, "sows": 40},
        {"fixed": "1", "fixed_on_variance": "1"},
    ),
}
# The modules' other models: the entry above, and what differs in each set of options.
VARIANTS = {
    "nucleus_gaussian": ("stranden_gianola", {}, {"residuals": "gaussian"}),
    "nucleus_clustered": ("stranden_gianola", {}, {"residuals": "clustered"}),
    "nucleus_genetic_t": ("stranden_gianola", {}, {"genetic_nu": 4}),
    "equal_linear": ("kizilkaya_tempelman", {}, {"heteroskedastic": False}),
    "equal_ordinal": ("kizilkaya_tempelman_ordinal", {}, {"heteroskedastic": False}),
    "unequal_t": ("kizilkaya_tempelman", {}, {"family": "student"}),
    "unequal_ordinal_t": ("kizilkaya_tempelman_ordinal", {}, {"family": "ordinal_t"}),
    "piemontese_weight": ("kizilkaya_tempelman", {"population": "piemontese_weight"}, {}),
    "piemontese_ease": ("kizilkaya_tempelman", {"population": "piemontese_ease"}, {}),
    "gorjanc_animal": ("gorjanc", {"animal_model": True}, {}),
    "rabbits_fixed": ("blasco", {"model": "fixed"}, {}),
    "rabbits_mixed": ("blasco", {"model": "mixed"}, {}),
}
for name, (base, size, options) in VARIANTS.items():
    ZOO[name] = ZOO[base][0], ZOO[base][1] | size, ZOO[base][2] | options


def small(name):
    module, size, options = ZOO[name]
    simulation = module.simulate(1, **size)
    return module, (simulation.records, simulation.pedigree), simulation.options | options


@pytest.mark.parametrize(
    ("name", "form", "expected"),
    [
        (
            "stranden_gianola",
            {"centred": True},
            "LocationEffects DiscreteDegreesOfFreedom Variance Variance",
        ),
        ("gorjanc", {}, "LocationEffects TruncatedNormalScale Variance"),
        (
            "kizilkaya_tempelman_ordinal",
            {"centred": True, "liabilities": True},
            "Liabilities LocationEffects" + " Variance" * 4 + " VarianceFactors FactorShape",
        ),
        (
            "blasco",
            {"centred": True},
            "MissingRecords LocationEffects" + " Covariance" * 3,
        ),
    ],
)
def test_a_papers_sampler_leaves_nothing_to_nuts(name, form, expected):
    module, data, options = small(name)
    model = module.build(*data, **form, **options)
    steps = module.steps(model)
    assert " ".join(step.name for step in steps) == expected
    assert {variable for step in steps for variable in step.vars} == set(model.value_vars)


def fits(model, collapsed=False, **draws):
    """A fit by each of these engines, with at least so many draws."""
    own = {"nuts": {"collapsed": collapsed}}

    def fit(engine, count):
        return model.fit(engine=engine, draws=count, tune=400, **QUIET, **own.get(engine, {}))

    with warnings.catch_warnings(action="ignore", category=hg.HetgenWarning):
        return [long_enough(partial(fit, engine), count) for engine, count in draws.items()]


# With one record an animal, NUTS diverges unless the effects are integrated out.
COLLAPSED = {"nucleus_gaussian"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_steps_and_the_compiled_engine_agree_with_nuts_on_the_zoo(name):
    module, data, options = small(name)
    model = module.specify(*data, **options)
    steps, gibbs, nuts = fits(model, name in COLLAPSED, steps=1500, gibbs=2000, nuts=1000)
    assert (disagreements(steps, nuts), disagreements(gibbs, nuts)) == ([], [])


@pytest.mark.slow
def test_every_engine_has_the_small_nucleus_exact_posterior_if_nuts_is_collapsed():
    """The error contrasts' likelihood times the priors, summed over a grid of log variances."""
    module, (records, pedigree), options = small("nucleus_gaussian")
    rows = pedigree.locate(records["id"])
    related = np.linalg.inv(pedigree.inverse().toarray())[np.ix_(rows, rows)]
    contrasts = linalg.null_space(pd.get_dummies(records["herd"]).to_numpy(float).T)
    roots, vectors = np.linalg.eigh(contrasts.T @ related @ contrasts)
    z = vectors.T @ contrasts.T @ records["milk"].to_numpy()
    logs = np.reshape(np.meshgrid(*2 * [np.linspace(-7, 4, 200)]), (2, -1))
    additive, residual = np.exp(logs)
    sd = np.sqrt(np.outer(additive, roots) + residual[:, None])
    weights = special.softmax(
        stats.norm.logpdf(z, scale=sd).sum(axis=1)
        + stats.invgamma.logpdf(additive, 2, scale=2 * 0.375)
        + stats.invgamma.logpdf(residual, 2, scale=2 * 0.125)
        + logs.sum(axis=0)
    )
    model = module.specify(records, pedigree, **options)
    for fit in fits(model, collapsed=True, steps=15000, gibbs=20000, nuts=5000):
        draws = scalar_draws(fit)
        for name, grid in zip(("var_additive", "var_residual"), logs, strict=True):
            mean = weights @ grid
            spread = np.sqrt(weights @ (grid - mean) ** 2)
            print(f"log {name}: exactly {mean:.3f}, with SD {spread:.3f}")
            assert_matches(np.log(draws[name]), mean, spread, name=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counts", "student_effects", "censored", "ordinal_t"])
def test_steps_and_the_compiled_engine_agree_on_what_the_zoo_lacks(name):
    assert not disagreements(*fits(cases.model(name), steps=1000, gibbs=2000))
