"""The pointwise likelihood against integrals that are taken another way."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import integrate, special, stats

import hetgen as hg
from hetgen.design.draws import Draws
from hetgen.design.parameters import linear_predictor, log_variance
from hetgen.results.likelihoods.densities import log_between
from hetgen.results.likelihoods.likelihood import joint, pointwise
from hetgen.results.likelihoods.slots import slots
from hetgen.results.records.residuals import Layout
from tests import cases
from tests.dense import count_probability
from tests.results.made_up import INFO, made_up_values

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")

# The most that a quadrature may be out, on the log scale.
QUADRATURE = 1e-3


def one_draw(design, **changes):
    values = replace(made_up_values(design, 1, 1), **changes)
    return Draws(values, INFO), values.map(lambda x: x[0, 0])


def scales(design, values):
    sd = np.exp(log_variance(design, values, "residual") / 2) / np.sqrt(design.weights)[:, None]
    return values.residual * sd[:, :, None] * sd[:, None, :]


def normal_records(design, values, weights=1.0):
    """Each record's log density given the effects; an ordinal second trait given the first."""
    errors, result = design.y - linear_predictor(design, values), np.zeros(design.n)
    covariances = scales(design, values) / np.reshape(weights, (-1, 1, 1))
    for has in np.unique(~np.isnan(errors), axis=0):
        rows = (~np.isnan(errors) == has).all(axis=1)
        e, v = errors[rows][:, has], covariances[rows][:, has][:, :, has]
        squares = (e * np.linalg.solve(v, e[..., None])[..., 0]).sum(axis=1)
        result[rows] = -(np.linalg.slogdet(2 * np.pi * v)[1] + squares) / 2
    return result


def relatives_of(design, i):
    """The directions in which record i's relatives are integrated out. Any would be valid."""
    found = slots(design, np.ones(design.n), [i])
    return [(x.term.name, x.j, x.relatives.toarray()[0]) for x in found if x.relatives is not None]


def gaussian_integrals(design, values, i, weights=1.0, known=None, relatives=()):
    """log ∫ of the joint density over record i's effects, with and without that record.

    The log density is quadratic in them, so differences give its derivatives exactly.
    """
    directions = [
        (term.name, j, np.arange(len(term.structure.levels)) == effect.index[i])
        for term in design.terms
        for j, effect in enumerate(term.effects)
        if effect.target == "mean" and effect.index[i] >= 0
    ] + [x for x in relatives if x[2].any()]
    others = design.counts * (1 if known is None else known)
    others[i] = max(others[i] - 1, 0)

    def log_joint(change):
        effects = {name: u.copy() for name, u in values.effects.items()}
        for (name, j, direction), amount in zip(directions, change, strict=True):
            effects[name][:, j] += amount * direction
        records = normal_records(design, replace(values, effects=effects), weights)
        total = records @ others
        for term in design.terms:
            u = effects[term.name]
            squares = u.T @ term.structure.inverse.toarray() @ u
            total -= np.trace(np.linalg.solve(values.covariances[term.name], squares)) / 2
        return np.array([total + records[i], total])

    unit = np.eye(len(directions))
    centre, single = log_joint(0 * unit[0]), [log_joint(e) for e in unit]
    gradient = np.array([(x - log_joint(-e)) / 2 for x, e in zip(single, unit, strict=True)]).T
    curvature = np.zeros((2, *unit.shape))
    for a, b in product(range(len(directions)), repeat=2):
        curvature[:, a, b] = single[a] + single[b] - centre - log_joint(unit[a] + unit[b])
    gain = (gradient * np.linalg.solve(curvature, gradient[..., None])[..., 0]).sum(axis=1)
    return centre + (gain - np.linalg.slogdet(curvature)[1]) / 2


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("animal", {}),
        ("maternal", {"counts": "count"}),
        ("log_linear", {}),
        ("genetic_variance", {}),
        ("proportional", {}),
        ("maternal", {}),
        ("grandsire", {}),
        ("slopes", {}),
        ("two_traits", {}),
        ("uniformity", {}),
    ],
)
def test_gaussian_records_have_all_their_effects_integrated_out(name, changes):
    design = cases.model(name, **changes).design
    draws, values = one_draw(design)
    found = pointwise(design, draws)[0, 0]
    for i in (0, 1, 3, 64, 119):
        assert found[i] == pytest.approx(-np.diff(gaussian_integrals(design, values, i))[0])


