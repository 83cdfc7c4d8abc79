import csv
import itertools
import os
import re

import pandas as pd
import pytest

from hetgen import InputError, read_records
from hetgen.tables import atomic_path, write_table


def test_text_that_a_spreadsheet_would_evaluate_is_escaped_and_reads_back(tmp_path):
    ids = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "'=x", "-9", "'t Hof", "Zoë"]
    frame = pd.DataFrame({"=y": -1.5}, index=pd.Index(ids, name="id"))
    write_table(frame, tmp_path / "out.csv")
    header, *rows = csv.reader((tmp_path / "out.csv").read_text(encoding="utf-8").splitlines())
    assert header == ["id", "'=y"]
    assert rows == [[f"'{id}" if i < 5 else id, "-1.5"] for i, id in enumerate(ids)]
    pd.testing.assert_frame_equal(read_records(tmp_path / "out.csv"), frame.reset_index())


def test_no_cell_starts_a_formula_wherever_a_spreadsheet_splits_and_all_read_back(tmp_path):
    parts = ["\r", "\n", "\r\n", ";", "\t", "'", '"', " ", "=1", "-x", "|"]
    ids = ["a" + "".join(x) + "z" for x in itertools.product(parts, repeat=3)]
    frame = pd.DataFrame({"y": 0.5, "id": ids, "b;=1": 2})
    write_table(frame, tmp_path / "out.csv")
    text = (tmp_path / "out.csv").read_bytes().decode()
    assert not any(cell.lstrip('" ').startswith(("=", "-")) for cell in re.split("[;\t\r\n]", text))
    assert read_records(tmp_path / "out.csv").to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize("id", ["a\r=1+1", "c;=1+1", "a\rb", "a;b", "a\tb", "a|b"])
def test_ids_with_another_programs_marks_read_back(tmp_path, id):
    frame = pd.DataFrame({"id": [id, f"{id}2", f"{id}3"], "y": [1.5, 2.5, 3.5]})
    write_table(frame, tmp_path / "out.csv")
    assert read_records(tmp_path / "out.csv").to_dict("list") == frame.to_dict("list")


@pytest.mark.skipif(os.name == "nt", reason="modes and links are those of POSIX")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path, mode):
    (tmp_path / "store").mkdir()
    real, link, frame = tmp_path / "store" / "real", tmp_path / "link.csv", pd.DataFrame({"x": [1]})
    link.symlink_to("store/real")
    with pytest.raises(InputError, match="already exists"):
        write_table(frame, link)
    real.write_text("old")
    real.chmod(mode)
    write_table(frame, link, overwrite=True)
    assert (link.is_symlink(), real.read_text()) == (True, "x\n1\n")
    assert real.stat().st_mode & 0o777 == mode
    assert list(real.parent.iterdir()) == [real]


def test_an_index_that_only_numbers_the_rows_is_left_out(tmp_path):
    write_table(pd.DataFrame({"x": [1]}), tmp_path / "new" / "out.csv")
    assert (tmp_path / "new" / "out.csv").read_text() == "x\n1\n"


def test_a_file_is_replaced_only_when_asked(tmp_path):
    path, frame = tmp_path / "out.csv", pd.DataFrame({"x": [1]})
    path.write_text("old")
    with pytest.raises(InputError, match="already exists"):
        write_table(frame, path)
    assert path.read_text() == "old"
    write_table(frame, path, overwrite=True)
    assert path.read_text() == "x\n1\n"
    with pytest.raises(InputError, match="is a folder"):
        write_table(frame, tmp_path, overwrite=True)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")

    def interrupted():
        with atomic_path(path, overwrite=True) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"
