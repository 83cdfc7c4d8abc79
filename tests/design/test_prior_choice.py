import numpy as np
import pytest

import hetgen as hg
from hetgen import priors
from hetgen.priors import LKJ, Fixed, Flat, HalfNormal, InverseWishart, Normal
from tests import cases

RECORDS, PEDIGREE = cases.population()


def test_default_priors_follow_the_units_of_the_trait_and_of_a_covariate():
    formula = "y ~ sex + x + (1 + x|herd)"
    first = hg.Model(formula, RECORDS).design
    second = hg.Model(formula, RECORDS.assign(y=1000 * RECORDS["y"], x=RECORDS["x"] / 50)).design
    # Working columns have no units, so only the trait's are left.
    units = np.array([1000, 1000, 1000])
    for name in ("prior_mean", "prior_sd"):
        values = [getattr(design.traits[0].fixed, name) for design in (first, second)]
        np.testing.assert_allclose(values[1], units * values[0])
    scales = [[v.scale for v in design.terms[0].prior.variances] for design in (first, second)]
    np.testing.assert_allclose(scales[1], units[1:] * scales[0])


def test_default_priors_stay_weak_beside_a_covariate_far_from_zero():
    records = RECORDS.assign(x=RECORDS["x"] + 2000)
    fixed = hg.Model("y ~ sex * x", records).design.traits[0].fixed
    x = fixed.matrix.toarray()
    errors = records["y"].std() * np.sqrt(np.linalg.inv(x.T @ x).diagonal())
    assert (fixed.prior_sd > 50 * errors).all()


def test_flat_leaves_proper_priors_where_the_likelihood_levels_off():
    design = cases.model("inverse_gamma_t", priors="flat").design
    assert design.residual.variances == design.genetic.prior.variances == (Flat(),)
    assert np.isinf(design.traits[0].fixed.prior_sd).all()
    assert (design.tails.nu, design.factors[0].alpha) == (
        priors.Gamma(2, 0.1),
        priors.InverseSquare(),
    )


def test_a_bracketed_name_overrides_the_whole_and_the_rest_can_be_flat():
    given = {"default": "flat", "b": Normal(0, 5), "b[y1, x]": Normal(1, 2), "var_additive[y2]": 3}
    design = cases.model("two_traits", priors=given).design
    assert design.traits[0].fixed.prior_sd.tolist() == [5, 5, 2]
    assert design.genetic.prior.variances == (Flat(), Fixed(3))


def test_a_fixed_variance_of_a_t_fixes_its_scale():
    design = cases.model("student", priors={"nu": 4, "var_residual": 3}).design
    assert design.residual.variances == (Fixed(1.5),)


def test_fixed_covariances_become_known_correlations():
    given = {"var_additive": 4, "var_maternal": 1, "cov_additive_maternal": -1}
    prior = cases.model("maternal", priors=given).design.genetic.prior
    assert prior.known
    assert prior.joint[0, 1] == -0.5


@pytest.mark.parametrize(
    ("case", "given", "message"),
    [
        ("animal", "jeffreys", "Unknown priors"),
        ("animal", {"var_aditive": 1}, "Did you mean 'var_additive'"),
        ("animal", {"nu": 4}, "takes no prior"),
        ("animal", {"var_herd": 0}, "positive number"),
        ("animal", {"var_herd": "weak"}, "cannot be the prior"),
        ("animal", {"var_herd": Normal(0, 1)}, "cannot be the prior"),
        ("animal", {"b": HalfNormal(1)}, "Normal"),
        ("student", {"nu": 2}, "above 2"),
        ("student", {"nu": Flat()}, "proper"),
        ("student", {"var_residual": HalfNormal(1)}, "name scale2_residual"),
        ("ordinal", {"var_residual": 2}, "fixed at 1"),
        ("maternal", {"cov_additive": InverseWishart(4, np.eye(3))}, "2 × 2"),
        ("maternal", {"cov_additive": Flat(), "var_maternal": HalfNormal(1)}, "Use LKJ"),
        ("maternal", {"cov_additive": 0}, "LKJ"),
        ("maternal", {"cov_additive": LKJ(), "corr_additive_maternal": 0}, "takes no prior"),
        ("maternal", {"cov_additive_maternal": 0.2}, "variances fixed too"),
        ("maternal", {"corr_additive_maternal": 1.2}, "positive definite"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(case, given, message):
    with pytest.raises(hg.InputError, match=message):
        cases.model(case, priors=given)


@pytest.mark.parametrize(
    "make",
    [
        lambda: priors.Uniform(2, 1),
        lambda: priors.Normal(0, 0),
        lambda: priors.Grid((2, 4)),
        lambda: priors.ScaledInverseChiSquared(-2, 0),
        lambda: InverseWishart(3, [[1, 2], [2, 1]]),
        lambda: InverseWishart(1, np.eye(2)),
    ],
)
def test_a_prior_with_impossible_arguments_is_refused(make):
    with pytest.raises(hg.InputError):
        make()