@pytest.mark.parametrize("name", ["animal", "genetic_variance", "maternal", "two_traits"])
def test_an_animals_only_record_has_its_relatives_integrated_out_too(name):
    formula, options = cases.CASES[name]
    design = hg.Model(formula, *cases.population(repeats=1), **options).design
    draws, values = one_draw(design)
    found = pointwise(design, draws)[0, 0]
    for i in (0, 21, 39):
        relatives = relatives_of(design, i)
        assert relatives[0][2].any()
        expected = -np.diff(gaussian_integrals(design, values, i, relatives=relatives))[0]
        assert found[i] == pytest.approx(expected)


def test_held_out_records_tell_nothing_about_each_other():
    design = cases.model("animal").design
    draws, values = one_draw(design)
    held = np.isin(np.arange(design.n), [0, 1, 2, 40])
    expected = [
        -np.diff(gaussian_integrals(design, values, i, known=~held))[0] for i in (0, 1, 2, 40)
    ]
    assert pointwise(design, draws, held_out=held)[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "cluster", "repeats"),
    [
        ("y ~ x + additive(id) + permanent(id)", "id", 3),
        ("y ~ x + additive(id)", "all", 1),
        (["y1 ~ x + (1|herd)", "y2 ~ 1 + (1|herd)"], "herd", 3),
    ],
)
def test_a_clustered_t_integrates_over_its_weight_and_the_effects(formula, cluster, repeats):
    records, pedigree = cases.population(repeats=repeats)
    records = records.assign(all=1)
    design = hg.Model(formula, records, pedigree, family="student", cluster=cluster).design
    draws, values = one_draw(design)
    grid = np.exp(np.linspace(-7, 3, 51))
    for i in (1, 35):
        same = design.tails.index == design.tails.index[i]
        weights, relatives = np.where(same, grid[:, None], 1), relatives_of(design, i)
        logs = np.array(
            [gaussian_integrals(design, values, i, w, None, relatives) for w in weights]
        )
        prior = stats.gamma.logpdf(grid, values.nu / 2, scale=2 / values.nu) + np.log(grid)
        expected = -np.diff(special.logsumexp(logs + prior[:, None], axis=0))[0]
        assert pointwise(design, draws)[0, 0, i] == pytest.approx(expected, abs=QUADRATURE)


def record_likelihood(design, values, mean, weight=None):
    """p(y | mean) of one trait, by SciPy; a t unless its weight is given."""
    trait, sd = design.traits[0], np.sqrt(scales(design, values)[:, 0, 0])
    if trait.family.name == "poisson":
        return np.array([count_probability(trait.y, x, sd) for x in np.atleast_2d(mean)]).reshape(
            mean.shape
        )
    law = stats.norm if weight is not None or values.nu is None else stats.t(values.nu)
    sd = sd / np.sqrt(1 if weight is None else weight)
    low, high = (trait.y, trait.y) if trait.bounds is None else trait.bounds.T
    if trait.ordinal:
        cuts = np.array([-np.inf, *values.thresholds, np.inf])
        low, high = cuts[trait.y.astype(int)], cuts[trait.y.astype(int) + 1]
    low, high = (low - mean) / sd, (high - mean) / sd
    between = np.where(low > 0, law.sf(low) - law.sf(high), law.cdf(high) - law.cdf(low))
    return np.where(low == high, law.pdf(low) / sd, between)


def given_relatives(design, values):
    """Each animal's breeding value, given relatives that are known but for a common shift.

    Its mean less its drawn value, and its variance as a share of the genetic variance. No two
    recorded animals may be related.
    """
    inverse, changes, shares = design.genetic.structure.inverse.toarray(), [], []
    for i, own in enumerate(design.genetic.effects[0].index):
        free = np.array([np.arange(len(inverse)) == own, relatives_of(design, i)[0][2]])
        covariance = np.linalg.inv(free @ inverse @ free.T)
        changes.append(-covariance[0] @ free @ inverse @ values.effects["additive"])
        shares.append(covariance[0, 0])
    return np.array(changes), np.array(shares)


