"""Genetic parameters and derived quantities, against their formulas and a dense delta method."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hetgen as hg
from tests import cases
from tests.results.made_up import made_up_fit, made_up_values
from tests.results.questions.textbook import Dense, relationships, same

NAMES = ["var_additive", "var_permanent", "var_herd", "var_residual"]


@pytest.fixture(scope="module")
def repeated():
    """A REML fit, the dense model at its estimates, and the inverse average information."""
    records, pedigree = cases.population(size=40)
    own = np.random.default_rng(2).normal(size=len(records))[pd.factorize(records["id"])[0]]
    records = records.assign(y=records["y"] + 0.7 * own)
    model = hg.Model("y ~ x + additive(id) + permanent(id) + (1|herd)", records, pedigree)
    a = relationships(records.drop_duplicates("id")).loc[records["id"], records["id"]].to_numpy()
    parts = [a, same(records["id"]), same(records["herd"]), np.eye(len(records))]
    fit = model.reml()
    v = np.tensordot(fit.summary()["estimate"][NAMES], parts, 1)
    dense = Dense(records, records["y"].to_numpy(), ["x"], v)
    working = np.array(parts) @ dense.projection() @ dense.y
    return fit, dense, np.linalg.inv(working @ dense.projection() @ working.T / 2)


def assert_rows(table, fit, **formulas):
    """The rows are these functions of the summary's names."""
    expected = fit.derive(**formulas)[["estimate", "sd"]]
    np.testing.assert_allclose(table.loc[list(formulas), ["estimate", "sd"]], expected, rtol=1e-6)


def test_shares_and_their_errors_match_the_dense_delta_method(repeated):
    fit, _, covariance = repeated
    np.testing.assert_allclose(fit.variance_covariance().loc[NAMES, NAMES], covariance, rtol=1e-6)
    v, table = fit.summary()["estimate"][NAMES].to_numpy(), fit.genetic_parameters()
    assert list(table) == list(fit.summary())
    np.testing.assert_allclose(
        table.loc["var_phenotypic"][:2], [v.sum(), covariance.sum() ** 0.5], rtol=1e-6
    )
    for name, top in {
        "h2": [1, 0, 0, 0],
        "repeatability": [1, 1, 0, 0],
        "c2_permanent": [0, 1, 0, 0],
        "c2_herd": [0, 0, 1, 0],
    }.items():
        share = top @ v / v.sum()
        slope = (np.array(top) - share) / v.sum()
        expected = [share, np.sqrt(slope @ covariance @ slope)]
        np.testing.assert_allclose(table.loc[name][:2], expected, rtol=1e-6)


def test_derive_takes_any_python_and_counts_the_errors_of_the_fixed_effects(repeated):
    fit, dense, covariance = repeated
    found = fit.summary()["estimate"]
    table = fit.derive(
        cv=lambda p: math.sqrt(abs(-p["var_additive"])) / max(p["b[Intercept]"], 0),
        var_gap=lambda p: p["var_herd"] - p["var_residual"],
    )
    cv = found["var_additive"] ** 0.5 / dense.b[0]
    relative = covariance[0, 0] / (2 * found["var_additive"]) ** 2
    relative += dense.covariance[0, 0] / dense.b[0] ** 2
    np.testing.assert_allclose(table.loc["cv"][:2], [cv, cv * relative**0.5], rtol=1e-6)
    assert table.loc["var_gap", "lower"] < table.loc["var_gap", "estimate"] < 0


def test_derive_keeps_its_digits_with_calendar_years():
    records = cases.population()[0]
    records = records.assign(year=2010 + records["x"])
    fit = hg.Model("y ~ year + I(year**2) + (1|herd)", records).reml()
    found = fit.derive(
        mean=lambda p: p["b[Intercept]"] + 2011 * p["b[year]"] + 2011**2 * p["b[I(year ** 2)]"]
    )
    expected = fit.marginal_means("year", at={"year": 2011})
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_derive_on_a_posterior_sees_one_draw_at_a_time():
    fit = made_up_fit(cases.model("animal"))
    values = fit.draws.values
    draws = (values.covariances["herd"] + values.residual) / 2
    found = fit.derive(x=lambda p: np.mean([p["var_herd"], p["var_residual"]])).iloc[0]
    np.testing.assert_allclose(found[:2], [draws.mean(), draws.std(ddof=1)])
    with pytest.warns(hg.HetgenWarning, match="get NaN: 'x'"):
        assert fit.derive(x=lambda p: math.log(p["var_herd"] - 0.6))["estimate"].isna().all()
    with pytest.raises(hg.InputError, match=r"Did you mean 'var_herd'.*var_residual"):
        fit.derive(x=lambda p: p["var_hred"])
    with pytest.raises(hg.InputError, match="must return one number"):
        fit.derive(x=lambda p: [p["h2"]])
    with pytest.raises(hg.InputError, match="functions by name"):
        fit.derive(x="h2")


