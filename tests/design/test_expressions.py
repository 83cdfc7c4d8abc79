import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.design.records import Records
from hetgen.design.regressors import as_column, covariate_values, regressors, variables

rng = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "y": rng.normal(size=60),
        "age": rng.integers(20, 60, 60),
        "grams": rng.integers(20_000, 90_000, 60),
        "x": rng.uniform(1, 2, 60),
        "sex": rng.choice(["F", "M"], 60),
        "twin": rng.random(60) < 0.5,
        "days": rng.integers(0, 700, 60),
    }
)
DATA["dam age"] = DATA["x"] * 3
DATA["shorn"] = np.where(DATA["twin"], "TRUE", "FALSE")
AGE, GRAMS, X, DAYS = (DATA[name].to_numpy(float) for name in ("age", "grams", "x", "days"))
BORN = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["days"], "D")
# From 1970 to 2020 there are 50 years, of which 12 are leap years.
SINCE_1970 = 50 * 365 + 12 + DAYS


def last_column(terms, data=DATA):
    return regressors(terms, Records.of(data))[1].toarray()[:, -1]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("age + I(age^2)", AGE**2),
        ("I(-x^2 + 3*age^2/2)", -(X**2) + 1.5 * AGE**2),
        ("I(x^2^3)", X**8),
        ("age + I(age^-1)", 1 / AGE),
        ("{(age - 40)^2}", (AGE - 40) ** 2),
        ("log(x^2 + 1, 2)", np.log2(X**2 + 1)),
        ("I(`dam age`^2)", 9 * X**2),
        ("grams + I(grams**5)", GRAMS**5),
        ("C(grams) + I(grams*grams*grams*grams*grams)", GRAMS**5),
        ("grams + poly(grams, 5, raw=TRUE)", GRAMS**5),
        ("poly(x, 2, raw=T)", X**2),
        ("grams:I(grams**4)", GRAMS**5),
        ("I((age > 30) + (age > 50))", np.digitize(AGE, [30.5, 50.5])),
        ("I(twin + twin - -twin)", 3.0 * DATA["twin"]),
        ("I((age > 30) & (x < 1.5))", (AGE > 30) & (X < 1.5)),
        ("I(age %% 7 + age %/% 7)", AGE % 7 + AGE // 7),
        ("age + I(age & 1)", AGE % 2),
        ("age + I(np.array([5, 7])[age % 2])", 5 + 2 * (AGE % 2)),
        ("I(twin == FALSE)", ~DATA["twin"]),
        ("I(shorn == TRUE)", DATA["twin"]),
        ("I(x*(sex != 'F^TRUE'))", X),
    ],
)
def test_arithmetic_is_that_of_r(terms, expected):
    np.testing.assert_allclose(last_column(terms), np.asarray(expected, float), rtol=1e-13)


@pytest.mark.parametrize("terms", ["C(n)", "factor(n)", "as.factor( n )", "I(n**2) + C(n)"])
def test_whole_numbers_label_levels_without_a_point(terms):
    made, _ = regressors(terms, Records.of(DATA.assign(n=AGE % 3)))
    assert made.columns[-2:] == ("C(n)[T.1]", "C(n)[T.2]")


def test_a_column_named_by_a_python_keyword_is_refused_with_a_spelling_that_works():
    data = DATA.rename(columns={"x": "yield"})
    with pytest.raises(hg.InputError, match="as Yield"):
        hg.Model("log(yield) ~ 1", data)
    np.testing.assert_allclose(hg.Model("log(Yield) ~ 1", data).design.y[:, 0], np.log(X))


def test_a_response_is_evaluated_as_the_terms_are():
    np.testing.assert_allclose(hg.Model("grams^5 ~ x", DATA).design.y[:, 0], GRAMS**5)


@pytest.mark.parametrize(
    "terms",
    [
        "I(age - np.mean(age))",
        "I((x - x.min()) / (x.max() - x.min()))",
        "I(x > np.quantile(x, [0.25, 0.75])[1])",
        "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "C(age > age.median())",
        "I(x - x[sex == 'F'].mean()):sex",
        "I(x / x.size)",
        "center(log(x / x.std())) + scale(`dam age`) + I(`dam age` - `dam age`.mean())",
        "poly(x - x.iloc[0], 2) + bs(np.sqrt(x), df=4)",
        "np.where(x > x.mean(), age, 0)",
    ],
)
def test_a_summary_of_the_records_is_remembered(terms):
    made, whole = regressors(terms, Records.of(DATA))
    made = pickle.loads(pickle.dumps(made))
    for rows in ([7], [30, 2], [5, 5, 9]):
        part = made.matrix(Records.of(DATA.iloc[rows]))
        np.testing.assert_allclose(part.toarray(), whole.toarray()[rows], rtol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "I(x.rank())",
        "np.cumsum(x)",
        "I((x + 1e6).groupby(sex).transform('mean') * twin)",
        "I(x - x.groupby(sex).transform('mean'))",
        "I(lag(x).fillna(0))",
        "center(np.argsort(x))",
        "I(np.arange(x.size))",
    ],
)
def test_a_value_that_depends_on_other_rows_is_fitted_but_not_carried_over(terms):
    model = hg.Model(f"y ~ {terms}", DATA)
    own = model.design.traits[0].fixed.matrix
    assert (model.encoder(DATA).traits[0].fixed.matrix != own).nnz == 0
    with pytest.raises(hg.InputError, match="depends on the other records"):
        model.encoder(DATA.head(20))


