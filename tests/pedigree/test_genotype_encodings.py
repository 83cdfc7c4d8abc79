"""PLINK's text files and VCF are decoded as every other table is."""

import io

import pytest

import hetgen as hg
from tests.fuzz import samples

pytestmark = pytest.mark.filterwarnings("ignore:.*Windows-1252")

RAW, VCF = (text.replace("B", "Bé") for text in samples.GENOTYPES[2:])


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("cp1252", "\r")]
)
def test_ids_and_counts_survive_an_encoding(encoding, end, tmp_path):
    def saved(text):
        return text.replace("\n", end).encode(encoding)

    for text, counts in ((RAW, [-1, 2]), (VCF, [2, 0])):
        assert hg.read_genotypes(io.BytesIO(saved(text))).fillna(-1).loc["Bé"].tolist() == counts
    for suffix, data in samples.PLINK.items():
        content = data if suffix == ".bed" else saved(data.decode().replace("B", "Bé"))
        (tmp_path / f"snps{suffix}").write_bytes(content)
    assert hg.read_genotypes(tmp_path / "snps.bed").loc["Bé"].tolist() == [1, 0]


def test_a_repeated_column_of_a_raw_file_is_refused():
    with pytest.raises(hg.InputError, match="occurs twice"):
        hg.read_genotypes(io.BytesIO(RAW.replace("SEX", "FID").encode()))


@pytest.mark.parametrize("read", [hg.read_genotypes, hg.Relationship.read])
@pytest.mark.parametrize(
    ("data", "advice"),
    [
        ("id,Зорька\nЗорька,1\n".encode("cp1251"), "save the file as UTF-8"),
        (b"id,A,B\nA,1,0\nB,0\n", "save the table alone as CSV"),
    ],
)
def test_a_reader_without_options_advises_none(read, data, advice):
    with pytest.raises(hg.InputError, match=advice) as caught:
        read(io.BytesIO(data))
    assert "--" not in str(caught.value)