def unrelated():
    """Twenty animals with one record each, and parents of their own."""
    records = cases.population(repeats=1)[0].dropna(subset="y2").head(20).reset_index(drop=True)
    records = records.assign(sire=records["id"] + 100, dam=records["id"] + 200)
    return records, hg.Pedigree.from_frame(records[["id", "sire", "dam"]])


FAMILIES = {
    "t": ("y", {"family": "student"}),
    "ordinal": ("score", {"family": "ordinal"}),
    "ordinal_t": ("score", {"family": "ordinal_t"}),
    "censored": ("limited", cases.CENSORED),
    "censored_t": ("limited", {"family": "student", **cases.CENSORED}),
}


@pytest.mark.parametrize(
    ("family", "nu"), [*product(FAMILIES, [2.05, 5.0, 60.0]), ("poisson", None)]
)
def test_one_record_an_animal_matches_quadrature_over_the_breeding_value(family, nu):
    records, pedigree = unrelated()
    records.loc[0, "y"] += 12
    response, options = FAMILIES.get(family, ("cases", {"family": "poisson"}))
    formula = f"{response} ~ x + additive(id)"
    design = hg.Model(formula, records, pedigree, residual_variance="~ sex", **options).design
    draws, values = one_draw(design, nu=None if design.tails is None else np.full((1, 1), nu))

    change, share = given_relatives(design, values)
    change, sd = change[:, 0], np.sqrt(share * values.covariances["additive"][0, 0])
    z = np.linspace(-25, 25, 501)[:, None]
    mean = linear_predictor(design, values)[:, 0]
    density = record_likelihood(design, values, mean + change + sd * z) * stats.norm.pdf(z)
    expected = np.log(integrate.trapezoid(density, z, axis=0))
    assert pointwise(design, draws)[0, 0] == pytest.approx(expected, abs=QUADRATURE)

    conditional = np.log(record_likelihood(design, values, mean))
    assert pointwise(design, draws, "conditional")[0, 0] == pytest.approx(conditional, abs=1e-3)
    total = joint(Layout(design), draws.values.map(lambda x: x[0]))
    assert total == pytest.approx(conditional.sum(), abs=QUADRATURE * design.n)


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        *((family, {}) for family in FAMILIES),
        ("t", {"counts": "count"}),
        ("ordinal", {"counts": "count"}),
        ("ordinal_t", {"cluster": "id"}),
        ("censored_t", {"cluster": "id", "counts": "count"}),
    ],
)
def test_drawn_liabilities_and_weights_give_exact_importance_weights(family, changes):
    """With only the animals' effects unknown, the posterior and LOO are known on a grid."""
    records = cases.population()[0].iloc[:36]
    response, options = FAMILIES[family]
    design = hg.Model(f"{response} ~ x + (1|id)", records, **options, **changes).design
    _, values = one_draw(design)
    animal, size = design.terms[0].effects[0].index, 4000
    values = replace(values, effects={"id": np.zeros((12, 1))})

    u, w = np.linspace(-5, 5, 401), np.exp(np.linspace(-9, 3, 41))
    mean = linear_predictor(design, values)[:, 0] + u[:, None, None]
    prior = stats.norm.pdf(u, scale=np.sqrt(values.covariances["id"][0, 0]))[:, None]
    if "cluster" in changes:
        prior = prior * stats.gamma.pdf(w, values.nu / 2, scale=2 / values.nu) * w
    each = record_likelihood(design, values, mean, w[:, None] if "cluster" in changes else None)
    logs = np.log(each + 1e-300)
    posterior = prior[..., None] * np.exp((logs * design.counts) @ np.eye(12)[animal])
    posterior /= posterior.sum(axis=(0, 1))
    exact = (posterior[..., animal] / np.exp(logs)).sum(axis=(0, 1))

    rng = np.random.default_rng(3)
    effects = np.column_stack([rng.choice(u, size, p=p) for p in posterior.sum(axis=1).T])
    many = values.map(lambda x: np.broadcast_to(x, (1, size, *np.shape(x))))
    draws = Draws(replace(many, effects={"id": effects[None, ..., None]}), INFO)
    weights = np.exp(-pointwise(design, draws)[0])
    error = weights.std(axis=0) / np.sqrt(size)
    assert (abs(weights.mean(axis=0) - exact) < 4.5 * error + QUADRATURE * exact).all()


