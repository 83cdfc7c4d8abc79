import numpy as np
import pytensor
import pytest
from scipy import integrate, stats

from hetgen import priors
from hetgen.models import (
    blasco,
    gorjanc,
    kizilkaya_tempelman,
    san_cristobal,
    sorensen_waagepetersen,
    stranden_gianola,
)
from tests import cases, dense, twin

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore::hetgen.HetgenWarning")]

COLUMNS = {"trait": "y", "fixed": "x"}
UNIFORM = {"scale2_residual": priors.Uniform(0, 9), "scale2_additive": priors.Uniform(0.1, 5)}
WISHART = priors.InverseWishart(8, [[2.0, 0.5], [0.5, 1.5]])
MODELS = {
    "gaussian": (stranden_gianola, {**COLUMNS, "residuals": "gaussian"}),
    "clustered_t": (stranden_gianola, {**COLUMNS, "residuals": "clustered", "genetic_nu": 4}),
    "univariate_t": (stranden_gianola, {**COLUMNS, "centred": True}),
    "families": (
        stranden_gianola,
        {
            **COLUMNS,
            "genetic_nu": priors.Grid((4, 9)),
            "priors": {"nu": priors.Gamma(2, 0.1), **UNIFORM},
        },
    ),
    "log_linear": (
        san_cristobal,
        {
            **COLUMNS,
            "residual_variance": "~ sex + (1|herd) + inverse_gamma(dam)",
            "genetic_variance": "~ sex + (1|generation) + inverse_gamma(herd)",
        },
    ),
    "constant_heritability": (
        san_cristobal,
        {**COLUMNS, "residual_variance": "~ sex", "genetic_variance": "proportional"},
    ),
    "linear_equal": (kizilkaya_tempelman, {"heteroskedastic": False}),
    "linear_t": (kizilkaya_tempelman, {"family": "student", "centred": True}),
    "probit": (kizilkaya_tempelman, {"trait": "score", "family": "ordinal", "mgs": "mgs"}),
    "t_link": (kizilkaya_tempelman, {"trait": "score", "family": "ordinal_t", "thresholds": None}),
    "conventional_sire": (gorjanc, {"centred": True}),
    "reparameterised_animal": (gorjanc, {"animal": "id"}),
    "mixed": (blasco, {"traits": {"y": "sex + x"}, "repeated": ["y"]}),
    "multivariate": (blasco, {"traits": {"y1": "x", "y2": "sex"}, "repeated": ["y2"]}),
    "sire_priors": (
        kizilkaya_tempelman,
        {
            "trait": "score",
            "family": "ordinal",
            "mgs": "mgs",
            "priors": {
                "b[sex[T.M]]": priors.Normal(1, 2),
                "cov_sire": WISHART,
                "var_herd": 0.3,
                "alpha_herd": priors.Gamma(2, 0.3),
                "log_var_residual": priors.Normal(0, 0.4),
            },
        },
    ),
    "no_potential_left": (
        san_cristobal,
        {
            **COLUMNS,
            "residual_variance": "~ (1|herd)",
            "genetic_variance": "~ 1",
            "priors": {"var_residual": priors.FlatSD(), "var_log_residual_herd": 0.2},
        },
    ),
    "known_nu": (stranden_gianola, {**COLUMNS, "priors": {"nu": 5}}),
    "augmented_priors": (
        blasco,
        {"traits": {"y1": "x", "y2": "1"}, "priors": {"cov_residual": WISHART}},
    ),
    "uniformity_by_covariate": (sorensen_waagepetersen, {**COLUMNS, "fixed_on_variance": "w"}),
    "uniformity_alone": (sorensen_waagepetersen, {**COLUMNS, "fixed_on_variance": "1"}),
    "uniformity": (sorensen_waagepetersen, {**COLUMNS, "fixed_on_variance": "sex"}),
}


def both(name):
    """A factory's PyMC model, and the Design of the same module's specification."""
    module, options = MODELS[name]
    data = cases.population(size=8)
    shared = {key: value for key, value in options.items() if key != "centred"}
    return module.build(*data, **options), module.specify(*data, **shared).design


@pytest.mark.parametrize("name", MODELS)
def test_a_factory_has_the_dense_posterior_of_its_specification(name):
    twin.assert_same_posterior(*both(name), gradient=name == "multivariate")


def test_without_a_pedigree_blasco_is_the_fixed_model():
    records, options = cases.population(size=8)[0], {"traits": {"y": "sex + x"}}
    model = blasco.build(records, **options)
    assert {x.name for x in model.free_RVs} == {"b", "var_residual"}
    twin.assert_same_posterior(model, blasco.specify(records, **options).design)


@pytest.mark.parametrize("name", ["clustered_t", "univariate_t"])
def test_integrating_out_the_gamma_weights_gives_the_t_density(name):
    model, design = both(name)
    point = twin.random_point(model, np.random.default_rng(1))
    variables = model.free_RVs + model.deterministics
    found = dict(
        zip((x.name for x in variables), twin.function(model, variables)(point), strict=True)
    )
    terms = twin.function(model, model.logp([model["weight_residual"], model["y"]], sum=False))

    log_weights, joint = np.linspace(-12, 4, 161), []
    for value in log_weights:
        prior, records = terms(
            {**point, "weight_residual_log__": 0 * found["weight_residual"] + value}
        )
        joint.append(prior + np.bincount(design.tails.index, records))
    marginal = np.log(integrate.trapezoid(np.exp(joint), log_weights, axis=0))

    values = twin.parameters(design, found)
    errors = (design.y - dense.moments(design, values)[0])[:, 0]
    clusters = (errors[design.tails.index == c] for c in range(len(marginal)))
    scale2, nu = values.residual.item(), values.nu
    exact = [stats.multivariate_t.logpdf(e, None, scale2 * np.eye(len(e)), nu) for e in clusters]
    np.testing.assert_allclose(marginal, exact, atol=1e-7)


def test_the_factory_turns_table_ii_into_table_iii_for_birth_weight():
    model = kizilkaya_tempelman.build(*cases.population(size=8), mgs="mgs")
    table_ii = {
        "covariance_sire": [[1.13, 0.35], [0.35, 0.50]],
        "var_herd": 1.68,
        "var_residual": 10.19,
        "log_var_residual": [np.log(14.44 / 10.19)],
    }
    outputs = [model[x] for x in ("h2_by_sex", "h2_maternal_by_sex", "corr_direct_maternal")]
    inputs = [model[name] for name in table_ii]
    direct, maternal, correlation = pytensor.function(inputs, outputs, mode=twin.INTERPRETED)(
        *table_ii.values()
    )
    assert model.coords["sex"] == ("sex=F", "sex=M")
    np.testing.assert_allclose(direct, [0.32, 0.25], atol=0.01)
    np.testing.assert_allclose(maternal, [0.12, 0.09], atol=0.01)
    assert correlation == pytest.approx(-0.30, abs=0.01)
