import io

import pandas as pd
import pytest

from hetgen import HetgenWarning, InputError, Pedigree, read_pedigree


def read(rows, name="pedigree.txt", **options):
    """A pedigree from rows that are written as "C A B / A 0 0"."""
    file = io.BytesIO(rows.replace(" / ", "\n").encode())
    file.name = name
    return read_pedigree(file, **options)


def rows_of(pedigree):
    return " / ".join(" ".join(row) for row in pedigree.to_frame().fillna("0").to_numpy())


TRIO = "A 0 0 / B 0 0 / C A B"


@pytest.mark.parametrize(
    "rows",
    [
        "C A B / A 0 0 / B 0 0",
        "C A B",
        "C,A,B / A,, / B,NA,NA",
        "A,, / B,, / C,A,B",
        "C A B / A . . / B * *",
        "id,mother,father / C,B,A",
        "Sire ID;Dam ID;Animal ID / A;B;C",
        " TIER \tMutter\tVater / C\tB\tA",
        "sex,père,mère,individu / F,A,B,C",
        "# id dam sire / C B A",
        "#id,dam,sire / C,B,A",
        "Animal pedigree export /  / id dam sire / C B A",
        '"id" "dam" "sire" / "1" "C" "B" "A"',
        '"","id","dam","sire" / "1","C","B","A"',
        "id sire dam / A 0 0 / # the dams / B 0 0 / id sire dam / C A B",
        "A\t\t0\t0 / B 0\t0 / C\tA\tB",
    ],
)
def test_the_same_pedigree_however_it_is_written(rows):
    assert rows_of(read(rows)) == TRIO


@pytest.mark.parametrize("code", [-9, "-998", "00"])
def test_other_codes_for_unknown_are_an_option_and_are_reported_without_it(code):
    rows = f"A {code} {code} / B {code} {code} / C A B"
    assert rows_of(read(rows, unknown=code)) == TRIO
    with pytest.raises(InputError, match=f"lines 1 and 2: {code} has no row.*likely a code"):
        read(rows)


def test_a_code_on_one_side_only_gets_a_warning():
    with pytest.warns(HetgenWarning, match="lines 1 and 2: -9 had no row.*unknown="):
        read("C A -9 / D A -9")


def test_zero_is_an_animal_where_it_has_a_row_of_its_own():
    rows = "0 NA NA / 1 NA NA / 2 0 1"
    with pytest.warns(HetgenWarning, match="0 has a row of its own"):
        assert read(rows).parents[-1].tolist() == [0, 1]
    assert rows_of(read(rows, unknown=0)) == "1 0 0 / 2 0 1"


def test_routine_facts_are_counted_in_the_notes_and_printed():
    pedigree = read("C A B / C A B")
    assert rows_of(pedigree) == TRIO
    for fact in ["by position, assumed", "line 2: merged 1 duplicate row", "added 2 founders"]:
        assert fact in " ".join(pedigree.notes)
        assert fact in repr(pedigree)


def test_unknown_column_names_are_taken_by_position_with_a_warning():
    with pytest.warns(HetgenWarning, match="'calf' for the animal, 'bull' for the sire"):
        assert rows_of(read("calf bull cow / 3 1 2")) == "1 0 0 / 2 0 0 / 3 1 2"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("Exported,2024 / Rows,1,new /  / dam,id,sire / B,C,A", "skipped, above the header"),
        ("Pedigree 2024 / A 0 0 / B 0 0 / C A B", "skipped 'Pedigree 2024' as a title"),
        ('"dam" "sire" / "C" "B" "A"', "'row names' for the animal"),
    ],
)
def test_a_doubtful_layout_is_read_with_a_warning(rows, message):
    with pytest.warns(HetgenWarning, match=message):
        assert rows_of(read(rows)) == TRIO


