import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hetgen as hg
from tests import cases
from tests.montecarlo import assert_matches, scalar_draws

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore:Dropped")]

QUIET = {"engine": "nuts", "cores": 1, "progress": False}


def read(folder, name, file="records.csv"):
    pedigree = folder / name / "pedigree.csv"
    return hg.read_records(folder / name / file), pedigree.exists() and hg.read_pedigree(pedigree)


def assert_exact(fit, answers):
    """Answers by numerical integration, which is good to 0.01 posterior SD."""
    draws = scalar_draws(fit)
    for name, (mean, sd) in answers.items():
        assert_matches(draws[name], mean, sd, rounding=0.01 * sd, name=name)


def assert_covers(fit, answers):
    draws = scalar_draws(fit)
    for name, value in answers.items():
        lower, upper = np.quantile(draws[name], [0.025, 0.975])
        assert lower < value < upper, f"{name}: {value} is outside {lower:.4g} to {upper:.4g}"


def test_harville_lamb_has_the_exact_posterior_and_a_seed_repeats_it(reference_data):
    records, _ = read(reference_data, "harville_lamb")
    model = hg.Model("weight ~ C(line) + C(dam_age) + (1|sire)", records, priors="flat")
    fit = model.fit(draws=4000, seed=1, target_accept=0.95, **QUIET)
    assert_exact(fit, {"var_sire": (1.355, 1.207), "var_residual": (3.105, 0.715)})
    assert fit.draws.stats["diverging"].shape == (4, 4000)
    again = model.fit(draws=4000, seed=1, target_accept=0.95, **{**QUIET, "cores": 2})
    np.testing.assert_array_equal(again.draws.values.b, fit.draws.values.b)


@pytest.mark.parametrize(("option", "value"), [("target_accept", 1.5), ("tune", 0)])
def test_bad_options_are_refused_before_compiling(option, value):
    with pytest.raises(hg.InputError, match=option):
        cases.model("fixed").fit(**QUIET, **{option: value})


@pytest.mark.slow
def test_summed_out_degrees_of_freedom_have_their_exact_posterior():
    y = np.random.default_rng(1).standard_t(5, 80)
    grid = (3, 5, 10, 100)
    flat = {"default": "flat", "nu": hg.priors.Grid(grid)}
    model = hg.Model("y ~ 1", pd.DataFrame({"y": y}), family="student", priors=flat)
    draws = scalar_draws(model.fit(draws=4000, seed=1, **QUIET))
    nu, mean, scale2 = np.meshgrid(grid, np.linspace(-1, 1, 60), np.linspace(0.05, 5, 250))
    log_p = stats.t.logpdf(y[:, None, None, None], nu, mean, np.sqrt(scale2)).sum(axis=0)
    exact = {"nu": nu, "scale2_residual": scale2, "var_residual": scale2 * nu / (nu - 2)}
    for name, values in exact.items():
        first, second = ((special.softmax(log_p) * values**power).sum() for power in (1, 2))
        assert_matches(draws[name], first, np.sqrt(second - first**2), name=name)


@pytest.mark.slow
def test_pm_sample_runs_a_discrete_step_beside_nuts_and_predicts():
    import pymc as pm

    with cases.model("student_cluster_grid").to_pymc(gamma_weights=True):
        trace = pm.sample(200, tune=200, chains=1, random_seed=1, progressbar=False)
        predicted = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    assert set(np.unique(trace["posterior"]["nu"])) <= {4, 10, 100}
    assert trace["posterior"]["u_additive"].dims[2:] == ("additive_level",)
    y = cases.population()[0]["y"]
    assert abs(predicted["posterior_predictive"]["y"].mean() - y.mean()) < 4 * y.sem()


@pytest.mark.slow
def test_gryphon_has_the_exact_posterior(reference_data):
    data = read(reference_data, "gryphon")
    model = hg.Model("birth_weight ~ C(sex) + additive(id)", *data, priors="flat")
    fit = model.fit(draws=4000, seed=1, **QUIET)
    assert_exact(fit, {"var_additive": (3.098, 0.505), "var_residual": (2.958, 0.401)})


@pytest.mark.slow
def test_blue_tit_has_the_exact_posterior(reference_data):
    data = read(reference_data, "blue_tit")
    model = hg.Model("tarsus ~ sex + additive(id) + (1|fosternest)", *data, priors="flat")
    exact = {
        "var_additive": (0.462, 0.098),
        "var_fosternest": (0.0791, 0.0317),
        "var_residual": (0.340, 0.059),
    }
    assert_exact(model.fit(draws=4000, seed=1, **QUIET), exact)


