import numpy as np
import pytest

from hetgen.design.names import named, unnamed
from hetgen.engines.gibbs.start import starting_values
from tests import cases


def labels(name):
    design = cases.model(name).design
    found = named(design, starting_values(design))
    return {label for quantity in found for label in quantity.labels}


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("animal", "b[sex[T.M]]; var_additive; var_herd; var_permanent; var_residual; h2"),
        ("inverse_gamma_t", "scale2_residual; nu; alpha_herd; factor_herd[H3]"),
        ("log_linear", "log_var_residual[x]; var_log_residual_herd"),
        ("genetic_variance", "log_var_genetic[sex[T.M]]; alpha_genetic_herd"),
        ("maternal", "var_maternal; cov_additive_maternal; h2_maternal"),
        ("grandsire", "var_sire; var_mgs; cov_sire_mgs; corr_direct_maternal"),
        ("ordinal", "threshold[1|2]; threshold[3|4]"),
        ("two_traits", "var_additive[y2]; cov_additive[y1, y2]; corr_residual[y1, y2]; h2[y1]"),
        ("uniformity", "var_log_residual_additive; corr_additive_log_residual_additive"),
    ],
)
def test_parameters_have_their_public_names(case, expected):
    assert set(expected.split("; ")) <= labels(case)


@pytest.mark.parametrize("case", cases.CASES)
def test_names_lose_nothing(case):
    design, rng = cases.model(case).design, np.random.default_rng(1)
    values = starting_values(design).map(lambda x: x + rng.uniform(size=(2, 3, *np.shape(x))))
    for matrix in (values.residual, *values.covariances.values()):
        matrix += matrix.swapaxes(-1, -2).copy()
    by_name = {x.name: x.value for x in named(design, values)}
    for quantity in named(design, unnamed(design, by_name, (2, 3))):
        np.testing.assert_allclose(quantity.value, by_name.pop(quantity.name))
    assert not by_name


def test_heritability_counts_the_variance_of_a_t_not_its_scale():
    design = cases.model(
        "student", priors={"nu": 4, "scale2_residual": 1, "var_additive": 1}
    ).design
    found = {x.name: x.value for x in named(design, starting_values(design))}
    assert (found["var_residual"], found["h2"]) == pytest.approx((2, 1 / 3))
