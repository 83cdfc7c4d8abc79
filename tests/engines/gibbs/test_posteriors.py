"""The compiled engine against answers got another way."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetgen as hg
from hetgen import diagnostics
from hetgen.design.coordinates import to_user
from hetgen.engines.gibbs.dense_block import dense_levels
from hetgen.engines.gibbs.plan import SAMPLERS, make_plan
from hetgen.models.population import drop_genes, random_mating
from tests import cases
from tests.dense import relationship
from tests.exact import Exact
from tests.montecarlo import assert_matches, disagreements, scalar_draws

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

QUIET = {"engine": "gibbs", "seed": 1, "cores": 1, "progress": False}
HARVILLE = "weight ~ C(line) + C(dam_age) + (1|sire)"

# Numerical integration under flat priors, good to 0.01 SD and printed to the digits shown.
EXACT = {
    "harville_lamb": (HARVILLE, {"var_sire": "1.355 1.207", "var_residual": "3.105 0.715"}),
    "gryphon": (
        "birth_weight ~ C(sex) + additive(id)",
        {"var_additive": "3.098 0.505", "var_residual": "2.958 0.401"},
    ),
    "blue_tit": (
        "tarsus ~ sex + additive(id) + (1|fosternest)",
        {
            "var_additive": "0.462 0.098",
            "var_fosternest": "0.0791 0.0317",
            "var_residual": "0.340 0.059",
        },
    ),
    "holstein_milk": (
        "milk / 1000 ~ C(lact) + log(dim) + additive(id) + permanent(id) + (1|herd)",
        {
            "var_additive": "1.73 0.81",
            "var_permanent": "3.73 0.73",
            "var_herd": "4.47 1.12",
            "var_residual": "9.555 0.300",
        },
    ),
}


def assert_exact(folder, name, **options):
    formula, answers = EXACT[name]
    path = folder / name / "pedigree.csv"
    pedigree = hg.read_pedigree(path) if path.exists() else None
    records = hg.read_records(folder / name / "records.csv")
    draws = scalar_draws(
        hg.Model(formula, records, pedigree, priors="flat").fit(**QUIET, **options)
    )
    for parameter, printed in answers.items():
        mean, sd = map(float, printed.split())
        rounding = 0.01 * sd + 0.5 * 10.0 ** -len(printed.split(".")[-1])
        assert_matches(draws[parameter], mean, sd, rounding=rounding, name=parameter)


@pytest.mark.parametrize("name", EXACT)
def test_the_collapsed_sampler_has_the_exact_posterior(reference_data, name):
    assert_exact(reference_data, name, sampler="collapsed", draws=2000)


@pytest.mark.parametrize(
    ("name", "thin"),
    [("harville_lamb", 4), ("gryphon", 2), ("blue_tit", 3), ("holstein_milk", 3)],
)
def test_the_absorbed_sampler_has_the_exact_posterior(reference_data, name, thin):
    assert_exact(reference_data, name, sampler="absorbed", draws=2000, thin=thin)


@pytest.mark.parametrize("sampler", [name for name in SAMPLERS if name.endswith(("red", "ven"))])
def test_each_textbook_sampler_has_harvilles_exact_posterior(reference_data, sampler):
    assert_exact(reference_data, "harville_lamb", sampler=sampler, draws=4000, thin=10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "thin"), [("gryphon", 20), ("blue_tit", 20), ("holstein_milk", 40)]
)
def test_the_single_site_sampler_has_the_exact_posterior(reference_data, name, thin):
    assert_exact(reference_data, name, sampler="single-site", draws=1000, thin=thin)


@pytest.mark.parametrize("sampler", ["collapsed", "absorbed", "single-site"])
def test_at_known_variances_the_effects_have_the_dense_posterior(sampler):
    records, pedigree = cases.population()
    known = {"default": "flat", "var_additive": 1.2, "var_residual": 0.9}
    model = hg.Model("y ~ x + additive(id)", records, pedigree, weights="w", priors=known)
    fit = model.fit(**QUIET, sampler=sampler, draws=2000, thin=3)
    z = np.eye(len(pedigree))[pedigree.locate(records["id"])]
    w = np.column_stack([np.ones(len(z)), records["x"], z])
    precision = w.T * records["w"].to_numpy() / 0.9 @ w
    precision[2:, 2:] += np.linalg.inv(1.2 * relationship(model.design.genetic.structure))
    covariance = np.linalg.inv(precision)
    mean = covariance @ w.T @ (records["w"] * records["y"]) / 0.9
    values = to_user(model.design, fit.draws.values)
    draws = np.concatenate([values.b, values.effects["additive"][..., 0]], axis=2)
    for j in range(len(mean)):
        assert_matches(draws[..., j], mean[j], covariance[j, j] ** 0.5, errors=4.5, name=str(j))


@pytest.mark.parametrize("sampler", ["collapsed", "single-site"])
def test_a_t_model_has_the_posterior_that_a_grid_gives(sampler):
    y = np.random.default_rng(1).standard_t(4, 60)
    priors = {"default": "flat", "nu": hg.priors.Uniform(2.5, 12)}
    model = hg.Model("y ~ 1", pd.DataFrame({"y": y}), family="student", priors=priors)
    draws = scalar_draws(model.fit(**QUIET, sampler=sampler, draws=5000))
    nu, mean, scale2 = np.meshgrid(
        2.5 + 9.5 * (np.arange(40) + 0.5) / 40, np.linspace(-1, 1, 40), np.linspace(0.05, 5, 100)
    )
    mass = np.exp(sum(stats.t.logpdf(value, nu, mean, np.sqrt(scale2)) for value in y))
    for name, values in {"nu": nu, "b[Intercept]": mean, "scale2_residual": scale2}.items():
        first, second = (np.average(values**power, weights=mass) for power in (1, 2))
        assert_matches(draws[name], first, np.sqrt(second - first**2), name=name)


COSTLY = ("poisson", "two_ordinal_traits", "count_and_censored_traits")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow) if x in COSTLY else x for x in cases.CASES]
)
def test_different_samplers_agree(name):
    model = cases.model(name)
    # A centred chain seldom visits a variance near zero, and so understates the SD of its log.
    other = "single-site-non-centred" if name == "uniformity" else "collapsed"
    thin, then = {"uniformity": (8, 8), "slopes": (4, 3)}.get(name, (2, 3))
    first = model.fit(**QUIET, sampler=other, draws=2000, thin=thin)
    for seed, sampler in enumerate(["single-site", "absorbed"], 2):
        second = model.fit(**{**QUIET, "seed": seed}, sampler=sampler, draws=2000, thin=then)
        assert not disagreements(first, second, roles=("fixed", "dispersion", "derived")), sampler


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + additive(id) + permanent(id)", "student"),
        (["y1 ~ additive(id)", "y2 ~ permanent(id)"], "gaussian"),
        ("cases ~ additive(id)", "poisson"),
    ],
)
def test_further_rounds_of_the_effects_on_a_log_variance_keep_the_posterior(formula, family):
    records, pedigree = cases.population()
    model = hg.Model(formula, records, pedigree, family=family, residual_variance="~ permanent(id)")
    assert make_plan(model.design, "single-site").alternating
    assert not make_plan(model.design, "absorbed").alternating
    first = model.fit(**QUIET, sampler="absorbed", draws=2000, thin=8)
    second = model.fit(**{**QUIET, "seed": 2}, sampler="single-site", draws=2000, thin=4)
    assert not disagreements(first, second, roles=("fixed", "dispersion"))


@pytest.mark.parametrize("seed", range(5))
def test_a_correlated_effect_on_a_log_variance_does_not_stick_near_a_variance_of_zero(seed):
    fit = cases.model("uniformity").fit(**{**QUIET, "seed": seed}, draws=1000, thin=3)
    logs = np.log(scalar_draws(fit)["var_log_residual_additive"])
    assert diagnostics.ess_mean(logs[None])[0] > 400


def test_absorption_agrees_where_plants_are_selfed_and_parents_of_both_kinds():
    rng = np.random.default_rng(1)
    parents = np.array([rng.integers(1, max(i - 5, 2), 2) * (i > 8) for i in range(1, 61)])
    table = pd.DataFrame({"id": range(1, 61), "sire": parents[:, 0], "dam": parents[:, 1]})
    assert (table["sire"] == table["dam"])[8:].any()
    pedigree = hg.Pedigree.from_frame(table, selfing=True)
    ids = np.repeat(table["id"].to_numpy(), 3)
    y = drop_genes(rng, pedigree, 1.0)[pedigree.locate(ids)] + rng.normal(size=180)
    records = pd.DataFrame({"id": ids, "y": y})
    model = hg.Model("y ~ additive(id) + permanent(id)", records, pedigree)
    first = model.fit(**QUIET, sampler="collapsed", draws=4000)
    second = model.fit(**{**QUIET, "seed": 2}, sampler="absorbed", draws=4000, thin=2)
    assert not disagreements(first, second, roles=("fixed", "dispersion", "effect"))


@pytest.mark.parametrize("sampler", ["absorbed", "single-site"])
def test_a_dense_block_at_known_variances_has_the_dense_posterior(sampler):
    records, pedigree = cases.population()
    known = {"default": "flat", "var_additive": 1.2, "var_residual": 0.9}
    model = hg.Model("y ~ additive(id)", records, cases.single_step(pedigree), priors=known)
    structure, (effect,) = model.design.genetic.structure, model.design.genetic.effects
    assert len(dense_levels(structure)) == len(pedigree) // 2
    w = np.column_stack([np.ones(len(records)), np.eye(len(pedigree))[effect.index]])
    precision = w.T @ w / 0.9
    precision[1:, 1:] += structure.inverse.toarray() / 1.2
    covariance = np.linalg.inv(precision)
    mean = covariance @ w.T @ records["y"] / 0.9
    fit = model.fit(**QUIET, sampler=sampler, draws=2000, thin=3)
    draws = to_user(model.design, fit.draws.values).effects["additive"][..., 0]
    for j in range(len(pedigree)):
        sd = covariance[j + 1, j + 1] ** 0.5
        assert_matches(draws[..., j], mean[j + 1], sd, errors=4.5, name=str(j))


def test_a_pedigrees_own_matrix_gives_the_pedigrees_posterior():
    records, pedigree = cases.population()
    order = np.random.default_rng(1).permutation(pedigree.ids)
    given = hg.Relationship(pedigree.matrix().loc[order, order])
    fits = [hg.Model(cases.ANIMAL, records, x).fit(**QUIET, draws=2000) for x in (pedigree, given)]
    assert not disagreements(*fits)
    first, second = (fit.breeding_values().loc[order] for fit in fits)
    # A breeding value's ESS is above 2,000, and there are two fits.
    assert (abs(first["ebv"] - second["ebv"]) < 4.5 * first["sd"] * np.sqrt(2 / 2000)).all()


def test_the_traits_units_change_neither_heritability_nor_ranking():
    records, pedigree = cases.population()
    kilograms, grams = (
        hg.Model(cases.ANIMAL, records.assign(y=records["y"] * unit), pedigree).fit(**QUIET)
        for unit in (1, 1000)
    )
    assert not disagreements(kilograms, grams, roles=("derived",))
    ranks = [fit.breeding_values()["ebv"] for fit in (kilograms, grams)]
    assert ranks[0].corr(ranks[1], method="spearman") > 0.99


def test_the_default_prior_creates_no_heritability_from_noise():
    rng = np.random.default_rng(1)
    animals = random_mating(rng, generations=4, size=400, sires=20)
    pedigree = hg.Pedigree.from_frame(animals[["id", "sire", "dam"]])
    model = hg.Model("y ~ additive(id)", animals.assign(y=rng.normal(size=1600)), pedigree)
    assert model.fit(**QUIET).summary().loc["h2", "estimate"] < 0.04


@pytest.mark.parametrize("part", ["residual_variance", "genetic_variance"])
def test_the_block_sampler_agrees_with_the_collapsed_one_on_a_log_linear_variance(part):
    model = hg.Model(cases.ANIMAL, *cases.population(), **{part: "~ sex"})
    first = model.fit(**QUIET, sampler="collapsed", draws=2000)
    second = model.fit(**{**QUIET, "seed": 2}, sampler="block", draws=2000, thin=3)
    assert not disagreements(first, second)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("years", "sd"), [(3, 0.0), (3, 1.0), (6, 0.3)])
def test_the_collapsed_step_does_not_stick_in_the_tail_of_a_term_with_few_levels(years, sd, seed):
    rng, size = np.random.default_rng(years), 50
    y = sd * rng.normal(size=(years, 1)) + rng.normal(size=(years, size))
    within, between = y.var(axis=1).sum() * size, y.mean(axis=1).var() * years

    def density(log_year, log_residual):
        """The sums of squares of a balanced design, and the priors."""
        year, residual = np.exp(log_year), np.exp(log_residual)
        of_means = year + residual / size
        deviance = years * (size - 1) * log_residual + within / residual
        deviance += (years - 1) * np.log(of_means) + between / of_means
        return stats.t.logpdf(np.sqrt(year), 3, scale=2) + (log_year - deviance) / 2

    priors = {
        "b": hg.priors.Flat(),
        "var_year": hg.priors.HalfStudentT(3, 2),
        "var_residual": hg.priors.FlatLog(),
    }
    records = pd.DataFrame({"y": y.ravel(), "year": np.repeat(np.arange(years), size)})
    model = hg.Model("y ~ (1|year)", records, priors=priors)
    fit = model.fit(sampler="collapsed", draws=2000, **{**QUIET, "seed": seed})
    exact = Exact(density, (-30, 12, 2000), (-1, 1, 200))
    assert_matches(np.log(scalar_draws(fit)["var_year"]), *exact.moments())
    assert fit.summary().loc["var_year", "ess_tail"] > 1000
