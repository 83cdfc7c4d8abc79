"""Lines of text split into fields, by a separator that is given or found.

This way serves any file, and has a message for each fault. `plain` is the fast way for a clean one.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

from hetgen.tables.source import Source

Row = tuple[int, list[str]]  # a line number and its fields

SPACES = " "
_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "\\s+": SPACES}
_BLANKS = re.compile(r"[ \t]+")
_COMMENT = re.compile(r'[\s"]*#(?:$|[\s#])')
_MARKED = re.compile(r'[\s"]*(?:#|//|%|!)')
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"')
_DECIMAL_COMMA = re.compile(r"\s*[+-]?[\d.\u00a0\u202f]+,\d+(?:[eE][+-]?\d+)?\s*")


def is_comment(text: str) -> bool:
    """Whether a line, or its first field, starts with # and a space."""
    return _COMMENT.match(text) is not None


def may_be_comment(text: str) -> bool:
    """Whether it starts with a mark of comments, as the id #12 and the name %fat do too."""
    return _MARKED.match(text) is not None


def given_separator(sep: object, source: Source) -> str:
    """The user's separator as one character. A space stands for any run of spaces and tabs."""
    mark = _NAMES.get(sep, sep) if isinstance(sep, str) else ""
    if len(mark) != 1 or mark in '"\r\n':
        raise source.error(f"{source.option('sep')} takes one character, 'tab' or 'space'.")
    return mark


def find_separator(sample: str) -> str:
    """The mark that splits the most lines alike. Spaces are the last resort."""
    sample = sample.replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=([^"\n])"?\s*\n', sample):
        return declared[1]
    lines = [line for line in sample.split("\n") if line.strip() and not is_comment(line)]
    if len(unmarked := [line for line in lines if not may_be_comment(line)]) > 1:
        lines = unmarked
    lines = _QUOTED.sub("text", "\n".join(lines)).split("\n")
    body = lines[len(lines) // 2 :]

    def alike(mark: str) -> int:
        counts = Counter(line.count(mark) for line in lines if mark in line)
        return max(counts.values())

    marks = [mark for mark in "\t;|," if 2 * sum(mark in line for line in body) >= len(body) > 0]
    if "," in marks and _commas_are_decimal(lines[0], body, marks[0]):
        marks.remove(",")
    if not marks:
        return SPACES
    best = max(marks, key=alike)
    if best == "\t" and len({line.count("\t") for line in lines[1:]}) > 1:
        # Columns that were lined up by eye, with tabs and spaces as they came.
        widths = {len(line.split()) for line in lines if "\t" in line or line in body}
        return SPACES if len(widths) == 1 else best
    return best


def _commas_are_decimal(first: str, body: list[str], rival: str) -> bool:
    rows = [_BLANKS.split(line.strip()) if rival == "," else line.split(rival) for line in body]
    if "," in first and all(len(row) == 1 for row in rows):
        return False
    return all(_DECIMAL_COMMA.fullmatch(cell) for row in rows for cell in row if "," in cell)


def split_lines(lines: Iterable[str], first: int, sep: str, source: Source) -> Iterator[Row]:
    """The fields of each row, with the number of the line on which it starts."""
    numbered = enumerate(lines, first)
    at_top = True
    for number, line in numbered:
        at_top = at_top and (line.isspace() or may_be_comment(line))
        if '"' in line and not ((at_top or is_comment(line)) and _has_stray_quote(line, sep)):
            yield number, _split_quoted(number, line, numbered, sep, source)
        elif sep != SPACES:
            yield number, line.rstrip("\r\n").split(sep)
        elif line.isascii():
            yield number, line.split()
        else:  # a no-break space joins, though Python would split at it
            yield number, _BLANKS.split(line.strip())


def _has_stray_quote(line: str, sep: str) -> bool:
    """Whether the quotation marks of a line, as in a comment, enclose no whole fields."""
    line = line.replace("\t", " ") if sep == SPACES else line
    try:
        next(csv.reader([line.strip()], delimiter=sep, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False


def _split_quoted(
    number: int, line: str, rest: Iterator[tuple[int, str]], sep: str, source: Source
) -> list[str]:
    if sep == SPACES:
        line = line.replace("\t", " ").strip() + "\n"
    lines = chain([line], (text for _, text in rest))
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        raise source.error(
            "a quotation mark is not closed at the end of its field. Mend it, or "
            f"{source.remedy('sep', 'skip')}.",
            [number],
        ) from None
    if reader.line_num > 1 and any(
        ("\n" in cell or "\r" in cell) and cell.count(sep) >= len(cells) - 1 for cell in cells
    ):
        source.warn(
            f"a field in quotation marks runs on to line {number + reader.line_num - 1}, so "
            "those lines were read as one row. If they are several, remove the marks.",
            [number],
        )
    return cells


def clean(cell: str) -> str:
    """A field without outer spaces, and with its accents in one form."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b").strip())
