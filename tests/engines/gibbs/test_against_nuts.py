"""The compiled engine and NUTS share no sampling code, and must reach the same posterior."""

import pytest

from tests import cases
from tests.montecarlo import disagreements

pytestmark = [
    pytest.mark.slow,
    pytest.mark.pymc,
    pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning"),
]

QUIET = {"seed": 1, "cores": 1, "progress": False}


@pytest.mark.parametrize("name", cases.PYMC_CASES)
def test_the_engines_agree_on_each_feature(name):
    model = cases.model(name)
    # NUTS seldom visits an SD near zero. A shorter run understates that tail, and its own MCSE too.
    nuts = model.fit("nuts", draws=5000, tune=500, target_accept=0.95, **QUIET)
    assert not disagreements(model.fit("gibbs", draws=2000, thin=3, **QUIET), nuts)
    single_site = model.fit("gibbs", sampler="single-site", draws=2000, thin=10, **QUIET)
    assert not disagreements(single_site, nuts)
