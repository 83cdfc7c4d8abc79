"""Dates and durations as numbers of days. Dates count from 1 January 1970, in UTC, as in R."""

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from hetgen.errors import InputError

Order = Literal["day first", "month first"]

_DAY = pd.Timedelta(days=1)
_MONTHS = "january february march april may june july august september october november december"
_TIME = r"(?P<time>[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?)?"
# In the last form, `one` and `two` are the day and the month in an order that it does not show.
_FORMS = [
    re.compile(form + _TIME, re.ASCII | re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>[12]\d{3})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})[-/. ]+(?P<day>\d\d?)[-/, ]+(?P<year>\d{4})",
        r"(?P<one>\d\d?)[-/.](?P<two>\d\d?)[-/.](?P<year>\d{4})",
    )
]
_SHORT_YEAR = re.compile(r"\d\d?([-/.])(?:\d\d?|[A-Za-z]{3})\1\d\d")
_DURATION = re.compile(r"-?\d+(?:\.\d+)? days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?")


def is_duration(values: pd.Series) -> bool:
    """Whether a column's type is a length of time."""
    if values.dtype == object:
        return pd.api.types.infer_dtype(values.dropna()) in ("timedelta", "timedelta64")
    return values.dtype.kind == "m"


def looks_like_dates(values: pd.Series) -> bool:
    """Whether a column holds dates or durations, by its type or its text."""
    if _is_date(values):
        return True
    if pd.api.types.is_numeric_dtype(values):
        return False
    texts = (str(value).strip() for value in values.dropna().unique())
    return all(
        not text.isdigit()
        and (_parts(text) or _SHORT_YEAR.fullmatch(text) or _DURATION.fullmatch(text))
        for text in texts
    )


def written_order(values: pd.Series) -> Order | None:
    """Whether dates such as 13/01/2020 put the day or the month first, if any of them shows it."""
    if _is_date(values) or is_duration(values):
        return None
    shown: dict[Order, str] = {}
    for text in map(_text, values.dropna().unique()):
        parts = _parts(text) or {}
        if "one" in parts and (int(parts["one"]) > 12) != (int(parts["two"]) > 12):
            shown.setdefault("day first" if int(parts["one"]) > 12 else "month first", text)
    if len(shown) > 1:
        raise InputError(
            f"Column {values.name!r} has dates with the day first ({shown['day first']}) and with "
            f"the month first ({shown['month first']}). Write them all as 2020-01-31."
        )
    return next(iter(shown), None)


def as_days(values: pd.Series, order: Order | None = None) -> np.ndarray:
    """Dates or durations as floats, NaN where missing. ``order`` is the text's own by default."""
    if is_duration(values):
        return (pd.to_timedelta(values) / _DAY).to_numpy(float, na_value=np.nan)
    if values.dtype.kind == "M" and not isinstance(values.dtype, pd.ArrowDtype):
        instants = pd.to_datetime(values, utc=True).dt.tz_localize(None).to_numpy()
        return (instants - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    codes, distinct = pd.factorize(values)
    if _is_date(values):
        days = [_since_1970(x.start_time if isinstance(x, pd.Period) else x) for x in distinct]
    else:
        order = order or written_order(values)
        days = [_read(_text(value), order, values.name) for value in distinct]
    return np.array([*days, np.nan])[codes]


def from_days(days: np.ndarray) -> pd.Series:
    """The dates, to the microsecond, for which `as_days` gives these numbers."""
    return pd.Series(np.round(days * 86_400e6).astype(np.int64).astype("datetime64[us]"))


def _is_date(values: pd.Series) -> bool:
    if values.dtype == object:
        return pd.api.types.infer_dtype(values.dropna()) in ("date", "datetime", "datetime64")
    return values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)


def _text(value: object) -> str:
    return str(value).strip().removesuffix(".0") if isinstance(value, float) else str(value).strip()


def _parts(text: str) -> dict[str, str] | None:
    return next((match.groupdict("") for form in _FORMS if (match := form.fullmatch(text))), None)


def _since_1970(date: Any) -> float:
    return float((pd.Timestamp(date).to_datetime64() - np.datetime64(0, "s")) / _DAY.to_numpy())


def _read(text: str, order: Order | None, column: object) -> float:
    if _DURATION.fullmatch(text):
        return pd.Timedelta(text) / _DAY
    found = f"days() cannot read {text!r}" + (f" in column {column!r}" if column else "")
    parts = _parts(text)
    if parts is None and _SHORT_YEAR.fullmatch(text):
        raise InputError(f"{found}: a year of two digits is ambiguous. Write it as 2020-01-31.")
    if parts is None:
        raise InputError(
            f"{found} as a date. Write it as 2020-01-31. A number of days needs no days()."
        )
    if "one" in parts:
        if order is None and int(parts["one"]) != int(parts["two"]):
            raise InputError(
                f"{found}: day and month are ambiguous, and no date shows which comes first. Write "
                "the dates as 2020-01-31, or convert them with pd.to_datetime(..., format=...)."
            )
        day, month = ("one", "two") if order == "day first" else ("two", "one")
        parts |= {"day": parts[day], "month": parts[month]}
    named = [i for i, x in enumerate(_MONTHS.split(), 1) if x.startswith(parts["month"].lower())]
    try:
        number = named[0] if named else int(parts["month"])
        date = np.datetime64(f"{parts['year']}-{number:02}-{int(parts['day']):02}")
        return _since_1970(f"{date}{parts['time']}")
    except ValueError:
        how = f", with the {order} as in the model's records" if "one" in parts and order else ""
        raise InputError(f"{found}: there is no such date{how}.") from None
