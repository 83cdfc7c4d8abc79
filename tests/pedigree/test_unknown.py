import io

import pandas as pd
import pytest

import hetgen as hg
from hetgen.pedigree.unknown import is_unknown

ZEROS = ["0", "0.0", "0.00", "0,000", "0.", ".0", "-0", "+0", "-0.0", "−0", "０"]
ZEROS += ["0E+00", "0.00E+00", "0,00E+00", "0e+00", "0e0", "0E-8", "0.000000000000000000e+00"]


@pytest.mark.parametrize("zero", ZEROS)
def test_every_spelling_of_zero_is_an_unknown_parent(zero):
    text = f"id;sire;dam\n1;{zero};{zero}\n2;{zero};0\n3;1;2\n"
    table = pd.read_csv(io.StringIO(text), sep=";", dtype=str)
    fam = f"F 1 {zero} {zero} 1 -9\nF 2 {zero} 0 2 -9\nG 3 0 {zero} 2 -9\n"
    for pedigree in (hg.read_pedigree(io.StringIO(text)), hg.Pedigree.from_frame(table)):
        assert list(pedigree.ids) == ["1", "2", "3"]
        assert pedigree.parents.tolist() == [[-1, -1], [-1, -1], [0, 1]]
    assert list(hg.read_pedigree(io.StringIO(fam), format="fam", sep=" ").ids) == ["1", "2", "3"]


def test_labels_that_merely_start_with_zero_are_animals():
    assert not is_unknown(["00", "000", "01", "0.1", "01E2", "0A", "0-0", "-9"]).any()
    assert is_unknown([None, "NA", ".", "*", "-9"], {"-9"}).all()


def test_a_zero_with_a_row_of_its_own_is_an_animal():
    with pytest.warns(hg.HetgenWarning, match="0E12 has a row of its own"):
        pedigree = hg.read_pedigree(io.StringIO("id,sire,dam\n0E12,0,0\n1E12,0E12,0\n"))
    assert pedigree.parents.tolist() == [[-1, -1], [0, -1]]


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#NAME?", "#WERT!", "#NV", "Err:502"])
@pytest.mark.parametrize("own_row", [False, True])
def test_a_spreadsheets_error_as_a_parent_gets_a_warning(error, own_row):
    text = f"id,sire,dam\n1,0,0\n2,1,{error}\n" + f"{error},0,0\n" * own_row
    for read in (hg.read_pedigree, hg.read_records):
        with pytest.warns(hg.HetgenWarning, match="line.*spreadsheet's error value"):
            read(io.StringIO(text))
    assert error not in hg.read_pedigree(io.StringIO(text), unknown=error).ids


def test_full_width_digits_in_an_id_get_a_warning():
    text = "id,sire,dam\n１２,0,0\n3,0,0\n4,0,3\n"
    for read in (hg.read_pedigree, hg.read_records):
        with pytest.warns(hg.HetgenWarning, match="line 2: '１２' has full-width digits"):
            read(io.StringIO(text))
    with pytest.warns(hg.HetgenWarning, match="row 0: '１２' has full-width digits"):
        hg.Pedigree.from_frame(pd.read_csv(io.StringIO(text), dtype=str))
    with pytest.warns(hg.HetgenWarning, match="'H１' has full-width digits"):
        hg.read_records(io.StringIO("herd,y\nH1,2.5\nH１,3.5\n"))
