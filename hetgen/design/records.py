"""The user's table, with its columns found by name and checked as they are used."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetgen.design.dates import as_days, is_duration
from hetgen.design.formula import grouping_columns
from hetgen.errors import InputError, some, suggest, warn
from hetgen.tables import as_labels, as_numbers, limits
from hetgen.tables.columns import matching_columns

_MISSING_CODES = (-9, -99, -998, -999, -9999, -99999, 999, 9999, 99999)


@dataclass(frozen=True, eq=False)
class Records:
    """Rows of the user's table. ``rows`` are their positions in it."""

    frame: pd.DataFrame
    rows: np.ndarray

    @classmethod
    def of(cls, data: pd.DataFrame) -> "Records":
        if not isinstance(data, pd.DataFrame):
            raise InputError(
                f"The records must be a pandas DataFrame, not {type(data).__name__}. "
                "Read a file with hg.read_records(path)."
            )
        if data.empty:
            raise InputError("The table of records is empty.")
        limits.check(len(data), limits.MAX_ROWS, "records")
        return cls(data.rename(columns=lambda name: str(name).strip()), np.arange(len(data)))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, keep: np.ndarray) -> "Records":
        """The rows where the mask is true."""
        rows = self.rows[keep]
        return self if len(rows) == len(self) else Records(self.frame.iloc[keep], rows)

    def find(self, name: str) -> str | None:
        """The column of this name, or the only one that differs from it in case alone."""
        name = name.strip("`")
        found = matching_columns(name, list(self.frame.columns))
        if len(found) > 1:
            raise InputError(f"The records have {len(found)} columns named {name!r}. Rename one.")
        return found[0] if found else None

    def column(self, name: str) -> pd.Series:
        found = self.find(name)
        if found is None:
            hint = suggest(name.strip("`"), self.frame.columns)
            raise InputError(f"The records have no column {name.strip('`')!r}. {hint}")
        return self.frame[found]

    def missing(self, name: str) -> np.ndarray:
        """Where a column, or any column of an interaction, is empty."""
        empty = np.zeros(len(self), bool)
        for part in [name] if self.find(name) else grouping_columns(name):
            values = self.column(part)
            numeric = pd.api.types.is_numeric_dtype(values)
            empty |= values.isna().to_numpy() if numeric else pd.isna(as_labels(values))
        return empty

    def labels(self, name: str) -> np.ndarray:
        """A column as text, None where it is empty. An interaction joins its columns with ':'."""
        first, *rest = [name] if self.find(name) else grouping_columns(name)
        labels = as_labels(self.column(first))
        if rest:
            known = ~self.missing(name)
            labels = labels.copy()
            labels[~known] = None
            for part in rest:
                labels[known] += ":" + as_labels(self.column(part))[known]
        return labels

    def levels(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's sorted levels, and each record's position among them."""
        labels = pd.Index(self.labels(name), dtype=object)
        levels = sorted_levels(labels.to_numpy())
        return levels, pd.Index(levels, dtype=object).get_indexer(labels)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, NaN where it is empty. A duration is in days."""
        column = self.column(name)
        values = as_days(column) if is_duration(column) else as_numbers(column)
        self.refuse(np.isinf(values), f"column {name!r} is infinite")
        return values

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise if any row is bad, naming the first few by the table's own index."""
        if bad.any():
            raise InputError(
                f"In {bad.sum():,} of the records, {problem}: rows {some(self.frame.index[bad])}. "
                "Correct or remove them."
            )


def sorted_levels(labels: np.ndarray) -> np.ndarray:
    """The distinct labels, in numeric order if all are numbers and alphabetical otherwise."""
    levels = np.sort(pd.unique(labels[~pd.isna(labels)]))
    numbers = pd.to_numeric(levels, errors="coerce")
    return levels if np.isnan(numbers).any() else levels[np.argsort(numbers, kind="stable")]


def warn_of_case(name: str, levels: np.ndarray) -> None:
    """Report levels that differ only in case."""
    text = pd.Series(levels, dtype=object)
    alike = text[text.map(str.casefold).duplicated(keep=False)]
    if len(alike):
        warn(
            f"Column {name!r} has levels that differ only in case: {some(alike)}. "
            "They are kept apart; recode them if they are the same."
        )


def warn_of_missing_codes(name: str, values: np.ndarray) -> None:
    """Report a value such as −999 that lies far outside all the others."""
    coded = np.isin(values, _MISSING_CODES)
    rest = values[~coded & ~np.isnan(values)]
    if not coded.any() or not len(rest):
        return
    low, high = rest.min(), rest.max()
    for code in np.unique(values[coded]):
        if not low - (high - low) <= code <= high + (high - low):
            warn(
                f"Column {name!r} holds {code:g} in {(values == code).sum():,} rows, far outside "
                f"its other values ({low:g} to {high:g}). If that means missing, read the file "
                f"with missing={{{name!r}: {code:g}}}."
            )
