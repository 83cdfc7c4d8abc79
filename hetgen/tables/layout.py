"""Where the table starts among the first rows of a file, and whether it has a header."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from hetgen.tables.columns import role
from hetgen.tables.fields import SPACES, Row, is_comment, may_be_comment
from hetgen.tables.numbers import MISSING, is_number
from hetgen.tables.source import Source, counted, quoted

_TOP_ROWS = 50
_FIRST_COLUMNS = 200
_DIGIT = re.compile(r"\d")


@dataclass(frozen=True)
class Expected:
    """What a reader knows beforehand.

    ``header`` is the user's word on whether there is one, and ``names`` are columns that the user
    spoke of. With ``labels`` the cells are ids, so a row of words may well be data. With
    ``at_top`` nothing stands above the table. A ``headerless`` format has a header only where a
    user has added one, with known names and no values.
    """

    header: bool | None = None
    names: Collection[str] = ()
    labels: bool = False
    at_top: bool = False
    headerless: bool = False


@dataclass(frozen=True)
class TableLayout:
    """The data are the rows from ``start`` on. A header one field short gains an empty name."""

    start: int
    width: int
    header: Row | None = None
    short_header: bool = False


@dataclass(frozen=True)
class _Verdict:
    """One row: its ``cells`` as names, how many are ``known`` ones, and what it looks like."""

    cells: list[str]
    known: int
    shaped: bool
    header: bool
    data: bool


def find_layout(
    rows: list[Row], expected: Expected, sep: str | None, source: Source
) -> TableLayout:
    """Judge the first rows that are not empty against the rows below them."""
    kept = _without_comments(rows, expected, sep, source)
    layout = _layout(rows, kept, expected, source)
    start = kept[layout.start - 1] + 1 if layout.header else kept[layout.start]
    if comments := [rows[i] for i in sorted({*range(start)} - {*kept})]:
        # Without a space after its mark, a line that fits the table could be one of its rows.
        doubtful = any(
            not is_comment(cells[0]) and len(cells) == layout.width and is_number(cells[-1])
            for _, cells in comments
        )
        tell = source.warn if doubtful and sep != SPACES else source.note
        tell(f"skipped {counted(len(comments), 'comment')}.", [line for line, _ in comments])
    return replace(layout, start=start)


def _without_comments(
    rows: list[Row], expected: Expected, sep: str | None, source: Source
) -> list[int]:
    """The rows to judge. A line with a comment's mark counts only if no other is a clear header."""
    marked = [may_be_comment(cells[0]) for _, cells in rows]
    if not any(marked):
        return list(range(len(rows)))
    plain = [i for i in range(len(rows)) if not marked[i]]
    if plain and expected.header is not False:
        # Marked rows at the end may be all the data that there are, with ids such as #12.
        last = plain[-2:][0]
        kept = [
            i
            for i, (_, cells) in enumerate(rows)
            if not marked[i] or (i > last and not is_comment(cells[0]))
        ]
        _, verdicts, at = _judged(rows, kept, expected, source)
        if at is not None and verdicts[at].header and verdicts[at].shaped:
            return kept

    body = [i for i, (_, cells) in enumerate(rows) if not is_comment(cells[0])]
    if not body:
        return list(range(len(rows)))
    judge = _Judge([rows[i][1] for i in body], expected)
    width = judge.width
    fitting = [i for i, (_, cells) in enumerate(rows) if len(cells) == width and sep != SPACES]
    above = [i for i in range(body[0]) if len(rows[i][1]) in (width, width + 1)][-_TOP_ROWS:]
    headers = {
        i: verdict.known
        for i in above
        if expected.header is not False
        and (verdict := judge.verdict(rows[i][1], -1)).header
        and verdict.shaped
    }
    header = sorted(headers, key=headers.__getitem__)[-1:]
    return sorted({*body, *header, *(i for i in fitting if not header or i > header[0])})


def _judged(
    rows: list[Row], kept: list[int], expected: Expected, source: Source
) -> tuple["_Judge", list[_Verdict], int | None]:
    """The verdicts on the first of the ``kept`` rows, and the header's place among them."""
    judge = _Judge([rows[i][1] for i in kept], expected)
    top = kept[: 1 if expected.at_top else _TOP_ROWS]
    verdicts = [judge.verdict(rows[i][1], place) for place, i in enumerate(top)]
    if expected.header is False:
        return judge, verdicts, None
    after_gap = [False, *(rows[j][0] - rows[i][0] > j - i for i, j in pairwise(top))]
    at = _header_position([rows[i] for i in top], after_gap, verdicts, expected, source)
    return judge, verdicts, at


def _layout(sample: list[Row], kept: list[int], expected: Expected, source: Source) -> TableLayout:
    """The layout of the ``kept`` rows alone."""
    judge, verdicts, at = _judged(sample, kept, expected, source)
    rows = [sample[i] for i in kept]
    if at is None:
        start = 0 if expected.at_top else _title_rows(rows, verdicts, judge.width, expected)
        if start:
            source.warn(
                f"skipped {quoted(' '.join(rows[0][1]).strip())} as a title above a table with no "
                f"header. If that is wrong, {source.remedy('skip')}.",
                [line for line, _ in rows[:start]],
            )
        return TableLayout(start, judge.width)
    if at:
        tell = source.warn if any(verdict.data for verdict in verdicts[:at]) else source.note
        tell("skipped, above the header.", [line for line, _ in rows[:at]])
    names = verdicts[at].cells
    used = max(
        (_used(cells) for _, cells in rows[at + 1 :] if len(cells) == judge.width), default=0
    )
    short = _used(names) == used - 1 and len(names) < judge.width
    names = [""] * short + names
    width = max(_used(names), min(used, len(names)))
    return TableLayout(at + 1, width, (rows[at][0], names[:width]), short)


