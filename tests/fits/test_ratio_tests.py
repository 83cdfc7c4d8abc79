from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetgen as hg
from hetgen import likelihood_ratio_test, linear_hypothesis_test
from hetgen.fits.estimates import reml
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore:On the boundary", "ignore:.*heritability above 1")

ANIMAL = cases.ANIMAL
SEX, HERD = "log_var_residual[sex[T.M]]", "log_var_residual[herd[T.H{}]]"


@cache
def fit(formula=ANIMAL, residual="~ 1", genetic="~ 1", rows=None, **priors):
    records, pedigree = cases.population()
    records = records.assign(merged=records["herd"].replace("H2", "H1"))[:rows]
    options = {"residual_variance": residual, "genetic_variance": genetic, "priors": priors}
    return hg.Model(formula, records, pedigree, **options).reml()


def test_with_one_factor_on_mean_and_variance_the_statistic_is_bartletts_uncorrected():
    test = likelihood_ratio_test(fit("y ~ herd"), fit("y ~ herd", "~ herd"))
    groups = [y for _, y in cases.population()[0].groupby("herd")["y"]]
    correction = 1 + (8 / 14 - 1 / 112) / 21
    assert test.statistic == pytest.approx(stats.bartlett(*groups).statistic * correction)
    assert (test.df, test.boundary) == (7, 0)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 7))


@pytest.mark.parametrize(
    ("small", "large", "weights"),
    [
        ({"formula": "y ~ sex + x"}, {}, {1: 0.5}),
        ({"formula": "y ~ sex + x"}, {"formula": f"{ANIMAL} + (1|herd)"}, {1: 0.5, 2: 0.25}),
        ({}, {"formula": "y ~ sex + x + additive(id, maternal=dam)"}, {1: 0.5, 2: 0.5}),
        ({}, {"formula": f"{ANIMAL} + (1|herd)", "residual": "~ sex"}, {1: 0.5, 2: 0.5}),
        ({"formula": "y ~ sex + x + (1|id)"}, {"formula": f"{ANIMAL} + permanent(id)"}, {1: 0.5}),
        ({}, {"residual": "~ (1|herd)"}, {1: 0.5}),
        ({}, {"genetic": "~ sex"}, {1: 1}),
        ({"var_additive": 0.3}, {}, {1: 1}),
        ({"residual": "~ merged"}, {"residual": "~ herd"}, {1: 1}),
        ({}, {"residual": "~ sex", "genetic": "proportional"}, {1: 1}),
        (
            {"residual": "~ sex", "genetic": "proportional"},
            {"residual": "~ sex", "genetic": "~ sex"},
            {1: 1},
        ),
    ],
)
def test_the_reference_distribution_allows_for_variances_tested_against_zero(small, large, weights):
    test = likelihood_ratio_test(fit(**small), fit(**large))
    assert test.statistic == pytest.approx(
        2 * (fit(**large).log_likelihood - fit(**small).log_likelihood)
    )
    assert test.df == max(weights)
    expected = sum(weight * stats.chi2.sf(test.statistic, df) for df, weight in weights.items())
    assert test.p_value == pytest.approx(expected)