def test_only_what_the_data_determine_has_an_error():
    records = cases.population()[0].assign(again=lambda x: x["herd"])
    with pytest.warns(hg.HetgenWarning):
        twice = hg.Model("y ~ x + (1|herd) + (1|again)", records).reml()
    once = hg.Model("y ~ x + (1|herd)", records).reml().summary().loc["var_herd"]
    found = twice.derive(one=lambda p: p["var_herd"], both=lambda p: p["var_herd"] + p["var_again"])
    assert np.isnan(found.loc["one", "sd"])
    np.testing.assert_allclose(found.loc["both"][:2], once[:2], rtol=1e-3)
    assert twice.variance_covariance().loc["var_herd"].isna().all()


def test_two_traits_have_their_correlations_in_a_class():
    formulas = [f"{y} ~ additive(id, maternal=dam) + (1|herd)" for y in ("y1", "y2")]
    fit = made_up_fit(hg.Model(formulas, *cases.population(), residual_variance="~ sex"))

    def covariance(p, s, t):
        kind, pair = ("var", s) if s == t else ("cov", f"{s}, {t}")
        male = p[f"log_var_residual[{s}, sex[T.M]]"] + p[f"log_var_residual[{t}, sex[T.M]]"]
        total = sum(p[f"{kind}_{name}[{pair}]"] for name in ("additive", "maternal", "herd"))
        total += (p[f"cov_additive_maternal[{s}, {t}]"] + p[f"cov_additive_maternal[{t}, {s}]"]) / 2
        return total + p[f"{kind}_residual[{pair}]"] * np.exp(male / 2)

    formulas = {
        "var_phenotypic[y2, sex=M]": lambda p: covariance(p, "y2", "y2"),
        "corr_genetic[y1, y2, sex=M]": lambda p: p["corr_additive[y1, y2]"],
        "corr_phenotypic[y1, y2, sex=M]": lambda p: (
            covariance(p, "y1", "y2")
            / (covariance(p, "y1", "y1") * covariance(p, "y2", "y2")) ** 0.5
        ),
    }
    assert_rows(fit.genetic_parameters({"sex": "M"}), fit, **formulas)


@pytest.mark.filterwarnings("ignore:(?!These cannot):hetgen.errors.HetgenWarning")
def test_traits_that_no_record_shares_have_no_phenotypic_correlation():
    records, pedigree = cases.population()
    records = records.assign(y1=records["y"].where(records["y2"].isna()))
    fit = made_up_fit(hg.Model(["y1 ~ additive(id)", "y2 ~ additive(id)"], records, pedigree))
    with pytest.warns(hg.HetgenWarning, match=r"get NaN: 'corr_phenotypic\[y1, y2\]'\."):
        fit.genetic_parameters()


def test_heritability_and_correlations_follow_a_covariate():
    model = cases.model("slopes", residual_variance="~ x + sex", priors=None)
    fit = made_up_fit(model)

    def term(p, name, x, z):
        between = (x + z) * p[f"cov_{name}_{name}_x"]
        return p[f"var_{name}"] + between + x * z * p[f"var_{name}_x"]

    def h2(p, x=1.5):
        residual = p["var_residual"] * np.exp(x * p["log_var_residual[x]"])
        return term(p, "additive", x, x) / (
            term(p, "additive", x, x) + term(p, "herd", x, x) + residual
        )

    table = fit.heritability(at={"x": [-1, 1.5, 1.5, 40]})
    assert list(table.index) == ["h2[x=-1]", "h2[x=1.5]", "h2[x=1.5]", "h2[x=40]"]
    assert_rows(table[:2], fit, **{"h2[x=1.5]": h2})
    assert table.attrs["notes"][0] == "h2 is that of a record with sex=F."
    assert "x=40 lies outside the records" in table.attrs["notes"][1]

    def correlation(p):
        own = term(p, "additive", -1, -1) * term(p, "additive", 2, 2)
        return term(p, "additive", -1, 2) / own**0.5

    table = fit.genetic_correlations({"x": [-1, 2]})
    assert_rows(table, fit, **{"corr_genetic[x=-1; x=2]": correlation})


