"""Any file as a rectangle of text, with the line that each row came from."""

import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from hetgen.tables import limits
from hetgen.tables.cells import CellGrid, TextCells, cleaned
from hetgen.tables.content import File, as_utf8, lines_of, read_bytes
from hetgen.tables.fields import (
    SPACES,
    Row,
    clean,
    find_separator,
    given_separator,
    is_comment,
    may_be_comment,
    split_lines,
)
from hetgen.tables.layout import Expected, TableLayout, find_layout
from hetgen.tables.output import unescape
from hetgen.tables.plain import split_plain
from hetgen.tables.source import Source, counted, quoted
from hetgen.tables.workbook import is_workbook, read_sheet

_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 2**22
_BLOCK_CELLS = 2**19
_FAM = re.compile(r".*\.fam(?:\.(?:gz|bz2|xz))?", re.I)
_TOTAL = re.compile(r"(?:grand )?(?:totals?|totaal|totale|sum|summe|gesamt|mean|average):?", re.I)


@dataclass(frozen=True, eq=False)
class Table:
    """``body`` holds trimmed text. ``names`` is None if there is no header.

    ``faults`` describes each line that has the wrong number of fields, and is left out of
    ``body``. A reader must report them.
    """

    names: list[str] | None
    body: CellGrid
    lines: np.ndarray
    sep: str | None
    faults: list[str]
    short_header: bool

    @cached_property
    def cells(self) -> np.ndarray:
        """All the text, rows × columns. A column at a time is quicker from ``body``."""
        return self.body.array()


def read_table(
    file: File,
    source: Source,
    expected: Expected,
    *,
    sep: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    sheet: str | None = None,
) -> Table:
    """Read delimited text or a workbook. An option that is None is worked out from the file."""
    if not isinstance(expected.header, bool | None):
        raise source.error("header= takes True or False. For lines above the table, give skip=.")
    if skip is not None and not (isinstance(skip, int | np.integer) and 0 <= skip < 2**31):
        raise source.error(f"{source.option('skip')} takes a number of lines, not {skip!r}.")
    if _FAM.fullmatch(source.name):
        expected = replace(expected, headerless=True)
    rows, sep, text = _open_rows(file, source, sep, encoding, skip or 0, sheet)
    sample = _sample(rows, source)
    layout = find_layout(sample, replace(expected, at_top=skip is not None), sep, source)
    first = sample[layout.start :]
    faults: list[str] = []
    if sep and first and (plain := _plain(text, first[0][0], sep, layout.width)):
        cells, lines = plain
    else:
        cells, lines, faults = _collect(chain(first, rows), layout, sep, source)
    names = None if layout.header is None else [*map(_name, layout.header[1])]
    keep = _data_rows(cells, lines, layout, source)
    if not keep.any() and not faults:
        raise source.error("there is a header, but there are no rows below it.")
    if not keep.all():
        cells, lines = cells.take(keep), lines[keep]
    if layout.short_header and layout.header and len(cells.column(0).texts) < len(lines):
        raise source.error(
            f"the header has {counted(layout.width - 1, 'name')}, but the rows have {layout.width} "
            "fields. Name every column, and put quotation marks round any value that holds the "
            f"separator. If this line is a title, {source.remedy('skip')}.",
            [layout.header[0]],
        )
    return Table(names, cells, lines, sep, faults, layout.short_header)


def _plain(text: bytes, line: int, sep: str, width: int) -> tuple[CellGrid, np.ndarray] | None:
    """The rows from this line on, if they are all plain."""
    above = sum(len(row.encode()) for row in islice(lines_of(text), line - 1))
    return split_plain(text[above:], line, sep, width)


def _name(cell: str) -> str:
    return " ".join(unescape(cell).split())


