"""Records from a file: numbers become numbers, and ids stay as they were written."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from hetgen.errors import InputError
from hetgen.tables.cells import Coded
from hetgen.tables.columns import column_position, holds_ids
from hetgen.tables.content import File, file_name
from hetgen.tables.labels import listed, warn_of_odd_ids
from hetgen.tables.layout import Expected
from hetgen.tables.numbers import (
    MISSING,
    could_be_thousands,
    is_number,
    mostly_numbers,
    parse_numbers,
)
from hetgen.tables.source import Source, counted, quoted
from hetgen.tables.table import Table, read_table

Code = str | float
Codes = Code | Iterable[Code]

# Text that a number would not give back: 02003, an 18-digit tag, 12E3.
_ID_LIKE = re.compile(r"-?(?:0\d+|\d{16,})(?:[.,]0)?|\d+[eE]\d+")
_WHOLE_ID = re.compile(r"-?\d+(?:[.,]0)?|\d(?:[.,]\d+)?e\+\d\d")
_LEADING_ZERO = re.compile(r"\n0\d")
_WITH_UNIT = re.compile(r"-?\d[\d.,]*\s+[^\d\s]{1,3}")
_WORDS_LOCATED = 20


@dataclass(frozen=True, eq=False)
class _Column:
    """Row i holds texts[codes[i]], or nothing at −1. ``numbers`` is NaN where a text is a word."""

    name: str
    codes: np.ndarray
    texts: list[str]
    numbers: np.ndarray
    mark: str
    numeric: bool


def read_records(
    path: File,
    *,
    missing: Codes | Mapping[Any, Codes] = (),
    text: str | Iterable[str | int] = (),
    names: Sequence[str] | None = None,
    header: bool | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read a table from delimited text, which may be compressed, or from an .xlsx workbook.

    A column of numbers becomes numeric, unless that would change an id such as 02003. What was
    skipped or assumed is listed in the result's ``attrs["notes"]``.

    Parameters
    ----------
    path
        A path, or an open file.
    missing
        Codes for a missing value, beyond an empty cell, ``NA``, ``.`` and ``*``. A dict gives them
        by column name, or by number from 1, with ``"*"`` for every column.
    text
        Columns to keep as text.
    names
        The column names. Without these or a header they are V1, V2 and so on.
    header, sep, decimal, encoding, skip, sheet
        Whether there is a header, the separator, the decimal mark, the encoding, the number of
        lines above the table, and the sheet's name. Each is found from the file if it is left out.

    Returns
    -------
    pandas.DataFrame
        A row for each record, with NaN for a missing value.

    Examples
    --------
    >>> from io import StringIO
    >>> hg.read_records(StringIO("id;milk\n007;8,5\n012;-99\n"), missing=-99)
        id  milk
    0  007   8.5
    1  012   NaN
    """
    source = Source(file_name(path))
    if decimal not in (None, ".", ","):
        raise source.error(f"{source.option('decimal')} takes '.' or ',', not {decimal!r}.")
    given = None if names is None else [str(name) for name in listed(names)]
    expected = Expected(header, given or ())
    table = read_table(path, source, expected, sep=sep, encoding=encoding, skip=skip, sheet=sheet)
    refuse_faults(table)
    named = _name_columns(table, given, source)
    as_text = {column_position(key, named) for key in listed(text)}
    codes: list[list[Code]] = [[] for _ in named]
    for key, some_codes in (missing if isinstance(missing, Mapping) else {"*": missing}).items():
        for j in range(len(named)) if key == "*" else [column_position(key, named)]:
            codes[j] += listed(some_codes)
    columns = [
        _read_column(name, cells, codes[j], decimal, j in as_text, source)
        for j, (name, cells) in enumerate(named.items())
    ]
    if decimal is None:
        _check_decimal_marks(columns, table, source)
    frame = pd.DataFrame({column.name: _values(column) for column in columns})
    words = {
        column.name: places
        for j, column in enumerate(columns)
        if j not in as_text and (places := _locate_words(column, table.lines, source))
    }
    for column in columns:
        if not column.numeric and (holds_ids(column.name) or _has_wide_numbers(column)):
            warn_of_odd_ids(column.texts, column.codes, table.lines, source)
    frame.attrs = {"notes": tuple(source.notes), "words": words}
    return frame


