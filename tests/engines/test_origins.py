"""Every engine fits a distant covariate, and mixes as well as on its centred form."""

import numpy as np
import pytest

import hetgen as hg
from hetgen import diagnostics
from tests.design.test_conditioning import RECORDS
from tests.montecarlo import moments, scalar_draws

pytestmark = [
    pytest.mark.slow,
    pytest.mark.pymc,
    pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning"),
]

# What a change of origin leaves as it is.
ALIKE = ["b[I(x ** 2)]", "var_herd_x", "var_sire", "log_var_residual[x]", "h2"]


def draws(x, **options):
    formula = "y ~ x + I(x**2) + (1 + x|herd) + sire(sire)"
    model = hg.Model(formula, RECORDS.assign(x=x), residual_variance="~ x")
    found = scalar_draws(model.fit(chains=2, cores=1, seed=1, progress=False, **options))
    return {name: np.log(found[name]) if name.startswith("var_") else found[name] for name in ALIKE}


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "gibbs"},
        {"engine": "nuts"},
        {"collapsed": True},
        {"engine": "steps", "tune": 400},
    ],
    ids=["gibbs", "nuts", "collapsed", "steps"],
)
def test_dates_give_the_posterior_of_centred_days(options):
    centred = draws(RECORDS["t"] - RECORDS["t"].mean(), engine="gibbs", draws=4000)
    for name, found in draws(RECORDS["date"], draws=1000, **options).items():
        assert diagnostics.ess_bulk(found[None])[0] > 200, name
        for (a, da), (b, db) in zip(moments(found), moments(centred[name]), strict=True):
            assert abs(a - b) < 4.5 * np.hypot(da, db), name
