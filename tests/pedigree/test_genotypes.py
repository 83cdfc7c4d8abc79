import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hetgen as hg

IDS, NAMES = [f"A{i}" for i in range(6)], [f"rs_{j}" for j in range(25)]
COUNTS = np.random.default_rng(1).choice([0, 1, 2, np.nan], (6, 25), p=[0.3, 0.3, 0.3, 0.1])
CALLS = {0: "0/0", 1: "1|0", 2: "1/1", 3: "./."}
WHOLE = np.nan_to_num(COUNTS, nan=3).astype(int)


@pytest.fixture
def files(tmp_path):
    """The same counts in each format, written from the formats' definitions."""
    bits = np.pad(np.array([3, 2, 0, 1])[WHOLE.T], [(0, 0), (0, 2)]).reshape(25, 2, 4)
    packed = (bits << [0, 2, 4, 6]).sum(axis=2).astype(np.uint8)
    (tmp_path / "x.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    (tmp_path / "x.fam").write_text("".join(f"F {x} 0 0 1 2\n" for x in IDS))
    (tmp_path / "x.bim").write_text("".join(f"1 {x} 0 1 T C\n" for x in NAMES))
    rows = [["FID IID PAT MAT SEX PHENOTYPE", *(f"{x}_T" for x in NAMES)]]
    rows += [
        [f"F {x} 0 0 1 2", *(str(n).replace("3", "NA") for n in row)]
        for x, row in zip(IDS, WHOLE, strict=True)
    ]
    (tmp_path / "x.raw").write_text("".join(" ".join(row) + "\n" for row in rows))
    pd.read_csv(tmp_path / "x.raw", sep=" ").to_csv(tmp_path / "raw.csv", index=False)
    lines = ["##fileformat=VCFv4.2", "\t".join(["#CHROM", *"abcdefgh", *IDS])]
    for j, name in enumerate(NAMES):
        more = ":7" * (j % 2)
        site = ["1", "1", name, "C", "T", ".", ".", ".", "GT:DP" if more else "GT"]
        lines.append("\t".join([*site, *(CALLS[n] + more for n in WHOLE[:, j])]))
    (tmp_path / "x.vcf").write_text("\n".join(lines) + "\n")
    for name in ("x.vcf", "x.raw"):
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    pd.DataFrame(COUNTS - 1, pd.Index(IDS, name="id"), NAMES).to_csv(tmp_path / "centred.csv")
    (tmp_path / "padded.vcf").write_text(" \n".join(lines) + " \n")
    pd.DataFrame(COUNTS, columns=NAMES).assign(ID=IDS).to_csv(tmp_path / "last.csv", index=False)
    # As R writes them: with the numbers of the rows, and with quotation marks.
    raw = pd.read_csv(tmp_path / "x.raw", sep=" ")
    raw.to_csv(tmp_path / "numbered_raw.csv")
    raw.to_csv(tmp_path / "numbered.raw", sep=" ", na_rep="NA", index_label=False)
    pd.read_csv(tmp_path / "last.csv").to_csv(tmp_path / "numbered.csv")
    quoted = re.sub(r" (A\d) ", r' "\1" ', (tmp_path / "x.raw").read_text())
    (tmp_path / "quoted.raw").write_text(quoted)
    return tmp_path


@pytest.mark.parametrize(
    "name",
    [
        "x",
        "x.bed",
        "x.raw",
        "x.raw.gz",
        "raw.csv",
        "x.vcf",
        "x.vcf.gz",
        "centred.csv",
        "padded.vcf",
        "last.csv",
        "numbered.csv",
        "numbered_raw.csv",
        "numbered.raw",
        "quoted.raw",
    ],
)
def test_every_format_gives_the_same_table(files, name):
    table = hg.read_genotypes(files / name)
    assert_array_equal(table, COUNTS)
    assert (list(table.index), list(table.columns)) == (IDS, NAMES)


@pytest.mark.parametrize("index", [None, "IID"])
def test_the_columns_of_a_raw_table_are_never_markers(files, index):
    table = pd.read_csv(files / "x.raw", sep=" ", index_col=index)
    assert_array_equal(hg.read_genotypes(table), COUNTS)


def test_thresholds_leave_out_animals_and_then_markers():
    table = pd.DataFrame(
        [[0, 0, 1, 2], [1, 0, None, 2], [2, 0, 1, 1], [None, 2, None, None]], list("ABCD")
    )
    kept = hg.read_genotypes(table, min_animal_call_rate=0.5, min_call_rate=0.9, min_maf=0.1)
    assert (list(kept.index), list(kept.columns)) == (list("ABC"), [0, 3])
    assert "1 marker for their call rate, and 1 for" in kept.attrs["notes"][-1]
    with pytest.raises(hg.InputError, match=r"share from 0 to 0\.5"):
        hg.read_genotypes(table, min_maf=5)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("x.bed", lambda x: x[:-1], "cut short"),
        ("x.bed", lambda x: b"abc" + x[3:], "not a .bed"),
        ("x.bim", lambda x: x[: x.rindex(b"1 rs")], "24 markers in the .bim"),
        ("x.bim", lambda x: x[:-3], "line 25: there are not 6 fields"),
        ("x.fam", lambda x: x[: x.rindex(b"F")], "not those of the 5 animals"),
        ("x.fam", lambda x: x + b"F B 0 0 1 2\n", "not those of the 7 animals"),
        ("x.raw", lambda x: x[:-9], "line 7.*cut short"),
        ("x.raw", lambda x: x.replace(b"A1", b"A 1"), "line 3.*id may hold a space"),
        ("last.csv", lambda x: x.replace(b",", b""), "only one column"),
        ("x.vcf", lambda x: x[:-9], "line 27.*cut short"),
        ("x.vcf", lambda x: x[:-3], "line 27.*cut short"),
        ("x.vcf", lambda x: x.replace(b"1/1", b"1/2"), "'1/2' is not a call"),
        ("x.vcf.gz", lambda x: x[:-9], "cut short"),
    ],
)
def test_a_truncated_or_mismatched_file_is_an_error(files, name, change, message):
    (files / name).write_bytes(change((files / name).read_bytes()))
    with pytest.raises(hg.InputError, match=message):
        hg.read_genotypes(files / name)


def test_a_site_with_several_alleles_is_left_out_with_a_warning(files):
    text = (files / "x.vcf").read_text().replace("\tT\t", "\tT,G\t", 1)
    with pytest.warns(hg.HetgenWarning, match="several ALT alleles: rs_0"):
        assert_array_equal(hg.read_genotypes(io.StringIO(text)), COUNTS[:, 1:])


def test_plinks_own_files_agree(reference_data):
    """The sums are those of PLINK 1.9's output for the sample data of BGLR and hibayes."""
    bed, *others = (
        hg.read_genotypes(reference_data / "plink_sample" / f"sample.{x}")
        for x in ("bed", "raw", "vcf")
    )
    assert (bed.shape, np.nansum(bed), bed.isna().sum().sum()) == ((120, 20), 800, 141)
    for other in others:
        assert_array_equal(other, bed)
    bed, vcf = (
        hg.read_genotypes(reference_data / "single_step" / x) for x in ("demo.bed", "demo.vcf.gz")
    )
    pd.testing.assert_frame_equal(bed, vcf)
    assert bed.sum().sum() == 291_308
