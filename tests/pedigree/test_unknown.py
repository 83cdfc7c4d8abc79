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