def _header_position(
    rows: list[Row],
    after_gap: list[bool],
    verdicts: list[_Verdict],
    expected: Expected,
    source: Source,
) -> int | None:
    candidates: list[int] = []
    data = len(verdicts)
    for i, verdict in enumerate(verdicts):
        if verdict.header and (verdict.shaped or (verdict.known and _used(verdict.cells) > 2)):
            candidates.append(i)
        elif verdict.data or (verdict.shaped and candidates and not after_gap[i]):
            data = i
            break
        elif verdict.shaped and not expected.labels and not any(map(is_number, verdict.cells)):
            candidates.append(i)

    # The details of an export can pass for data, so a clear header still counts below them.
    if not any(verdicts[i].known > 1 for i in candidates):
        for i, verdict in enumerate(verdicts[data:], data):
            if not (verdict.header and verdict.shaped):
                continue
            if after_gap[i] and (verdict.known > 1 or data - 1 not in candidates):
                return i
            if verdict.known > 1:
                raise source.error(
                    "this looks like a header, but there are data above it. Move it to the top, "
                    f"or {source.remedy('skip')}.",
                    [rows[i][0]],
                )
    if not candidates:
        shaped = (i for i, verdict in enumerate(verdicts) if verdict.shaped)
        return next(shaped, 0) if expected.header else None

    def merit(i: int) -> tuple[int, ...]:
        verdict, comment = verdicts[i], rows[i][1][0].startswith("#")
        distinct = len({*verdict.cells[1:]} - {""})
        return verdict.shaped, verdict.known, not comment, distinct, sum(after_gap[: i + 1]), -i

    return max(candidates, key=merit)


def _title_rows(rows: list[Row], verdicts: list[_Verdict], width: int, expected: Expected) -> int:
    """How many rows of words stand above a table that has no header."""
    for i, verdict in enumerate(verdicts):
        cells = rows[i][1]
        padded_title = verdict.header and not verdict.shaped and not expected.labels
        if is_number(cells[0]) or (len(cells) == width and not padded_title):
            return i
    return 0


def _used(cells: Sequence[str]) -> int:
    """The length of a row without the empty cells at its end."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


class _Judge:
    """Tells a header from data: a header has words where the rows below have numbers.

    ``width`` is the usual number of fields, and ``used`` leaves out those at the end that are
    always empty. ``numeric`` columns hold mostly numbers, and ``coded`` ones ids with digits.
    """

    def __init__(self, rows: list[list[str]], expected: Expected) -> None:
        self.labels, self.headerless = expected.labels, expected.headerless
        self.names = {name.casefold() for name in expected.names}
        # Titles come first, so later rows count for a little more.
        votes: Counter[int] = Counter()
        for i, cells in enumerate(rows):
            votes[len(cells)] += len(rows) + i
        self.width = votes.most_common(1)[0][0]
        distinct: dict[tuple[str, ...], int] = {}
        for i, cells in enumerate(rows):
            if len(cells) == self.width:
                distinct.setdefault(tuple(cells), i)
        self.used = max(map(_used, distinct))
        # A value may recur further down. A name does not, unless the whole header does.
        self.last_row = {cell: i for row, i in distinct.items() for cell in row[:_FIRST_COLUMNS]}
        body = [c[:_FIRST_COLUMNS] for c in rows[max(len(rows) // 2, 1) :] if len(c) == self.width]
        columns = [[c for c in column if c not in MISSING] for column in zip(*body, strict=True)]
        self.numeric = {j for j, c in enumerate(columns) if 2 * sum(map(is_number, c)) > len(c)}
        self.coded = {j for j, c in enumerate(columns) if c and all(map(_DIGIT.search, c))}

    def verdict(self, cells: list[str], i: int) -> _Verdict:
        """On a row that stands at place ``i`` among the rows."""
        cells = self._without_comment_mark(cells)
        short = _used(cells) == self.used - 1 > 1 and len(cells) < self.width
        known, for_header, for_data = set(), 0, 0
        for j, cell in enumerate(cells[:_FIRST_COLUMNS], short):
            if not cell:
                continue
            if cell in MISSING or is_number(cell) or self.last_row.get(cell, -1) > i:
                for_data += 1
            elif role(cell) or cell.casefold() in self.names:
                known.add(j - short)
                for_header += 1
            elif j in self.numeric or (j in self.coded and not _DIGIT.search(cell)):
                for_header += 1
        # Among ids a word proves little, so there one sign of data outweighs any number of words.
        outvoted = for_header > for_data and not (self.labels and for_data)
        # An animal may be called Ego or IND, and then its parents give it away.
        first_is_name = 0 in known and not (self.labels and for_data > 1)
        header = len(known) > 1 or first_is_name or outvoted
        if self.headerless:
            header = bool(known) and not for_data
        fits = len(cells) >= self.used >= _used(cells)
        full = 2 * (sum(map(bool, cells)) + (cells[0] == "")) > self.used
        data = fits and for_data > 0 and not header and (full or is_number(cells[0]))
        return _Verdict(cells, len(known), (fits or short) and full, header, data)

    def _without_comment_mark(self, cells: list[str]) -> list[str]:
        """A header may be written as a comment: "# id sire dam" or "#id,sire,dam"."""
        if cells[0] == "#":
            return cells[1:] if len(cells) == self.width + 1 else cells
        return [cells[0].removeprefix("#").strip(), *cells[1:]] if role(cells[0]) else cells
