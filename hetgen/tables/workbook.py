"""The rows of an .xlsx sheet, as the text that a CSV file would hold."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from hetgen.errors import InputError, some, suggest
from hetgen.tables import limits
from hetgen.tables.fields import Row
from hetgen.tables.source import Source

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# A spreadsheet keeps 15 digits of a number.
_EXACT_BELOW = 1e15
_TOP_ROWS = 50


def is_workbook(data: bytes) -> bool:
    """Whether these bytes start as a spreadsheet does."""
    return data.startswith((_ZIP, _OLD_EXCEL))


def read_sheet(data: bytes, sheet: str | None, source: Source) -> list[Row]:
    """Rows of equal length. A formula gives its stored value, and is never evaluated."""
    if data.startswith(_OLD_EXCEL):
        raise source.error("this is an .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(size, len(data), source.name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles that it does not read
            sheet, others = _choose_sheet(data, sheet, source)
            rows = _read_rows(data, sheet, source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in zip, XML or openpyxl in many ways
        raise source.error(
            "this is a damaged workbook, or a zip file of another kind. Save the table as .xlsx "
            "or CSV."
        ) from error
    if others:
        source.warn(
            f"read the sheet {sheet!r}, and not {some(map(repr, others))}. To read another, "
            f"{source.remedy('sheet')}."
        )
    width = max((max(cells, default=0) for cells in rows.values()), default=0)
    limits.check(width * len(rows), limits.MAX_WORKBOOK_CELLS, f"cells in {source.name}")
    return [
        (number, [cells.get(j, "") for j in range(1, width + 1)]) for number, cells in rows.items()
    ]


def _open(data: bytes, *, stored_values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=stored_values, keep_links=False
    )


def _choose_sheet(data: bytes, name: str | None, source: Source) -> tuple[str, list[str]]:
    """The sheet to read, and any that the user may have meant instead."""
    sheets = _open(data, stored_values=False).worksheets
    titles = [sheet.title for sheet in sheets]
    if name is not None:
        if name not in titles:
            raise source.error(f"there is no sheet {name!r}. {suggest(str(name), titles)}")
        return name, []
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    tops = {sheet.title: [*islice(_filled_rows(sheet, source), _TOP_ROWS)] for sheet in visible}
    used = [title for title, rows in tops.items() if rows]
    # A sheet of remarks has one column.
    tables = [title for title in used if sum(cells[-1].column > 1 for _, cells in tops[title]) > 1]
    chosen, *others = tables or used or titles[:1]
    return chosen, others


def _filled_rows(sheet: Any, source: Source) -> Iterator[tuple[int, list[Any]]]:
    """The cells that hold something, by row. openpyxl makes up the rows and cells between them."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # the stated size is often wrong
    seen = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        if not cells and number <= limits.MAX_WORKBOOK_ROWS:
            continue
        seen += len(cells)
        limits.check(number, limits.MAX_WORKBOOK_ROWS, f"rows in a sheet of {source.name}")
        limits.check(seen, limits.MAX_WORKBOOK_CELLS, f"cells in {source.name}")
        stored = [cell for cell in cells if cell is not EMPTY_CELL]
        if filled := [x for x in stored if x.value is not None or x.data_type == "str"]:
            yield number, filled


def _read_rows(data: bytes, title: str, source: Source) -> dict[int, dict[int, str]]:
    """The texts that are not empty, by row and column."""
    rows, has_formulas = {}, False
    for number, cells in _filled_rows(_open(data, stored_values=False)[title], source):
        rows[number] = {cell.column: _text(cell) for cell in cells}
        has_formulas |= any(cell.data_type == "f" for cell in cells)
    if has_formulas:
        # A formula with no stored value stays as text, so that it cannot pass for an empty cell.
        for number, cells in _filled_rows(_open(data, stored_values=True)[title], source):
            rows.get(number, {}).update((cell.column, _text(cell)) for cell in cells)
    return {number: {j: x for j, x in row.items() if x} for number, row in rows.items()}


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if abs(value) >= _EXACT_BELOW:
        return f"{value:.14E}"
    if value != int(value):
        return repr(value)
    # The format 00000 shows the number 2003 as the id 02003.
    padded = re.fullmatch("0+", cell.number_format or "")
    return str(int(value)).zfill(len(padded[0]) if padded else 0)
