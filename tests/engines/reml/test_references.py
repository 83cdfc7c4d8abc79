"""Published REML answers, to four significant digits, with standard errors within 5%."""

import numpy as np
import pytest

import hetgen as hg
from hetgen.engines.reml.estimation import starting_point
from hetgen.fits.ratio_tests import likelihood_ratio_test

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

LAY_DATE = "lay_date ~ C(age) + additive(id) + permanent(id)"
MILK = "y ~ C(lact) + log(dim)"
FARM = "~ C(farm) + C(sex) + C(year) + additive(id)"


@pytest.fixture(scope="module")
def model(reference_data):
    def build(folder, formula, file="records.csv", **options):
        records, pedigree = hg.read_records(reference_data / folder / file), None
        if folder == "holstein_milk":
            records["y"] = records["milk"] / 1000
        if "additive" in str(formula):
            path = reference_data / folder / "pedigree.csv"
            pedigree = hg.read_pedigree(path, inbreeding=folder != "blupf90_sim")
        return hg.Model(formula, records, pedigree, **options)

    return build


def assert_digits(found, expected, digits=4):
    """Within half a unit of the last significant digit."""
    expected = np.asarray(expected)
    unit = 10.0 ** (np.floor(np.log10(abs(expected))) - digits + 1)
    np.testing.assert_array_less(abs(np.asarray(found) - expected), unit / 2)


def variances(fit, column="estimate"):
    return fit.summary()[column].filter(regex="^(var|cov)_")


def test_gryphon_with_a_mean_matches_asreml(model):
    table = model("gryphon", "birth_weight ~ 1 + additive(id)").reml().summary()
    rows = table.loc[["var_additive", "var_residual", "h2"]]
    assert_digits(rows["estimate"], [3.395398, 3.828602, 0.470016])
    np.testing.assert_allclose(rows["sd"], [0.63499, 0.51859, 0.07651], rtol=0.05)


def test_gryphon_with_sex_matches_asreml(model):
    fit = model("gryphon", "birth_weight ~ C(sex) + additive(id)").reml()
    assert_digits(fit.summary()["estimate"][:4], [6.058669, 2.206996, 3.060441, 2.938412])
    np.testing.assert_allclose(variances(fit, "sd"), [0.52436, 0.41615], rtol=0.05)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (
            ("gryphon", "birth_weight ~ C(sex) + additive(id) + (1|cohort) + (1|mother)"),
            [2.298532, 0.882031, 1.118470, 1.629003],
        ),
        (("gryphon", LAY_DATE, "records_repeated.csv"), [4.876101, 7.400983, 16.380188]),
        (
            ("holstein_milk", f"{MILK} + additive(id) + permanent(id) + (1|herd)"),
            [1.3898, 3.9504, 4.0582, 9.5386],
        ),
        (("harville_lamb", "weight ~ C(line) + C(dam_age) + (1|sire)"), [0.5171, 2.9616]),
    ],
)
def test_variances_match_their_source(model, arguments, expected):
    assert_digits(variances(model(*arguments).reml()), expected)


def test_gryphon_with_two_traits_matches_asreml_at_a_likelihood_no_lower(model):
    both = model("gryphon", [f"{y} ~ 1 + additive(id)" for y in ("birth_weight", "tarsus_length")])
    fit = both.reml()
    asreml = np.array([3.368498, 2.460195, 12.346837, 3.849836, 3.312978, 17.645584])
    assert_digits(variances(fit), asreml[[0, 2, 1, 3, 5, 4]])
    correlation = fit.summary().loc["corr_additive[birth_weight, tarsus_length]"]
    assert_digits(correlation["estimate"], 0.38148)
    assert correlation["sd"] == pytest.approx(0.12999, rel=0.05)
    assert fit.log_likelihood >= starting_point(both.design)[0].at(asreml).value


def test_gryphon_has_its_cohort_variance_on_the_boundary_as_in_asreml(model):
    with pytest.warns(hg.HetgenWarning, match="boundary: var_cohort is zero"):
        fit = model("gryphon", f"{LAY_DATE} + (1|year) + (1|cohort)", "records_repeated.csv").reml()
    assert_digits(variances(fit).drop("var_cohort"), [4.815136, 8.433325, 7.938576, 7.795560])
    assert variances(fit)["var_cohort"] == 0


def test_blue_tit_matches_lme4(model):
    fit = model("blue_tit", "tarsus ~ sex + additive(id) + (1|fosternest)").reml()
    expected = [-0.405658, 0.768794, 0.210442, 0.440517, 0.069204, 0.347660]
    assert_digits(fit.summary()["estimate"][:6], expected)
    assert fit.log_likelihood == pytest.approx(-1037.592, abs=5e-4)


def test_holstein_with_a_variance_for_each_lactation_matches_glmmtmb(model):
    formula = f"{MILK} + (1|id) + (1|herd)"
    fit = model("holstein_milk", formula, residual_variance="~ C(lact)").reml()
    *terms, residual = variances(fit)
    assert_digits([*terms, np.log(residual)], [5.3167, 4.2533, 2.09794])
    effects = fit.summary()["estimate"].filter(like="log_var")
    assert_digits(effects, [0.13931, 0.32892, 0.24086, 0.40449])
    test = likelihood_ratio_test(model("holstein_milk", formula).reml(), fit)
    assert_digits(test.statistic, 15.427)
    assert test.df == 4


def test_a_weighted_animal_model_matches_blupf90(model):
    fit = model("blupf90_sim", f"y1 {FARM}", weights="weight").reml()
    assert_digits(variances(fit), [38.538, 62.691])
    np.testing.assert_allclose(variances(fit, "sd"), [3.670, 2.559], rtol=0.05)


def test_a_covariate_on_the_residual_variance_matches_blupf90(model):
    options = {"weights": "weight", "residual_variance": "~ x"}
    fit = model("blupf90_sim", f"y1 {FARM}", "records_hetres.csv", **options).reml()
    additive, residual = variances(fit)
    slope = fit.summary().loc["log_var_residual[x]", "estimate"]
    assert_digits([additive, np.log(residual), slope], [39.384, 4.255202, 0.058864])


@pytest.mark.slow
def test_four_traits_with_gaps_match_blupf90(model):
    formulas = [f"y{t} {FARM} + permanent(id)" for t in range(1, 5)]
    found = variances(model("blupf90_sim", formulas, "records_repeated.csv").reml())
    published = {
        "additive": [
            41.967,
            22.512,
            24.058,
            26.907,
            17.489,
            19.738,
            24.257,
            28.775,
            34.741,
            56.668,
        ],
        "residual": [
            45.124,
            22.357,
            18.626,
            13.762,
            44.210,
            22.690,
            18.016,
            46.101,
            22.795,
            45.274,
        ],
    }
    for term, expected in published.items():
        names = [
            f"var_{term}[y{s}]" if s == t else f"cov_{term}[y{s}, y{t}]"
            for s in range(1, 5)
            for t in range(s, 5)
        ]
        assert_digits(found[names], expected, digits=3)
