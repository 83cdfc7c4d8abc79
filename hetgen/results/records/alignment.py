"""Match a column that the user brings to the records that a model used."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hetgen.design.types import Design
from hetgen.errors import InputError, some, warn
from hetgen.tables import as_labels

_DROPPED = re.compile(r"(?:^Dropped|[:,]) (\d[\d,]*) (?:rows )?with ")
_BY_POSITION = "If it is in the order of that table, pass by=column.to_numpy()."


def labels_by_record(design: Design, by: Any, index: pd.Index | None) -> np.ndarray:
    """The label of each record: by index from a Series, and by position from a list or array.

    ``index`` is that of the table that the model was given. A saved fit does not have it.
    """
    if np.ndim(by) != 1:
        raise InputError("by must be a column's name, or a column of the records itself.")
    if index is None:
        _require_length(by, int(design.rows.max()) + 1, _most_rows(design))
        if isinstance(by, pd.Series):
            _doubt_position(by)
    elif isinstance(by, pd.Series):
        return as_labels(by)[_positions(by.index, index, design.rows)]
    else:
        _require_length(by, len(index), len(index))
    return as_labels(by)[design.rows]


def require_ids(design: Design, by: Any, index: pd.Index | None) -> None:
    """Refuse a plain column of the records where one by id is due: row 7 is not animal 7."""
    if not isinstance(by, pd.Series) or index is None or by.index.name is not None:
        return
    if design.genetic is None or not by.index.equals(index):
        return
    level = design.genetic.effects[0].index
    animals = design.genetic.structure.levels[level[level >= 0]]
    if (as_labels(index)[design.rows[level >= 0]] != animals).any():
        raise InputError(
            "by is indexed by the rows of the records, but must be indexed by id, as "
            'records.set_index("id")["year"] is.'
        )


def _positions(theirs: pd.Index, table: pd.Index, rows: np.ndarray) -> np.ndarray:
    """Where the table's ``rows`` stand in a Series."""
    if theirs.equals(table):
        return rows
    comparable = theirs.is_unique and table.is_unique and theirs.nlevels == table.nlevels
    found = theirs.get_indexer(table) if comparable else np.full(len(table), -1)
    renumbered = _counts_rows(theirs) or _counts_rows(table)
    if renumbered and len(theirs) == len(table) and (found < 0).any():
        warn(
            "by has another index than the table that the model was given, but as many rows, so "
            f"it was matched by position. {_BY_POSITION}"
        )
        return rows
    if not (theirs.is_unique and table.is_unique):
        problem = "their indexes differ, and one has repeated labels"
    elif (absent := found[rows] < 0).any():
        problem = f"it lacks the rows {some(table[rows[absent]])}"
    elif _counts_rows(table) and len(theirs) > (found >= 0).sum():
        problem = "it has other rows too, and the table may have been numbered afresh"
    else:
        return found[rows]
    raise InputError(
        f"by cannot be aligned with the table that the model was given: {problem}. It needs one "
        f"value for each row, so take the column from that table. {_BY_POSITION}"
    )


def _counts_rows(index: pd.Index) -> bool:
    """Whether an index is pandas's default, which any table gets from ``reset_index``."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _most_rows(design: Design) -> int:
    """A bound on the table's length: the rows that were used, and those noted as dropped."""
    dropped = (count for note in design.notes for count in _DROPPED.findall(note))
    total = design.n + sum(int(count.replace(",", "")) for count in dropped)
    return max(total, int(design.rows.max()) + 1)


def _require_length(by: Any, least: int, most: int) -> None:
    if not least <= len(by) <= most:
        length = f"{least:,}" if least == most else f"from {least:,} to {most:,}"
        raise InputError(
            "by must have one value for each row of the table that the model was given, which "
            f"had {length}. This has {len(by):,}."
        )


def _doubt_position(by: pd.Series) -> None:
    advice = f"Open the fit with hg.load(path, model=model), which aligns it. {_BY_POSITION}"
    if pd.api.types.is_integer_dtype(by.index.dtype) and not by.index.is_monotonic_increasing:
        raise InputError(
            "by has been reordered, and this fit does not hold the index of its table, so the two "
            f"cannot be aligned. {advice}"
        )
    warn(f"This fit does not hold the index of its table, so by was matched by position. {advice}")