HOLSTEIN = "milk / 1000 ~ C(lact) + log(dim) + (1|id) + (1|herd)"


@pytest.mark.slow
def test_holstein_intervals_cover_glmmtmb_with_unequal_variances(reference_data):
    records, _ = read(reference_data, "holstein_milk")
    fit = hg.Model(HOLSTEIN, records, residual_variance="~ C(lact)").fit(seed=1, **QUIET)
    effects = zip(range(2, 6), [0.13931, 0.32892, 0.24086, 0.40449], strict=True)
    answers = {f"log_var_residual[C(lact)[T.{lact}]]": value for lact, value in effects}
    variances = {"var_id": 5.3167, "var_herd": 4.2533, "var_residual": np.exp(2.09794)}
    assert_covers(fit, answers | variances)


@pytest.mark.slow
def test_holstein_intervals_cover_the_t_likelihoods_maximum_by_quadrature(reference_data):
    """Quadrature needs cows nested in herds, so a cow that changed herd is kept in her first.

    The Laplace approximation of glmmTMB overstates ν, at about 8, and is no reference.
    """
    records, _ = read(reference_data, "holstein_milk")
    first = records.sort_values("lact", kind="stable").groupby("id")["herd"].transform("first")
    nested = records.assign(herd=first)
    assert records.loc[nested["herd"] != records["herd"], "id"].nunique() == 30
    fit = hg.Model(HOLSTEIN, nested, family="student").fit(seed=1, **QUIET)
    assert_covers(fit, {"var_id": 5.52, "var_herd": 3.86, "scale2_residual": 6.27, "nu": 5.78})


@pytest.mark.slow
@pytest.mark.parametrize("unequal", [False, True])
def test_simmental_intervals_cover_clm(reference_data, unequal):
    counts, _ = read(reference_data, "simmental_calving", "counts.csv")
    model = hg.Model(
        "score ~ sex * age",
        counts,
        family="ordinal",
        categories=["S1", "S2", "S3"],
        counts="count",
        residual_variance="~ sex + age" if unequal else "~ 1",
    )
    answers = {"threshold[S1|S2]": 0.82504, "threshold[S2|S3]": 1.52017, "b[sex[T.M]]": 0.50061}
    if unequal:
        effects = [0.0359, 0.1058, 0.2632, 0.4382, 0.4268, 0.6748, 0.5927, 0.6524, 0.7962]
        names = (f"log_var_residual[{x}]" for x in model.design.log_linear["residual"].columns)
        answers = {"threshold[S1|S2]": 0.80678, "threshold[S2|S3]": 1.59820}
        answers |= dict(zip(names, effects, strict=True))
    assert_covers(model.fit(seed=1, **QUIET), answers)


@pytest.mark.slow
def test_alwan_intervals_cover_sas(reference_data):
    counts, _ = read(reference_data, "alwan_lamb_feet", "counts.csv")
    counts["foot"] = counts["shape"].map({"LF5": 1, "LF4": 2}).fillna(3)
    formula = "foot ~ yr + b1 + b2 + b3 + (1|sire)"
    fit = hg.Model(formula, counts, family="ordinal", counts="count").fit(seed=1, **QUIET)
    effects = {"b[yr]": -0.142, "b[b1]": -0.378, "b[b2]": -0.316, "b[b3]": 0.099}
    thresholds = {"threshold[1|2]": 0.3781, "threshold[2|3]": 1.6435}
    assert_covers(fit, {"var_sire": 0.04849, **thresholds, **effects})


@pytest.mark.slow
def test_two_trait_gryphon_intervals_cover_asreml(reference_data):
    traits = ("birth_weight", "tarsus_length")
    formulas = [f"{trait} ~ 1 + additive(id)" for trait in traits]
    fit = hg.Model(formulas, *read(reference_data, "gryphon")).fit(draws=5000, seed=1, **QUIET)
    pair = ", ".join(traits)
    answers = {f"corr_additive[{pair}]": 0.38148}
    matrices = {
        "additive": (3.368498, 2.460195, 12.346837),
        "residual": (3.849836, 3.312978, 17.645584),
    }
    for name, values in matrices.items():
        names = f"var_{name}[{traits[0]}]", f"cov_{name}[{pair}]", f"var_{name}[{traits[1]}]"
        answers |= dict(zip(names, values, strict=True))
    assert_covers(fit, answers)
