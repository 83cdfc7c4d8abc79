"""The user's table, with its columns found by name and checked as they are used."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hetgen.design.dates import as_days, is_duration
from hetgen.design.formula import grouping_columns
from hetgen.errors import InputError, some, suggest, warn
from hetgen.tables import as_numbers, limits
from hetgen.tables.columns import matching_columns
from hetgen.tables.labels import coded_labels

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
        return cls.made_up(data.rename(columns=lambda name: str(name).strip()))

    @classmethod
    def made_up(cls, frame: pd.DataFrame) -> "Records":
        """A table of our own making, which needs no checks."""
        return cls(frame, np.arange(len(frame)))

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

    def parts(self, name: str) -> list[str]:
        """The columns of an interaction such as ``herd:year``, or else the one column."""
        return [name] if self.find(name) else grouping_columns(name)

    def missing(self, name: str) -> np.ndarray:
        """Where a column, or any column of an interaction, is empty."""
        empty = np.zeros(len(self), bool)
        for part in self.parts(name):
            if pd.api.types.is_numeric_dtype(values := self.column(part)):
                empty |= values.isna().to_numpy()
            else:
                codes, labels = self.coded(part)
                empty |= pd.isna(labels)[codes]
        return empty

    def coded(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """`labels` as labels[codes]. Working on the few labels saves most of a model's set-up."""
        if name not in self._coded:
            first, *rest = self.parts(name)
            codes, labels = coded_labels(self.column(first))
            if rest:
                known = ~self.missing(name)
                labels = labels[np.where(known, codes, -1)]
                for part in rest:
                    labels[known] += ":" + self.labels(part)[known]
                codes, labels = pd.factorize(labels)
                labels = np.append(labels, [None])
            self._coded[name] = codes, labels
        return self._coded[name]

    def labels(self, name: str) -> np.ndarray:
        """A column as text, None where it is empty. An interaction joins its columns with ':'."""
        codes, labels = self.coded(name)
        return labels[codes]

    def distinct(self, name: str) -> np.ndarray:
        """The label of each distinct value that is not missing, in order of first appearance."""
        return self.coded(name)[1][:-1]

    def positions(self, name: str, levels: Any) -> np.ndarray:
        """Each record's position among these levels, or −1."""
        codes, labels = self.coded(name)
        index = levels if isinstance(levels, pd.Index) else pd.Index(levels, dtype=object)
        return np.append(index.get_indexer(pd.Index(labels[:-1], dtype=object)), -1)[codes]

    def levels(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's sorted levels, and each record's position among them."""
        levels = sorted_levels(self.distinct(name))
        return levels, self.positions(name, levels)

    def examples(self, name: str) -> pd.Series:
        """The column's value at each of its `levels`, indexed by the level."""
        levels, index = self.levels(name)
        return self.column(name).iloc[np.unique(index, return_index=True)[1]].set_axis(levels)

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

    @cached_property
    def _coded(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {}


def sorted_levels(labels: np.ndarray) -> np.ndarray:
    """The distinct labels, in numeric order if all are numbers and alphabetical otherwise."""
    levels = np.sort(pd.unique(labels[~pd.isna(labels)]))
    numbers = pd.to_numeric(levels, errors="coerce")
    return levels if np.isnan(numbers).any() else levels[np.argsort(numbers, kind="stable")]


def warn_of_case(name: str, levels: np.ndarray) -> None:
    """Report levels that differ only in case."""
    folded = [level.casefold() for level in levels]
    if len(set(folded)) < len(folded):
        alike = levels[pd.Index(folded, dtype=object).duplicated(keep=False)]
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
