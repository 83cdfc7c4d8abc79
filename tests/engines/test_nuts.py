import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import hetgen as hg
from hetgen import diagnostics
from tests import cases
from tests.montecarlo import assert_matches, disagreements, moments, scalar_draws

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore:Dropped")]

QUIET = {"engine": "nuts", "cores": 1, "progress": False}


def read(folder, name, file="records.csv"):
    pedigree = folder / name / "pedigree.csv"
    return hg.read_records(folder / name / file), pedigree.exists() and hg.read_pedigree(pedigree)


def assert_exact(fit, answers):
    """Answers by numerical integration, which is good to 0.01 posterior SD."""
    draws = scalar_draws(fit)
    for name, (mean, sd) in answers.items():
        assert diagnostics.ess_bulk(draws[name][None])[0] > 200, name
        assert_matches(draws[name], mean, sd, rounding=0.01 * sd, name=name)


def assert_covers(fit, answers, errors):
    """The 95% intervals hold the answers, and are as wide as ``errors`` got another way say.

    Those may be standard errors at the maximum, so a skewed posterior's SD is allowed a third more.
    """
    draws = scalar_draws(fit)
    for name, value in answers.items():
        lower, upper = np.quantile(draws[name], [0.025, 0.975])
        assert lower < value < upper, f"{name}: {value} is outside {lower:.4g} to {upper:.4g}"
        assert 3 / 4 < moments(draws[name])[1][0] / errors[name] < 4 / 3, name


def compiled_engines_sd(model):
    return model.fit("gibbs", seed=1, cores=1, progress=False).summary()["sd"]


def probit_errors(fit):
    """From Fisher's information of the counts at the posterior mean, by numerical derivatives."""
    design, estimates = fit.design.written, fit.summary()["estimate"].drop("var_residual")
    x, w = design.traits[0].fixed.matrix, design.log_linear.get("residual")

    def chances(theta):
        b, cuts, effects = np.split(theta, [x.shape[1], x.shape[1] + 2])
        sd = np.exp(w.matrix @ effects / 2)[:, None] if w else 1
        return np.diff(special.ndtr((cuts - (x @ b)[:, None]) / sd), prepend=0, append=1).ravel()

    slopes = optimize.approx_fprime(estimates.to_numpy(), chances)
    weights = np.repeat(design.counts, 3) / chances(estimates.to_numpy())
    return pd.Series(np.diag(np.linalg.inv(slopes.T * weights @ slopes)) ** 0.5, estimates.index)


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
        trace = pm.sample(1000, tune=200, chains=1, random_seed=1, progressbar=False)
        predicted = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    nu, weights = (trace["posterior"][name].values for name in ("nu", "weight_residual"))
    grid = np.array([4, 10, 100])
    assert set(np.unique(nu)) == set(grid)
    assert np.count_nonzero(np.diff(nu)) > 50
    # Over the posterior, log ν differs from its conditional mean given the weights by nothing.
    log_p = stats.gamma.logpdf(weights[..., None], grid / 2, scale=2 / grid).sum(axis=2)
    (gap, error), _ = moments(np.log(nu) - special.softmax(log_p, axis=-1) @ np.log(grid))
    assert abs(gap) < 4 * error
    assert trace["posterior"]["u_additive"].dims[2:] == ("additive_level",)
    y = cases.population()[0]["y"]
    assert abs(predicted["posterior_predictive"]["y"].mean() - y.mean()) < 4 * y.sem()


@pytest.mark.slow
@pytest.mark.parametrize("collapsed", [False, True])
def test_gryphon_has_the_exact_posterior(reference_data, collapsed):
    data = read(reference_data, "gryphon")
    model = hg.Model("birth_weight ~ C(sex) + additive(id)", *data, priors="flat")
    fit = model.fit(draws=4000, seed=1, collapsed=collapsed, **QUIET)
    assert_exact(fit, {"var_additive": (3.098, 0.505), "var_residual": (2.958, 0.401)})


@pytest.mark.slow
@pytest.mark.parametrize("collapsed", [False, True])
def test_blue_tit_has_the_exact_posterior(reference_data, collapsed):
    data = read(reference_data, "blue_tit")
    model = hg.Model("tarsus ~ sex + additive(id) + (1|fosternest)", *data, priors="flat")
    exact = {
        "var_additive": (0.462, 0.098),
        "var_fosternest": (0.0791, 0.0317),
        "var_residual": (0.340, 0.059),
    }
    assert_exact(model.fit(draws=4000, seed=1, collapsed=collapsed, **QUIET), exact)


