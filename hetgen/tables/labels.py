"""Cells as labels: the one rule for when two ids, or two levels, are the same."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hetgen.errors import InputError, some
from hetgen.tables.cells import Coded
from hetgen.tables.source import Source, quoted

# Whole numbers as pandas writes them in a column with gaps (12.0), and as R does (1e+05, 1,5e+07).
_WITH_POINT = re.compile(r"(0|-?[1-9][0-9]*)[.,]0")
_SCIENTIFIC = re.compile(r"-?(?:[1-9](?:[.,][0-9]+)?|0(?:[.,]0+)?(?=.\+00))([eE])\+([0-9]{1,3})")
# Spreadsheets round a number to six digits once it has twelve.
_SPREADSHEET_ROUNDS_FROM = 11
_FULL_WIDTH = re.compile("[０-９Ａ-Ｚａ-ｚ]")
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-Ý][A-ZÀ-Ý/0_.]*[!?]|#N/?[ABDV]|#{3,}|Err:5\d\d")


def as_labels(values: Any) -> np.ndarray:
    """Ids or levels as an object array of text, with None where there is none.

    The same animal gets the same label whether it came as 12, 12.0, "12", " 12 " or "1.2e+01".
    Other text is kept as it is, so "02003", "2003" and "01E2" are three labels.
    """
    codes, labels = coded_labels(values)
    return labels[codes]


def coded_labels(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """`as_labels` as labels[codes], with one label for each distinct value and then None."""
    codes, distinct = pd.factorize(_as_array(values))
    plain = np.asarray(distinct)
    labels = map(str, plain.tolist()) if plain.dtype.kind in "iu" else map(as_label, plain)
    return codes, np.array([*labels, None], dtype=object)


def text_labels(cells: Coded) -> Coded:
    """A file's cells as labels, with the code −1 where there is none."""
    codes, texts = cells
    joined = "".join(texts).encode()
    # Only a text with one of these signs can be another spelling of a number.
    if joined.isascii() and not any(sign in joined for sign in b".,+"):
        filled = texts != ""
        return Coded(np.where(filled, np.cumsum(filled) - 1, -1)[codes], texts[filled])
    merged, labels = pd.factorize(np.frompyfunc(as_label, 1, 1)(texts))
    return Coded(merged[codes], labels)


def warn_of_odd_ids(
    ids: Sequence[str], codes: np.ndarray, lines: np.ndarray, source: Source
) -> None:
    """Report ids that are likely slips. The row on each of the ``lines`` has these ``codes``."""
    joined = "".join(ids)

    def report(found: list[int], problem: str) -> None:
        if found:
            rows = np.isin(codes, found).reshape(len(lines), -1).any(axis=1)
            source.warn(f"{some(quoted(ids[i]) for i in found)} {problem}", lines[rows].tolist())

    if not joined.isascii():
        report(
            [i for i, label in enumerate(ids) if _FULL_WIDTH.search(label)],
            "has full-width digits or letters, so it will not match the same id in ordinary ones. "
            "Retype it, unless it is written so everywhere.",
        )
    if "#" in joined or "Err:" in joined:
        report(
            [i for i, label in enumerate(ids) if is_spreadsheet_error(label)],
            "is a spreadsheet's error value, but was read as an id, which all these rows share. "
            "Mend the formula, or empty the cells.",
        )


def is_spreadsheet_error(label: str) -> bool:
    """Whether a cell is one such as #DIV/0! or #REF!."""
    return _SPREADSHEET_ERROR.fullmatch(label) is not None


def listed(values: Any) -> list[Any]:
    """An option that takes one value or several, as a list."""
    if values is None:
        return []
    return list(values) if pd.api.types.is_list_like(values) else [values]


def explain_near_matches(labels: Iterable[str | None], known: Collection[str]) -> str:
    """A sentence on the labels that would be known but for a slip, if any would."""
    loose = {_loosened(label): label for label in labels if label is not None}
    # Most ids are plain numbers, which are loose already.
    keys = (x if x.isdigit() and x.isascii() and x[0] != "0" else _loosened(x) for x in known)
    pairs = {loose[key]: x for x, key in zip(known, keys, strict=True) if key in loose}
    if not pairs:
        return ""
    one, other = next(iter(pairs.items()))
    if one.lstrip("0") != other.lstrip("0"):
        return f"{len(pairs):,} would match but for case or punctuation, such as {one} and {other}."
    return (
        f"{len(pairs):,} would match without their leading zeros, such as {one} and {other}: "
        "a spreadsheet or pandas may have read the ids as numbers."
    )


def _loosened(label: str) -> str:
    return (
        unicodedata.normalize("NFKC", label).replace(" ", "").lstrip("0'").rstrip(".,;").casefold()
    )


def _as_array(values: Any) -> Any:
    if isinstance(values, pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray):
        return values
    # Left to itself pandas would round long integers to floats if there is a gap among them.
    return pd.Series(listed(values), dtype=object)


def as_label(value: Any) -> str | None:
    """The label of one value that is not missing."""
    if type(value) is str and value.isalnum() and value.isascii():
        return value
    if isinstance(value, float | np.floating):
        if not float(value).is_integer():
            return str(value)
        if abs(int(value)) >= (2**24 if isinstance(value, np.float32) else 2**53):
            raise _rounded(str(value))
        return str(int(value))
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if whole := _WITH_POINT.fullmatch(text):
        return whole[1]
    if scientific := _SCIENTIFIC.fullmatch(text):
        number = Decimal(text.replace(",", "."))
        by_spreadsheet = scientific[1] == "E" and int(scientific[2]) >= _SPREADSHEET_ROUNDS_FROM
        if by_spreadsheet or abs(number) >= 2**53:
            raise _rounded(text)
        if number == int(number):
            return str(int(number))
    return unicodedata.normalize("NFC", text) or None


def _rounded(text: str) -> InputError:
    return InputError(
        f"The id {text} has been stored as a number and has lost its last digits, so different "
        "animals may share it. Export or read that column as text; hg.read_records does."
    )
