"""Sexes and birth dates against parents. Any warning that is not expected fails a test."""

import io

import pandas as pd
import pytest

from hetgen import HetgenWarning, Pedigree, read_pedigree
from hetgen.cli.app import main

FAMILY = pd.DataFrame(
    {"id": [*"ABCDEFG"], "sire": [0, 0, 0, 0, *"ACA"], "dam": [0, 0, 0, 0, *"BDD"]}
)
MALE = [True, False, True, False, True, False, False]
BORN = pd.to_datetime(
    ["1998-03-20", "1998-12-01", "1999-01-25", "1997-06-02", "2001-02-13", "2002-01-03", None]
)


def both_readers(table):
    """The conflicts, which must be the same from a file and from a DataFrame."""
    from_file = read_pedigree(io.StringIO(table.to_csv(index=False))).conflicts
    from_frame = Pedigree.from_frame(table.set_axis(table.index + 2)).conflicts
    assert from_file == tuple(text.replace("row ", "line ") for text in from_frame)
    return from_file


@pytest.mark.parametrize(
    ("name", "male", "female"),
    [
        ("sex", "M", "F"),
        ("Gender", "male", "Female"),
        ("SEX_CODE", 1, 2),
        ("sex", 2, 1),
        ("sex", 0, 1),
        ("sex", 1, 0),
        ("Geschlecht", "männlich", "w"),
        ("sexo", "M", "H"),
        ("sex", "S", "M"),
        ("Animal sex", "B", "H"),
        ("sex", "ram", "ewe"),
        ("sex", "♂", "♀"),
    ],
)
def test_male_dams_and_female_sires_are_reported(name, male, female):
    table = FAMILY.assign(**{name: [male if x else female for x in MALE]})
    assert both_readers(table) == ()
    for row, value, found in [(1, male, "dam B .*line 3. of E"), (2, female, "sire C .* of F")]:
        wrong = table.copy()
        wrong.loc[row, name] = value
        with pytest.warns(HetgenWarning, match="1 (dam is male|sire is female)"):
            (conflict,) = both_readers(wrong)
        assert pd.Series(conflict).str.match(found).all()


def test_an_unknown_sex_is_no_conflict():
    assert both_readers(FAMILY.assign(sex=[0, 0, 1, 2, 1, 2, None])) == ()
    assert both_readers(FAMILY.assign(sex=["U", "U", "M", "F", "?", "F", None])) == ()


def test_a_maternal_grandsire_must_be_male():
    table = FAMILY.rename(columns={"dam": "mgs"})
    assert both_readers(table.assign(sex=[*"MMMMFFF"])) == ()
    with pytest.warns(HetgenWarning, match="1 grandsire is female"):
        both_readers(table.assign(sex=[*"MFMMFFF"]))


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("year", "%Y"),
        ("YOB", "%y"),
        ("BYEAR", "%Y"),
        ("birth_date", "%Y-%m-%d"),
        ("Date of birth", "%d/%m/%Y"),
        ("dob", "%m/%d/%y"),
        ("Geburtsdatum", "%d.%m.%Y"),
        ("born", "%Y%m%d"),
        ("born", "%d%m%Y"),
        ("birth", "%Y%m"),
        ("bdate", "%d%b%Y"),
        ("hatch date", "%B %d, %Y"),
        ("fecha de nacimiento", "%Y-%m-%dT%H:%M"),
        ("birthdate", None),
    ],
)
def test_parents_no_older_than_their_offspring_are_reported(name, form):
    def table(dates):
        return FAMILY.assign(**{name: dates.strftime(form) if form else dates})

    assert both_readers(table(BORN)) == ()
    for late in (BORN[4], BORN[4] + pd.Timedelta(days=800)):
        with pytest.warns(HetgenWarning, match="1 dam is no older than an offspring.* B .* of E"):
            assert len(both_readers(table(BORN.where(FAMILY["id"] != "B", late)))) == 1


