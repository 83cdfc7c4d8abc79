"""Counts, against quadrature and against MCMCglmm."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hetgen as hg
from hetgen import priors
from hetgen.families import Poisson
from tests import cases
from tests.dense import count_probability
from tests.montecarlo import assert_matches, moments, scalar_draws
from tests.results.made_up import made_up_fit

QUIET = {"seed": 1, "cores": 1, "progress": False}
RECORDS, PEDIGREE = cases.population()
SMALL = pd.DataFrame({"y": [0, 0, 1, 0, 3, 7, 0, 2, 1, 12, 0, 4], "days": [1, 2, 3] * 4})


def assert_on_grid(draws, log_mass, **grids):
    mass = special.softmax(log_mass)
    for name, values in grids.items():
        first, second = ((mass * values**power).sum() for power in (1, 2))
        assert_matches(draws[name], first, np.sqrt(second - first**2), name=name)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "collapsed"},
        {"sampler": "single-site"},
        pytest.param({"engine": "nuts"}, marks=[pytest.mark.pymc, pytest.mark.slow]),
    ],
)
def test_the_mean_and_the_overdispersion_have_the_posterior_that_a_grid_gives(options):
    own = {"b": priors.Normal(0, 2), "var_residual": priors.HalfNormal(1)}
    model = hg.Model("y ~ offset(log(days))", SMALL, family="poisson", priors=own)
    draws = scalar_draws(model.fit(draws=4000, **QUIET, **options))
    mean, sd = (x.ravel() for x in np.meshgrid(np.linspace(-4, 2.5, 30), np.arange(0.05, 4, 0.1)))
    log_mass = stats.norm.logpdf(mean, 0, 2) + stats.norm.logpdf(sd)
    for (y, days), count in SMALL.value_counts().items():
        log_mass += count * np.log(count_probability(y, mean + np.log(days), sd))
    assert_on_grid(draws, log_mass, **{"b[Intercept]": mean, "var_residual": sd**2})


@pytest.mark.parametrize("sampler", ["collapsed", "single-site"])
def test_a_herd_variance_matches_quadrature_and_mixes_with_no_overdispersion(sampler):
    records = SMALL.assign(herd=list("aabbccaabbcc"))
    own = {"b": priors.Normal(0, 2), "var_herd": priors.HalfNormal(1), "var_residual": 1e-8}
    model = hg.Model("y ~ (1|herd)", records, family="poisson", priors=own)
    fit = model.fit(draws=4000, sampler=sampler, **QUIET)
    assert fit.summary().loc[["b[Intercept]", "var_herd"], "ess_bulk"].min() > 1000
    mean, sd = (x.ravel() for x in np.meshgrid(np.linspace(-5, 4.5, 40), np.arange(0.05, 4.5, 0.1)))
    log_mass = stats.norm.logpdf(mean, 0, 2) + stats.norm.logpdf(sd)
    # A herd's total is sufficient, and is Poisson at four times the rate.
    for total in records.groupby("herd")["y"].sum():
        log_mass += np.log(count_probability(total, mean + np.log(4), sd) + 1e-300)
    assert_on_grid(scalar_draws(fit), log_mass, **{"b[Intercept]": mean, "var_herd": sd**2})


def test_overdispersion_by_class_has_the_posterior_that_a_grid_gives():
    records = SMALL.assign(sex=["F"] * 5 + ["M"] * 7, zero=0)
    own = {"log_var_residual": priors.Normal(0, 1), "var_residual": priors.HalfNormal(1)}
    model = hg.Model(
        "y ~ 0 + offset(zero)", records, family="poisson", residual_variance="~ sex", priors=own
    )
    draws = scalar_draws(model.fit(draws=4000, **QUIET))
    sd, ratio = (x.ravel() for x in np.meshgrid(np.arange(0.05, 3.5, 0.1), np.linspace(-4, 5, 30)))
    log_mass = stats.norm.logpdf(sd) + stats.norm.logpdf(ratio)
    for (y, sex), count in records[["y", "sex"]].value_counts().items():
        own_sd = sd * np.exp(ratio / 2 * (sex == "M"))
        log_mass += count * np.log(count_probability(y, 0, own_sd) + 1e-300)
    assert_on_grid(draws, log_mass, **{"var_residual": sd**2, "log_var_residual[sex[T.M]]": ratio})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"sampler": "single-site"}, pytest.param({"engine": "nuts"}, marks=pytest.mark.pymc)],
)
def test_mastitis_has_the_posterior_of_mcmcglmm(reference_data, options):
    records = hg.read_records(reference_data / "mastitis/records.csv")
    pedigree = hg.read_pedigree(reference_data / "mastitis/pedigree.csv")
    own = {"b": "flat", "var_residual": priors.InverseGamma(1, 1)}
    own |= dict.fromkeys(["var_sire", "var_herd"], priors.HalfStudentT(3, 1))
    formula = "cases ~ log(dim) + sire(sire) + (1|herd)"
    model = hg.Model(formula, records, pedigree, family="poisson", priors=own)
    length = 1500 if "engine" in options else 5000
    draws = scalar_draws(model.fit(draws=length, tune=400, **QUIET, **options))
    # The mean, SD and Monte Carlo SE from 400,000 iterations of MCMCglmm 2.36.
    for name, (mean, sd, error) in {
        "var_sire": (0.0784, 0.088, 0.0015),
        "var_herd": (1.071, 0.389, 0.007),
        "var_residual": (1.227, 0.261, 0.008),
        "b[log(dim)]": (-0.181, 0.185, 0.002),
    }.items():
        for theirs, (ours, own_error) in zip((mean, sd), moments(draws[name]), strict=True):
            assert abs(ours - theirs) < 4 * np.hypot(error, own_error), name


@pytest.mark.parametrize(
    ("value", "problem"), [(-1, "negative"), (1.5, "not a whole number"), (1e12, "above")]
)
def test_a_bad_count_is_refused_with_its_row(value, problem):
    records = SMALL.assign(y=SMALL["y"].astype(float).mask(SMALL.index == 7, value))
    with pytest.raises(hg.InputError, match=f"'y' is {problem}.*rows 7"):
        hg.Model("y ~ 1", records, family="poisson")


def test_a_class_of_zeros_under_a_flat_prior_is_refused():
    records = SMALL.assign(farm=np.where(SMALL["y"] == 0, "clean", "other"))
    with pytest.raises(hg.InputError, match=r"are zero for 'y'.*improper"):
        hg.Model("y ~ farm", records, family="poisson", priors="flat").fit(**QUIET)


@pytest.mark.parametrize(
    ("call", "method"),
    [
        (lambda x: x.reml(), "REML"),
        (lambda x: x.blup({"var_residual": 1}), "BLUP"),
        pytest.param(lambda x: x.fit("steps"), "steps", marks=pytest.mark.pymc),
        pytest.param(lambda x: x.to_pymc(collapsed=True), "collapsed", marks=pytest.mark.pymc),
    ],
)
def test_methods_that_lack_counts_say_so(call, method):
    with pytest.raises(hg.InputError, match=f"{method}.* cannot handle a poisson trait"):
        call(hg.Model("y ~ 1", SMALL, family="poisson"))


def test_a_prediction_gives_the_counts_mean_and_quantiles_whatever_the_other_rows():
    model = hg.Model("y ~ offset(log(days))", SMALL, family="poisson")
    fit, new = made_up_fit(model, length=4000, scatter=0), pd.DataFrame({"days": [1, 20]})
    table = fit.predict(new, prob=0.6)
    mean = np.log(new["days"].to_numpy())
    assert table["estimate"].tolist() == pytest.approx(mean)
    assert table["expected"].tolist() == pytest.approx(np.exp(mean + 1.2 / 2))
    for row in range(2):
        below = np.cumsum(count_probability(np.arange(100), mean[row], 1.2**0.5))
        ends = table.loc[row, ["record_lower", "record_upper"]].tolist()
        assert ends == pytest.approx(np.searchsorted(below, [0.2, 0.8]), abs=1)
    pd.testing.assert_frame_equal(fit.predict(new.tail(1), prob=0.6), table.tail(1))


@pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")
def test_the_checks_notice_too_many_zeros():
    rng = np.random.default_rng(1)
    y = rng.poisson(8, 300)
    for values, verdict in ((y, "fine"), (y * (rng.random(300) < 0.7), "poor")):
        fit = hg.Model("y ~ 1", pd.DataFrame({"y": values}), family="poisson").fit(
            draws=100, **QUIET
        )
        assert fit.predictive_checks().loc["share_of_zeros", "verdict"] == verdict


@pytest.mark.parametrize(("mean", "sd"), [(-3.0, 1.5), (-1.0, 0.3), (0.0, 1.0), (2.0, 0.5)])
def test_the_share_that_a_count_reveals_is_close_to_the_exact_one(mean, sd):
    y = np.arange(400)
    chances, above, below = (count_probability(y, mean + h, sd) for h in (0, 1e-4, -1e-4))
    exact = sd**2 * (((above - below) / 2e-4) ** 2 / (chances + 1e-300)).sum()
    found = Poisson().share_revealed(None, np.array([mean]), np.array([sd]))
    assert found[0] == pytest.approx(exact, rel=0.05)


def test_counts_are_not_compared_with_a_continuous_model():
    models = {x: hg.Model("y ~ 1", SMALL, family=x) for x in ("poisson", "gaussian")}
    with pytest.raises(hg.InputError, match="not on one scale"):
        hg.compare({name: made_up_fit(x) for name, x in models.items()})
