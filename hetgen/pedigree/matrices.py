"""A user's matrix with its labels, from a DataFrame, an array or a file, checked for symmetry."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.errors import InputError, some
from hetgen.pedigree.labelled import id_index
from hetgen.tables import limits
from hetgen.tables.content import File
from hetgen.tables.layout import Expected
from hetgen.tables.numbers import MISSING, parse_numbers
from hetgen.tables.records import refuse_faults
from hetgen.tables.source import Source, counted, quoted
from hetgen.tables.table import Table, read_table

# Relative to the largest entry: room for single precision, and for rounding in a text file.
_ASYMMETRY = 1e-5


def unique_ids(labels: Any, what: str) -> pd.Index:
    """Labels that name one animal each."""
    ids = id_index(labels)
    if ids.hasnans:
        raise InputError(f"An id is missing in the {what}, at position {ids.isna().argmax() + 1}.")
    if not ids.is_unique:
        raise InputError(f"Ids occur twice in the {what}: {some(ids[ids.duplicated()].unique())}.")
    return ids


def labelled_matrix(matrix: Any, ids: Any) -> tuple[Any, pd.Index]:
    """A symmetric copy of the matrix, dense or sparse as it came, and its ids."""
    if not sparse.issparse(matrix) and isinstance(matrix, Sized) and np.iterable(matrix):
        limits.check(len(matrix), limits.MAX_DENSE_LEVELS, "animals in a dense matrix")
    if isinstance(matrix, pd.DataFrame) and ids is None:
        matrix, ids = _aligned(matrix)
    if ids is None:
        raise InputError(
            "Give the ids of the matrix's rows, or a DataFrame that has them as index."
        )
    if sparse.issparse(matrix):
        limits.check(matrix.shape[0], limits.MAX_LEVELS, "animals in the relationship matrix")
    ids = unique_ids(ids, "relationship matrix")
    try:
        values = (sparse.csr_array if sparse.issparse(matrix) else np.asarray)(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"A relationship matrix holds numbers only: {error}.") from None
    if values.shape != (len(ids), len(ids)) or not len(ids):
        raise InputError(
            f"A relationship matrix is square, with a row for each id. This one has the shape "
            f"{values.shape}, and there are {len(ids):,} ids."
        )
    if not np.isfinite(values.data if sparse.issparse(values) else values).all():
        entries = sparse.coo_array(values)
        row, column = (x[~np.isfinite(entries.data)][0] for x in entries.coords)
        raise InputError(
            "The relationship matrix has missing or infinite entries, such as that of "
            f"{ids[row]} and {ids[column]}."
        )
    _require_symmetric(values, ids)
    return (values + values.T) / 2, ids


def _aligned(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.Index]:
    """The columns in the order of the rows."""
    ids = unique_ids(frame.index, "relationship matrix")
    if frame.shape[0] != frame.shape[1]:
        return frame, ids
    position = unique_ids(frame.columns, "matrix's columns").get_indexer(ids)
    if (position < 0).any():
        raise InputError(
            f"The relationship matrix has rows with no column of the same id: "
            f"{some(ids[position < 0])}. If the columns are in the order of the rows, give ids=."
        )
    return frame.iloc[:, position], ids


def _require_symmetric(matrix: Any, ids: pd.Index) -> None:
    gap = abs(matrix - matrix.T)
    if gap.max() > _ASYMMETRY * abs(matrix).max():
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        rows, columns = matrix.nonzero()
        half = bool((rows <= columns).all() or (rows >= columns).all())
        raise InputError(
            f"The relationship matrix is not symmetric: it has {matrix[i, j]:g} for ({ids[i]}, "
            f"{ids[j]}) but {matrix[j, i]:g} for ({ids[j]}, {ids[i]})."
            + " Only one triangle is filled; give both."
            * half
        )


def read_matrix(file: File, source: Source) -> tuple[Any, Any]:
    """A square table with ids along its top, or rows of id, id and value for either triangle."""
    table = read_table(file, source, Expected(header=True))
    refuse_faults(table)
    names = table.names or []
    rows, columns = table.cells.shape
    if columns == 3 and {*table.cells[:, 0]} != {*names[1:]} and not (rows == 3 and _bare(table)):
        return _from_triples(table, source)
    if columns not in (rows, rows + 1):
        raise source.error(
            f"there are {counted(rows, 'row')} and {counted(columns, 'column')}. Give a square "
            "table with ids as its header, or three columns: id, id and value."
        )
    limits.check(rows, limits.MAX_DENSE_LEVELS, "animals in a dense matrix")
    values = table_numbers(table.cells[:, -rows:], table.lines, source)
    index = table.cells[:, 0] if columns > rows else names
    return pd.DataFrame(values, index=index, columns=names[-rows:]), None


def _bare(table: Table) -> bool:
    """Whether the cells alone are a symmetric matrix, with no column of ids."""
    return bool((table.cells == table.cells.T).all())


def _from_triples(table: Table, source: Source) -> tuple[sparse.csr_array, pd.Index]:
    cells, lines = table.cells, table.lines
    if table.names and not np.isnan(parse_numbers(table.names[2:])[0][0]):  # it was no header
        cells, lines = np.vstack([np.array(table.names, object), cells]), np.r_[lines[0] - 1, lines]
    labels = id_index(cells[:, :2].ravel())
    ids = unique_ids(labels.unique(), source.name)
    pairs = np.sort(ids.get_indexer(labels).reshape(-1, 2), axis=1)
    entries = pd.DataFrame({"i": pairs[:, 0], "j": pairs[:, 1]})
    entries["value"] = table_numbers(cells[:, 2:], lines, source)[:, 0]
    first = entries.groupby(["i", "j"])["value"].transform("first")
    clash = (entries["value"] - first).abs() > _ASYMMETRY * first.abs().max()
    if clash.any():
        raise source.error(
            "this pair of animals has another value above, so the matrix is not symmetric.",
            lines[clash].tolist(),
        )
    entries = entries.drop_duplicates(["i", "j"])
    upper = sparse.csr_array((entries["value"], (entries["i"], entries["j"])), (len(ids),) * 2)
    return upper + sparse.triu(upper, 1).T, ids


def table_numbers(cells: np.ndarray, lines: np.ndarray, source: Source) -> np.ndarray:
    """A block of text as floats, with NaN where it is missing."""
    codes, texts = pd.factorize(cells.ravel())
    numbers, _ = parse_numbers(texts.tolist())
    for code in np.flatnonzero(np.isnan(numbers)):
        if texts[code] not in MISSING:
            line = lines[(codes == code).argmax() // cells.shape[1]]
            raise source.error(f"{quoted(texts[code])} is not a number.", [line])
    return numbers[codes].reshape(cells.shape)
