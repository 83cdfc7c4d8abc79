"""The rows of a clean file, split by array operations on its bytes.

A field stays a span of bytes until its column is asked for, and then only the distinct ones become
strings. Any doubt about a line sends the whole file to `fields`, which has the messages.
pandas's parser would not serve: it pads a short row in silence, and makes a string of every cell.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetgen.tables.cells import Coded, cleaned
from hetgen.tables.fields import SPACES, is_comment

_BLOCK_BYTES = 2**20
_BLOCK_CELLS = 2**20
_LONGEST_PACKED = 48  # bytes of a field that is compared as integers
_NEWLINE, _RETURN, _QUOTE, _APOSTROPHE, _SPACE, _TAB = b"\n\r\"' \t"
_BARE_RETURN = re.compile(rb"\r(?!\n)")
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)
_MIX = np.uint64(0x9E3779B97F4A7C15)

Spans = tuple[np.ndarray, np.ndarray, np.ndarray]  # each field's start and end; each line's count


@dataclass(frozen=True, eq=False)
class PlainCells:
    """Cell (i, j) is ``lengths[j, i]`` bytes of ``data`` from ``starts[j, i]`` on."""

    data: bytes
    starts: np.ndarray
    lengths: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.starts.shape[::-1]

    def array(self) -> np.ndarray:
        result = np.empty(self.shape, object)
        step = max(_BLOCK_CELLS // max(len(result), 1), 1)
        for start in range(0, len(self.starts), step):
            codes, texts = self.columns([*range(len(self.starts))[start : start + step]])
            result[:, start : start + step] = texts[codes]
        return result

    def column(self, j: int) -> Coded:
        return _coded(self.data, self.starts[j], self.lengths[j])

    def columns(self, positions: list[int]) -> Coded:
        starts, lengths = self.starts[positions].T, self.lengths[positions].T
        codes, texts = _coded(self.data, starts.ravel(), lengths.ravel())
        return Coded(codes.reshape(starts.shape), texts)

    def rows_starting(self, text: str) -> np.ndarray:
        starts, lengths = self.starts[0], self.lengths[0]
        first = np.frombuffer(self.data, np.uint8)[starts]
        # Cleaning can change a field's first byte only if that is blank, an apostrophe or not
        # ASCII, or if an accent follows it, and then the text does not start with ASCII.
        likely = (lengths == 0) | (first <= _SPACE) | (first > 127) | (not text[:1].isascii())
        rows = np.flatnonzero(likely | np.isin(first, [_APOSTROPHE, *text[:1].encode()]))
        codes, texts = _coded(self.data, starts[rows], lengths[rows])
        return rows[(texts == text)[codes]]

    def take(self, rows: np.ndarray) -> "PlainCells":
        return PlainCells(self.data, self.starts[:, rows], self.lengths[:, rows])


def split_plain(
    body: bytes, first_line: int, sep: str, width: int
) -> tuple[PlainCells, np.ndarray] | None:
    """The cells and line numbers of UTF-8 rows that all have ``width`` fields, or else None."""
    if not sep.isascii() or (sep == SPACES and not body.isascii()):
        return None
    if _BARE_RETURN.search(body):
        body = body.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = body + b"\n".ljust(1 + _LONGEST_PACKED, b"\0")
    kind = np.int32 if len(data) < 2**31 else np.int64
    starts, lengths, lines, at = [], [], [], 0
    while at < len(body):
        end = data.index(b"\n", min(at + _BLOCK_BYTES, len(body))) + 1
        found = _block(np.frombuffer(data, np.uint8, end - at, at), sep, width)
        if found is None:
            return None
        first, last, counts = found
        starts.append((first + at).T.astype(kind, order="C"))
        lengths.append((last - first).T.astype(np.int32, order="C"))
        lines.append(first_line + np.flatnonzero(counts))
        at, first_line = end, first_line + len(counts)
    cells = PlainCells(data, np.hstack(starts), np.hstack(lengths))
    if b"#" in body and any(map(is_comment, cells.column(0).texts)):
        return None
    return cells, np.concatenate(lines)


def _block(text: np.ndarray, sep: str, width: int) -> Spans | None:
    """The spans (rows × width) in whole lines, without their quotation marks."""
    quotes = int(np.count_nonzero(text == _QUOTE))
    spans = _between_blanks(text) if sep == SPACES else _between_marks(text, ord(sep), quotes)
    if spans is None:
        return None
    starts, ends, counts = spans
    fields = max(counts.max(), width)
    if ((counts != fields) & (counts != 0)).any():
        return None
    if quotes:
        quoted = (text[starts] == _QUOTE) & (text[ends - 1] == _QUOTE) & (ends - starts > 1)
        if 2 * quoted.sum() != quotes:
            return None
        starts, ends = starts + quoted, ends - quoted
    starts, ends = starts.reshape(-1, fields), ends.reshape(-1, fields)
    if (ends[:, width:] > starts[:, width:]).any():
        return None
    return starts[:, :width], ends[:, :width], counts


def _between_marks(text: np.ndarray, sep: int, quotes: int) -> Spans | None:
    is_end = (text == sep) | (text == _NEWLINE)
    ends = np.flatnonzero(is_end)
    if quotes:
        both = np.flatnonzero(is_end | (text == _QUOTE))
        is_quote = text[both] == _QUOTE
        enclosed = np.logical_xor.accumulate(is_quote)[~is_quote]
        if (text[ends[enclosed]] == _NEWLINE).any():
            return None
        ends = ends[~enclosed]
    starts = np.r_[0, ends[:-1] + 1]
    last = np.flatnonzero(text[ends] == _NEWLINE)
    counts = np.diff(last, prepend=-1)
    ends[last] -= text[ends[last] - 1] == _RETURN
    if (empty := (counts == 1) & (starts[last] == ends[last])).any():
        starts, ends = np.delete(starts, last[empty]), np.delete(ends, last[empty])
    return starts, ends, np.where(empty, 0, counts)


def _between_blanks(text: np.ndarray) -> Spans | None:
    newlines = np.flatnonzero(text == _NEWLINE)
    if not np.isin(text[text < _SPACE], (_NEWLINE, _RETURN, _TAB)).all():
        return None
    edges = np.flatnonzero(np.diff(text > _SPACE, prepend=False))
    starts, ends = edges[::2], edges[1::2]
    return starts, ends, np.diff(np.searchsorted(starts, newlines), prepend=0)


def _coded(data: bytes, starts: np.ndarray, lengths: np.ndarray) -> Coded:
    packed = (
        _packed(data, starts, lengths) if 0 < lengths.max(initial=0) <= _LONGEST_PACKED else None
    )
    if packed is None:
        spans = zip(starts.tolist(), (starts + lengths).tolist(), strict=True)
        return Coded(*pd.factorize(cleaned([data[start:end].decode() for start, end in spans])))
    codes, words = packed
    text = np.pad(words.view(np.uint8), ((0, 0), (0, 1)), constant_values=_NEWLINE)
    text = text[text != 0]
    texts = text[:-1].tobytes().decode().split("\n")
    if np.count_nonzero((text <= _SPACE) | (text > 127) | (text == _APOSTROPHE)) == len(texts):
        return Coded(codes, np.array(texts, dtype=object))
    merged, distinct = pd.factorize(cleaned(texts))
    return Coded(merged[codes], distinct)


def _packed(
    data: bytes, starts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each field's code, and the distinct fields as rows of 8-byte words padded with zeros.

    Longer fields are told apart by a hash of their words. If two should share one, this is None.
    """
    every = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    words = [
        every[starts + offset] & _FIRST_BYTES[np.clip(lengths - offset, 0, 8)]
        for offset in range(0, lengths.max(), 8)
    ]
    key = np.zeros(len(starts), np.uint64)
    for word in words:
        key = (key ^ word) * _MIX
        key ^= key >> np.uint64(32)
    codes, _ = pd.factorize(key)
    first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    if len(words) > 1 and any((word[first][codes] != word).any() for word in words):
        return None
    return codes, np.column_stack([word[first] for word in words]).astype("<u8", copy=False)
