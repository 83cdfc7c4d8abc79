import numpy as np
import pytest

import hetgen as hg
from hetgen.design.checks import require_proper
from tests import cases

RECORDS, PEDIGREE = cases.population()
ONCE = RECORDS.drop_duplicates("id")
APART = RECORDS.assign(y1=RECORDS["y"].where(RECORDS.index % 2 == 0))
APART["y2"] = RECORDS["y"].where(RECORDS.index % 2 == 1)


def pens(count):
    return RECORDS.assign(pen=np.arange(120) % count)


@pytest.mark.parametrize(
    ("formula", "records", "options", "message"),
    [
        ("y ~ (1|pen)", pens(3), {}, "2 degrees of freedom"),
        ("y ~ herd + (1|herd)", RECORDS, {}, "0 degrees of freedom"),
        ("y ~ (1 + x|pen)", pens(5), {}, "more than 4"),
        ("score ~ (1|pen)", pens(3), {"family": "ordinal"}, "2 degrees of freedom"),
        ("y ~ x", RECORDS.head(4), {}, "too few"),
        (
            "binary ~ high",
            RECORDS.assign(high=RECORDS["score"] > 3),
            {"family": "ordinal"},
            "extreme",
        ),
        ("y ~ (1|herd)", RECORDS, {"priors": {"var_herd": hg.priors.FlatLog()}}, "log var_herd"),
    ],
)
def test_an_improper_posterior_is_refused_by_every_way_to_sample(
    formula, records, options, message
):
    model = hg.Model(formula, records, **{"priors": "flat", **options})
    for use in (model.fit, model.to_pymc):
        with pytest.raises(hg.InputError, match=f"{message}.*improper"):
            use()


def test_four_levels_are_enough_for_a_flat_prior_and_two_for_the_default():
    assert require_proper(hg.Model("y ~ (1|pen)", pens(4), priors="flat").design) is None
    assert require_proper(hg.Model("y ~ (1|pen)", pens(2)).design) is None


def test_a_flat_prior_on_a_genetic_log_variance_is_not_sampled_in_silence():
    with pytest.warns(hg.HetgenWarning, match="improper"):
        require_proper(cases.model("genetic_variance", priors="flat").design)


@pytest.mark.parametrize(
    ("formula", "records", "options", "message"),
    [
        ("y ~ 1", pens(1), {"family": "student", "cluster": "pen"}, "nu cannot be identified"),
        ("y ~ student(additive(id))", RECORDS, {}, "nu_additive cannot be identified"),
        (
            "binary ~ additive(id)",
            ONCE,
            {"family": "ordinal", "priors": "flat"},
            "one binary record",
        ),
        ("y ~ permanent(id)", ONCE, {}, "cannot be told from the residual"),
        (
            "y ~ 1",
            RECORDS.assign(lone=RECORDS.index == 5),
            {"residual_variance": "~ C(lone)"},
            "one record",
        ),
        (
            "y ~ 1",
            RECORDS.assign(lone=RECORDS.index != 5),
            {"residual_variance": "~ C(lone)"},
            "one record",
        ),
        (["y1 ~ 1", "y2 ~ 1"], APART, {}, r"No record informs cov_residual\[y1, y2\]"),
        (cases.ANIMAL, RECORDS, {"residual_variance": "~ additive(id)"}, "skewed trait mimics"),
    ],
)
def test_what_the_data_cannot_identify_is_warned_of_and_printed(formula, records, options, message):
    with pytest.warns(hg.HetgenWarning, match=message) as caught:
        model = hg.Model(formula, records, PEDIGREE, **options)
    assert str(caught[0].message) in repr(model)
    assert caught[0].filename == __file__
