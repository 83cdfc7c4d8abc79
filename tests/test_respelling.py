"""One model gives one answer, however it is spelled."""

from dataclasses import replace

import numpy as np
import pytest

import hetgen as hg
from hetgen import diagnostics
from hetgen.design.names import named
from hetgen.design.parameters import linear_predictor, log_variance
from hetgen.results.likelihoods.likelihood import pointwise
from hetgen.results.summaries.summary import by_parameter, heritabilities
from tests import montecarlo, respelling
from tests.results.made_up import made_up_values

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")


def by_record(spelling, values):
    """Values (..., n, T), in the order of the first spelling's table."""
    design = spelling.model.design
    order = np.argsort(spelling.model.encoder.table_index[design.rows])
    return values[..., order, :]


def comparable(spelling, result):
    """Breeding values and reliabilities, where the two spellings report the same effects."""
    design, table = spelling.model.design, result.breeding_values()
    if design.parent_groups and design.genetic.scaled:
        # Each class has its own ranking, and the two spellings have different reference classes.
        table = spelling.selection_index(result)
    slopes = [x.slope for x in design.written.genetic.effects if x.slope]
    if "t" in slopes:
        return table["ebv_t"], table["reliability_t"]
    if slopes == ["stage[T.late]"]:
        return table["ebv"], table["reliability"]
    if slopes:
        return table["ebv_stage[young]"], table["reliability_stage[young]"]
    return table["ebv"], table["reliability"]


def heritability(spelling, result):
    table = result.heritability()["estimate"]
    return {spelling.class_of(label): value for label, value in table.items()}


def log_likelihood(spelling, fit):
    """The restricted likelihood has a constant that follows the units of X, as in lme4."""
    design = spelling.model.design
    seen = [x.fixed.matrix.toarray() for x in design.traits]
    basis = sum(x.fixed.basis.log_det for x in design.traits if x.fixed.basis)
    return fit.log_likelihood - basis + sum(np.linalg.slogdet(x.T @ x)[1] for x in seen) / 2


def assert_same_answers(both, fits, tolerance):
    pairs = list(zip(both, fits, strict=True))
    first, second = (heritability(*pair) for pair in pairs)
    assert second == pytest.approx(first, abs=tolerance, nan_ok=True)
    first, second = (
        by_record(x, linear_predictor(x.model.design, fit.solutions.values)) for x, fit in pairs
    )
    np.testing.assert_allclose(second, first, atol=10 * tolerance)
    (ebv, reliability), (other_ebv, other_reliability) = (comparable(*pair) for pair in pairs)
    np.testing.assert_allclose(other_reliability, reliability, atol=tolerance)
    if ebv.any():
        np.testing.assert_allclose(
            other_ebv / other_ebv.std(), ebv / ebv.std(), atol=10 * tolerance
        )


def assert_same_tables(both, fits, tolerance):
    """In units of each column's largest value; and so for all the questions after the fit."""
    first, second = (x.answers(fit) for x, fit in zip(both, fits, strict=True))
    if isinstance(fits[0], hg.RemlFit):
        first["wald_tests"], second["wald_tests"] = (fit.wald_tests() for fit in fits)
    for name, table in first.items():
        unit = np.maximum(table.abs().max().fillna(1).to_numpy(), 1)
        np.testing.assert_allclose(second[name] / unit, table / unit, atol=tolerance, err_msg=name)
    for fit in fits:
        h2 = fit.summary().filter(regex="^h2", axis=0)[:1]
        derived = fit.derive(h2=lambda p, name=h2.index[0]: p[name])
        np.testing.assert_allclose(derived.iloc[0, :2], h2.iloc[0, :2], atol=tolerance)
        sd = np.sqrt(np.diag(fit.fixed_covariance()))
        np.testing.assert_allclose(sd, fit.summary()["sd"][: len(sd)], rtol=tolerance)


def equal_variances(design):
    """The same variance for every working effect, under the names and origins of a spelling."""
    values = made_up_values(design, 1, 1, scatter=0).map(np.zeros_like)
    values = replace(
        values,
        residual=values.residual + np.eye(len(design.traits)),
        covariances={name: x + 0.2 * np.eye(x.shape[-1]) for name, x in values.covariances.items()},
        factors={name: x + 1 for name, x in values.factors.items()},
    )
    wanted = (x for x in named(design, values) if x.role != "effect" or "u_log_" in x.name)
    return {k: v for x in wanted for k, v in zip(x.labels, np.ravel(x.value), strict=True)}


@pytest.mark.parametrize(
    "seed",
    [
        *range(7),
        *respelling.EVALUATION_SEEDS,
        *(pytest.param(x, marks=pytest.mark.slow) for x in range(7, 42)),
    ],
)
def test_reml_and_blup_agree_to_rounding(seed):
    both = respelling.draw(seed)
    assert_same_answers(both, [x.model.blup(equal_variances(x.model.design)) for x in both], 1e-8)

    fits = [x.model.reml() for x in both]
    if not all(fit.converged for fit in fits):
        # A slope for each animal can fit a row's equal records exactly, and leave no maximum.
        assert "counts" in fits[0].design.options
        assert not any(fit.converged for fit in fits)
        return
    # The search stops within 1e-5 standard errors of the maximum, or 1e-3 on a boundary.
    tolerance = 1e-4 if fits[0].boundary else 1e-6
    assert_same_answers(both, fits, tolerance)
    # A maximum hardly feels that, but with random factors the search maximises something else.
    first, second = map(log_likelihood, both, fits)
    assert second == pytest.approx(
        first, abs=tolerance if len(fits[0].variance_factors()) else 1e-6
    )