def test_at_may_name_a_herd_a_weight_and_an_offset():
    options = {"residual_variance": "~ offset(x) + inverse_gamma(herd)", "weights": "w"}
    fit = made_up_fit(cases.model("flat", priors=None, **options))

    def h2(p):
        residual = p["var_residual"] * p["factor_herd[H3]"] * np.exp(0.5) / 1.5
        return p["var_additive"] / (p["var_additive"] + residual)

    table = fit.heritability({"herd": "H3", "x": 0.5, "w": 1.5})
    assert_rows(table, fit, **{"h2[herd=H3, x=0.5, w=1.5]": h2})
    assert table.attrs["notes"] == []
    with pytest.raises(hg.InputError, match="'herd' has no level 'H9'"):
        fit.heritability({"herd": "H9"})


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.CASES)
def test_every_model_has_the_heritabilities_of_its_summary(case):
    fit = made_up_fit(cases.model(case))
    table, summary = fit.genetic_parameters(), fit.summary()
    shared = summary.index[summary.index.str.startswith("h2")]
    pd.testing.assert_frame_equal(table.loc[shared], summary.loc[shared])
    assert np.isfinite(table["estimate"]).all()


def test_a_repeatability_needs_an_animal_with_two_records():
    records, pedigree = cases.population()
    once = made_up_fit(hg.Model("y ~ additive(id)", records.drop_duplicates("id"), pedigree))
    assert "repeatability" not in once.genetic_parameters().index
    fit = made_up_fit(hg.Model("y ~ sire(sire) + (1|id) + (1|herd)", records, pedigree))

    def share(p):
        lasting = p["var_sire"] + p["var_id"]
        return lasting / (lasting + p["var_herd"] + p["var_residual"])

    assert_rows(fit.genetic_parameters(), fit, repeatability=share)


def test_a_binary_trait_has_dempster_and_lerners_heritability():
    records, pedigree = cases.population()
    options = {"family": "ordinal", "residual_variance": "~ sex"}
    model = hg.Model("binary ~ w + additive(id)", records, pedigree, **options)
    values = made_up_values(model.design)
    fit = made_up_fit(model, replace(values, residual=np.ones_like(values.residual)))

    def observed(p, w):
        z = (w * p["b[w]"] - p["threshold[0|1]"]) / np.sqrt(1 + p["var_additive"])
        return p["h2"] * stats.norm.pdf(z) ** 2 / (special.ndtr(z) * special.ndtr(-z))

    assert_rows(
        fit.genetic_parameters(),
        fit,
        h2_observed=lambda p: observed(p, records["w"].mean()),
        var_phenotypic=lambda p: 1 + p["var_additive"],
    )
    table = fit.genetic_parameters({"w": 1})
    assert_rows(table, fit, **{"h2_observed[w=1]": lambda p: observed(p, 1)})


@pytest.mark.parametrize(
    ("response", "family"), [("score", "ordinal"), ("score", "ordinal_t"), ("cases", "poisson")]
)
def test_the_observed_heritability_is_that_of_simulated_records(response, family):
    """It is the share of a record's variance that a regression on the breeding value explains."""
    records, pedigree = cases.population()
    model = hg.Model(f"{response} ~ x + additive(id)", records, pedigree, family=family)
    values = made_up_values(model.design, scatter=0)
    fit = made_up_fit(model, values.map(lambda x: x / 4) if family == "poisson" else values)
    p, rng, size = fit.summary()["estimate"], np.random.default_rng(0), (20, 50_000)
    genes = rng.normal(0, p["var_additive"] ** 0.5, size)
    if "nu" in p:
        residual = p["scale2_residual"] ** 0.5 * rng.standard_t(p["nu"], size)
    else:
        residual = rng.normal(0, p["var_residual"] ** 0.5, size)
    latent = p.get("b[Intercept]", 0) + p["b[x]"] * records["x"].mean() + genes + residual
    cuts = p.filter(like="threshold").to_numpy()
    y = np.searchsorted(cuts, latent) if len(cuts) else rng.poisson(np.exp(latent))
    shares = [np.corrcoef(a, b)[0, 1] ** 2 for a, b in zip(genes, y, strict=True)]
    found = fit.genetic_parameters().loc["h2_observed", "estimate"]
    assert abs(found - np.mean(shares)) < 4 * stats.sem(shares) < 0.02 * found


def test_a_fit_without_its_formulas_says_how_to_get_them():
    fit = made_up_fit(cases.model("slopes"))
    bare = hg.Fit(fit.design, fit.draws)
    pd.testing.assert_frame_equal(bare.genetic_parameters(), fit.genetic_parameters())
    for ask in (lambda: bare.heritability({"x": 1}), lambda: bare.marginal_means("x")):
        with pytest.raises(hg.InputError, match="model=model"):
            ask()
