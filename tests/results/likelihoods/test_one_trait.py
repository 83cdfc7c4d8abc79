import numpy as np
import pytest

import hetgen as hg
from hetgen.results.likelihoods.likelihood import pointwise
from hetgen.results.likelihoods.own_effects import OwnEffects
from tests import cases
from tests.results.made_up import made_up_fit


def assert_both_passes_agree(model, monkeypatch):
    fit, used = made_up_fit(model, length=5), []
    moments = OwnEffects.moments
    monkeypatch.setattr(OwnEffects, "moments", lambda *x: used.append(1) or moments(*x))
    compiled = pointwise(fit.design, fit.draws)
    assert used
    monkeypatch.setattr(OwnEffects, "simple", False)
    np.testing.assert_allclose(compiled, pointwise(fit.design, fit.draws), rtol=1e-9)


@pytest.mark.parametrize(
    "name", ["animal", "student", "proportional", "maternal", "slopes", "ordinal", "censored"]
)
def test_the_compiled_pass_gives_the_likelihood_of_the_general_one(name, monkeypatch):
    assert_both_passes_agree(cases.model(name), monkeypatch)


@pytest.mark.parametrize("rows", [np.isin(np.arange(120) % 12, [0, 1, 3, 6, 9]), slice(None)])
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("additive(id)", {}),
        ("additive(id, maternal=dam) + (1|dam)", {"family": "student", "weights": "w"}),
        ("additive(1 + x|id) + (1 + x|id)", {"residual_variance": "~ sex"}),
        ("permanent(id) + (1|herd) + additive(id)", {"genetic_variance": "~ sex"}),
    ],
)
@pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")
def test_so_it_does_with_shifts_of_relatives_and_with_effects_that_share_their_records(
    terms, options, rows, monkeypatch
):
    records, pedigree = cases.population()
    model = hg.Model(f"y ~ x + {terms}", records[rows], pedigree, **options)
    assert_both_passes_agree(model, monkeypatch)