DATES = {
    "datetime": BORN,
    "seconds": BORN.astype("datetime64[s]"),
    "zone": BORN.dt.tz_localize("UTC").dt.tz_convert(
        datetime.timezone(-datetime.timedelta(hours=5))
    ),
    "date": BORN.dt.date,
    "period": BORN.dt.to_period("D"),
    "category": BORN.astype("category"),
    "number": BORN.dt.strftime("%Y%m%d").astype(int),
    **{
        form: BORN.dt.strftime(form)
        for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y")
    },
    "offset": BORN.dt.strftime("%Y-%m-%dT02:00:00+02:00"),
}


@pytest.mark.parametrize("form", DATES)
def test_days_reads_a_date_in_any_form(form):
    records = Records.of(DATA.assign(born=DATES[form]))
    made, matrix = regressors("0 + days(born)", records)
    np.testing.assert_array_equal(matrix.toarray()[:, 0], SINCE_1970)
    # Alone, this row does not show whether the day or the month comes first.
    row = np.flatnonzero((BORN.dt.day <= 12) & (BORN.dt.day != BORN.dt.month))[0]
    assert made.matrix(records.take(np.arange(60) == row))[0, 0] == SINCE_1970[row]
    role = variables(made.text, records)["born"]
    mean = covariate_values("born", records, role).mean(keepdims=True)
    stated = Records.of(as_column("born", mean, records, role).to_frame())
    assert made.matrix(stated)[0, 0] == pytest.approx(SINCE_1970.mean(), rel=1e-13)


@pytest.mark.parametrize(
    "terms",
    [
        "I(days(born) - days('2020-01-01'))",
        "days(born - start)",
        "C(born) + days + I(days(born) - days(start))",
        "lived",
        "days(lived)",
        "I(2 * lived - lived)",
        "objects",
        "days(written)",
    ],
)
def test_durations_and_differences_of_dates_are_in_days(terms):
    lived = BORN - pd.Timestamp("2020-01-01")
    data = DATA.assign(born=BORN, start="2020-01-01", lived=lived, written=lived.astype(str))
    data["objects"] = lived.astype(object)
    np.testing.assert_array_equal(last_column(terms, data), DAYS)


def test_dates_from_a_file_serve_as_covariate_slope_variance_and_response(tmp_path):
    path = tmp_path / "records.csv"
    DATA.assign(born=DATES["%d/%m/%Y"].mask(DATA.index == 0)).to_csv(path, index=False)
    x = "I(days(born) - 18600)"
    with pytest.warns(hg.HetgenWarning, match="1 with no born"):
        design = hg.Model(
            f"days(born) ~ (0 + {x}|sex)", hg.read_records(path), residual_variance=x
        ).design
    np.testing.assert_array_equal(design.y[:, 0], SINCE_1970[1:])
    np.testing.assert_array_equal(design.terms[0].effects[0].value, SINCE_1970[1:] - 18600)


@pytest.mark.parametrize("form", ["datetime", "zone", "date", "%Y-%m-%d", "%d/%m/%Y"])
def test_a_bare_date_is_a_factor_with_a_warning(form):
    records = Records.of(DATA.assign(born=DATES[form]))
    with pytest.warns(hg.HetgenWarning, match=r"days\(born\).*C\(born\)"):
        _, bare = regressors("born", records)
    assert bare.shape[1] == BORN.nunique()
    assert (bare != regressors("C(born)", records)[1]).nnz == 0


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2020", "03/04/2020"], "ambiguous"),
        (["13/02/20", "03/04/20"], "two digits"),
        (["13/02/2020", "02/13/2020"], "day first.*month first"),
        (["2020-02-30", "2020-01-01"], "no such date"),
        (["spring", "2020-01-01"], "'spring' in column 'born'"),
        ([2019, 2020], "needs no days"),
    ],
)
def test_days_refuses_what_it_would_have_to_guess(values, message):
    with pytest.raises(hg.InputError, match=message):
        last_column("days(born)", pd.DataFrame({"born": values}))


@pytest.mark.parametrize("formula", ["y ~ center(born)", "y ~ I(born - born)", "born ~ x"])
def test_computing_with_a_bare_date_names_days(formula):
    with pytest.raises(hg.InputError, match=r"days\(born\)"):
        hg.Model(formula, DATA.assign(born=BORN))
