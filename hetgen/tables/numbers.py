"""Cells as numbers, with either decimal mark."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hetgen.errors import InputError
from hetgen.tables.source import counted, quoted

MISSING = frozenset(["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", ".", "*"])

_SIGN = "[+−-]?"
_GROUPERS = {".": ",'’ \u00a0\u202f", ",": ".'’ \u00a0\u202f"}
_PLAIN = {
    mark: re.compile(
        rf"{_SIGN}(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity)", re.A | re.I
    )
    for mark in _GROUPERS
}
_GROUPED = {
    mark: re.compile(rf"{_SIGN}[1-9]\d{{0,2}}(?:[{groupers}]\d{{3}})+(?:[{mark}]\d+)?", re.A)
    for mark, groupers in _GROUPERS.items()
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}−", ".-", groupers) for mark, groupers in _GROUPERS.items()
}
_LIKE_A_NUMBER = re.compile(r"\n[+−-]?(?:[0-9.,][0-9.,'’ \u00a0\u202f]*+[eE\n]|[iI][nN][fF])")
_AT_ONCE = 1024
_THOUSANDS_OR_DECIMAL = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}")


def is_number(text: str) -> bool:
    """Whether one cell is a number in any convention."""
    return any(pattern.fullmatch(text) for pattern in (*_PLAIN.values(), *_GROUPED.values()))


def parse_numbers(texts: Sequence[str], decimal: str | None = None) -> tuple[np.ndarray, str]:
    """The value of each text, NaN for a word, and the decimal mark that was given or fits best.

    Unless the mark is given, digits may be grouped only if some cell shows both marks, as 1,234.5.
    """
    if decimal is not None:
        return _parse(texts, decimal, grouped=True), decimal
    joined = "".join(texts)
    if "," not in joined:
        return _parse(texts, "."), "."
    comma = _parse(texts, ",")
    if "." not in joined and not np.isnan(comma).any():
        return comma, ","
    readings = [(_parse(texts, "."), "."), (comma, ",")]
    return min(readings, key=lambda reading: np.isnan(reading[0]).sum())


def _parse(texts: Sequence[str], mark: str, *, grouped: bool = False) -> np.ndarray:
    numbers, in_groups = np.full(len(texts), np.nan), []
    for start in range(0, len(texts), _AT_ONCE):
        batch = texts[start : start + _AT_ONCE]
        joined, own = "\n".join(["", *batch, ""]), numbers[start : start + _AT_ONCE]
        if _LIKE_A_NUMBER.search(joined) and not _all_plain(joined, mark, own):
            plain = _PLAIN[mark].fullmatch
            own[:] = [
                float(x.replace(",", ".").replace("−", "-")) if plain(x) else np.nan for x in batch
            ]
            rest = (start + np.flatnonzero(np.isnan(own))).tolist()
            in_groups += [i for i in rest if _GROUPED[mark].fullmatch(texts[i])]
    if grouped or any(mark in texts[i] for i in in_groups):
        numbers[in_groups] = [float(texts[i].translate(_TO_PYTHON[mark])) for i in in_groups]
    return numbers


def _all_plain(joined: str, mark: str, numbers: np.ndarray) -> bool:
    """Fill in the numbers if every line is a plain one. With these signs ``float`` is as strict."""
    text = joined.encode(errors="replace")
    if text.translate(None, f"0123456789+-eE\n{mark}".encode()):
        return False
    lines = text.replace(b",", b".").split(b"\n")[1:-1]
    try:
        numbers[:] = np.fromiter(map(float, lines), float, len(lines))
    except ValueError:
        return False
    return True


def could_be_thousands(texts: Sequence[str], mark: str) -> str | None:
    """A text such as 1,234, if every use of the mark could as well separate thousands."""
    if any(mark in text and not _THOUSANDS_OR_DECIMAL.fullmatch(text) for text in texts):
        return None
    return next((text for text in texts if mark in text), None)


def mostly_numbers(words: int, numbers: int) -> bool:
    """Whether a column with so many cells of each kind is numeric, but for slips."""
    return 0 < words <= numbers / 2


def as_numbers(values: pd.Series) -> np.ndarray:
    """A column as floats, with NaN where it is missing. Any word in it is an error."""
    if pd.api.types.is_complex_dtype(values.dtype):
        raise InputError(f"Column {values.name!r} holds complex numbers.")
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan)
    numbers, words = _read(values)
    if words.any():
        raise _stray(values, words)
    return numbers


def stray_words(values: pd.Series) -> None:
    """Raise if a column of text is numbers but for a few words, and so is no factor."""
    numbers, words = _read(values)
    if mostly_numbers(words.sum(), np.isfinite(numbers).sum()):
        raise _stray(values, words, f" If these are levels, write C({values.name}).")


def _read(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The number in each cell, and which cells hold a word instead."""
    codes, distinct = pd.factorize(values)
    texts = [str(int(x) if isinstance(x, bool | np.bool_) else x).strip() for x in distinct]
    numbers, mark = parse_numbers(texts)
    if mark == "," and could_be_thousands(texts, mark):
        numbers = _parse(texts, ".")
    words = np.isnan(numbers) & np.array([text not in MISSING for text in texts], dtype=bool)
    return np.append(numbers, np.nan)[codes], np.append(words, False)[codes]


def _stray(values: pd.Series, words: np.ndarray, advice: str = "") -> InputError:
    first = int(words.argmax())
    word = str(values.iloc[first]).strip()
    place = values.attrs.get("words", {}).get(values.name, {}).get(word)
    more = f" ({counted(int(words.sum()), 'such cell')} in all)" if words.sum() > 1 else ""
    return InputError(
        f"{place or f'Row {values.index[first]}'}: {quoted(word)} in column {values.name!r} is "
        f"not a number{more}. Correct it, or read it as missing with missing= (--missing).{advice}"
    )