@pytest.mark.slow
def test_collapsed_harville_lamb_has_the_exact_posterior_and_a_seed_repeats_it(reference_data):
    records, _ = read(reference_data, "harville_lamb")
    model = hg.Model("weight ~ C(line) + C(dam_age) + (1|sire)", records, priors="flat")
    options = {"draws": 4000, "seed": 1, "collapsed": True, "progress": False}
    fit, again = (model.fit(cores=cores, **options) for cores in (1, 2))
    assert (fit.engine, fit.info["sampler"]) == ("nuts", "collapsed")
    assert_exact(fit, {"var_sire": (1.355, 1.207), "var_residual": (3.105, 0.715)})
    np.testing.assert_array_equal(*(x.draws.values.effects["sire"] for x in (fit, again)))


@pytest.mark.slow
def test_collapsed_holstein_has_the_exact_posterior(reference_data):
    formula = "milk / 1000 ~ C(lact) + log(dim) + additive(id) + permanent(id) + (1|herd)"
    model = hg.Model(formula, *read(reference_data, "holstein_milk"), priors="flat")
    exact = {
        "var_additive": (1.73, 0.81),
        "var_permanent": (3.73, 0.73),
        "var_herd": (4.47, 1.12),
        "var_residual": (9.555, 0.300),
    }
    assert_exact(model.fit(chains=2, tune=300, seed=1, collapsed=True, **QUIET), exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hetgen.ConvergenceWarning")
@pytest.mark.parametrize("name", ["animal", "proportional", "maternal", "two_traits", "uniformity"])
def test_collapsed_nuts_agrees_with_the_compiled_engine_on_the_effects_too(name):
    model = cases.model(name)
    nuts = model.fit(seed=1, collapsed=True, **QUIET)
    gibbs = model.fit("gibbs", draws=2000, thin=10, seed=2, cores=1, progress=False)
    assert nuts.summary()["ess_bulk"].min() > 200
    assert not disagreements(nuts, gibbs, roles=("fixed", "dispersion", "derived", "effect"))


@pytest.mark.slow
def test_pm_sample_runs_a_collapsed_model_in_several_processes():
    import pymc as pm

    usual = cases.model("flat")
    with usual.to_pymc(collapsed=True):
        trace = pm.sample(
            tune=300, chains=2, cores=2, step=pm.NUTS(), random_seed=1, progressbar=False
        )
    gibbs = scalar_draws(usual.fit("gibbs", draws=4000, seed=1, cores=1, progress=False))
    for name in ("var_additive", "var_residual"):
        both = (moments(np.log(x)) for x in (trace["posterior"][name].values, gibbs[name]))
        for (ours, error), (theirs, other) in zip(*both, strict=True):
            assert abs(ours - theirs) < 4 * np.hypot(error, other), name


def test_with_known_variances_a_collapsed_fit_draws_around_the_blup():
    known = {"var_additive": 1.2, "var_residual": 0.9}
    model = cases.model("flat", priors={"default": "flat", **known})
    found = model.fit(seed=1, collapsed=True, **QUIET).breeding_values()
    exact = model.blup(known).breeding_values().loc[found.index]
    assert (abs(found["ebv"] - exact["ebv"]) < 4.5 * exact["sd"] / np.sqrt(4000)).all()
    assert (abs(found["sd"] / exact["sd"] - 1) < 4.5 / np.sqrt(2 * 4000)).all()


def test_effects_that_cannot_fit_in_memory_are_refused_before_sampling():
    with pytest.raises(hg.InputError, match="GB is free"):
        cases.model("flat").fit(draws=10**11, collapsed=True, **QUIET)


FAILURES = """
import time
from dataclasses import replace

import numpy as np, nutpie, pymc as pm
from hetgen import InputError
from hetgen.engines.nutpie_run import run

with pm.Model() as model:
    pm.Potential("y", pm.math.log(pm.Normal("x") - 50))
compiled, calls = nutpie.compile_pymc_model(model), []

def only_once(seed):
    calls.append(seed)
    time.sleep(0.001)
    return np.array([60.0 if len(calls) == 1 else 0.0])

for each in (compiled, replace(compiled, initial_point_func=only_once)):
    began = time.monotonic()
    try:
        run(model, each, chains=8, cores=2, seed=1, progress_bar=False)
    except InputError as error:
        print(error)
count = len(calls)
time.sleep(0.1)
assert len(calls) == count and time.monotonic() - began < 30
"""


@pytest.mark.slow
def test_a_failure_in_nutpie_is_a_clear_error_and_the_process_ends_well():
    done = subprocess.run([sys.executable, "-c", FAILURES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    before, inside = done.stdout.splitlines()
    assert before.startswith("NUTS cannot start, since the log density of y is not finite")
    assert inside.startswith("NUTS failed in nutpie: All initialization points failed")


HOLSTEIN = "milk / 1000 ~ C(lact) + log(dim) + (1|id) + (1|herd)"


@pytest.mark.slow
def test_holstein_intervals_cover_glmmtmb_with_unequal_variances(reference_data):
    records, _ = read(reference_data, "holstein_milk")
    model = hg.Model(HOLSTEIN, records, residual_variance="~ C(lact)")
    effects = zip(range(2, 6), [0.13931, 0.32892, 0.24086, 0.40449], strict=True)
    answers = {f"log_var_residual[C(lact)[T.{lact}]]": value for lact, value in effects}
    variances = {"var_id": 5.3167, "var_herd": 4.2533, "var_residual": np.exp(2.09794)}
    assert_covers(model.fit(seed=1, **QUIET), answers | variances, model.reml().summary()["sd"])


@pytest.mark.slow
def test_holstein_intervals_cover_the_t_likelihoods_maximum_by_quadrature(reference_data):
    """Quadrature needs cows nested in herds, so a cow that changed herd is kept in her first.

    The Laplace approximation of glmmTMB overstates ν, at about 8, and is no reference.
    """
    records, _ = read(reference_data, "holstein_milk")
    first = records.sort_values("lact", kind="stable").groupby("id")["herd"].transform("first")
    nested = records.assign(herd=first)
    assert records.loc[nested["herd"] != records["herd"], "id"].nunique() == 30
    model = hg.Model(HOLSTEIN, nested, family="student")
    answers = {"var_id": 5.52, "var_herd": 3.86, "scale2_residual": 6.27, "nu": 5.78}
    assert_covers(model.fit(seed=1, **QUIET), answers, compiled_engines_sd(model))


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
    fit = model.fit(seed=1, **QUIET)
    assert_covers(fit, answers, probit_errors(fit))


@pytest.mark.slow
def test_alwan_intervals_cover_sas(reference_data):
    counts, _ = read(reference_data, "alwan_lamb_feet", "counts.csv")
    counts["foot"] = counts["shape"].map({"LF5": 1, "LF4": 2}).fillna(3)
    formula = "foot ~ yr + b1 + b2 + b3 + (1|sire)"
    model = hg.Model(formula, counts, family="ordinal", counts="count")
    effects = {"b[yr]": -0.142, "b[b1]": -0.378, "b[b2]": -0.316, "b[b3]": 0.099}
    thresholds = {"threshold[1|2]": 0.3781, "threshold[2|3]": 1.6435}
    answers = {"var_sire": 0.04849, **thresholds, **effects}
    assert_covers(model.fit(seed=1, **QUIET), answers, compiled_engines_sd(model))


@pytest.mark.slow
def test_two_trait_gryphon_intervals_cover_asreml(reference_data):
    traits = ("birth_weight", "tarsus_length")
    formulas = [f"{trait} ~ 1 + additive(id)" for trait in traits]
    model = hg.Model(formulas, *read(reference_data, "gryphon"))
    pair = ", ".join(traits)
    answers = {f"corr_additive[{pair}]": 0.38148}
    matrices = {
        "additive": (3.368498, 2.460195, 12.346837),
        "residual": (3.849836, 3.312978, 17.645584),
    }
    for name, values in matrices.items():
        names = f"var_{name}[{traits[0]}]", f"cov_{name}[{pair}]", f"var_{name}[{traits[1]}]"
        answers |= dict(zip(names, values, strict=True))
    assert_covers(model.fit(draws=5000, seed=1, **QUIET), answers, model.reml().summary()["sd"])
