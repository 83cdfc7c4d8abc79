import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.design.digest import digest
from tests import cases

RECORDS, PEDIGREE = cases.population()


def with_value(column, value, rows=(3,)):
    records = RECORDS.copy()
    records[column] = records[column].astype(object if isinstance(value, str) else float)
    records.loc[list(rows), column] = value
    return records


def test_dropped_rows_are_counted_by_reason_and_printed():
    records = with_value("y", np.nan, (0, 1))
    records.loc[2, "herd"], records.loc[3, "w"] = None, 0
    message = "2 with no y, 1 with no herd, 1 with a weight of zero. 116 remain"
    with pytest.warns(hg.HetgenWarning, match=message):
        model = hg.Model("y ~ (1|herd)", records, weights="w")
    assert message in repr(model)
    assert list(model.design.rows) == list(range(4, 120))


def test_a_gap_in_one_traits_predictor_costs_only_that_trait():
    with pytest.warns(hg.HetgenWarning, match="of 'y': 1 with no x"):
        design = hg.Model(["y ~ x", "y2 ~ 1"], with_value("x", np.nan, (0,))).design
    assert design.n == 120
    assert np.isnan(design.y[0]).tolist() == [True, False]


def test_the_users_table_is_not_changed():
    before = RECORDS.copy()
    cases.model("censored")
    pd.testing.assert_frame_equal(RECORDS, before)


@pytest.mark.parametrize("kind", [float, str, "category", "Int64"])
def test_ids_of_any_type_give_the_same_design(kind):
    records = RECORDS.astype({"id": kind})
    assert digest(hg.Model(cases.ANIMAL, records, PEDIGREE).design) == digest(
        hg.Model(cases.ANIMAL, RECORDS, PEDIGREE).design
    )


def test_shuffling_rows_and_relabelling_ids_change_no_estimate():
    def renamed(table):
        ids = [name for name in ("id", "sire", "dam") if name in table]
        return table.assign(
            **{k: "cow" + table[k].astype("Int64").astype("string").str[::-1] for k in ids}
        )

    formula = f"{cases.ANIMAL} + (1|herd)"
    first = hg.Model(formula, RECORDS, PEDIGREE).reml()
    for seed in range(3):
        pedigree = hg.Pedigree.from_frame(
            renamed(PEDIGREE.to_frame()).sample(frac=1, random_state=seed)
        )
        second = hg.Model(
            formula, renamed(RECORDS).sample(frac=1, random_state=seed), pedigree
        ).reml()
        pd.testing.assert_frame_equal(first.summary(), second.summary(), rtol=1e-5)
        values = second.breeding_values().rename(index=lambda name: name[3:][::-1])
        np.testing.assert_allclose(values.loc[PEDIGREE.ids], first.breeding_values(), atol=1e-5)


def test_an_animal_outside_the_pedigree_is_refused_or_added_on_request():
    records = with_value("id", "007")
    with pytest.raises(hg.InputError, match=r"1 animals .*007.*zeros.*add_founders=True"):
        hg.Model(cases.ANIMAL, records, PEDIGREE)
    model = hg.Model(cases.ANIMAL, records, PEDIGREE, add_founders=True)
    assert len(model.design.genetic.structure.levels) == len(PEDIGREE) + 1
    assert "1 animals were added as founders" in repr(model)


@pytest.mark.parametrize("unknown", [np.nan, 0])
def test_an_unknown_dam_gives_no_effect_and_keeps_the_record(unknown):
    formula = "y ~ additive(id, maternal=dam) + (1|dam)"
    design = hg.Model(formula, with_value("dam", unknown), PEDIGREE).design
    assert design.n == 120
    assert [term.effects[-1].index[3] for term in design.terms] == [-1, -1]


def test_sires_without_a_pedigree_are_unrelated_and_share_levels_with_grandsires():
    term = hg.Model("y ~ sire(sire, mgs=mgs)", RECORDS).design.genetic
    assert term.structure.kind == "identity"
    assert set(term.structure.levels) == {
        str(x) for x in {*RECORDS["sire"], *RECORDS["mgs"].dropna()}
    }


def test_families_are_the_unconnected_parts_of_the_pedigree():
    pedigree = hg.Pedigree.from_frame(cases.frame("id sire dam\nC A B\nD A B\nG E F\nH . ."))
    records = cases.frame("id y\nC 1\nC 2\nD 2\nG 4\nH 3")
    term = hg.Model("y ~ student(additive(id), per='family')", records, pedigree).design.genetic
    families = pd.Series(term.structure.levels).groupby(term.tails.index).sum()
    assert sorted(families) == ["ABCD", "EFG", "H"]


def test_aliased_columns_are_dropped_and_named():
    records = RECORDS.assign(region=RECORDS["herd"] < "H4", twice=2 * RECORDS["x"] + 1, one=0.1)
    with pytest.warns(hg.HetgenWarning, match=r"aliased .*: region, twice, one\."):
        fixed = hg.Model("y ~ herd + region + x + twice + one", records).design.traits[0].fixed
    assert np.linalg.matrix_rank(fixed.matrix.toarray()) == len(fixed.columns) == 9


def test_aliasing_is_found_among_thousands_of_levels():
    rng = np.random.default_rng(1)
    herd = np.arange(9000) % 3000
    records = pd.DataFrame({"y": rng.normal(size=9000), "herd": herd, "region": herd % 3})
    with pytest.warns(hg.HetgenWarning, match=r"C\(region\)\[T.1\], C\(region\)\[T.2\]"):
        fixed = hg.Model("y ~ C(region) + C(herd)", records).design.traits[0].fixed
    assert len(fixed.columns) == 3000