def test_a_threshold_trait_is_scored_given_the_linear_trait_beside_it():
    records, pedigree = unrelated()
    formula, options = cases.CASES["linear_and_threshold"]
    design = hg.Model(formula[::-1], records, pedigree, family=options["family"][::-1]).design
    draws, values = one_draw(design)
    change, share = given_relatives(design, values)
    cuts = np.array([-np.inf, *values.thresholds, np.inf])
    for i in (0, 2, 7):
        mean = linear_predictor(design, values)[i] + change[i]
        covariance = values.residual + share[i] * values.covariances["additive"]
        law = stats.multivariate_normal(mean, covariance)
        category, y = design.y[i]
        ends = cuts[int(category) : int(category) + 2]
        expected = integrate.quad(lambda x, law=law, y=y: law.pdf([x, y]), *ends)[0]
        assert pointwise(design, draws)[0, 0, i] == pytest.approx(np.log(expected))


def test_t_distributed_effects_give_exact_importance_weights():
    design = hg.Model("y ~ x + student(1|id)", cases.population(repeats=1)[0]).design
    _, values = one_draw(design)
    values, size = replace(values, effects={"id": np.zeros((design.n, 1))}), 4000
    u = np.linspace(-12, 12, 1201)
    prior = stats.t.pdf(u, values.term_nu["id"], scale=np.sqrt(values.covariances["id"][0, 0]))
    mean = linear_predictor(design, values)[:, 0]
    joint_density = prior[:, None] * record_likelihood(design, values, mean + u[:, None])
    exact = 1 / integrate.trapezoid(joint_density, u, axis=0)

    rng = np.random.default_rng(4)
    effects = np.column_stack([rng.choice(u, size, p=p / p.sum()) for p in joint_density.T])
    many = values.map(lambda x: np.broadcast_to(x, (1, size, *np.shape(x))))
    draws = Draws(replace(many, effects={"id": effects[None, ..., None]}), INFO)
    weights = np.exp(-pointwise(design, draws)[0])
    assert (abs(weights.mean(axis=0) - exact) < 4.5 * weights.std(axis=0) / np.sqrt(size)).all()


@pytest.mark.parametrize("family", ["t", "ordinal_t", "censored_t"])
def test_the_deviance_of_a_clustered_t_has_one_weight_for_each_cluster(family):
    response, options = FAMILIES[family]
    records = cases.population()[0]
    design = hg.Model(f"{response} ~ x", records, cluster="herd", counts="count", **options).design
    draws, values = one_draw(design)
    s = np.linspace(-9, 3, 241)
    each = record_likelihood(design, values, linear_predictor(design, values).T, np.exp(s)[:, None])
    logs = (np.log(each + 1e-300) * design.counts) @ np.eye(8)[design.tails.index]
    prior = stats.gamma.logpdf(np.exp(s), values.nu / 2, scale=2 / values.nu) + s
    expected = special.logsumexp(logs + prior[:, None], axis=0, b=s[1] - s[0]).sum()
    found = joint(Layout(design), draws.values.map(lambda x: x[0]))
    assert found == pytest.approx(expected, abs=8 * QUADRATURE)


def test_interval_probabilities_stay_finite_far_into_both_tails():
    low, high = np.array([50, -np.inf, 40, -1.0]), np.array([np.inf, -50, 41, 1.0])
    expected = [*stats.norm.logsf([50, 50, 40]), np.log(special.erf(0.5**0.5))]
    assert log_between(low, high) == pytest.approx(expected)
