import numpy as np
import pytest

from hetgen.results.likelihoods.likelihood import pointwise
from hetgen.results.likelihoods.own_effects import OwnEffects
from tests import cases
from tests.results.made_up import made_up_fit


@pytest.mark.parametrize(
    "name", ["animal", "student", "proportional", "maternal", "slopes", "ordinal", "censored"]
)
def test_the_compiled_pass_gives_the_likelihood_of_the_general_one(name, monkeypatch):
    fit, used = made_up_fit(cases.model(name), length=5), []
    moments = OwnEffects.moments
    monkeypatch.setattr(OwnEffects, "moments", lambda *x: used.append(1) or moments(*x))
    compiled = pointwise(fit.design, fit.draws)
    assert used
    monkeypatch.setattr(OwnEffects, "simple", False)
    np.testing.assert_allclose(compiled, pointwise(fit.design, fit.draws), rtol=1e-9)