def test_a_squared_calendar_year_is_not_taken_for_aliased():
    records = RECORDS.assign(year=2000.5 + np.arange(120) % 6)
    assert len(hg.Model("y ~ year + I(year**2)", records).design.traits[0].fixed.columns) == 3


def test_ordinal_scores_take_numeric_order_and_words_the_users():
    scores = RECORDS.assign(score=RECORDS["score"].map({1: "1", 2: "2", 3: "10", 4: "10"}))
    assert hg.Model("score ~ x", scores, family="ordinal").design.ordinal.categories == (
        "1",
        "2",
        "10",
    )
    order = ["easy", "assisted", "caesarean"]
    words = RECORDS.assign(score=np.array(order)[RECORDS["score"].clip(upper=3) - 1])
    with pytest.warns(hg.HetgenWarning, match="assisted < caesarean < easy"):
        hg.Model("score ~ x", words, family="ordinal")
    design = hg.Model("score ~ x", words, family="ordinal", categories=order).design
    assert (design.y[:, 0] == RECORDS["score"].clip(upper=3) - 1).all()
    assert design.traits[0].fixed.columns == ("x",)


def test_a_phenotype_of_zero_is_data():
    assert hg.Model("y ~ 1", with_value("y", 0)).design.n == 120


def test_levels_are_trimmed_and_those_alike_but_for_case_are_reported():
    assert len(hg.Model("y ~ sex", with_value("sex", "M ")).design.traits[0].fixed.columns) == 2
    for formula in ("y ~ sex", "y ~ C(sex)", "y ~ (1|sex)"):
        with pytest.warns(hg.HetgenWarning, match="only in case: M, m"):
            hg.Model(formula, with_value("sex", "m"))


@pytest.mark.parametrize(
    ("formula", "records", "message"),
    [
        ("y ~ 1", with_value("y", -9999), r"'y' holds -9999 in 1 rows.*missing="),
        ("y / 10 ~ 1", with_value("y", -9999), r"'y' holds -9999"),
        ("y ~ x", with_value("x", -999), r"'x' holds -999"),
        ("y ~ herd", RECORDS.assign(herd=np.arange(120) % 3 + 1), r"covariate.*C\(herd\)"),
    ],
)
def test_a_likely_misreading_is_warned_of(formula, records, message):
    with pytest.warns(hg.HetgenWarning, match=message):
        hg.Model(formula, records)


@pytest.mark.parametrize(
    ("formula", "records", "options", "message"),
    [
        ("y ~ 1", with_value("y", np.inf), {}, "'y' is infinite: rows 3"),
        ("y ~ x", with_value("x", -np.inf), {}, "'x' is infinite"),
        ("y ~ x", with_value("x", "dead"), {}, "3.*dead"),
        ("y ~ 1", with_value("y", "dead"), {}, "3.*dead"),
        ("y ~ 1", RECORDS.assign(y=2.0), {}, "constant"),
        ("y ~ 1", RECORDS.assign(y=np.nan), {}, "No usable record"),
        ("y ~ 1", RECORDS.head(0), {}, "empty"),
        ("y ~ 1", "records.csv", {}, "read_records"),
        ("y ~ 1", with_value("w", -1), {"weights": "w"}, "negative"),
        ("y ~ 1", with_value("count", 1.5), {"counts": "count"}, "whole number"),
        ("y ~ additive(id)", RECORDS, {}, "needs a pedigree"),
        ("y ~ 1", RECORDS, {"pedigree": RECORDS}, "from_frame"),
        ("y ~ 1", RECORDS, {"family": "studnet"}, "Did you mean 'student'"),
        ("y ~ 1", RECORDS, {"cluster": "herd"}, "without a t family"),
        ("y ~ 1", RECORDS, {"genetic_variance": "~ sex"}, "needs additive"),
        ("y ~ 1", RECORDS, {"residual_variance": "~ 0 + sex"}, "needs its intercept"),
        ("y ~ 1", RECORDS, {"family": "ordinal"}, "distinct values"),
        ("score ~ 1", RECORDS, {"family": "ordinal", "categories": range(5)}, "category 0"),
        ("score ~ 1", RECORDS, {"family": "ordinal", "categories": [1, 2]}, "not among"),
        ("binary ~ 1", RECORDS, {"family": "ordinal", "thresholds": (0, 1)}, "two categories"),
        ("limited ~ 1", RECORDS, {"censored": "status"}, "censored_upper"),
        ("limited ~ 1", RECORDS, {"censored": "sex"}, "left, right"),
        (["y ~ 1", "y2 ~ 1"], RECORDS, {"family": ["student", "gaussian"]}, "share one gamma"),
        ("score ~ 1", RECORDS, {"family": "ordinal", "censored": "status"}, "score is ordinal"),
    ],
)
def test_bad_input_names_its_cause(formula, records, options, message):
    with pytest.raises(hg.InputError, match=message):
        hg.Model(formula, records, **options)


def test_a_model_prints_its_equations_and_escapes_them_in_a_notebook():
    model = hg.Model("y ~ (1|`<script>`)", RECORDS.rename(columns={"herd": "<script>"}))
    assert "u_<script> ~ Normal(0, I·var_<script>)" in repr(model)
    assert "<script>" not in model._repr_html_()
    for name in cases.CASES:
        assert "Priors\n" in repr(cases.model(name))
