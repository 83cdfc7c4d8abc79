"""Under flat priors and with much data, a posterior and REML give one answer."""

import numpy as np
import pandas as pd
import pytest

import hetgen as hg

pytestmark = pytest.mark.slow


def test_a_posterior_and_reml_agree():
    rng, sires, size = np.random.default_rng(1), 600, 12_000
    sire, herd, t = rng.integers(sires, size=size), rng.integers(400, size=size), rng.random(size)
    genes = rng.multivariate_normal([0, 0], [[0.3, 0.05], [0.05, 0.6]], sires)[sire]
    diet = rng.choice(["hay", "oats", "silage"], size)
    y = 10 + (diet == "oats") + t + genes[:, 0] + genes[:, 1] * t + rng.normal(0, 0.7, 400)[herd]
    records = pd.DataFrame({"sire": sire + 1, "herd": herd, "t": t, "diet": diet})
    records["y"] = y + rng.normal(0, 1.6, size)
    model = hg.Model("y ~ diet + t + sire(1 + t|sire) + (1|herd)", records, priors="flat")
    reml, fit = model.reml(), model.fit(seed=1, cores=1, target_ess=1000, progress=False)
    questions = [
        lambda x: x.genetic_parameters({"t": [0.2, 0.8]}),
        lambda x: x.genetic_correlations({"t": [0.0, 1.0]}),
        lambda x: x.derive(cv=lambda p: p["var_herd"] ** 0.5 / p["b[Intercept]"]),
        lambda x: x.marginal_means("diet"),
        lambda x: x.contrasts("diet"),
    ]
    for ask in questions:
        drawn, estimated = ask(fit), ask(reml)
        assert drawn["ess_bulk"].min() > 400
        # A mean and a mode differ by about √(8/levels) standard errors, which is 0.14 for herds.
        gap = abs(drawn["estimate"] - estimated["estimate"])
        np.testing.assert_array_less(gap, 0.2 * estimated["sd"] + 4 * drawn["mcse"])
        errors = 0.03 + 4 / np.sqrt(2 * drawn["ess_bulk"])
        np.testing.assert_array_less(abs(drawn["sd"] / estimated["sd"] - 1), errors)
    drawn, estimated = (x.selection_index({"y": 1}, at={"t": 0.8}, top=60) for x in (fit, reml))
    assert (abs(drawn["ebv"] - estimated["ebv"]) < 0.25 * estimated["sd"]).all()
    np.testing.assert_allclose(drawn["reliability"], estimated["reliability"], atol=0.01)
    np.testing.assert_allclose(drawn["probability"], estimated["probability"], atol=0.07)