def test_a_variance_estimated_at_zero_gives_a_p_value_of_one():
    test = likelihood_ratio_test(fit(), fit(f"{ANIMAL} + permanent(id)"))
    assert (test.statistic, test.p_value) == (0, 1)


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ({"rows": 100}, {"residual": "~ sex"}, "different data"),
        ({"formula": "y ~ sex + additive(id)"}, {"residual": "~ sex"}, "different fixed effects"),
        ({"residual": "~ sex"}, {}, "smaller first"),
        ({"residual": "~ sex"}, {"residual": "~ herd"}, "effects on the residual variance"),
        ({"genetic": "~ sex"}, {"residual": "~ herd"}, "effects on the genetic variance"),
        ({"formula": f"{ANIMAL} + (1|herd)"}, {"residual": "~ herd"}, "lacks the term herd"),
        ({}, {"residual": "~ herd", "var_additive": 1}, "fixes a variance of additive"),
        ({"residual": "~ sex"}, {"residual": "~ sex + x", "genetic": "proportional"}, "constant"),
        (
            {"residual": "~ (1|herd)", "genetic": "proportional"},
            {"residual": "~ sex + (1|herd)"},
            "constant",
        ),
        ({"formula": "y ~ sex + x"}, {"genetic": "~ sex"}, "Test the term first"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(small, large, message):
    with pytest.raises(hg.InputError, match=message):
        likelihood_ratio_test(fit(**small), fit(**large))


def test_only_converged_reml_fits_are_compared():
    model = cases.model("flat", residual_variance="~ sex")
    with pytest.warns(hg.ConvergenceWarning):
        stopped = model.reml(max_iterations=1)
    with pytest.raises(hg.InputError, match="did not converge"):
        likelihood_ratio_test(fit(), stopped)
    with pytest.raises(hg.InputError, match=r"results of model.reml\(\), not Model"):
        likelihood_ratio_test(fit(), model)


@pytest.mark.parametrize(
    ("large", "hypothesis", "small"),
    [
        ({"residual": "~ sex + x"}, SEX, {"residual": "~ x"}),
        ({"residual": "~ sex + x"}, [SEX, "log_var_residual[x]", {SEX: 2}], {}),
        ({"residual": "~ herd"}, {HERD.format(1): 1, HERD.format(2): -1}, {"residual": "~ merged"}),
        (
            {"residual": "~ sex", "genetic": "~ sex"},
            pd.DataFrame({SEX: [1], "log_var_genetic[sex[T.M]]": [-1]}),
            {"residual": "~ sex", "genetic": "proportional"},
        ),
        ({"residual": "~ sex + (1|herd)"}, SEX, {"residual": "~ (1|herd)"}),
    ],
)
def test_a_linear_hypothesis_is_the_test_of_the_model_that_it_leaves(large, hypothesis, small):
    found = linear_hypothesis_test(fit(**large), hypothesis)
    expected = likelihood_ratio_test(fit(**small), fit(**large))
    assert found.df == expected.df
    assert found.statistic == pytest.approx(expected.statistic, abs=1e-4)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [("var_additive", "not an effect"), ({SEX: 0}, "not all zero"), ([[1]], "a name or a dict")],
)
def test_a_bad_hypothesis_is_refused(hypothesis, message):
    with pytest.raises(hg.InputError, match=message):
        linear_hypothesis_test(fit(residual="~ sex"), hypothesis)


@pytest.mark.slow
@pytest.mark.parametrize(
    "large",
    [
        {"residual_variance": "~ C(lact)"},
        {"genetic_variance": "~ C(sex)"},
        {"formula": "y ~ C(lact) + sire(sire) + (1|herd)"},
    ],
    ids=["residual", "genetic", "boundary"],
)
def test_under_the_null_the_test_rejects_at_its_nominal_rate(large):
    rng, replicates, n = np.random.default_rng(1993), 500, 1200
    records = pd.DataFrame(
        {
            name: rng.permutation(n) % size
            for name, size in [("sire", 60), ("herd", 80), ("lact", 3), ("sex", 2)]
        }
    )
    small = {"formula": "y ~ C(lact) + sire(sire)"}
    records["y"] = np.arange(n) ** 0.5
    designs = [hg.Model(data=records, **options).design for options in (small, small | large)]
    p = np.empty(replicates)
    for i in range(replicates):
        y = 0.5 * rng.normal(size=60)[records["sire"]] + rng.normal(size=n)
        fits = (reml(replace(x, traits=(replace(x.traits[0], y=y),))) for x in designs)
        p[i] = likelihood_ratio_test(*fits).p_value
    for level in (0.01, 0.05, 0.25):
        rate, error = (p < level).mean(), np.sqrt(level * (1 - level) / replicates)
        print(f"{rate:.3f} of p-values are below {level}")
        assert abs(rate - level) < 3 * error