@pytest.mark.parametrize(
    "born",
    [
        [None] * 7,
        ["spring"] * 7,
        [1998, 9999, 0, -9, 2001, 0, None],
        ["2001-01-30"] * 4 + ["2001-11-02", "1900-01-01", "0000-00-00"],
        ["03/01/2001"] * 4 + ["01/11/2001"] * 3,  # January and November, or March and January
        [36000, 36100, 35000, 35500, 37000, 37500, 38000],  # a spreadsheet's count of days
    ],
)
def test_unknown_and_ambiguous_dates_are_no_conflict(born):
    assert both_readers(FAMILY.assign(born=born)) == ()


def test_the_years_of_repeated_records_are_not_births():
    table = pd.concat([FAMILY.assign(year=year) for year in (2001, 2002)], ignore_index=True)
    assert both_readers(table) == ()
    assert both_readers(FAMILY.assign(year=2001, born=BORN, sire_year=2005)) == ()


def test_two_rows_with_the_same_parents_and_two_sexes_are_reported():
    with pytest.warns(HetgenWarning, match=r"two values in column 'sex': A \(M, line 2\) and A"):
        read_pedigree(io.StringIO("id,sire,dam,sex\nA,0,0,M\nA,0,0,F\n"))


@pytest.mark.parametrize(
    ("rows", "format"),
    [
        ("A 0 0 M / B 0 0 M / C A B F", None),
        ("A 0 0 1990 / B 0 0 1995 / C A B 1993", None),
        ("F A 0 0 1 -9 / F B 0 0 1 -9 / F C A B 2 -9", "fam"),
        ("1 3 2 1 1993 2 1 0 0 C / 2 0 0 3 1995 0 0 0 1 B / 3 0 0 3 0 0 0 1 0 A", "renadd"),
    ],
)
def test_files_with_no_header_are_checked_too(rows, format):
    with pytest.warns(HetgenWarning, match="1 dam is .*: B "):
        read_pedigree(io.StringIO(rows.replace(" / ", "\n")), format=format)


@pytest.mark.parametrize(("more", "status"), [("", 0), ("X,X,0,M\n", 1)])
def test_the_command_lists_every_conflict(tmp_path, capsys, more, status):
    rows = "".join(f"D{i},0,0,M\nC{i},0,D{i},F\n" for i in range(30))
    (tmp_path / "flock.csv").write_text(f"id,sire,dam,sex\n{rows}{more}")
    assert main(["pedigree", str(tmp_path / "flock.csv")]) == status
    assert "".join(capsys.readouterr()).count(") is male by column 'sex'") == 30


def test_public_records_that_hold_their_pedigree_raise_no_false_alarm(reference_data):
    assert (
        read_pedigree(reference_data / "merino/records.csv", sire="SId", dam="DId").conflicts == ()
    )
    assert read_pedigree(reference_data / "larix/records.csv", dam="mum").conflicts == ()
    for name in ("gryphon", "blue_tit", "blupf90_sim", "warcolak"):
        assert Pedigree.from_frame(with_facts(reference_data / name)).conflicts == (), name


def test_the_conflicts_of_a_public_set_whose_sexes_ignore_its_pedigree(reference_data):
    table = with_facts(reference_data / "single_step")
    males, females = (table["id"][table["sex"] == sex] for sex in ("Male", "Female"))
    with pytest.warns(HetgenWarning, match="by column 'sex'"):
        found = [text.split()[1] for text in Pedigree.from_frame(table).conflicts]
    assert sorted(found) == sorted({*males} & {*table["dam"]} | {*females} & {*table["sire"]})


def with_facts(folder):
    parents, records = (
        pd.read_csv(folder / f"{x}.csv", dtype=str) for x in ("pedigree", "records")
    )
    return parents.merge(records.filter(["id", "sex", "cohort"]), how="left")