def refuse_faults(table: Table) -> None:
    """Raise if any line has the wrong number of fields."""
    if table.faults:
        more = len(table.faults) - 1
        raise InputError(
            table.faults[0] + f" The same goes for {counted(more, 'more line')}." * (more > 0)
        )


def _name_columns(table: Table, given: list[str] | None, source: Source) -> dict[str, Coded]:
    """The cells of each column by name, without row numbers and without blank margins."""
    cells = [table.body.column(j) for j in range(table.body.shape[1])]
    names = list(table.names or [""] * len(cells))
    if given is None or len(given) != len(cells):
        keep = [bool(name) or any(column.texts) for name, column in zip(names, cells, strict=True)]
        if table.names is None:  # columns are known by number, so only those at the end may go
            keep = [any(keep[j:]) if not kept else True for j, kept in enumerate(keep)]
        elif keep[0] and not names[0]:
            keep[0], names[0] = not _numbers_rows(cells[0]), "row_name"
            if table.short_header:
                tell = source.warn if table.sep == "," else source.note
                tell("the header is one field short, so the first field was taken as R's row name.")
        cells = [column for column, kept in zip(cells, keep, strict=True) if kept]
        names = [name for name, kept in zip(names, keep, strict=True) if kept]
    if given is not None:
        if len(given) != len(cells):
            raise source.error(
                f"there are {counted(len(cells), 'column')}, but {source.option('names')} gives "
                f"{len(given)}."
            )
        names = given
    elif table.names is None:
        source.note(f"there is no header, so the columns were named V1 to V{len(cells)}.")
    names = [name or f"V{number}" for number, name in enumerate(names, 1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise source.error(
            f"two columns are named {quoted(repeated[0])}. Rename one, or give "
            f"{source.option('names')}."
        )
    return dict(zip(names, cells, strict=True))


def _numbers_rows(cells: Coded) -> bool:
    """Whether a column counts the rows, from 1 as in R or from 0 as in pandas."""
    start = int(cells.texts[0] == "1")
    return cells.texts.tolist() == [*map(str, range(start, start + len(cells.codes)))]


def _read_column(
    name: str,
    cells: Coded,
    missing: list[Code],
    decimal: str | None,
    as_text: bool,
    source: Source,
) -> _Column:
    codes, distinct = cells
    texts = distinct.tolist()
    numbers, mark = parse_numbers(texts, decimal)
    absent = np.isnan(numbers)
    absent[absent] = [text in MISSING for text in distinct[absent]]
    if missing:
        coded = _is_code(texts, numbers, missing) & ~absent
        if coded.any():
            source.note(f"read {counted(int(coded[codes].sum()), 'code')} in {name!r} as missing.")
        absent |= coded
    if absent.any():
        codes = np.where(absent, -1, np.cumsum(~absent) - 1)[codes]
        texts, numbers = distinct[~absent].tolist(), numbers[~absent]
    column = _Column(name, codes, texts, numbers, mark, False)
    return replace(column, numeric=not as_text and _is_numeric(column))


def _is_code(texts: list[str], numbers: np.ndarray, missing: list[Code]) -> np.ndarray:
    """The code 0 also matches 0.0, but the code 00 and the id 00 match only as text."""
    written = {str(code).strip() for code in missing}
    values, _ = parse_numbers([code for code in written if not _ID_LIKE.fullmatch(code)])
    found = np.fromiter(map(written.__contains__, texts), bool, len(texts))
    for i in np.flatnonzero(np.isin(numbers, values)):
        found[i] |= not _ID_LIKE.fullmatch(texts[i])
    return found


def _is_numeric(column: _Column) -> bool:
    if np.isnan(column.numbers).any():
        return False
    whole = _all_whole(column.numbers)
    if whole and _plain_integers(column):
        return True
    if holds_ids(column.name) and not (whole and all(map(_WHOLE_ID.fullmatch, column.texts))):
        return False
    return not (whole and any(map(_ID_LIKE.fullmatch, column.texts)))


def _plain_integers(column: _Column) -> bool:
    """A quick test for the usual case: digits alone, too few to round, and no leading zero."""
    text = "\n".join(["", *column.texts])
    digits = text.replace("\n", "").encode().isdigit()
    return digits and column.numbers.max() < 1e15 and not _LEADING_ZERO.search(text)


def _all_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.round(numbers)).all())