def test_columns_can_be_given_by_name_or_number():
    assert rows_of(read("cow bull calf / B A C", id="Calf", sire="bull", dam="cow")) == TRIO
    assert rows_of(read("2001 B A C", id=4, sire=3, dam=2)) == TRIO
    assert read("C A B", mgs=3).shares == read("id sire mgs / C A A").shares == (0.5, 0.25)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("id animal sire dam / 1 C A B", {}, "could be in 'id', 'animal'.*id="),
        ("id sire sex / C A F", {}, "which of the columns.*holds the dam"),
        ("sire grandsire mgs / C A B", {}, "holds the animal"),
        ("id sire dam / C A B", {"dam": "damm"}, "Did you mean 'dam'"),
        ("C A B", {"id": 0}, "count from 1"),
        ("C A B", {"id": 1, "sire": 1}, "a column each"),
        ("C A B", {"format": "ped"}, "takes 'table'"),
        ("C A B / id sire dam / A 0 0", {}, "line 2: this looks like a header"),
        ("A 0 0 / NA A B", {}, "line 2: there are parents, but the animal is empty"),
        ("A 0 0 / B A 0 / A A 0", {}, "different sires"),
        ("X 0 0 / A A 0", {}, "line 2: animal A is its own parent"),
        (
            "C A B / X 0 0 / C A D",
            {},
            "lines 1 and 3: animal C has different dams: 'C A B', 'C A D'",
        ),
        ("1 0 0 / 2 1 1 / 3 2 2", {}, "line 2: 1 is both the sire and the dam of 2.*selfing=True"),
        ("1.23457E+17 0 0", {}, "lost its last digits"),
        ("A 0 / B 0 0 / C A B", {"skip": 0}, "line 1: 'A 0' has 2 fields"),
    ],
)
def test_a_fault_is_an_error_that_names_it(rows, options, message):
    with pytest.raises(InputError, match=message):
        read(rows, **options)


def test_a_loop_is_printed_alone_with_its_lines():
    with pytest.raises(InputError) as caught:
        read("Young X A / A 0 B /  / B 0 A / X 0 0")
    assert "A (line 2) has the parent B, B (line 4) has the parent A" in str(caught.value)
    assert "Young" not in str(caught.value)


def test_all_problems_are_reported_at_once():
    with pytest.raises(InputError) as caught:
        read("A 0 B / B 0 A / C X Y / C X Z / D D 0 / E 0 / F G G / G 0 0")
    for problem in ["a loop", "different dams", "its own parent", "has 2 fields", "both the sire"]:
        assert problem in str(caught.value)


def test_a_frames_problems_name_its_rows():
    frame = pd.DataFrame([["A", "A", None]], columns=["id", "sire", "dam"], index=[17])
    with pytest.raises(InputError, match="row 17: animal A is its own parent"):
        Pedigree.from_frame(frame)


def test_selfing_is_an_option():
    assert read("1 0 0 / 2 1 1 / 3 2 2", selfing=True).inbreeding.tolist() == [0, 0.5, 0.75]


def test_an_animal_of_both_sexes_gets_a_warning():
    with pytest.warns(HetgenWarning, match=r"both as a sire and as a dam: A \(lines 2 and 3\)"):
        read("A 0 0 / C A B / D E A")


@pytest.mark.parametrize("size", [2, 3, 12])
def test_the_parents_of_a_diallel_are_not_called_codes(size):
    def diallel(selfs):
        parents = range(1, size + 1)
        crosses = [(a, b) for a in parents for b in parents if selfs or a != b] * 3
        return " / ".join(f"{100 + i} {a} {b}" for i, (a, b) in enumerate(crosses))

    with pytest.warns(HetgenWarning, match="both as a sire and as a dam.*selfing=True"):
        assert len(read(diallel(selfs=False))) == size + 3 * size * (size - 1)
    with pytest.raises(InputError, match="selfing=True") as caught:
        read(diallel(selfs=True))
    assert "likely a code" not in str(caught.value)
    with pytest.warns(HetgenWarning), pytest.raises(InputError, match="-9 has no row") as caught:
        read(f"{diallel(selfs=False)} / A -9 1 / B -9 2 / C 1 -9")
    assert len(caught.value.problems) == 1


def test_groups_that_are_their_own_mates_are_likely_codes():
    with pytest.raises(InputError, match=r"(?s)G1 has no row.*likely a code.*G2 has no row"):
        read("A G1 G1 / B G1 G1 / C G2 G2 / D G2 G2")


@pytest.mark.parametrize("family", ["IND", "ID", "Pat", "self", "mother"])
def test_a_fam_has_no_header_whatever_its_first_family_is_called(family):
    rows = f"{family} A 0 0 1 -9 / F B 0 0 2 -9 / F C A2 B 1 2".replace("A2", "0")
    for options in ({}, {"id": 2, "sire": 3, "dam": 4}):
        assert list(read(rows, "x.fam", **options).ids) == ["A", "B", "C"]
    assert list(read(rows, format="fam").ids) == ["A", "B", "C"]


def test_a_header_that_was_added_to_a_fam_is_skipped():
    rows = "FID IID PAT MAT SEX PHENO / F A 0 0 1 -9 / F B 0 0 2 -9 / F C A B 1 2"
    assert rows_of(read(rows, "x.fam")) == rows_of(read(f"#{rows}", "x.fam")) == TRIO


def test_a_first_animal_with_the_name_of_a_column_is_no_header():
    assert rows_of(read("Ego 0 0 / B 0 0 / C Ego B")) == "B 0 0 / Ego 0 0 / C Ego B"


