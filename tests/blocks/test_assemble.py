import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen import priors
from hetgen.blocks.assemble import to_pymc
from hetgen.design.structures import related
from tests import cases, dense, twin

pytestmark = pytest.mark.pymc

GRID = priors.Grid((3, 6, 12))
SCALE = [[1.0, 0.3, 0.1], [0.3, 2.0, 0.2], [0.1, 0.2, 1.5]]
TWO = ["y1 ~ x + (1|herd)", "y2 ~ 1"]
THREE = ["score ~ x", "y1 ~ x", "y2 ~ 1"]
THREE_T = ["ordinal_t", "student", "student"]

# What tests.cases leaves out, because sampling it would add little.
CASES = cases.PYMC_CASES | {
    "other_priors": (
        "y ~ x + (1|herd) + (1|sire) + (1|dam) + permanent(id)",
        {
            "family": "student",
            "priors": {
                "var_herd": priors.FlatSD(),
                "var_sire": priors.Gamma(2, 3),
                "var_dam": priors.InverseGamma(2, 3),
                "scale2_residual": priors.FlatLog(),
                "nu": priors.Uniform(0, 30),
                "b[x]": "flat",
            },
        },
    ),
    "no_coefficients": ("score ~ 1", {"family": "ordinal", "priors": "flat"}),
    "counted_clusters": ("y ~ x", {"family": "student", "cluster": "herd", "counts": "count"}),
    "ordinal_grid": ("score ~ x", {"family": "ordinal_t", "priors": {"nu": GRID}}),
    "one_value_grid": ("y ~ x", {"family": "student", "priors": {"nu": priors.Grid((5,))}}),
    "ordinal_clusters": (
        "score ~ x",
        {"family": "ordinal_t", "cluster": "herd", "priors": {"nu": GRID}},
    ),
    "censored_normal": ("limited ~ x", {"weights": "w", "counts": "count", **cases.CENSORED}),
    "term_grid": (
        "y ~ student(1 + x|herd) + student(additive(id), per='family')",
        {"priors": {"nu_herd": GRID, "nu_additive": priors.Gamma(3, 0.3)}},
    ),
    "genetic_random": (cases.ANIMAL, {"genetic_variance": "~ (1|herd)"}),
    "known_matrix": (
        "y ~ (1 + x|herd)",
        {"priors": {"var_herd": 1, "var_herd_x": 0.5, "cov_herd_herd_x": 0.2}},
    ),
    "lkj_three": (
        "y ~ (1 + x + w|herd)",
        {
            "priors": {
                "cov_herd": priors.LKJ(2.5),
                "var_herd_x": 0.7,
                "var_herd": priors.Uniform(0, 3),
            }
        },
    ),
    "two_traits_clusters": (
        TWO,
        {"family": "student", "cluster": "herd", "counts": "count", "priors": {"nu": GRID}},
    ),
    "two_traits_censored": (
        ["limited ~ x", "y2 ~ 1"],
        {"censored": ["status", None], "censored_upper": "upper", "weights": "w"},
    ),
    "three_traits_wishart": (
        THREE,
        {
            "family": THREE_T,
            "priors": {"cov_residual": priors.InverseWishart(5, SCALE), "nu": GRID},
        },
    ),
}


def design(name):
    formula, options = CASES[name]
    return twin.small(formula, **options)


@pytest.mark.parametrize("name", CASES)
def test_the_log_density_is_the_dense_one(name):
    twin.assert_same_posterior(to_pymc(design(name)), design(name))


@pytest.mark.parametrize(
    "name",
    [
        "counts",
        "student_cluster_grid",
        "student_effects",
        "term_grid",
        "inverse_gamma_t",
        "ordinal",
        "ordinal_clusters",
        "two_traits_t",
        "uniformity",
    ],
)
def test_centred_effects_and_explicit_weights_give_the_same_posterior(name):
    model = to_pymc(design(name), centred=True, gamma_weights=True)
    assert not [x for x in model.free_RVs if x.name.endswith("_z")]
    assert ("weight_residual" in model.named_vars) == (design(name).tails is not None)
    twin.assert_same_posterior(model, design(name))


@pytest.mark.parametrize("centred", [False, True])
def test_a_shuffled_matrix_gives_its_pedigrees_posterior(centred):
    pedigree = cases.population(size=8)[1]
    order = np.random.default_rng(1).permutation(len(pedigree.ids))
    matrix = pd.DataFrame(dense.relationship(related(pedigree)), pedigree.ids, pedigree.ids)
    given = twin.small(cases.ANIMAL, pedigree=hg.Relationship(matrix.iloc[order, order]))
    levels = given.terms[0].structure.levels
    found = dense.relationship(given.terms[0].structure)
    np.testing.assert_allclose(found, matrix.loc[levels, levels], atol=1e-10)
    twin.assert_same_posterior(to_pymc(given, centred=centred), given)


@pytest.mark.parametrize("name", ["ordinal_t", "binary", "censored", "linear_and_threshold"])
def test_integrating_out_the_liabilities_gives_the_closed_form(name):
    counted = design(name).working().expanded()
    closed = to_pymc(counted, centred=True, gamma_weights=True)
    model = to_pymc(design(name).working(), centred=True, liabilities=True)
    start = model.initial_point()
    assert np.isfinite(twin.function(model, [model.logp()])(start)[0])

    point = twin.random_point(closed, np.random.default_rng(1))
    (expected,) = twin.function(closed, [closed.logp()])(point)
    terms = twin.function(model, model.logp([model["liability"], *model.potentials], sum=False))
    others = [x for x in model.basic_RVs if x.name != "liability"]
    (rest,) = twin.function(model, [model.logp(others)])({**start, **point})
    # The midpoint rule, on cells that end at every threshold and bound.
    trait = counted.traits[counted.latent_trait]
    ends = (
        trait.bounds if not trait.ordinal else twin.function(closed, [closed["threshold"]])(point)
    )
    ends = np.ravel(ends)[np.isfinite(np.ravel(ends))]
    edges = np.union1d(ends, ends.mean() + np.linspace(-15, 15, 600))
    nodes = (edges[1:] + edges[:-1]) / 2
    density = [
        np.exp(sum(terms({**point, "liability": 0 * start["liability"] + x}))) for x in nodes
    ]
    assert rest + np.log(np.diff(edges) @ density).sum() == pytest.approx(expected, abs=0.05)


def test_a_grid_that_nuts_cannot_cross_is_warned_of():
    coarse = twin.small("y ~ student(1|id)", priors={"nu_id": priors.Grid((4, 100))})
    with pytest.warns(hg.HetgenWarning, match="seldom move nu_id"):
        to_pymc(coarse)


def test_terms_can_be_centred_one_by_one():
    free = {x.name for x in to_pymc(design("animal"), centred=["herd"]).free_RVs}
    assert {"u_herd", "u_additive_z", "u_permanent_z"} <= free
    with pytest.raises(hg.InputError, match="Did you mean 'herd'"):
        to_pymc(design("animal"), centred=["herds"])


def test_the_comparison_notices_a_wrong_prior():
    flat_on_sd = twin.small("y ~ (1|herd)", priors={"var_herd": priors.FlatSD()})
    flat = twin.small("y ~ (1|herd)", priors={"var_herd": "flat"})
    with pytest.raises(AssertionError):
        twin.assert_same_posterior(to_pymc(flat_on_sd), flat)
