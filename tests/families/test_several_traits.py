"""Several traits that hide their latent values, in one model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import hetgen as hg
from hetgen.cli.app import main
from hetgen.design.draws import Draws
from hetgen.results.assessment.criteria import log_mean_exp
from hetgen.results.likelihoods.likelihood import pointwise
from tests import cases, dense
from tests.results.made_up import INFO, made_up_fit, made_up_values

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")

QUIET = {"seed": 1, "cores": 1, "progress": False}
RECORDS = cases.population()[0].head(30)
PAIR = ["score ~ x", "ill ~ 1"]


def by_brute_force(design, values, i):
    """log P(record i), as the mean over a quasi-random sample of its hidden values."""
    mean, covariance = (x[i] for x in dense.moments(design, values))
    y = design.y[i]
    hidden = np.array([x.family.hidden(x.y)[i] for x in design.traits])
    exact, total = ~np.isnan(y) & ~hidden, 0.0
    if exact.any():
        own = covariance[np.ix_(exact, exact)]
        total = stats.multivariate_normal.logpdf(y[exact], mean[exact], own)
        slopes = np.linalg.solve(own, covariance[exact])
        mean, covariance = (
            mean + (y - mean)[exact] @ slopes,
            covariance - covariance[:, exact] @ slopes,
        )
    z = special.ndtri(stats.qmc.Sobol(hidden.sum(), seed=1).random_base2(17))
    x = mean[hidden] + z @ np.linalg.cholesky(covariance[np.ix_(hidden, hidden)]).T
    chance = 1.0
    for t, latent in zip(np.flatnonzero(hidden), x.T, strict=True):
        trait = design.traits[t]
        if trait.ordinal:
            cuts = design.own_thresholds(values.thresholds, t)
            chance = chance * (np.searchsorted(cuts, latent) == y[t])
        elif trait.bounds is not None:
            chance = chance * (trait.bounds[i, 0] < latent) * (latent < trait.bounds[i, 1])
        else:
            chance = chance * stats.poisson.pmf(y[t], np.exp(latent))
    return total + np.log(chance.mean())


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        (PAIR, {"family": "ordinal", "residual_variance": "~ sex"}),
        (["cases ~ 1", "y2 ~ 1", "score ~ x"], {"family": ["poisson", "gaussian", "ordinal"]}),
        (
            ["cases ~ 1", "limited ~ 1"],
            {"family": ["poisson", "gaussian"], **cases.CENSORED, "censored": [None, "status"]},
        ),
    ],
)
def test_the_likelihood_of_two_hidden_values_is_their_joint_probability(formulas, options):
    design = hg.Model(formulas, RECORDS, **options).design
    values = made_up_values(design, 1, 1)
    found, one = pointwise(design, Draws(values, INFO))[0, 0], values.map(lambda x: x[0, 0])
    expected = [by_brute_force(design, one, i) for i in range(12)]
    assert np.exp(found[:12]) == pytest.approx(np.exp(expected), rel=0.005, abs=2e-5)


def test_three_hidden_values_are_scored_by_k_fold_and_refused_by_loo():
    model = hg.Model([*PAIR, "cases ~ 1"], RECORDS, family=["ordinal", "ordinal", "poisson"])
    fit = made_up_fit(model, chains=1, length=1, scatter=0)
    for call in (fit.waic, fit.dic):
        with pytest.raises(hg.InputError, match=r"more than two.*score, ill, cases.*kfold"):
            call()
    assert "log_likelihood" not in fit.idata
    held, one = np.arange(30) < 6, fit.draws.values.map(lambda x: x[0, 0])
    draws = Draws(made_up_values(model.design, 1, 2000, scatter=0), INFO)
    found = log_mean_exp(pointwise(model.design, draws, held_out=held))
    assert found == pytest.approx(
        [by_brute_force(model.design, one, i) for i in range(6)], abs=0.02
    )
    assert np.isfinite(hg.kfold(model, k=2, cores=1, draws=20, tune=20, chains=1).elpd)


def test_two_ordinal_traits_cover_the_maximum_likelihood_estimates_of_mvord(reference_data):
    records = hg.read_records(reference_data / "ordinal_pair/records.csv")
    model = hg.Model(["Y1 ~ X1 + X2", "Y2 ~ X1 + X2"], records, family="ordinal", priors="flat")
    fit = model.fit(draws=1000, thin=4, **QUIET)
    table = fit.summary()
    thresholds, slopes = (
        [-0.96545, 1.07741, -0.96663, 1.0134],
        [0.77994, -0.47574, 0.52284, -0.38789],
    )
    rows = table.filter(regex="^(b|threshold|corr)", axis=0)
    gaps = (rows["estimate"] - [*slopes, *thresholds, 0.88536]) / rows["sd"]
    assert (abs(gaps) < 1).all()
    assert (rows["sd"] < 0.2).all()

    design = model.design.written
    best = replace(
        made_up_values(design, 1, 1),
        b=np.array([[slopes]]),
        thresholds=np.array([[thresholds]]),
        residual=np.array([[[[1, 0.88536], [0.88536, 1]]]]),
    )
    assert pointwise(design, Draws(best, INFO)).sum() == pytest.approx(-131.986157, abs=1e-3)


def test_each_trait_has_its_own_categories_thresholds_and_priors():
    records = RECORDS.assign(ill=RECORDS["ill"].map({0: "well", 1: "ill"}))
    model = hg.Model(
        PAIR,
        records,
        family="ordinal",
        categories=[None, ["well", "ill"]],
        thresholds=[(0, 1), None],
        priors={"threshold[ill]": hg.priors.Normal(3, 0.01)},
    )
    table = model.fit(draws=50, **QUIET).summary()["estimate"]
    found = table[["threshold[score, 1|2]", "threshold[score, 2|3]", "threshold[ill, well|ill]"]]
    assert found.tolist() == pytest.approx([0, 1, 3], abs=0.05)
    assert table["var_residual[ill]"] == 1 != table["var_residual[score]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categories": [[0, 1]]}, "1 entries for 2 traits"),
        ({"thresholds": (0, 1)}, "'ill' has two categories"),
        ({"family": ["gaussian", "ordinal"], "thresholds": [(0, 1), None]}, "for trait 1"),
        ({"censored": ["status", None]}, "score is ordinal"),
    ],
)
def test_options_that_do_not_fit_their_trait_are_refused(options, message):
    with pytest.raises(hg.InputError, match=message):
        hg.Model(PAIR, RECORDS, **{"family": "ordinal", **options})


@pytest.mark.pymc
@pytest.mark.parametrize("engine", ["nuts", "steps"])
def test_the_pymc_engines_name_what_they_lack(engine):
    with pytest.raises(hg.InputError, match=r"score is ordinal, ill is ordinal.*gibbs"):
        hg.Model(PAIR, RECORDS, family="ordinal").fit(engine)


@pytest.mark.pymc
def test_the_command_line_takes_an_option_for_each_trait(tmp_path):
    RECORDS.to_csv(tmp_path / "records.csv", index=False)
    flags = ["--formula", "cases ~ offset(log(w))", "--family", "poisson", "--categories", ""]
    flags += ["--formula", "score ~ x", "--family", "ordinal", "--categories", "4,3,2,1"]
    flags += ["--formula", "ill ~ 1", "--family", "ordinal", "--categories", ""]
    flags += ["--draws", "20", "--chains", "1", "--quiet", "--out", str(tmp_path / "out")]
    assert main(["fit", str(tmp_path / "records.csv"), *flags]) == 0
    assert "threshold[score, 4|3]" in hg.load(tmp_path / "out/fit.nc").summary().index