def test_a_pedigree_with_no_sires_at_all():
    assert read("G 0 0 / M 0 G / K 0 M").matrix().loc["G"].tolist() == [1, 0.5, 0.25]


@pytest.mark.parametrize("longest", ["NL123456", "NL12345678901", "é" * 9, "x" * 40])
def test_founders_are_ordered_by_length_and_then_by_text(longest):
    ids = ["10", "9", "b", "B", "NL123455", "NL023457", "NL12345678900", "NK12345678909", longest]
    found = Pedigree.from_frame(pd.DataFrame({"id": ids, "sire": 0, "dam": 0})).ids
    assert list(found) == sorted(ids, key=lambda id: (len(id), id))


def test_ids_are_text_and_never_numbers():
    ids = ["2003", "02003", "01E2", "100", "840003123456789012", "840003123456789013"]
    assert set(read(" / ".join(f"{id} 0 0" for id in ids)).ids) == set(ids)


def test_whole_numbers_as_pandas_and_r_write_them_are_the_same_animal():
    pedigree = read("12;0;0 / 100000;0.0;0 / 15000000;12.0;1e+05 / 7;1,5e+07;NA")
    assert rows_of(pedigree) == "12 0 0 / 100000 0 0 / 15000000 12 100000 / 7 15000000 0"


@pytest.mark.parametrize(
    ("own", "as_parent", "cause"), [("02003", "2003", "leading zeros"), ("Bo", "BO.", "case")]
)
def test_a_parent_that_nearly_matches_an_animal_gets_a_warning(own, as_parent, cause):
    with pytest.warns(HetgenWarning, match=f"{cause}.*{as_parent} and {own}"):
        read(f"{own} 0 0 / X {as_parent} 0")


def test_renadd_gives_the_original_ids_and_groups_become_unknown():
    rows = "1 3 2 1 0 2 1 0 0 C / 2 0 0 3 0 0 0 0 1 B / 3 0 0 3 0 0 0 1 0 A"
    assert rows_of(read(rows, "renadd02.ped")) == rows_of(read(rows, format="renadd")) == TRIO
    with pytest.warns(HetgenWarning, match="with no row as unknown: 4, 5"):
        assert rows_of(read(rows.replace("2 0 0 3", "2 4 5 3"), "renadd02.ped")) == TRIO
    with pytest.warns(HetgenWarning, match="first three of 10 columns.*format="):
        assert set(read(rows).ids) == {"1", "2", "3"}


def test_fam_ids_are_joined_to_their_family_only_where_they_recur():
    assert rows_of(read("F A 0 0 1 -9 / F B 0 0 2 -9 / F C A B 1 2", "x.fam")) == TRIO
    assert rows_of(read("A A 0 0 1 -9 / B B 0 0 2 -9 / C C A B 1 2", "x.fam")) == TRIO
    two = read("F 1 0 0 1 -9 / F 2 1 0 2 -9 / G 2 0 0 2 -9 / G 1 0 2 1 -9", "x.fam")
    assert rows_of(two) == "F_1 0 0 / F_2 F_1 0 / G_2 0 0 / G_1 0 G_2"
    with pytest.warns(HetgenWarning, match="parents are sought within the family"):
        read("F A 0 0 1 -9 / G C A 0 1 -9", "x.fam")


@pytest.mark.parametrize(
    ("saved", "clean"),
    [("gryphonped.csv", "gryphon"), ("BTped.tab.gz", "blue_tit"), ("simped2.txt", "blupf90_sim")],
)
def test_public_pedigrees_as_their_authors_saved_them(reference_data, saved, clean):
    found = read_pedigree(reference_data.parent / "inputs" / "as_saved" / saved).to_frame()
    expected = pd.read_csv(reference_data / clean / "pedigree.csv", dtype=str)
    assert {*map(tuple, found.fillna("").to_numpy())} == {
        *map(tuple, expected.fillna("").to_numpy())
    }


def test_public_pedigrees_with_a_quoted_header_and_with_none(reference_data):
    folder = reference_data.parent / "inputs" / "as_saved"
    found = read_pedigree(folder / "gryphonped_wam_tuto.csv").to_frame().set_index("id")
    expected = pd.read_csv(folder / "gryphonped_wam_tuto.csv", dtype=str, index_col="id")
    assert len(found) == 1309
    assert found["sire"].dropna().to_dict() == expected["father"].dropna().to_dict()
    assert read_pedigree(folder / "rawpedigree3.txt").ids.tolist() == [
        f"ID{number:03}" for number in range(1, 16)
    ]
