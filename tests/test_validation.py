from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import hetgen as hg
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")

QUICK = {"engine": "gibbs", "chains": 1, "draws": 50, "tune": 20, "cores": 1}
KNOWN = {"var_additive": 1.0, "var_herd": 0.5, "var_residual": 1.5}


def known_variances(records, **options):
    priors = {**KNOWN, "b[Intercept]": hg.priors.Normal(10, 1)}
    pedigree = cases.population()[1]
    return hg.Model("y ~ (1|herd) + additive(id)", records, pedigree, priors=priors, **options)


@pytest.mark.parametrize(
    ("by", "counts"), [("record", None), ("animal", None), ("herd", None), ("record", "count")]
)
def test_kfold_matches_the_exact_predictive_density(by, counts):
    records, pedigree = cases.population()
    options = {**QUICK, "draws": 4000}
    result = hg.kfold(known_variances(records, counts=counts), by=by, k=4, **options)

    records = records.loc[records.index.repeat(records["count"] if counts else 1)]
    animal, herd, y = pedigree.locate(records["id"]), records["herd"].to_numpy(), records["y"] - 10
    covariance = np.linalg.inv(pedigree.inverse().toarray())[np.ix_(animal, animal)]
    covariance += 1 + 0.5 * (herd[:, None] == herd) + 1.5 * np.eye(len(y))
    exact = np.empty(len(y))
    for out in result.fold == np.arange(4)[:, None]:
        between = covariance[np.ix_(~out, out)]
        slopes = np.linalg.solve(covariance[np.ix_(~out, ~out)], between)
        variance = np.diag(covariance)[out] - (between * slopes).sum(axis=0)
        exact[out] = stats.norm.logpdf(y[out], y[~out] @ slopes, np.sqrt(variance))
    # A likelihood's coefficient of variation is below 1 here, so a record's error is under 0.02.
    assert np.sqrt(np.mean((result.elpd_i - exact) ** 2)) < 0.02
    assert result.elpd == pytest.approx(exact.sum(), abs=1)
    if by != "record":
        column = "id" if by == "animal" else by
        assert (records.assign(fold=result.fold).groupby(column)["fold"].nunique() == 1).all()


def test_the_result_does_not_depend_on_the_executor():
    model = cases.model("student")
    with ThreadPoolExecutor(2) as threads:
        other = hg.kfold(model, k=3, seed=4, executor=threads, **QUICK)
    assert np.array_equal(hg.kfold(model, k=3, seed=4, **QUICK).elpd_i, other.elpd_i)


@pytest.mark.slow
def test_local_processes_give_the_same_result():
    model = cases.model("student")
    results = [hg.kfold(model, k=2, **{**QUICK, "cores": cores}).elpd_i for cores in (1, 2)]
    assert np.array_equal(*results)


def test_rivals_get_the_same_folds_and_are_compared_by_cluster():
    records = cases.population()[0]
    clustered = hg.kfold(cases.model("student_cluster_grid"), by="cluster", k=2, **QUICK)
    usual = hg.kfold(cases.model("fixed"), by=records["herd"], k=2, **QUICK)
    assert np.array_equal(clustered.fold, usual.fold)
    table = hg.compare({"clustered": clustered, "usual": usual})
    by_herd = records.assign(d=clustered.elpd_i - usual.elpd_i).groupby("herd")["d"].sum()
    assert table["dse"].max() == pytest.approx(np.sqrt(8) * by_herd.std(ddof=0))
    assert "no record of its herd" in table.attrs["notes"][0]
    with pytest.raises(hg.InputError, match="different groups"):
        hg.compare({"a": usual, "b": hg.kfold(cases.model("fixed"), k=2, **QUICK)})


def test_scores_from_different_folds_are_not_compared():
    def score(**options):
        return hg.kfold(cases.model("fixed"), **options, **QUICK)

    first = score(k=2)
    with pytest.raises(hg.InputError, match="2 and 3 folds"):
        hg.compare({"a": first, "b": score(k=3)})
    with pytest.raises(hg.InputError, match="same seed="):
        hg.compare({"a": first, "b": score(k=2, seed=1)})
    # With a herd to a fold, the seed changes only the numbers of the folds.
    herd = cases.population()[0]["herd"]
    a, b = (score(k=8, by=herd, seed=seed) for seed in (0, 1))
    assert not np.array_equal(a.fold, b.fold)
    assert len(hg.compare({"a": a, "b": b})) == 2


def test_unconverged_folds_are_reported_once():
    with pytest.warns(hg.ConvergenceWarning, match="2 of the 2 fits"):
        hg.kfold(cases.model("fixed"), k=2, **{**QUICK, "draws": 10})


def test_impossible_folds_are_refused_before_any_fit():
    records = cases.population()[0]
    with pytest.raises(hg.InputError, match="only 8 units"):
        hg.kfold(cases.model("animal"), by="herd", k=9)
    with pytest.raises(hg.InputError, match="at least 2"):
        hg.kfold(cases.model("animal"), k=1)
    with pytest.raises(hg.InputError, match="names the animals"):
        hg.kfold(cases.model("fixed"), by="animal")
    with pytest.raises(hg.InputError, match="flat prior"):
        hg.kfold(hg.Model("y ~ herd", records, priors="flat"), by="herd", k=2)
