"""Inputs just past a limit, which must be refused before they take time or memory."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy import sparse

from hetgen import InputError, Pedigree, Relationship, read_records
from hetgen.tables import limits


def workbook(last_row):
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in [["id", "y"], [1, 2.5], [2, 3.5]]:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            data = old.read(name)
            for cell in (b"", b"A", b"B") if "worksheets" in name else ():
                data = data.replace(b'r="%s3"' % cell, b'r="%s%d"' % (cell, last_row))
            new.writestr(name, data)
    return io.BytesIO(edited.getvalue())


def test_a_sheet_ends_where_the_format_does():
    assert read_records(workbook(2**20))["y"].tolist() == [2.5, 3.5]
    for last_row in (2**20 + 1, 200_000_000):
        with pytest.raises(InputError, match="1,048,576 rows in a sheet"):
            read_records(workbook(last_row))


def test_a_dense_matrix_is_refused_before_it_is_touched():
    size = limits.MAX_DENSE_LEVELS + 1
    ids, dense = np.arange(1, size + 1), np.broadcast_to(1.0, (size, size))
    one = Relationship(np.eye(1), ["1"])
    for make in (
        lambda: Relationship(dense, ids),
        lambda: Relationship(dense, ids, inverse=True),
        lambda: Relationship([dense[0]] * size, ids),
        lambda: Relationship(sparse.eye_array(size), ids),
        lambda: one.matrix(["1"] * size),
        lambda: Pedigree(one.ids, np.full((1, 2), -1)).matrix(ids),
    ):
        with pytest.raises(InputError, match="50,000 animals in a dense matrix"):
            make()
