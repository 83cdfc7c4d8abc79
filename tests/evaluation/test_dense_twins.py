"""Single step, parent groups, further matrices and Legendre polynomials, against dense algebra."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats

import hetgen as hg
from tests import cases, twin
from tests.results.made_up import made_up_fit, with_moments

RECORDS, PEDIGREE = cases.population()
GROUPED = cases.with_groups(PEDIGREE)
COUNTS = cases.genotypes(PEDIGREE)
TYPED = COUNTS.iloc[25:55].iloc[::-1]
A = PEDIGREE.matrix().to_numpy()
Z = np.eye(len(PEDIGREE))[PEDIGREE.locate(RECORDS["id"])]
X = np.c_[np.ones(len(RECORDS)), RECORDS["x"]]
VARIANCES = {"var_additive": 0.8, "var_residual": 1.0}
FORMULA = "y ~ x + additive(id)"


def solve(x, z, covariance):
    """All unknowns of the mixed model equations, and their error covariances."""
    w = np.c_[x, z]
    c = w.T @ w
    c[x.shape[1] :, x.shape[1] :] += inv(covariance)
    return inv(c) @ w.T @ RECORDS["y"].to_numpy(), inv(c)


def dense_h():
    """H, and G for all animals at the fitted frequencies and scaling."""
    at, p = PEDIGREE.locate(TYPED.index), TYPED.mean().to_numpy() / 2
    z, block = COUNTS.to_numpy() - 2 * p, np.ix_(at, at)
    g = 0.95 * z @ z.T / (2 * p @ (1 - p)) + 0.05 * A
    off = ~np.eye(len(at), dtype=bool)
    means = [[m[block].diagonal().mean(), m[block][off].mean()] for m in (g, A)]
    g = np.polyval(np.polyfit(*means, 1), g)
    inverse = inv(A)
    inverse[block] += inv(g[block]) - inv(A[block])
    return inv(inverse), g, at


def dense_q():
    shares = {"G1": np.array([1.0, 0]), "G2": np.array([0, 1.0])}
    for animal, sire, dam in GROUPED.to_frame().to_numpy():
        shares[animal] = (shares[sire] + shares[dam]) / 2
    return np.array([shares[x][1:] for x in PEDIGREE.ids])


def dense_d():
    s, d = PEDIGREE.parents.T
    a = np.pad(A, (0, 1))
    matrix = (a[np.ix_(s, s)] * a[np.ix_(d, d)] + a[np.ix_(s, d)] * a[np.ix_(d, s)]) / 4
    np.fill_diagonal(matrix, 1)
    return matrix


def test_the_single_step_matrix_is_that_of_its_definition():
    h, found = dense_h()[0], hg.Relationship.single_step(PEDIGREE, TYPED)
    assert_allclose(found.inverse().toarray(), inv(h), atol=1e-9)
    assert_allclose(found.matrix(), h, atol=1e-10)
    assert_allclose(found.diagonal, h.diagonal())
    assert found.log_det == pytest.approx(np.linalg.slogdet(h)[1])
    assert found.problems.empty


@pytest.mark.pymc
def test_non_centred_single_step_effects_have_the_covariances_h():
    import pymc as pm

    h = hg.Relationship.single_step(PEDIGREE, TYPED)
    with pm.Model() as model:
        u = hg.blocks.random_effects("u", h, np.eye(len(A)), labels=list(PEDIGREE.ids))
    root = u.eval({model["u_z"]: np.eye(len(A))}, mode="FAST_COMPILE")
    assert_allclose(root @ root.T, dense_h()[0], atol=1e-9)


@pytest.mark.parametrize("single_step", [False, True])
def test_breeding_values_and_their_errors_include_the_groups(single_step):
    relatives = hg.Relationship.single_step(GROUPED, TYPED) if single_step else GROUPED
    k, q = dense_h()[0] if single_step else A, dense_q()
    unknowns, errors = solve(np.c_[X, Z @ q], Z, 0.8 * k)
    total = np.c_[np.zeros((len(q), 2)), q, np.eye(len(q))]
    fit = hg.Model(FORMULA, RECORDS, relatives).blup(VARIANCES)
    found = fit.breeding_values()
    assert_allclose(found["ebv"], total @ unknowns, atol=1e-9)
    assert_allclose(found["sd"] ** 2, np.diag(total @ errors @ total.T))
    assert_allclose(found["reliability"], 1 - errors.diagonal()[3:] / 0.8 / k.diagonal(), atol=1e-8)
    assert fit.summary()["estimate"]["group_effect[G2]"] == pytest.approx(unknowns[2])
    assert_allclose(fit.selection_index({"y": 2})[["ebv", "sd"]], 2 * found[["ebv", "sd"]])

    new = pd.DataFrame({"id": ["calf"], "sire": ["41"], "dam": ["G2"], "x": [0.0]})
    expected = unknowns[0] + (found["ebv"]["41"] + unknowns[2]) / 2
    assert fit.predict(new)["estimate"][0] == pytest.approx(expected)
    average = unknowns[0] + (Z @ q).mean() * unknowns[2]
    assert fit.predict(new[["x"]])["estimate"][0] == pytest.approx(average)


@pytest.mark.pymc
@pytest.mark.parametrize("single_step", [False, True])
def test_the_pymc_model_has_the_groups_in_its_likelihood_and_its_priors(single_step):
    relatives = hg.Relationship.single_step(GROUPED, TYPED) if single_step else GROUPED
    k, q = dense_h()[0] if single_step else A, dense_q()
    priors = {**VARIANCES, "b": "flat", "nu": 5, "group_effect": hg.priors.Normal(0.2, 0.7)}
    priors["scale2_residual"] = priors.pop("var_residual")
    model = hg.Model(FORMULA, RECORDS, relatives, family="student", priors=priors)
    model = model.to_pymc(centred=True)
    assert model.coords["coefficient"][-1] == "group_effect[G2]"
    evaluate = twin.function(model, [model.logp(jacobian=False), model["b"], model["u_additive"]])
    rng, differences = np.random.default_rng(0), []
    for _ in range(3):
        logp, b, u = evaluate(twin.random_point(model, rng))
        residuals = RECORDS["y"] - X @ b[:2] - Z @ (q @ b[2:] + u)
        expected = stats.t.logpdf(residuals, 5).sum() + stats.norm.logpdf(b[2], 0.2, 0.7)
        differences.append(logp - expected + u @ inv(0.8 * k) @ u / 2)
    assert_allclose(differences, differences[0], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + additive(1 + w|id)", {"genetic_variance": "~ sex"}),
        ("score ~ x + additive(id)", {"family": "ordinal", "residual_variance": "~ sex"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The formula for the genetic variance scales")
def test_a_posterior_adds_the_groups_to_the_direct_effect(formula, options):
    fit = made_up_fit(hg.Model(formula, RECORDS, GROUPED, **options))
    posterior = fit.idata["posterior"]
    g = posterior["b"].sel(coefficient="group_effect[G2]").to_numpy()
    draws = posterior["u_additive"].to_numpy() + g[..., None] * dense_q()[:, 0]
    assert_allclose(fit.breeding_values()["ebv"], draws.mean(axis=(0, 1)), atol=1e-5)
    assert_allclose(fit.breeding_values()["sd"], draws.std(axis=(0, 1), ddof=1), rtol=1e-4)
    best = np.bincount(draws.argmax(axis=-1).ravel(), minlength=len(A)) / g.size
    assert_allclose(fit.top_probability(1)[PEDIGREE.ids], best)


def test_a_class_scales_an_animals_own_effect_and_not_its_groups():
    with pytest.warns(hg.HetgenWarning, match="each class ranks the animals differently"):
        model = hg.Model(FORMULA, RECORDS, GROUPED, genetic_variance="~ sex")
    q, males, at = dense_q(), (RECORDS["sex"] == "M").to_numpy(), {"sex": "M"}
    unknowns, errors = solve(np.c_[X, Z @ q], Z * np.where(males, 2, 1)[:, None], 0.8 * A)
    total = np.c_[np.zeros((len(q), 2)), q, 2 * np.eye(len(q))]
    found = model.blup({**VARIANCES, "log_var_genetic[sex[T.M]]": np.log(4)}).breeding_values(at)
    assert_allclose(found["ebv"], total @ unknowns, atol=1e-9)
    assert_allclose(found["sd"] ** 2, np.diag(total @ errors @ total.T))

    fit = made_up_fit(model)
    posterior = fit.idata["posterior"]
    g = posterior["b"].sel(coefficient="group_effect[G2]").to_numpy()[..., None]
    scale = np.exp(posterior["log_var_genetic"].to_numpy() / 2)
    draws = scale * posterior["u_additive"].to_numpy() + g * q[:, 0]
    found = fit.selection_index({"y": 1}, at=at, top=1)
    assert_allclose(found["ebv"], draws.mean(axis=(0, 1)), atol=1e-5)
    best = np.bincount(draws.argmax(axis=-1).ravel(), minlength=len(A)) / g.size
    assert_allclose(found["probability"], best)
    summarised = hg.Fit(model.design, with_moments(fit).draws, model.encoder)
    with pytest.raises(hg.InputError, match="at= needs the draws of all animals"):
        summarised.breeding_values(at)


@pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")
def test_running_moments_include_the_groups():
    model = hg.Model(FORMULA, RECORDS, GROUPED)
    options = {"draws": 50, "tune": 20, "chains": 1, "seed": 1, "sampler": "single-site"}
    whole, summarised = (
        model.fit(progress=False, **options, **more) for more in ({}, {"animals": ["41"]})
    )
    for ask in (lambda x: x.breeding_values(), lambda x: x.selection_index({"y": 1})):
        assert_allclose(ask(summarised)[["ebv", "sd"]], ask(whole)[["ebv", "sd"]], atol=1e-5)


def test_groups_are_shrunk_by_default_and_take_priors_by_name():
    def prior_sd(priors):
        return (
            hg.Model(FORMULA, RECORDS, GROUPED, priors=priors).design.traits[0].fixed.prior_sd[-1]
        )

    assert prior_sd(None) == pytest.approx(RECORDS["y"].std(), rel=0.01)
    assert prior_sd("flat") == prior_sd({"default": "flat"}) == np.inf
    assert prior_sd({"group_effect[G2]": hg.priors.Normal(0, 0.3)}) == 0.3


def test_a_group_that_is_confounded_with_a_fixed_effect_is_reported():
    records = RECORDS.assign(share=3 * (Z @ dense_q())[:, 0])
    with pytest.warns(hg.HetgenWarning, match=r"group_effect\[G2\].*confounded"):
        hg.Model("y ~ share + additive(id)", records, GROUPED)


def test_groups_come_from_renadd_or_from_birth_years():
    rows = [(1, 4, 5, "5"), (2, 4, 4, "B"), (3, 1, 2, "C")]
    text = "".join(f"{a} {s} {d} 1 0 0 0 0 0 {name}\n" for a, s, d, name in rows)
    pedigree = hg.read_pedigree(io.StringIO(text), format="renadd", groups=True)
    assert pedigree.groups == ("group 4", "group 5")
    assert_allclose(pedigree.group_shares[pedigree.locate(["5", "C"])], [[0.5, 0.5], [0.75, 0.25]])
    plain = hg.Pedigree.from_frame(cases.frame("id sire dam\nB A .\nC . B"))
    grouped = plain.with_groups(pd.Series({"B": 2005, "C": 2008}))
    assert grouped.to_frame().to_numpy().tolist() == [
        ["A", "sires 2000-2004", "dams 2000-2004"],
        ["B", "A", "dams 2005-2009"],
        ["C", "sires 2005-2009", "B"],
    ]
    with pytest.raises(hg.InputError, match="no animal has the group G3"):
        hg.Pedigree.from_frame(GROUPED.to_frame(), groups=["G1", "G2", "G3"])


def test_years_of_birth_may_be_indexed_by_consecutive_ids_but_not_by_rows():
    table = cases.frame("id sire dam born\n1 . . 2001\n2 . . 2006\n3 1 2 2009")
    plain = hg.Pedigree.from_frame(table[["id", "sire", "dam"]])
    grouped = plain.with_groups(table["born"].set_axis(pd.RangeIndex(1, 4, name="id")))
    assert list(grouped.to_frame()["sire"]) == ["sires 2000-2004", "sires 2005-2009", "1"]
    with pytest.raises(hg.InputError, match="indexed by id"):
        plain.with_groups(table["born"])


def test_markers_predict_as_the_genomic_matrix_does():
    (h, g, at), q = dense_h(), dense_q()
    fit = hg.Model(FORMULA, RECORDS, hg.Relationship.single_step(GROUPED, TYPED)).blup(VARIANCES)
    unknowns = solve(np.c_[X, Z @ q], Z, 0.8 * h)[0]
    expected = g[:, at] @ inv(g[np.ix_(at, at)]) @ unknowns[3:][at] + q[:, 0] * unknowns[2]
    found = fit.genomic_values(COUNTS.iloc[:, ::-1])["ebv"]
    assert_allclose(found, expected, atol=1e-9)
    assert_allclose(found[TYPED.index], fit.breeding_values()["ebv"][TYPED.index], atol=1e-9)
    with pytest.raises(hg.InputError, match="lacking: snp0"):
        fit.genomic_values(COUNTS.iloc[:, 1:])


def test_a_file_that_counts_the_other_allele_gives_the_same_values():
    fitted, flipped = COUNTS.copy(), 2 - COUNTS
    fitted.attrs["alleles"] = dict.fromkeys(COUNTS, ("A", "G"))
    flipped.attrs["alleles"] = dict.fromkeys(COUNTS, ("G", "A"))
    fit = hg.Model(FORMULA, RECORDS, hg.Relationship.from_genotypes(fitted)).blup(VARIANCES)
    assert_allclose(fit.genomic_values(flipped)["ebv"], fit.breeding_values()["ebv"], atol=1e-9)
    flipped.attrs["alleles"]["snp3"] = ("C", "A")
    with pytest.raises(hg.InputError, match="alleles of snp3"):
        fit.genomic_values(flipped)


def test_faulty_genotypes_are_reported():
    counts = COUNTS.rename(index={PEDIGREE.ids[-2]: "stray"})
    counts.iloc[-1] = counts.iloc[-2]
    with pytest.warns(hg.HetgenWarning) as caught:
        h = hg.Relationship.single_step(PEDIGREE, counts)
    assert len(caught) == 3
    problems = h.problems.groupby(h.problems["problem"].str[:3])["id"].agg(set).to_dict()
    assert problems == {"not": {"stray"}, "con": {PEDIGREE.ids[-1]}, "dup": {PEDIGREE.ids[-1]}}


@pytest.mark.filterwarnings("ignore:dominance.. assumes")
def test_dominance_and_a_further_matrix_are_terms_of_their_own():
    space, old = cases.space(), ~RECORDS["id"].isin(RECORDS["id"].iloc[-9:]).to_numpy()
    formula = f"{FORMULA} + dominance(id) + related(herd, matrix=space)"
    model = hg.Model(formula, RECORDS[old], PEDIGREE, relationships={"space": space})
    herds = np.eye(len(space))[space.locate(RECORDS["herd"])]
    v = Z @ (0.8 * A + 0.4 * dense_d()) @ Z.T + 0.3 * herds @ space.matrix().to_numpy() @ herds.T
    # A large variance for the fixed effects stands in for their flat prior.
    v += 1e6 * X @ X.T
    weights = v[:, old] @ inv(v[np.ix_(old, old)] + np.eye(old.sum()))
    fit = model.blup({**VARIANCES, "var_dominance": 0.4, "var_space": 0.3})
    found = fit.predict(RECORDS)
    assert_allclose(found["estimate"], weights @ RECORDS["y"][old], atol=1e-4)
    assert_allclose(fit.summary()["estimate"]["h2"], 0.8 / 2.5)
    assert np.isfinite(fit.predict(RECORDS[["x"]])["estimate"]).all()

    posterior = made_up_fit(model)
    d, known = dense_d(), np.unique(Z[old].argmax(axis=1))
    regression = d[Z[-1].argmax(), known] @ inv(d[np.ix_(known, known)])
    means = posterior.idata["posterior"].mean(["chain", "draw"])
    rest = means["b"].to_numpy() @ X[-1] + Z[-1] @ means["u_additive"].to_numpy()
    rest += herds[-1] @ means["u_space"].to_numpy()
    expected = rest + regression @ means["u_dominance"].to_numpy()
    assert posterior.predict(RECORDS.tail(1))["estimate"].item() == pytest.approx(
        expected, abs=1e-4
    )


def test_dominance_from_a_pedigree_warns_of_inbreeding():
    pedigree = hg.Pedigree.from_frame(cases.frame("id sire dam\nC A B\nD A B\nE C D\nF C D"))
    records = pd.DataFrame({"id": list("CDEFCDEF"), "y": np.arange(8.0)})
    with pytest.warns(hg.HetgenWarning, match="2 of the 4 with records are, with F up to 0.25"):
        hg.Model("y ~ dominance(id)", records, pedigree)


def test_dominance_from_markers_is_that_of_the_heterozygotes_less_their_additive_part():
    counts, p = COUNTS.to_numpy(), COUNTS.mean().to_numpy() / 2
    w = (counts == 1) - 2 * p * (1 - p) - (1 - 2 * p) * (counts - 2 * p)
    expected = 0.95 * w @ w.T / np.square(2 * p * (1 - p)).sum() + 0.05 * np.eye(len(w))
    matrix = hg.Relationship.dominance(COUNTS)
    assert_allclose(matrix.matrix(), expected, atol=1e-12)
    model = hg.Model("y ~ dominance(id)", RECORDS, relationships={"dominance": matrix})
    assert_allclose(model.design.terms[0].structure.diagonal, expected.diagonal())


@pytest.mark.parametrize(
    ("formula", "relationships", "message"),
    [
        ("y ~ related(herd)", None, "name the matrix"),
        ("y ~ related(herd, matrix=spice)", {"space": cases.space()}, "Did you mean 'space'"),
        ("y ~ related(id, matrix=space)", {"space": cases.space()}, "not in the relationship"),
        ("y ~ related(herd, matrix=residual)", {"residual": cases.space()}, "cannot name"),
        ("y ~ related(herd, matrix=k)", {"k": np.eye(2)}, "must be an hg.Relationship"),
        ("y ~ dominance(id)", None, "needs a pedigree"),
        ("y ~ legendre(x, 0)", None, "degree from 1"),
        ("y ~ legendre(x, 2, 0, 1)", None, "range that holds"),
        ("y ~ legendre(sex, 2)", None, "needs numbers"),
    ],
)
def test_an_unusable_term_is_an_error(formula, relationships, message):
    with pytest.raises(hg.InputError, match=message):
        hg.Model(formula, RECORDS, relationships=relationships)


def test_legendre_polynomials_keep_the_fitted_range_in_every_formula():
    term = "legendre(w, 2)"
    model = hg.Model(f"y ~ {term} + (1 + {term}|herd)", RECORDS, residual_variance=f"~ {term}")
    new = model.encoder.written(RECORDS.head(3))
    t = 2 * (RECORDS["w"][:3] - RECORDS["w"].min()) / np.ptp(RECORDS["w"]) - 1
    expected = np.c_[np.sqrt(1.5) * t, np.sqrt(2.5) * (3 * t**2 - 1) / 2]
    assert_allclose(new.traits[0].fixed.matrix.toarray()[:, 1:], expected)
    assert_allclose(new.log_linear["residual"].matrix.toarray(), expected)
    assert_allclose(np.column_stack([x.value for x in new.terms[0].effects[1:]]), expected)
