import numpy as np
import pytest
from scipy import stats

from hetgen.design.coordinates import to_user
from hetgen.models import (
    blasco,
    gorjanc,
    kizilkaya_tempelman,
    san_cristobal,
    sorensen_waagepetersen,
    stranden_gianola,
)
from tests.montecarlo import scalar_draws

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::hetgen.ConvergenceWarning", "ignore:A skewed trait"),
]

THRESHOLD = {"trait": "score", "family": "ordinal"}
# The module, the simulator's arguments and the model's.
RUNS = {
    "nucleus": (stranden_gianola, {"treated": 0}, {"residuals": "gaussian"}),
    "nucleus_clustered": (stranden_gianola, {"treated": 0}, {"residuals": "clustered"}),
    "nucleus_univariate": (stranden_gianola, {"treated": 0}, {}),
    "maine_anjou": (san_cristobal, {}, {}),
    "population_i": (kizilkaya_tempelman, {}, {}),
    "population_ii_threshold": (kizilkaya_tempelman, {"population": "II"}, THRESHOLD),
    "population_iv": (kizilkaya_tempelman, {"population": "IV"}, {}),
    "piemontese_weight": (kizilkaya_tempelman, {"population": "piemontese_weight"}, {}),
    "piemontese_ease": (kizilkaya_tempelman, {"population": "piemontese_ease"}, {}),
    "sires_low": (gorjanc, {"h2": 0.01}, {}),
    "sires_high": (gorjanc, {"h2": 0.4}, {}),
    "animals": (gorjanc, {"h2": 0.2, "animal_model": True}, {}),
    "rabbits_fixed": (blasco, {"model": "fixed"}, {}),
    "rabbits_mixed": (blasco, {}, {}),
    "rabbits_two_traits": (blasco, {"model": "two_traits"}, {}),
    "litters": (sorensen_waagepetersen, {}, {}),
}


def fitted(module, made, **options):
    model = module.specify(made.records, made.pedigree, **made.options, **options)
    return model.fit(engine="gibbs", chains=2, cores=1, seed=1, progress=False)


def test_the_posteriors_recover_the_simulated_values_and_are_no_wider_than_their_errors():
    """Each true value is within four posterior SDs, and together they are about one SD away."""
    scores = {(name, parameter): z for name in RUNS for parameter, z in standard_scores(name)}
    assert {key: z for key, z in scores.items() if abs(z) > 4} == {}
    # The scores of one fit are correlated, and some fits share their data: count half of them.
    count = len(scores) / 2
    lower, upper = np.array(stats.chi2.interval(0.999, count)) / count
    assert lower > 0.3
    assert lower < np.mean(np.square(list(scores.values()))) < upper


def standard_scores(name):
    """Each parameter's error in posterior SDs. The breeding values' SDs must be honest too.

    Variances and α are judged by their square and inverse roots, which are nearer to normal.
    """
    module, arguments, options = RUNS[name]
    made = module.simulate(1, **arguments)
    fit = fitted(module, made, **options)
    draws = scalar_draws(fit)
    for parameter, value in made.truth.items():
        power = {"var": 0.5, "alpha": -0.5}.get(parameter.split("_")[0], 1)
        found = draws[parameter] ** power
        yield parameter, (found.mean() - value**power) / found.std()
    if len(made.breeding_values):
        effects = to_user(fit.design, fit.draws.values).effects[fit.design.genetic.name][..., 0]
        errors = (effects - made.breeding_values.to_numpy()[:, 0]).mean(axis=(0, 1))
        # The errors of relatives are correlated, so this ratio is far less sure than a χ².
        assert 0.5 < errors.var() / effects.var(axis=(0, 1)).mean() < 2, name


def test_the_univariate_t_resists_preferential_treatment():
    made = stranden_gianola.simulate(1)
    fits = [fitted(stranden_gianola, made, residuals=x) for x in ("gaussian", "univariate")]
    true = made.breeding_values["additive"]
    gaussian, t = (np.mean((fit.breeding_values()["ebv"] - true) ** 2) for fit in fits)
    assert t < gaussian
    gaussian, t = (scalar_draws(fit)["var_additive"] for fit in fits)
    assert stats.percentileofscore(gaussian.ravel(), 0.25) < 2.5
    assert 0.25 < t.mean() < gaussian.mean()