def _open_rows(
    file: File, source: Source, sep: str | None, encoding: str | None, skip: int, sheet: str | None
) -> tuple[Iterator[Row], str | None, bytes]:
    """The rows and, unless they are a workbook's, their separator and the file's text."""
    data = read_bytes(file, source)
    if is_workbook(data):
        return (row for row in read_sheet(data, sheet, source) if row[0] > skip), None, b""
    if sheet is not None:
        raise source.error(f"this is not a workbook, so leave out {source.option('sheet')}.")
    text = as_utf8(data, encoding, source)
    lines = islice(lines_of(text), skip, None)
    top, size, filled = [], 0, 0
    for line in lines:
        top.append(line)
        size, filled = size + len(line), filled + (not (line.isspace() or may_be_comment(line)))
        if filled == _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and filled != 1):
            break
    sep = find_separator("".join(top)) if sep is None else given_separator(sep, source)
    return split_lines(chain(top, lines), skip + 1, sep, source), sep, text


def _sample(rows: Iterator[Row], source: Source) -> list[Row]:
    """The first rows that are not empty. Comments, however many, do not use up the sample."""
    sample, size, filled = [], 0, 0
    for line, cells in rows:
        limits.check(len(cells), limits.MAX_COLUMNS, f"columns in {source.name}")
        if any(trimmed := [*map(clean, cells)]):
            sample.append((line, trimmed))
            size, filled = size + len(cells), filled + (not may_be_comment(trimmed[0]))
            if filled == _SAMPLE_ROWS or (size > _BLOCK_CELLS and len(sample) > 3):
                break
    if not sample:
        raise source.error("the file is empty.")
    return sample


def _collect(
    rows: Iterable[Row], layout: TableLayout, sep: str | None, source: Source
) -> tuple[CellGrid, np.ndarray, list[str]]:
    width, lines = layout.width, array("q")
    blocks, comments, faults = [], [], []
    pending: list[str] = []
    for line, cells in rows:
        if len(cells) != width or "#" in cells[0]:
            if not any(map(clean, cells)):
                continue
            if sep and is_comment(cells[0]) and (sep == SPACES or len(cells) != width):
                comments.append(line)
                continue
            if len(cells) < width or any(map(clean, cells[width:])):
                faults.append(_wrong_width(line, cells, layout, sep, source))
                continue
            cells = cells[:width]
        pending += cells
        lines.append(line)
        if len(pending) >= _BLOCK_CELLS:
            blocks.append(cleaned(pending))
            pending = []
    if comments:
        source.note(f"skipped {counted(len(comments), 'comment')}.", comments)
    texts = np.concatenate([*blocks, cleaned(pending)]).reshape(-1, width)
    return TextCells(texts), np.array(lines), faults


def _wrong_width(
    line: int, cells: list[str], layout: TableLayout, sep: str | None, source: Source
) -> str:
    usual = f"the header on line {layout.header[0]}" if layout.header else "the table"
    return source.say(
        f"{quoted((sep or ',').join(cells))} has {counted(len(cells), 'field')}, but {usual} calls "
        f"for {layout.width}. Mend the line, with NA for a missing value, or "
        f"{source.remedy('sep', 'skip')}.",
        [line],
    )


def _data_rows(
    cells: CellGrid, lines: np.ndarray, layout: TableLayout, source: Source
) -> np.ndarray:
    """Which rows are not empty, not the header again, and not a total at the foot."""

    def rows_equal_to(row: list[str]) -> np.ndarray:
        likely = cells.rows_starting(row[0])
        return likely[(cells.take(likely).array() == np.array(row, dtype=object)).all(axis=1)]

    keep = np.ones(len(lines), dtype=bool)
    keep[rows_equal_to([""] * layout.width)] = False
    if layout.header and len(again := rows_equal_to(layout.header[1])):
        source.note("skipped, as the header repeated.", lines[again].tolist())
        keep[again] = False
    for last in np.flatnonzero(keep)[:0:-1][:3]:
        row = cells.take(np.array([last])).array()[0]
        column = int((row != "").argmax())
        if not _TOTAL.fullmatch(word := row[column]):
            break
        codes = cells.column(column).codes
        if (codes == codes[last]).sum() > 1:
            break
        source.warn(f"skipped the row {word!r}, as a summary of the others.", [lines[last]])
        keep[last] = False
    return keep