@pytest.mark.parametrize(
    "seed",
    [
        x if x in (2, 6) else pytest.param(x, marks=pytest.mark.slow)
        for x in (*range(42), *respelling.EVALUATION_SEEDS)
    ],
)
def test_the_questions_after_reml_and_blup_agree_to_rounding(seed):
    both = respelling.draw(seed)
    assert_same_tables(both, [x.model.blup(equal_variances(x.model.design)) for x in both], 1e-7)
    fits = [x.model.reml() for x in both]
    if fits[0].converged:
        assert_same_tables(both, fits, 1e-3 if fits[0].boundary else 1e-5)


def assert_same_chances(both, fits, draws):
    """Of being among the ten best, which is a share of so many effective draws."""
    first, second = (
        x.selection_index(fit, top=10)["probability"] for x, fit in zip(both, fits, strict=True)
    )
    assert first.sum() == pytest.approx(10)
    share = np.clip((first + second) / 2, 5 / draws, 1 - 5 / draws)
    assert (abs(first - second) < 4.5 * np.sqrt(2 * share * (1 - share) / draws)).all()


@pytest.mark.parametrize("seed", range(7))
def test_the_chances_of_being_among_the_best_agree_after_blup(seed):
    both = respelling.draw(seed)
    assert_same_chances(both, [x.model.blup(equal_variances(x.model.design)) for x in both], 4000)


@pytest.mark.parametrize("seed", [*range(12), *respelling.EVALUATION_SEEDS])
def test_the_sampler_is_given_the_same_columns_and_priors(seed):
    """Up to their order, which is why the posteriors are the same."""
    both = respelling.draw(seed, sampled=True, size=20)

    def prior_covariances(spelling):
        design = spelling.model.design
        parts = [*(x.fixed for x in design.traits), *design.log_linear.values()]
        roots = [by_record(spelling, x.matrix.toarray()) * x.prior_sd for x in parts]
        for term in design.terms:
            z = np.column_stack([x.value * (x.index >= 0) for x in term.effects])
            roots.append(by_record(spelling, z) * [x.scale for x in term.prior.variances])
        return [root @ root.T for root in roots]

    for first, second in zip(*map(prior_covariances, both), strict=True):
        np.testing.assert_allclose(second, first, atol=1e-6 * abs(first).max())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_sampler_agrees_within_monte_carlo_error(seed):
    both = respelling.draw(seed, sampled=True, size=20)
    options = {"draws": 1000, "target_ess": 500, "cores": 1, "progress": False}
    fits = [x.model.fit(seed=seed + 100 * m, **options) for m, x in enumerate(both)]

    def quantities(spelling, fit):
        design, values, found = fit.design, fit.draws.values, {}
        for x in heritabilities(design, values):
            found |= dict(zip(map(spelling.class_of, x.labels), by_parameter(x), strict=True))
        found["deviance"] = pointwise(design, fit.draws, "conditional") @ design.counts
        means = by_record(spelling, linear_predictor(design, values))[..., ::15, 0]
        if design.ordinal:
            sd = np.exp(by_record(spelling, log_variance(design, values, "residual")) / 2)
            means = (means - values.thresholds[..., :1]) / sd[..., ::15, 0]
        return found | dict(enumerate(np.moveaxis(means, -1, 0)))

    first, second = map(quantities, both, fits)
    assert first.keys() == second.keys()
    for name in first:
        assert diagnostics.ess_bulk(np.stack([first[name], second[name]])).min() > 200, name
        for (a, da), (b, db) in zip(
            *map(montecarlo.moments, (first[name], second[name])), strict=True
        ):
            assert abs(a - b) < 4.5 * np.hypot(da, db), name

    (ebv, reliability), (other_ebv, other_reliability) = map(comparable, both, fits)
    # A reliability is a mean of 200 draws of a number whose SD is at most 0.2.
    np.testing.assert_allclose(other_reliability, reliability, atol=4.5 * 0.2 * np.sqrt(2 / 200))
    assert ebv.corr(other_ebv) > 0.98
    assert_same_chances(both, fits, 200)
    first, second = (x.answers(fit) for x, fit in zip(both, fits, strict=True))
    # A liability's zero and unit are those of the formulas' origin, so only its ratios compare.
    ratios = ("heritability", "genetic_correlations")
    for name in ratios if fits[0].design.traits[0].family.standardised else first:
        column = "ebv" if "ebv" in first[name] else "estimate"
        error = 4.5 * first[name]["sd"].to_numpy() * np.sqrt(2 / 200) + 1e-9
        np.testing.assert_array_less(
            abs(second[name][column].to_numpy() - first[name][column]), error
        )
    rows = [x.records.iloc[::15] for x in both]
    if not fits[0].design.ordinal:
        ours, theirs = (fit.predict(x) for fit, x in zip(fits, rows, strict=True))
        assert (
            abs(ours["estimate"] - theirs["estimate"]) < 4.5 * ours["sd"] * np.sqrt(2 / 200)
        ).all()
