"""Parents whom the table's own sexes and birth dates rule out. That is how reused ids show."""

import re
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hetgen.errors import InputError, some
from hetgen.pedigree import births, sexes
from hetgen.tables.labels import as_labels
from hetgen.tables.numbers import MISSING
from hetgen.tables.source import Source, counted

_SHOWN = 3
_MIDNIGHT = re.compile(r"[T ]00:00:00[.0]*$")
_CAUSES = "Two animals may share an id, or the parents may be swapped."
_LAST_UNNAMED = 6


@dataclass(frozen=True, eq=False)
class Fact:
    """A column about each row's own animal. Row i has ``labels[codes[i]]``, or nothing at −1."""

    name: str
    codes: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, name: Hashable, column: tuple[np.ndarray, Any]) -> "Fact":
        """From the codes and the distinct values of a column."""
        codes, distinct = column
        try:
            labels = as_labels(distinct)
        except InputError:  # numbers too long to be ids are no sexes and no dates either
            labels = np.full(len(distinct), None)
        labels[pd.Index(labels, dtype=object).isin(MISSING)] = None
        merged, labels = pd.factorize(labels)
        return cls(str(name), np.append(merged, -1)[codes], labels)

    def at(self, row: int) -> str:
        return _MIDNIGHT.sub("", self.labels[self.codes[row]])


@dataclass(frozen=True, eq=False)
class Facts:
    """``surely_birth`` is False for a column such as "year", which may be that of a record."""

    sex: Fact | None = None
    born: Fact | None = None
    surely_birth: bool = True


def find_facts(
    names: Sequence[Hashable] | None,
    width: int,
    taken: Collection[int],
    column: Callable[[int], tuple[np.ndarray, Any]],
) -> Facts:
    """The columns of sex and birth, by their names or, with no header, by what they hold."""
    free = [j for j in range(width) if j not in taken]
    if names is None:
        unnamed = [Fact.of(j + 1, column(j)) for j in free if j < _LAST_UNNAMED]
        sex = next((fact for fact in unnamed if sexes.spells_sex(fact.labels[:50])), None)
        born = next((fact for fact in unnamed if births.spells_years(fact.labels)), None)
        return Facts(sex, born, surely_birth=False)

    def named(test: Callable[[Hashable], bool]) -> list[Fact]:
        return [Fact.of(names[j], column(j)) for j in free if test(names[j])]

    sure = named(births.names_birth)
    # A date tells more than a year.
    born = max(sure or named(births.names_year), key=lambda x: len(x.labels), default=None)
    return Facts(next(iter(named(sexes.names_sex)), None), born, bool(sure))


def report_conflicts(
    facts: Facts, codes: np.ndarray, ids: np.ndarray, lines: np.ndarray, second: str, source: Source
) -> list[str]:
    """Warn of each kind of conflict, and describe every one. ``codes`` (n × 3) index ``ids``."""
    if facts.sex is None and facts.born is None:
        return []
    check = _Check(codes, ids, lines, ("sire", "dam" if second == "dam" else "grandsire"), source)
    kinds = [
        *(check.sexes(facts.sex) if facts.sex else ()),
        *(check.births(facts.born, facts.surely_birth) if facts.born else ()),
    ]
    for noun, problem, advice, cases in kinds:
        if cases:
            source.warn(
                f"{counted(len(cases), noun)} {'is' if len(cases) == 1 else 'are'} {problem}: "
                f"{some(cases, _SHOWN)}. {advice}"
                + " The command `hetgen pedigree` lists them all."
                * (len(cases) > _SHOWN)
            )
    return [f"{noun} {case} is {problem}." for noun, problem, _, cases in kinds for case in cases]


_Kind = tuple[str, str, str, list[str]]  # who, what is wrong, what to do, and each case


@dataclass(frozen=True, eq=False)
class _Check:
    codes: np.ndarray
    ids: np.ndarray
    lines: np.ndarray
    parts: tuple[str, str]
    source: Source

    def sexes(self, fact: Fact) -> Iterator[_Kind]:
        own = self._own_rows(fact.codes >= 0)
        first, second = (pd.unique(rows[rows >= 0]) for rows in own[self.codes[:, 1:].T])
        if self.parts[1] != "dam":
            first, second = np.r_[first, second], second[:0]
        sex = sexes.read_sexes(fact.codes, fact.labels, first, second)
        known = sex != sexes.NOT_KNOWN
        if len(fact.labels) > 1 and not known.any():
            self.source.note(f"the sexes in column {fact.name!r} were not understood or checked.")
        own = self._own_rows(known)
        yield self._twice(fact, own, known & (sex != sex[own[self.codes[:, 0]]]))
        for side, part in enumerate(self.parts, 1):
            wrong, word = (sexes.MALE, "male") if part == "dam" else (sexes.FEMALE, "female")
            parent = own[self.codes[:, side]]
            cases = [
                f"{self._animal(fact, parent[row])} of {self._animal(None, row)}"
                for row in self._one_each((parent >= 0) & (sex[parent] == wrong), side)
            ]
            yield part, f"{word} by column {fact.name!r}", _CAUSES, cases

    def births(self, fact: Fact, sure: bool) -> Iterator[_Kind]:
        readings = births.read_births(fact.labels)
        time = np.pad(readings, ((0, 0), (0, 1)), constant_values=np.nan)[:, fact.codes]
        known = ~np.isnan(time).any(axis=0)
        if sure and len(fact.labels) > 1 and not known.any():
            self.source.note(f"the dates in column {fact.name!r} were not understood or checked.")
        own = self._own_rows(known)
        twice = self._twice(fact, own, known & (time[0] != time[0, own[self.codes[:, 0]]]))
        if twice[-1] and not sure:
            return  # an animal has several of these years, so they are those of its records
        yield twice
        advice = "Two animals may share an id, or a date may be wrong."
        if not sure:
            advice += " If this is not the year of birth, rename or remove the column."
        for side, part in enumerate(self.parts, 1):
            parent = own[self.codes[:, side]]
            young = known & (parent >= 0) & (time[:, parent] >= time).all(axis=0)
            cases = [
                f"{self._animal(fact, parent[row])} of {self._animal(fact, row)}"
                for row in self._one_each(young, side)
            ]
            yield part, f"no older than an offspring by column {fact.name!r}", advice, cases

    def _own_rows(self, known: np.ndarray) -> np.ndarray:
        """Each animal's first row that has a value, or −1. The last entry is for no animal."""
        rows = np.flatnonzero(known & (self.codes[:, 0] >= 0))[::-1]
        own = np.full(len(self.ids) + 1, -1)
        own[self.codes[rows, 0]] = rows
        return own

    def _twice(self, fact: Fact, own: np.ndarray, differs: np.ndarray) -> _Kind:
        cases = [
            f"{self._animal(fact, own[self.codes[row, 0]])} and {self._animal(fact, row)}"
            for row in self._one_each(differs, 0)
        ]
        problem = f"given two values in column {fact.name!r}"
        return "animal", problem, "Two animals may share an id.", cases

    def _one_each(self, wrong: np.ndarray, side: int) -> np.ndarray:
        """The first wrong row for each animal in that column."""
        rows = np.flatnonzero(wrong & (self.codes[:, 0] >= 0))
        return rows[~pd.Index(self.codes[rows, side]).duplicated()]

    def _animal(self, fact: Fact | None, row: int) -> str:
        value = f"{fact.at(row)}, " if fact else ""
        return f"{self.ids[self.codes[row, 0]]} ({value}{self.source.unit} {self.lines[row]})"
