"""Origins, units and first levels do not matter, and results are in the user's coordinates."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import hetgen as hg
from hetgen.design import accurate
from hetgen.design.collinearity import clearly_independent
from hetgen.design.coordinates import to_user, to_working
from hetgen.design.names import named
from hetgen.priors import HalfNormal, Normal
from tests import cases, dense
from tests.results.made_up import made_up_fit, made_up_values

pytestmark = pytest.mark.filterwarnings("ignore:On the boundary", "ignore:.*heritability above 1")

QUICK = {"seed": 1, "chains": 2, "draws": 500, "tune": 200, "cores": 1, "progress": False}


def flock(n=500, seed=3):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "sire": rng.integers(1, 31, n),
            "herd": [f"H{x}" for x in rng.integers(0, 12, n)],
            "sex": rng.choice(["F", "M"], n, p=[0.4, 0.6]),
            "t": rng.integers(-5, 6, n) * 1.0,
        }
    )
    herd, t = pd.factorize(table["herd"])[0], table["t"]
    y = rng.normal(0, 0.4, 31)[table["sire"]] + rng.normal(size=n) * np.exp(0.05 * t)
    y += rng.normal(size=12)[herd] + rng.normal(0, 0.3, 12)[herd] * t + 0.002 * t**4
    return table.assign(y=y, year=2010 + t, date=20200315 + t, altitude=np.sqrt(herd + 2.0))


RECORDS = flock()


def test_products_keep_the_digits_that_cancel():
    x = np.arange(2005.0, 2016.0)
    powers, c = np.column_stack([x**k for k in range(5)]), np.poly([2010.1] * 4)[::-1]
    exact = [
        float(sum(Fraction(a) * Fraction(b) for a, b in zip(r, c, strict=True))) for r in powers
    ]
    np.testing.assert_allclose(accurate.dot(powers, 0 * powers, c), exact, rtol=1e-12)
    high = sparse.csc_array(powers)
    found = accurate.product(high, 0 * high, sparse.csc_array(c[:, None])).toarray()
    np.testing.assert_allclose(found[:, 0], exact, rtol=1e-12)


@pytest.mark.parametrize("name", ["year", "I(year + 0.5)", "date"])
def test_powers_of_a_distant_covariate_fit_as_those_of_a_centred_one(name):
    records = RECORDS.assign(x=RECORDS["year"] + 0.5 if "+" in name else RECORDS[name])
    powers = " + ".join(f"I(x**{k})" for k in range(2, 3 if name == "date" else 6))
    ours, theirs = (
        hg.Model(f"y ~ x + {powers} + sire(sire)", table).reml()
        for table in (records, records.assign(x=records["t"]))
    )
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-7)
    pd.testing.assert_frame_equal(ours.summary()[-4:], theirs.summary()[-4:], rtol=1e-7)


def test_estimates_and_errors_are_those_of_the_columns_as_they_are_written():
    fit = hg.Model("y ~ sex * year + herd", RECORDS).reml()
    x = fit.design.written.traits[0].fixed.matrix.toarray()
    b, squares, *_ = np.linalg.lstsq(x, RECORDS["y"])
    sd = np.linalg.norm(np.linalg.pinv(x), axis=1) * np.sqrt(squares / (500 - x.shape[1]))
    np.testing.assert_allclose(fit.summary()[["estimate", "sd"]][:-1].T, [b, sd], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "dropped"),
    [
        ("altitude + herd", r"herd\[T.H9\]"),
        ("herd + altitude", "altitude"),
        ("year + C(year)", r"C\(year\)\[T.2015\]"),
        ("C(year) + I(year**2)", r"I\(year \*\* 2\)"),
        ("date + year", "year"),
        ("altitude + I(2.20462 * altitude + 0.1)", r"I\(2.20462"),
        ("herd + herd:altitude", r"herd\[H0\]:altitude"),
    ],
)
def test_a_column_that_really_is_aliased_is_dropped_in_the_formulas_order(formula, dropped):
    with pytest.warns(hg.HetgenWarning, match=f"aliased columns of .*: {dropped}"):
        fixed = hg.Model(f"y ~ {formula}", RECORDS).design.traits[0].fixed
    assert np.linalg.cond(fixed.matrix.toarray()) < 1e3


def test_a_column_that_nearly_is_aliased_is_kept():
    records = RECORDS.assign(twin=RECORDS["altitude"] + 1e-7 * RECORDS["t"])
    ours, theirs = (hg.Model(f"y ~ altitude + {x}", records).reml() for x in ("twin", "t"))
    found, right = ours.summary()["estimate"], theirs.summary()["estimate"]
    assert 1e-7 * found["b[twin]"] == pytest.approx(right["b[t]"], rel=1e-6)


def test_a_slope_for_each_herd_leaves_the_matrix_sparse():
    matrix = hg.Model("y ~ herd * date", RECORDS).design.traits[0].fixed.matrix
    assert np.diff(matrix.indptr).max() == 3


@pytest.mark.parametrize(
    "options",
    [
        {"genetic_variance": "~ sex + t", "residual_variance": "~ herd + t + I(t**2)"},
        {"residual_variance": "~ sex * t", "genetic_variance": "proportional"},
        {"residual_variance": "~ sex + t", "family": "ordinal"},
    ],
)
def test_both_coordinates_give_one_likelihood(options):
    records = RECORDS.assign(t=RECORDS["t"] + 3, y=np.searchsorted([-1, 0, 1.5], RECORDS["y"]))
    design = hg.Model("y ~ sex * t + (1 + t|herd) + sire(sex|sire)", records, **options).design
    values = made_up_values(design).map(lambda x: x[0, 0])
    user = to_user(design, values)
    expected = dense.log_likelihood(design.written, user)
    assert dense.log_likelihood(design, values) == pytest.approx(expected, rel=1e-10)
    for ours, theirs in zip(named(design, values), named(design.written, user), strict=True):
        np.testing.assert_allclose(ours.value, theirs.value, err_msg=ours.name)
    back = to_working(design, user)
    for ours, theirs in zip(*(named(design.working(), x) for x in (values, back)), strict=True):
        np.testing.assert_allclose(ours.value, theirs.value, err_msg=ours.name)


@pytest.mark.parametrize(
    ("name", "prior", "value"),
    [
        ("b[Intercept]", Normal(7, 1e-4), 7),
        ("b[year]", Normal(0.3, 1e-5), 0.3),
        ("b[sex[T.M]]", Normal(-2, 1e-4), -2),
        ("log_var_residual[sex[T.M]]", Normal(1, 1e-4), 1),
        ("var_residual", 2.5, 2.5),
        ("var_herd", 0.7, 0.7),
        ("var_herd_t", 0.02, 0.02),
        ("corr_herd_herd_t", 0.4, 0.4),
    ],
)
@pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")
def test_a_named_prior_applies_to_the_parameter_as_it_is_named(name, prior, value):
    model = hg.Model(
        "y ~ sex + year + (1 + t|herd)",
        RECORDS.assign(t=RECORDS["t"] + 8),
        residual_variance="~ sex + t",
        priors={name: prior},
    )
    row = model.fit(**{**QUICK, "draws": 50, "tune": 100}).summary().loc[name]
    assert [row["lower"], row["upper"]] == pytest.approx([value, value], abs=1e-3)


def test_a_prior_on_a_slopes_variance_leaves_the_intercept_free_to_be_centred():
    model = hg.Model("y ~ (1 + year|herd)", RECORDS, priors={"var_herd_year": HalfNormal(1)})
    np.testing.assert_allclose(
        model.design.terms[0].effects[1].value, RECORDS["t"] - RECORDS["t"].mean()
    )


@pytest.mark.parametrize("name", ["year", "date"])
def test_the_same_working_draws_give_the_answers_of_the_centred_covariate(name, tmp_path):
    def fit(x):
        options = {"residual_variance": f"~ {x}", "genetic_variance": f"~ {x}"}
        model = hg.Model(f"y ~ {x} + (1 + {x}|herd) + sire(sire)", records, **options)
        return made_up_fit(model)

    records = RECORDS.assign(c=RECORDS["t"] - RECORDS["t"].mean())
    far, centred = fit(name), fit("c")
    rows = ["b[{}]", "var_herd_{}", "log_var_residual[{}]", "var_residual", "h2"]
    ours, theirs = (
        x.summary().loc[[r.format(y) for r in rows]] for x, y in [(far, name), (centred, "c")]
    )
    np.testing.assert_allclose(*(x.drop("var_residual").iloc[:, :4] for x in (ours, theirs)), 1e-6)
    assert "far outside the records" in " ".join(far.summary().attrs["notes"])
    pd.testing.assert_frame_equal(far.breeding_values(), centred.breeding_values(), rtol=1e-4)
    assert f"scale of a record with {name}=20" in far.breeding_values().attrs["notes"][0]
    far.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(hg.load(tmp_path / "fit.nc").heritability(), far.heritability())


def test_a_variance_is_reported_at_zero_however_far_that_is():
    far, near = (
        hg.Model("y ~ sire(sire)", RECORDS, residual_variance=f"~ {x}").reml().summary()["estimate"]
        for x in ("year", "t")
    )
    expected = np.log(near["var_residual"]) - 2010 * near["log_var_residual[t]"]
    assert np.log(far["var_residual"]) == pytest.approx(expected)


def test_blup_refuses_variances_whose_digits_are_lost_at_a_distant_origin():
    model = hg.Model("y ~ date + (1 + date|herd)", RECORDS)
    with pytest.raises(hg.InputError, match=r"center\(\)"):
        model.blup(model.reml().summary()["estimate"])


@pytest.mark.parametrize("empty", ["a", "b"])
def test_reml_converges_whichever_class_has_no_genetic_variance(empty):
    """Class b is the largest, and so the working reference."""
    rng = np.random.default_rng(0)
    stage, sire = np.resize(list("abbbcdef"), 1600), np.repeat(np.arange(1, 41), 40)
    scale = np.where(stage == empty, -0.2, 0.5)
    records = pd.DataFrame({"stage": stage, "sire": sire})
    records["y"] = scale * rng.normal(size=41)[sire] + rng.normal(size=1600)
    fits = []
    for order in ("abcdef", "fedcba"):
        table = records.assign(stage=pd.Categorical(stage, list(order)))
        with pytest.warns(hg.HetgenWarning) as caught:
            fits.append(hg.Model("y ~ sire(sire)", table, genetic_variance="~ stage").reml())
        void = any("void" in str(x.message) for x in caught)
        assert fits[-1].converged
        assert void == (order[0] == empty)
    first, second = (fit.breeding_values() for fit in fits)
    assert first["ebv"].corr(second["ebv"]) == pytest.approx(1)
    np.testing.assert_allclose(first["reliability"], second["reliability"], atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "rows", "note"),
    [
        ("(1 + t|herd)", {}, ["h2"], "t=0."),
        ("(1 + year|herd)", {}, ["h2"], "its mean, since zero is outside"),
        ("(1 + I(year - 2012)|herd)", {}, ["h2"], "year=2012."),
        ("(0 + sex|herd)", {"weights": "altitude"}, ["h2[sex=F]", "h2[sex=M]"], "a weight of 1"),
    ],
)
def test_the_heritability_table_says_what_it_assumed(formula, options, rows, note):
    model = hg.Model(f"y ~ {formula} + sire(sire)", RECORDS, **options)
    for result in (model.reml(), made_up_fit(model)):
        table = result.heritability()
        assert table.index.tolist() == rows
        assert note in " ".join(table.attrs["notes"])


def test_a_matrix_whose_diagonal_is_far_from_one_is_noted():
    records, pedigree = cases.population()
    doubled = hg.Relationship(2 * pedigree.matrix())
    notes = hg.Model(cases.ANIMAL, records, doubled).reml().heritability().attrs["notes"]
    assert "mean diagonal is 2.0" in " ".join(notes)


@pytest.mark.parametrize("formula", ["sex * herd", "0 + sex:herd", "herd + sex:herd:t"])
def test_a_cell_without_records_is_predicted_as_nan(formula):
    records = RECORDS[(RECORDS["sex"] != "F") | (RECORDS["herd"] != "H0")]
    with pytest.warns(hg.HetgenWarning, match="aliased"):
        fit = made_up_fit(hg.Model(f"y ~ {formula}", records))
    new = pd.DataFrame({"sex": list("FMF"), "herd": ["H0", "H0", "H1"], "t": 2.0})
    with pytest.warns(hg.HetgenWarning, match="1 of the new records cannot be estimated"):
        assert fit.predict(new).isna().all(axis=1).tolist() == [True, False, False]
    assert fit.predict(records).notna().all(axis=None)


def test_a_covariate_that_a_factor_absorbs_cannot_be_changed_in_a_prediction():
    with pytest.warns(hg.HetgenWarning, match="aliased"):
        fit = made_up_fit(hg.Model("y ~ herd + altitude", RECORDS))
    new = RECORDS.head(2).assign(altitude=RECORDS["altitude"].head(2) + np.array([0, 0.1]))
    with pytest.warns(hg.HetgenWarning, match="cannot be estimated"):
        assert fit.predict(new)["estimate"].isna().tolist() == [False, True]


@pytest.mark.parametrize("part", ["residual", "genetic"])
def test_an_offset_on_a_liability_leaves_a_distant_origin_harmless(part):
    records = RECORDS.assign(
        y=np.searchsorted([-1, 1], RECORDS["y"]), c=RECORDS["t"] - RECORDS["t"].mean()
    )
    far, centred = (
        made_up_fit(
            hg.Model(
                "y ~ offset(altitude) + sire(sire)",
                records,
                family="ordinal",
                **{f"{part}_variance": f"~ {x}"},
            )
        )
        for x in ("year", "c")
    )
    np.testing.assert_allclose(far.summary()["estimate"], centred.summary()["estimate"], rtol=1e-6)
    pd.testing.assert_frame_equal(far.breeding_values(), centred.breeding_values(), rtol=1e-6)


def test_a_further_matrix_with_a_large_diagonal_is_noted_and_predicts_alike():
    herds = sorted(set(RECORDS["herd"]))
    near = pd.DataFrame(0.5 ** abs(np.subtract.outer(*[np.arange(12)] * 2)), herds, herds)
    fits = [
        hg.Model(
            "y ~ sire(sire) + related(herd, matrix=space)",
            RECORDS,
            relationships={"space": hg.Relationship(size * near)},
        ).reml()
        for size in (1, 10)
    ]
    assert "matrix of space, whose mean diagonal is 10" in " ".join(
        fits[1].heritability().attrs["notes"]
    )
    pd.testing.assert_frame_equal(*(fit.predict(RECORDS[["sire"]][:3]) for fit in fits), rtol=1e-5)


@pytest.mark.parametrize("gap", [1e-1, 1e-2, 1e-3])
def test_columns_that_end_a_chain_of_near_aliases_are_not_clearly_independent(gap):
    z = np.random.default_rng(1).normal(size=(4, 200))
    a, b, c, d = z[0], *(z[:3] + gap * z[1:])
    chain = np.column_stack([a, b, c, d, (b - a) / gap - c + gap * d])
    assert clearly_independent(sparse.csr_array(z.T * [1e-9, 1, 5, 1e9]), np.arange(4))
    assert not clearly_independent(sparse.csr_array(chain), np.arange(5))
