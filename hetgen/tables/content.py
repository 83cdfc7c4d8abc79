"""The bytes of a file, decompressed, and the encoding that makes them text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from hetgen.errors import InputError
from hetgen.resources import free_memory
from hetgen.tables import limits
from hetgen.tables.source import Source, quoted

File = str | os.PathLike[str] | IO[Any]

_CHUNK = 2**20
_MEMORY_STEP = 2**25
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]{0,30}")


def file_name(file: File) -> str:
    """What to call a file in messages."""
    if isinstance(file, str | os.PathLike):
        return Path(file).name
    if not hasattr(file, "read"):
        raise InputError(f"Expected the path of a file, not a {type(file).__name__}.")
    return Path(str(getattr(file, "name", "the file"))).name


def read_bytes(file: File, source: Source) -> bytes:
    """All of a file, within the limits on size. Compression is told by content, not by name."""
    if isinstance(file, str | os.PathLike):
        try:
            with open(os.path.expanduser(file), "rb") as stream:
                size = os.fstat(stream.fileno()).st_size
                limits.check(size, limits.MAX_BYTES, f"bytes in {source.name}")
                _require_room(size, 0, source)
                data = _drain(stream, source, limits.MAX_BYTES)
        except OSError as error:
            shown = quoted(os.fspath(file), 200)
            raise InputError(f"Cannot read {shown}: {error.strerror}.") from None
    else:
        data = _drain(file, source, limits.MAX_BYTES)
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, data):
            try:
                with decompress(io.BytesIO(data)) as stream:
                    return _drain(stream, source, len(data))
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise source.error("the compressed file is cut short or damaged.") from None
    return data


def _drain(stream: IO[Any], source: Source, stored: int) -> bytes:
    data, lines, unbroken, unchecked = io.BytesIO(), 0, 0, _MEMORY_STEP
    while chunk := stream.read(_CHUNK):
        chunk = chunk.encode(errors="replace") if isinstance(chunk, str) else chunk
        data.write(chunk)
        ends = max(chunk.count(b"\n"), b"\r" in chunk and chunk.count(b"\r"))
        breaks = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
        lines, unbroken = lines + ends, unbroken + min(breaks, default=len(chunk))
        limits.check_bytes(data.tell(), stored, source.name)
        limits.check(lines, limits.MAX_ROWS, f"lines in {source.name}")
        limits.check(unbroken, limits.MAX_LINE_BYTES, f"bytes in one line of {source.name}")
        if breaks:
            unbroken = len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        if data.tell() > unchecked:
            _require_room(data.tell(), data.tell(), source)
            unchecked += _MEMORY_STEP
    return data.getvalue()


def _require_room(size: int, held: int, source: Source) -> None:
    """Every reader holds a file's bytes, and then at least as much again."""
    if size > _MEMORY_STEP and 2 * size > (free := free_memory() + held):
        raise source.error(
            f"reading it needs at least {2 * size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} "
            "GB is free. Keep only the columns that you need, or give the job more memory."
        )


def as_utf8(data: bytes, encoding: str | None, source: Source) -> bytes:
    """The text of a file in UTF-8, whatever its encoding."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(data, source)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise source.error(
            f"this is not valid {encoding}. Restore the file, or {source.remedy('encoding')}.",
            [_line_after(data[: error.start].decode(encoding, "replace"))],
        ) from None
    except (LookupError, TypeError, ValueError):
        raise source.error(f"{encoding!r} is not an encoding. Try utf-8 or cp1252.") from None
    if len(_CONTROL.findall(text, 0, 4096)) > 3:
        raise source.error("this is not a table. Save it as CSV, as plain text or as .xlsx.")
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", " ")
    return text.encode(errors="replace")


def plain_text(data: bytes, source: Source) -> bytes:
    """UTF-8 whose lines end in LF or CRLF, for the formats that are split as bytes."""
    if not data.isascii() or b"\0" in data[:2]:
        data = as_utf8(data, None, source)
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def lines_of(text: bytes) -> IO[str]:
    """The lines of UTF-8 text. Each keeps its own end, which within quotation marks is data."""
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")


def _unmarked_encoding(data: bytes, source: Source) -> str:
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii():
        return "utf-8"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        return _code_page(data, error.start, source)
    return "utf-8"


def _code_page(data: bytes, position: int, source: Source) -> str:
    """Windows-1252 if the text reads as a Western language. Any other code page must be named."""
    if _CONTROL.search(data[:4096].decode("latin-1")):
        return "latin-1"  # any bytes decode so, and the caller then sees that they are not text
    line = [_line_after(data[:position].decode("latin-1"))]
    sample = data[max(position - _CHUNK, 0) : position + _CHUNK]
    found = _FOREIGN_WORD.findall(sample)
    words = [word.decode("cp1252", "replace") for word in found]
    if sum(_is_utf8(word) for word in found) > 0.2 * len(found):
        raise source.error(
            "this line is not UTF-8, though other text in the file seems to be. Retype the line, "
            f"or {source.remedy('encoding')}.",
            line,
        )
    if sum(map(_is_western, words)) < 0.9 * len(words):
        import charset_normalizer

        guess = charset_normalizer.from_bytes(sample).best()
        hint = f", and may be {guess.encoding}" if guess else ""
        raise source.error(
            f"the text is neither UTF-8 nor Windows-1252{hint}. To read it, "
            f"{source.remedy('encoding')}.",
            line,
        )
    source.warn(
        f"the text is not UTF-8, so it was read as Windows-1252, which gives {quoted(words[0])}. "
        f"If that is wrong, {source.remedy('encoding')}.",
        line,
    )
    return "cp1252"


def _is_utf8(word: bytes) -> bool:
    return "\ufffd" not in word.decode(errors="replace")


def _is_western(word: str) -> bool:
    """Other scripts turn into runs of accents and symbols; Western words have few of them."""
    runs = re.findall(r"[^\x00-\x7f]{2,}", word)
    return "\ufffd" not in word and all(
        len(run) <= 3 and run.isalpha() and run != word for run in runs
    )


def _line_after(text: str) -> int:
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")
