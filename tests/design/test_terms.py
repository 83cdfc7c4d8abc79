import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.design.digest import digest
from hetgen.design.names import entries
from tests import cases

RECORDS, PEDIGREE = cases.population()
LOST = np.arange(len(RECORDS)) % 4 == 0


def names(design):
    """The variances and covariances of each term, without var_ and cov_."""
    return {term.name: [x.suffix for x in entries(design, term)] for term in design.terms}


@pytest.mark.parametrize(
    ("written", "whole", "name"),
    [
        ("(1 + x||herd)", "(1 + x|herd)", "herd_herd_x"),
        ("(x||herd)", "(1 + x|herd)", "herd_herd_x"),
        ("(1|herd) + (0 + x|herd)", "(1 + x|herd)", "herd_herd_x"),
        ("(x - 1|herd) + (1|herd)", "(1 + x|herd)", "herd_herd_x"),
        ("(0 + x|herd) + (0 + w|herd)", "(0 + x + w|herd)", "herd_x_herd_w"),
        ("(0 + sex||herd)", "(0 + sex|herd)", "herd_sex_F_herd_sex_M"),
        ("student(1 + x||herd)", "student(1 + x|herd)", "herd_herd_x"),
        ("additive(1 + x||id)", "additive(1 + x|id)", "additive_additive_x"),
        ("additive(id) + additive(0 + x|id)", "additive(1 + x|id)", "additive_additive_x"),
    ],
)
def test_uncorrelated_effects_are_those_with_a_correlation_fixed_at_zero(written, whole, name):
    one = hg.Model(f"y ~ x + {written}", RECORDS, PEDIGREE).design
    other = hg.Model(f"y ~ x + {whole}", RECORDS, PEDIGREE, priors={f"corr_{name}": 0}).design
    assert digest(one.terms) == digest(other.terms)


@pytest.mark.filterwarnings("ignore:On the boundary")
def test_blocks_of_correlated_effects_have_the_likelihood_of_terms_on_copies_of_the_column():
    model = hg.Model("y ~ x + (1 + w|herd) + (0 + x|herd)", RECORDS)
    copied = hg.Model("y ~ x + (1 + w|herd) + (0 + x|copy)", RECORDS.assign(copy=RECORDS["herd"]))
    assert names(model.design) == {"herd": ["herd", "herd_w", "herd_herd_w"], "herd_x": ["herd_x"]}
    assert model.reml().log_likelihood == pytest.approx(copied.reml().log_likelihood, abs=1e-6)


@pytest.mark.parametrize("written", ["(1 + x||herd)", "(1|herd) + (0 + x|herd)"])
def test_uncorrelated_effects_stay_correlated_across_traits(written):
    model = hg.Model([f"y ~ {written}", "y2 ~ (1 + x||herd)"], RECORDS)
    assert names(model.design) == {"herd": ["herd", "herd"], "herd_x": ["herd_x", "herd_x"]}
    for design in (model.design, model.encoder(RECORDS)):
        level, slope = design.terms
        assert [(x.trait, x.slope) for x in level.effects] == [(0, None), (1, None)]
        assert [(x.trait, x.slope) for x in slope.effects] == [(0, "x"), (1, "x")]
        np.testing.assert_array_equal(slope.effects[0].value, RECORDS["x"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (["y ~ (1 + x||herd)", "y2 ~ (1 + x|herd)"], {}, "Write them alike"),
        (["y ~ additive(1 + x||id)", "y2 ~ additive(id)"], {}, "single bar"),
        ("y ~ additive(1 + x||id, maternal=dam)", {}, "single bar"),
        ("y ~ additive(id) + additive(0 + x|dam)", {}, "stands twice"),
        ("y ~ (1|herd) + (1|herd/sex)", {}, "stands twice"),
        ("y ~ (1 + x||herd)", {"priors": {"cov_herd": hg.priors.LKJ(2)}}, "diagonal"),
        ("y ~ (1 + x||herd)", {"priors": {"corr_herd_herd_x": 0.3}}, "takes no prior"),
    ],
)
def test_what_cannot_be_uncorrelated_is_refused(formula, options, message):
    with pytest.raises(hg.InputError, match=message):
        hg.Model(formula, RECORDS, PEDIGREE, **options)


@pytest.mark.parametrize("code", [0, "0.00", "*"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ sire(sire)", {}),
        ("y ~ sire(sire, mgs=mgs)", {"pedigree": PEDIGREE}),
        ("y ~ sire(sire)", {"pedigree": PEDIGREE, "add_founders": True}),
        ("y ~ additive(sire)", {"pedigree": PEDIGREE, "add_founders": True}),
    ],
)
def test_a_record_of_an_unknown_sire_is_dropped_and_counted(formula, options, code):
    coded = RECORDS.assign(sire=RECORDS["sire"].astype(object).mask(LOST, code))
    with pytest.warns(hg.HetgenWarning, match="30 with an unknown sire"):
        model = hg.Model(formula, coded, **options)
    assert digest(model.design.terms) == digest(
        hg.Model(formula, RECORDS[~LOST], **options).design.terms
    )
    with pytest.raises(hg.InputError, match="code for an unknown parent"):
        model.encoder(coded)


def test_the_pedigrees_own_code_for_unknown_holds_in_the_records_too():
    pedigree = hg.Pedigree.from_frame(PEDIGREE.to_frame().fillna("X"), unknown="X")
    coded = RECORDS.astype({"sire": object, "mgs": object})
    coded.loc[LOST, "sire"], coded.loc[1, "mgs"] = "X", "X"
    with pytest.warns(hg.HetgenWarning, match="30 with an unknown sire"):
        design = hg.Model("y ~ sire(sire, mgs=mgs)", coded, pedigree, add_founders=True).design
    assert len(design.genetic.structure.levels) == len(pedigree.ids)


def test_a_sire_whose_id_really_is_zero_is_kept():
    matrix = hg.Relationship(np.eye(4) + 0.1, ids=range(4))
    records = RECORDS.assign(sire=RECORDS.index % 4)
    assert hg.Model("y ~ sire(sire)", records, matrix).design.n == len(RECORDS)


@pytest.mark.parametrize(
    ("term", "column", "code"),
    [
        ("(1|dam)", "dam", 0),
        ("permanent(dam)", "dam", 0),
        ("(1|herd:sire)", "sire", 0),
        ("(1|dam)", "dam", "unknown"),
        ("sire(sire)", "sire", -9),
        ("sire(sire, mgs=mgs)", "mgs", 9999),
    ],
)
def test_a_level_that_looks_like_an_unknown_parent_gets_a_warning(term, column, code):
    coded = RECORDS.assign(**{column: RECORDS[column].astype(object).mask(LOST, code)})
    with pytest.warns(hg.HetgenWarning, match=f"level {code}, which looks like a code"):
        hg.Model(f"y ~ {term}", coded)


def test_herd_zero_and_sire_999_among_a_thousand_are_ordinary_levels():
    numbers = pd.Series(RECORDS.index % 8)
    records = RECORDS.assign(herd=numbers, sire=995 + numbers)
    assert hg.Model("y ~ (1|herd) + sire(sire)", records).design.notes == ()
