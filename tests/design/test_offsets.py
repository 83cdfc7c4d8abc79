"""offset() against the same model written without it."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import hetgen as hg
from hetgen.design.formula import parse
from tests import cases, dense
from tests.montecarlo import disagreements, scalar_draws

pytestmark = pytest.mark.filterwarnings(
    "ignore::hetgen.errors.ConvergenceWarning", "ignore:On the boundary"
)

RECORDS, PEDIGREE = cases.population()
QUIET = {"seed": 1, "cores": 1, "progress": False}


@pytest.mark.parametrize(
    ("text", "fixed", "offset"),
    [
        ("y ~ offset(log(w))", "1", "log(w)"),
        ("y ~ offset(w) - 1 + x", "1 - 1 + x", "w"),
        ("y ~ x + offset(w) + (1|herd) + offset(-x / 2)", "x", "(w) + (-x / 2)"),
    ],
)
def test_offsets_are_taken_out_of_the_fixed_part_and_summed(text, fixed, offset):
    found = parse(text, [], two_sided=True)
    assert (found.fixed, found.offset) == (fixed, offset)


def test_on_a_gaussian_mean_it_is_the_same_as_subtracting_it():
    with_offset, subtracted = (
        hg.Model([first, "y2 ~ 1"], RECORDS, PEDIGREE)
        for first in ("y1 ~ x + offset(30 * w) + additive(id)", "y1 - 30 * w ~ x + additive(id)")
    )
    fits = [
        x.fit(draws=20, tune=0, sampler="single-site", **QUIET) for x in (with_offset, subtracted)
    ]
    np.testing.assert_allclose(*(x.summary()["estimate"] for x in fits), 1e-6)
    first, second = (x.predict(RECORDS.head(3))["estimate"] for x in fits)
    np.testing.assert_allclose(first, second + 30 * RECORDS["w"].head(3))
    assert with_offset.reml().log_likelihood == pytest.approx(subtracted.reml().log_likelihood)


def test_on_a_liability_it_is_a_coefficient_of_one_in_the_users_units():
    options = {"family": "ordinal", "residual_variance": "~ w"}
    pinned = {"b[x]": hg.priors.Normal(1, 1e-4), "default": "flat"}
    first = hg.Model("score ~ offset(x)", RECORDS, priors="flat", **options)
    second = hg.Model("score ~ x", RECORDS, priors=pinned, **options)
    fits = [x.fit(draws=1000, thin=3, **QUIET) for x in (first, second)]
    assert len(scalar_draws(fits[0], ("dispersion",))) == 4
    assert not disagreements(*fits, roles=("dispersion",))


@pytest.mark.parametrize("genetic", ["~ offset(0.5 * x)", "proportional"])
def test_on_a_log_variance_it_gives_the_dense_restricted_likelihood(genetic):
    options = {"residual_variance": "~ offset(log(w))", "genetic_variance": genetic}
    model = hg.Model("y ~ additive(1 + w||id)", RECORDS, PEDIGREE, **options)
    at, w, y = PEDIGREE.locate(RECORDS["id"]), RECORDS["w"].to_numpy(), RECORDS["y"].to_numpy()
    sd = np.sqrt(w if genetic == "proportional" else np.exp(0.5 * RECORDS["x"].to_numpy()))
    related = dense.relationship(model.design.genetic.structure)[np.ix_(at, at)] * np.outer(sd, sd)

    def deviance(variances):
        v = related * (variances[0] + variances[1] * np.outer(w, w)) + variances[2] * np.diag(w)
        inverse = np.linalg.inv(v)
        e = y - (inverse @ y).sum() / inverse.sum()
        return np.linalg.slogdet(v)[1] + np.log(inverse.sum()) + e @ inverse @ e

    best = optimize.minimize(deviance, np.ones(3), bounds=[(1e-9, None)] * 3, tol=1e-12).x
    found = model.reml().summary()["estimate"][["var_additive", "var_additive_w", "var_residual"]]
    assert found.tolist() == pytest.approx(best, abs=2e-3)


def test_a_new_record_gets_the_variance_of_its_own_offset():
    model = hg.Model("y ~ 1", RECORDS, residual_variance="~ offset(log(w))")
    table = model.fit(draws=200, **QUIET).predict(pd.DataFrame({"w": [100, 400]}))
    widths = table["record_upper"] - table["record_lower"]
    assert widths[1] / widths[0] == pytest.approx(2, rel=0.01)


def test_a_row_without_its_offset_is_dropped_and_reported():
    with pytest.warns(hg.HetgenWarning, match="1 with no w"):
        hg.Model("y ~ offset(w)", RECORDS.assign(w=RECORDS["w"].mask(RECORDS.index == 4)))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ offset(log(binary))", {}, r"log\(binary\).*rows"),
        ("y ~ offset(sex)", {}, "sex"),
        ("y ~ offset(2)", {}, "names no column"),
        ("y ~ offset(x, w)", {}, "one expression"),
        ("y ~ x - offset(w)", {}, "a term of its own"),
        ("y ~ offset(x):offset(w)", {}, "a term of its own"),
        ("y ~ (offset(w)|herd)", {}, "a term of its own"),
        ("y ~ 1", {"residual_variance": "~ offset(100 * w)"}, "log scale"),
    ],
)
def test_a_bad_offset_is_refused(formula, options, message):
    with pytest.raises(hg.InputError, match=message):
        hg.Model(formula, RECORDS, **options)


def test_a_ratio_test_needs_the_same_offsets():
    small = hg.Model("y ~ offset(w)", RECORDS).reml()
    with pytest.raises(hg.InputError, match="offsets"):
        hg.likelihood_ratio_test(small, hg.Model("y ~ (1|herd)", RECORDS).reml())