def _check_decimal_marks(columns: list[_Column], table: Table, source: Source) -> None:
    """1,234 has two readings. Accept the decimal one only if the rest of the file agrees."""
    marked = [c for c in columns if c.numeric and c.mark in "".join(c.texts)]
    doubtful = {column: could_be_thousands(column.texts, column.mark) for column in marked}
    shown = {column.mark for column, example in doubtful.items() if example is None}
    usual = shown or {"," if table.sep == ";" else "."}
    for column, example in doubtful.items():
        if example is not None and column.mark not in usual:
            line = table.lines[(column.codes == column.texts.index(example)).argmax()]
            message = (
                f"in {example} (column {column.name!r}), {column.mark!r} could be a decimal mark "
                f"or could separate thousands. Give the decimal mark as {source.option('decimal')}."
            )
            if shown or column.mark == ",":
                raise source.error(message, [line])
            source.warn(f"{message} It was read as a decimal point.", [line])


def _values(column: _Column) -> np.ndarray:
    if not column.numeric:
        return np.array([*column.texts, np.nan], dtype=object)[column.codes]
    numbers = np.append(column.numbers, np.nan)[column.codes]
    whole = _all_whole(numbers) and np.abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


def _has_wide_numbers(column: _Column) -> bool:
    """Whether some cell is a code such as H１２, rather than prose with a full-width digit."""
    if "".join(column.texts).isascii():
        return False
    return any(not x.isascii() and unicodedata.normalize("NFKC", x).isascii() for x in column.texts)


def _locate_words(column: _Column, lines: np.ndarray, source: Source) -> dict[str, str]:
    """Where the first words stand in a column, for the error if it is later used as numbers."""
    is_word = np.isnan(column.numbers)
    if not is_word.any():
        return {}
    rows = np.flatnonzero(np.append(is_word, False)[column.codes])
    first = pd.Series(column.codes[rows], index=lines[rows]).drop_duplicates()[:_WORDS_LOCATED]
    word, line = column.texts[first.iloc[0]], first.index[0]
    if _meant_as_numbers(column, [column.texts[code] for code in first], len(rows)):
        source.warn(
            f"{quoted(word)} is not a number, so column {column.name!r} was kept as text. Correct "
            f"it, or give {source.option('missing')} or {source.option('text')}.",
            [line],
        )
    return {column.texts[code]: f"{source.name}, line {at}" for at, code in first.items()}


def _meant_as_numbers(column: _Column, words: list[str], cells_with_words: int) -> bool:
    """Words among measurements, or numbers with units. Codes such as 12A among 11 are usual."""
    if holds_ids(column.name):
        return False
    if all(is_number(word) or _WITH_UNIT.fullmatch(word) for word in words):
        return len(words) == _WORDS_LOCATED or any("." in word or "," in word for word in words)
    numbers = column.numbers[~np.isnan(column.numbers)]
    if _all_whole(numbers) and any(map(str.isdigit, words[0])):
        return False
    return mostly_numbers(cells_with_words, int((column.codes >= 0).sum()) - cells_with_words)
