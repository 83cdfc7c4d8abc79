"""LOO from one fit, against answers that leave records out in earnest."""

import numpy as np
import pytest
from scipy import stats

import hetgen as hg
from hetgen.design.parameters import linear_predictor
from hetgen.engines.choice import sample
from tests import cases

pytestmark = pytest.mark.pymc


def test_gryphon_matches_its_exact_leave_one_out_density(reference_data):
    records = hg.read_records(reference_data / "gryphon" / "records.csv")
    pedigree = hg.read_pedigree(reference_data / "gryphon" / "pedigree.csv")
    records = records.dropna(subset="birth_weight")
    model = hg.Model("birth_weight ~ C(sex) + additive(id)", records, pedigree, priors="flat")
    fit = model.fit("gibbs", seed=1, cores=1, progress=False)
    loo = fit.loo()
    # By numerical integration over the two variances; see the reference data's README.
    assert loo.elpd == pytest.approx(-1928.5, abs=1.5)
    assert loo.pareto_k.max() < 0.7
    with pytest.warns(UserWarning, match="Pareto"):
        assert fit.loo(likelihood="conditional").elpd > loo.elpd + 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")
@pytest.mark.parametrize("engine", ["nuts", "steps"])
def test_every_engine_gives_the_same_loo_and_a_fit_that_can_be_saved(engine, tmp_path):
    model = cases.model("inverse_gamma_t")
    options = {"chains": 2, "draws": 1000, "seed": 1, "cores": 1, "progress": False}
    model.fit(engine, **options).save(tmp_path / "fit.nc")
    fits = [hg.load(tmp_path / "fit.nc"), model.fit("gibbs", **options)]
    errors = [loo_error(fit)[1] for fit in fits]
    assert fits[0].loo().elpd == pytest.approx(fits[1].loo().elpd, abs=4 * np.hypot(*errors))


def loo_error(fit):
    """The Monte Carlo errors of each record's LOO density and of their sum, by the delta method."""
    weights = np.exp(-fit.idata["log_likelihood"][fit.design.traits[0].name].to_numpy())
    mean, error = batch_error(weights)
    return error / mean, batch_error((weights / mean).sum(axis=-1))[1]


def batch_error(terms):
    """The mean of terms (chain, draw, ...), and its standard error from 40 batch means."""
    means = terms.reshape(40, -1, *terms.shape[2:]).mean(axis=1)
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(40)


def refitted(design, i):
    """log p(y_i | the others) from a fit without record i, and its Monte Carlo error."""
    others = design.take(np.delete(np.arange(design.n), i))
    values = sample(
        others, engine="gibbs", chains=2, draws=2000, cores=1, seed=i, progress=False
    ).values
    mean = linear_predictor(design.take(np.array([i])), values)[..., 0, 0]
    y, scale = design.traits[0].y[i], np.sqrt(values.residual[..., 0, 0])
    law = stats.norm(mean, scale) if values.nu is None else stats.t(values.nu, mean, scale)
    if design.ordinal:
        cuts = np.pad(
            values.thresholds, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf)
        )
        likelihood = law.cdf(cuts[..., int(y) + 1]) - law.cdf(cuts[..., int(y)])
    else:
        likelihood = law.pdf(y)
    value, error = batch_error(likelihood)
    return np.log(value), error / value


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning", "ignore:Estimated shape")
@pytest.mark.parametrize(
    ("response", "family", "size", "repeats"),
    [
        ("y", "student", 24, 1),
        ("y", "student", 12, 2),
        ("score", "ordinal", 24, 1),
        ("score", "ordinal_t", 12, 2),
    ],
)
def test_small_animal_models_agree_with_brute_force_refits(response, family, size, repeats):
    data = cases.population(size=size, repeats=repeats)
    model = hg.Model(f"{response} ~ x + additive(id)", *data, family=family)
    fit = model.fit("gibbs", draws=5000, seed=1, cores=1, progress=False)
    each, total = loo_error(fit)
    brute, brute_error = np.array([refitted(model.design, i) for i in range(model.design.n)]).T

    difference = fit.loo().elpd_i.to_numpy() - brute
    assert (abs(difference) < 4.5 * np.hypot(each, brute_error)).all()
    total = np.hypot(total, np.linalg.norm(brute_error))
    print(f"{family}: LOO {fit.loo().elpd:.2f}, refits {brute.sum():.2f} ± {total:.2f}")
    assert abs(difference.sum()) < 4 * total
