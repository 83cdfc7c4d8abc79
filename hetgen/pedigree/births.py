"""The column of birth years or dates in a pedigree's table, under its usual names and formats."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from hetgen.tables.columns import plain_name
from hetgen.tables.numbers import parse_numbers

_TIME = r"(?:year|yr|y|date|dt|dat|day|d|jahr|datum|jaar|ar|annee|an|ano|anno|fecha|data|dato)"
_BIRTH = (
    r"(?:birth|born|bi|b|hatch|hatching|geburts?|geb|geboren|geboorte|naissance|nais|nacimiento|"
    r"nac|nascimento|nasc|nascita|fodelse|fødsels|født|fodd)"
)
_NAME = re.compile(
    rf"(?:animal|anim)?(?:{_BIRTH}{_TIME}|{_TIME}(?:of|o|de|di)?{_BIRTH}|"
    r"birth|born|hatched|geboren|geburt|naissance|nacimiento|nascimento|nascita|født|fodd)"
    r"(?:[ymd]{4,8})?"
)
# These may as well be the year of a record, where the records hold the pedigree.
_YEAR = re.compile(r"year|yr|cohort|jahr|jahrgang|jaar|annee|ano|anno")
_CLOCK = re.compile(r"[T ]+\d{1,2}:\d\d.*")
_PARTS = re.compile(r"\d+|[^\W\d_]{3,}")
_WRITTEN = ["Ymd", "dmY", "mdY", "ymd", "dmy", "mdy", "dbY", "bdY", "dby", "Ybd", "Ym", "mY", "bY"]
_PACKED = {8: ["Ymd", "dmY", "mdY"], 7: ["Yj", "dmY", "mdY"], 6: ["Ym", "ymd", "dmy", "mdy"]}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH_NUMBERS = {month: number for number, month in enumerate(_MONTHS.split(), 1)}
_LIMITS = {"Y": (1901, 2200), "y": (0, 99), "m": (1, 12), "d": (1, 31), "j": (1, 366)}
_WIDTHS = {"Y": 10_000, "j": 1000}
_NOT_KNOWN = (999, 1900, 9999, 99999, 999999, 99999999)


def names_birth(name: Hashable) -> bool:
    """Whether a column of this name holds the animal's own year or date of birth."""
    plain = plain_name(name)
    # Two letters, as in bd, say too little.
    return len(plain) > 2 and plain not in ("bar", "ban", "bid") and bool(_NAME.fullmatch(plain))


def names_year(name: Hashable) -> bool:
    """Whether a column of this name holds a year, which may be that of birth."""
    return _YEAR.fullmatch(plain_name(name)) is not None


def spells_years(labels: np.ndarray) -> bool:
    """Whether a column with no name holds calendar years, and nothing else but zeros."""
    years = [label for label in labels[:500] if label != "0"]
    return bool(years) and all(re.fullmatch(r"19[3-9]\d|20[0-4]\d", year) for year in years)


def read_births(labels: np.ndarray) -> np.ndarray:
    """Numbers in the order of time (readings × labels), with NaN where there is no date.

    A column of dates such as 01/02/2020 has several readings, if no date in it settles the order.
    """
    numbers, _ = parse_numbers(labels.tolist())
    if 2 * np.isnan(numbers).sum() <= len(labels):
        numbers[~(np.isfinite(numbers) & (numbers > 0)) | np.isin(numbers, _NOT_KNOWN)] = np.nan
        largest = np.nanmax(numbers, initial=0)
        if largest < 100:
            return _across_a_century(numbers)[None]
        orders = _PACKED.get(len(str(int(largest))), [])
        readings = [_dates(_unpacked(numbers, order), order) for order in orders]
        return _best(readings, least=np.isfinite(numbers).sum() / 2, otherwise=numbers)
    parts = [_PARTS.findall(_CLOCK.sub("", label).casefold()) for label in labels]
    written = {count: _written(parts, count) for count in (2, 3)}
    readings = [_dates(written[len(order)], order) for order in _WRITTEN]
    return _best(readings, least=1, otherwise=np.full(len(labels), np.nan))


def _best(readings: list[np.ndarray], *, least: float, otherwise: np.ndarray) -> np.ndarray:
    """The readings that make sense of the most dates."""
    counts = np.array([np.isfinite(reading).sum() for reading in readings])
    if counts.max(initial=-1) < least:
        return otherwise[None]
    return np.array(readings)[counts == counts.max()]


def _written(parts: list[list[str]], count: int) -> np.ndarray:
    """The numbers in dates of so many parts, (count × dates). A month's name is negative."""

    def number(part: str) -> float:
        return float(part) if part.isdecimal() else -_MONTH_NUMBERS.get(part[:3], np.nan)

    return np.array([[*map(number, x)] if len(x) == count else [np.nan] * count for x in parts]).T


def _unpacked(numbers: np.ndarray, order: str) -> np.ndarray:
    """The parts of dates that are written with no separator, such as 20200201."""
    parts = []
    for letter in order[:0:-1]:
        numbers, part = np.divmod(numbers, _WIDTHS.get(letter, 100))
        parts.append(part)
    return np.array([numbers, *parts[::-1]])


def _dates(parts: np.ndarray, order: str) -> np.ndarray:
    """YYYYMMDD where the parts fit this order, whose letters are those of ``strftime``."""
    found = {}
    for letter, part in zip(order, parts, strict=True):
        letter, part = ("m", -part) if letter == "b" else (letter, part)
        low, high = _LIMITS[letter]
        found[letter] = np.where((low <= part) & (part <= high), part, np.nan)
    year = found["Y"] if "Y" in found else _across_a_century(found["y"])
    return 10_000 * year + 100 * found.get("m", 0) + found.get("d", 0) + found.get("j", 0)


def _across_a_century(years: np.ndarray) -> np.ndarray:
    """Years of two digits, in which 01 follows 99: they start after their longest gap."""
    seen = np.sort(pd.unique(years[~np.isnan(years)]))
    if not len(seen):
        return years
    first = seen[np.diff(seen, prepend=seen[-1] - 100).argmax()]
    return np.where(years < first, years + 100, years)
