"""hg.from_pymc takes the draws of the specified model, and of no other."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import hetgen as hg
from hetgen import blocks
from hetgen.blocks.assemble import to_pymc
from hetgen.design.names import named
from tests import cases
from tests.fits.imported.made_up import result, specified

pytestmark = [
    pytest.mark.pymc,
    pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning"),
]

FORMULA = "y ~ x + additive(id)"
QUICK = {"student_effects"}


def assert_holds_the_draws(fit, draws):
    for quantity in named(fit.design, fit.draws.values):
        np.testing.assert_allclose(quantity.value, draws["posterior"][quantity.name], atol=1e-12)


@pytest.mark.filterwarnings("ignore:The heritability of .* above 1")
@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in cases.PYMC_CASES]
)
def test_every_model_comes_back_with_its_draws(name, explicit):
    model = specified(name).to_pymc(centred=explicit, gamma_weights=explicit)
    draws = result(model, recorded=True)
    assert_holds_the_draws(hg.from_pymc(draws, model), draws)


@pytest.mark.parametrize("name", ["ordinal_t", pytest.param("censored", marks=pytest.mark.slow)])
def test_liabilities_are_taken_and_other_intervals_refused(name):
    spec = specified(name)
    model = to_pymc(spec.design, centred=True, liabilities=True)
    blocks.attach(spec, model, working=True)
    draws = result(model)
    assert_holds_the_draws(hg.from_pymc(draws, model), draws)
    model.potentials.clear()
    with pytest.raises(hg.InputError, match="likelihood of this model"):
        hg.from_pymc(draws, model)


@pytest.mark.parametrize("name", ["animal", pytest.param("uniformity", marks=pytest.mark.slow)])
def test_a_collapsed_model_gets_its_effects_and_a_changed_one_is_refused(name):
    model = specified(name).to_pymc(collapsed=True)
    draws = result(model, recorded=True)
    first, second = (hg.from_pymc(draws, model).idata["posterior"] for _ in range(2))
    np.testing.assert_allclose(first["var_additive"], draws["posterior"]["var_additive"])
    np.testing.assert_array_equal(first["u_additive"], second["u_additive"])
    assert first["u_additive"].std(["chain", "draw"]).min() > 0
    with model:
        pm.Potential("tempered", -0.1 * model["marginal_likelihood"])
    with pytest.raises(hg.InputError, match=r"likelihood of this model|The Potential tempered"):
        hg.from_pymc(draws, model)


def written(spec, **changes):
    """An animal model with t residuals, of which any line can be replaced."""
    records, pedigree = cases.population(size=8)
    lines = {
        "var": lambda: pm.InverseGamma("var_additive", 3, 2),
        "nu": lambda: pm.Uniform("nu", 2.5, 30),
        "u": lambda var: blocks.random_effects("u_additive", pedigree, var),
        "w": lambda nu: pm.Gamma("weight_residual", nu / 2, nu / 2, shape=len(records)),
        "y": lambda mean, sd, y: pm.Normal("y", mean, sd, observed=y),
        "more": lambda model: None,
    } | changes
    with pm.Model() as model:
        b = pm.Normal("b", [10, 0], 5)
        scale2, nu = pm.HalfNormal("scale2_residual"), lines["nu"]()
        pm.Deterministic("var_residual", scale2 * nu / (nu - 2))
        u = lines["u"](lines["var"]())
        mean = b[0] + b[1] * records["x"].to_numpy() + u[pedigree.locate(records["id"])]
        lines["y"](mean, (scale2 / lines["w"](nu)) ** 0.5, records["y"].to_numpy())
        lines["more"](model)
        blocks.attach(spec)
    return model


@pytest.fixture(scope="module")
def spec():
    return specified(formula=FORMULA, family="student")


@pytest.fixture(scope="module")
def model(spec):
    return written(spec)


@pytest.fixture(scope="module")
def draws(model):
    return result(model, recorded=True)


def test_other_priors_and_added_variables_are_kept_and_saved(spec, tmp_path):
    def more(model):
        model.add_coord("coefficient", ["first", "second", "third"])
        pm.Normal("future", model["u_additive"][:3], dims="coefficient")
        pm.Normal("working_days")
        pm.Deterministic("h2", 0 * model["nu"])
        pm.Deterministic("threshold", model["b"][0])
        pm.Potential("shrink", -(model["b"][1] ** 2) - model["var_additive"])

    model = written(
        spec, var=lambda: pm.Deterministic("var_additive", pm.HalfNormal("sd") ** 2), more=more
    )
    draws = result(model, recorded=True)
    with model:
        fit = hg.from_pymc(draws)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, hg.load(tmp_path / "fit.nc", model=spec)):
        posterior = each.idata["posterior"]
        for name in ("future", "working_days", "sd", "threshold"):
            np.testing.assert_array_equal(posterior[name], draws["posterior"][name])
        assert list(posterior["future_coefficient"]) == ["first", "second", "third"]
        assert posterior["h2"].min() > 0 == posterior["h2_pymc"].max()
        assert "sd" not in each.summary().index
        assert np.isfinite(each.predict(cases.population(size=8)[0][:2])["estimate"]).all()
    fit.report(tmp_path / "report.html")
    assert "its own were used" in (tmp_path / "report.html").read_text("utf-8")


def pedigree():
    return cases.population(size=8)[1]


def centred(var):
    return blocks.random_effects("u_additive", pedigree(), var, centred=True)


CHANGES = {
    "another distribution": (
        "likelihood of this model",
        {"y": lambda mean, sd, y: pm.Laplace("y", mean, sd, observed=y)},
    ),
    "one changed record": (
        "likelihood of this model",
        {"y": lambda mean, sd, y: pm.Normal("y", mean, sd, observed=y + 0.01 * (y == y[7]))},
    ),
    "a variance that follows the mean": (
        "likelihood of this model",
        {"y": lambda m, sd, y: pm.Normal("y", m, sd * m ** pm.Normal("p", 0, 0.1), observed=y)},
    ),
    "more records": (
        "likelihood of this model, in y, z",
        {"more": lambda model: pm.Normal("z", model["b"][0], observed=[9.0, 11.0])},
    ),
    "records in a Potential": (
        "likelihood of this model, in y, z",
        {"more": lambda model: pm.Potential("z", -((np.arange(48) - model["b"][0]) ** 2).sum())},
    ),
    "a constraint that no draw meets": (
        "The Potential z",
        {"more": lambda m: pm.Potential("z", pm.math.where(m["u_additive"][0] < 50, 0, -np.inf))},
    ),
    "unrelated animals": (
        "distribution of u_additive",
        {"u": lambda var: pm.Normal("u_additive", 0, var**0.5, shape=len(pedigree()))},
    ),
    "twice the variance": ("distribution of u_additive", {"u": lambda var: centred(2 * var)}),
    "a mixture": (
        "distribution of u_additive",
        {"u": lambda v: blocks.random_effects("u_additive", pedigree(), v * pm.Gamma("s", 9, 9))},
    ),
    "other weights": (
        "distribution of weight_residual",
        {"w": lambda nu: pm.Gamma("weight_residual", nu, nu, shape=48)},
    ),
    "a t without a variance": ("variance only above 2", {"nu": lambda: pm.Uniform("nu", 1, 3)}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_model_is_refused(spec, change):
    message, lines = CHANGES[change]
    changed = written(spec, **lines)
    with pytest.raises(hg.InputError, match=message):
        hg.from_pymc(result(changed, length=4), changed)


def test_other_variance_factors_are_refused():
    spec = specified(formula="y ~ 1", residual_variance="~ inverse_gamma(herd)")
    with pm.Model() as model:
        alpha, variance = pm.Uniform("alpha_herd", 3, 9), pm.HalfNormal("var_residual")
        factors = pm.InverseGamma("factor_herd", alpha, alpha, shape=8)
        sd = (variance * factors[spec.design.factors[0].index]) ** 0.5
        pm.Normal("y", pm.Normal("b", 10, shape=1), sd, observed=spec.design.y[:, 0])
        blocks.attach(spec)
    with pytest.raises(hg.InputError, match="distribution of factor_herd"):
        hg.from_pymc(result(model), model)


def test_a_parameter_may_be_held_at_a_value_but_the_records_may_not_change(model):
    for hold in (pm.do, pm.observe):
        held = hold(model, {"var_additive": 0.5})
        fit = hg.from_pymc(result(held), held)
        assert fit.summary().loc["var_additive", ["estimate", "sd"]].tolist() == [0.5, 0]
    other = pm.observe(model, {"y": np.zeros(48)})
    with pytest.raises(hg.InputError, match="likelihood of this model"):
        hg.from_pymc(result(other), other)


@pytest.mark.parametrize(
    "keep",
    [
        ["b", "scale2_residual", "nu", "var_additive", "u_additive_z"],
        ["b", "var_residual", "nu", "var_additive", "u_additive"],
    ],
)
def test_variables_that_were_not_kept_are_computed(model, draws, keep):
    fit = hg.from_pymc(draws["posterior"].to_dataset()[keep], model)
    for name in ("u_additive", "var_residual", "scale2_residual"):
        np.testing.assert_allclose(fit.idata["posterior"][name], draws["posterior"][name])


def test_a_model_that_has_made_predictions_is_still_the_same_model(spec, draws):
    model = written(spec)
    model.observed_RVs += model.observed_RVs  # as PyMC 5's sample_posterior_predictive leaves it
    fit = hg.from_pymc(draws, model)
    np.testing.assert_allclose(fit.idata["posterior"]["nu"], draws["posterior"]["nu"])


def test_reordered_levels_are_matched_by_label(model, draws):
    shuffled = draws["posterior"].to_dataset().isel(additive_level=slice(None, None, -1))
    fit = hg.from_pymc(shuffled.transpose(..., "chain"), model)
    np.testing.assert_allclose(
        fit.idata["posterior"]["u_additive"], draws["posterior"]["u_additive"]
    )


def edited(draws, group, **variables):
    copy = draws.copy()
    copy[group] = copy[group].to_dataset().assign(variables)
    return copy


def test_the_draws_of_another_model_are_refused(spec, model, draws):
    posterior = draws["posterior"].to_dataset()
    pulled = written(spec, more=lambda m: pm.Potential("z", -(m["u_additive"] ** 2).sum()))
    others = {
        "no draws of u_additive": posterior.drop_vars(["u_additive", "u_additive_z"]),
        "different labels": posterior.assign_coords(additive_level=range(100, 124)),
        "b has the shape": posterior.isel(b_dim_0=[0]),
        "they hold u_herd": posterior.assign(u_herd=posterior["b"], var_herd=posterior["nu"]),
        "u_additive is not what": edited(
            draws, "posterior", u_additive=2 * posterior["u_additive"]
        ),
        "other values of y": edited(draws, "observed_data", y=draws["observed_data"]["y"] + 1),
        "sampler recorded": result(pulled, recorded=True),
        "missing or infinite": posterior.where(posterior["draw"] < 14),
    }
    for message, other in others.items():
        with pytest.raises(hg.InputError, match=message):
            hg.from_pymc(other, model)
    with pytest.raises(hg.InputError, match="nu, weight_residual, which it lacks"):
        hg.from_pymc(draws, specified(formula=FORMULA).to_pymc())


def test_other_arguments_are_refused(spec, model, draws):
    for arguments, message in [
        ((model, draws), "draws first"),
        ((draws, spec), "needs the pm.Model"),
        ((draws, pm.Model()), "blocks.attach"),
        (({}, model), "not a dict"),
        ((xr.DataTree(), model), "no posterior"),
    ]:
        with pytest.raises(hg.InputError, match=message):
            hg.from_pymc(*arguments)


@pytest.mark.slow
def test_the_slack_for_quadrature_does_not_hide_one_changed_record():
    model = specified("ordinal_t").to_pymc()
    draws = result(model)
    records, pedigree = cases.population(size=8)
    formula, options = cases.CASES["ordinal_t"]
    other = records.assign(score=records["score"].where(records.index > 0, 5 - records["score"]))
    blocks.attach(hg.Model(formula, other, pedigree, **options), model, working=True)
    with pytest.raises(hg.InputError, match="likelihood of this model"):
        hg.from_pymc(draws, model)
