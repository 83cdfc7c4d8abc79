"""Rows of animal, sire and dam become a sorted pedigree, or a list of all that is wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hetgen.errors import InputError, some
from hetgen.pedigree import graph
from hetgen.pedigree.conflicts import Facts, report_conflicts
from hetgen.pedigree.unknown import is_unknown, looks_like_a_code
from hetgen.tables import limits
from hetgen.tables.cells import Coded
from hetgen.tables.labels import explain_near_matches, is_spreadsheet_error, warn_of_odd_ids
from hetgen.tables.numbers import MISSING
from hetgen.tables.source import Source, counted

_PROBLEMS_SHOWN = 10
_LOOP_SHOWN = 30
_MANY_OFFSPRING = 3
_FEW_CODES = 3
_LONGEST_PACKED = 31
_UNKNOWN_OPTION = "unknown= (--unknown)"


class PedigreeError(InputError):
    """A pedigree that cannot be used. The message has the first few of its ``problems``."""

    def __init__(self, problems: Sequence[str], conflicts: Sequence[str] = ()) -> None:
        super().__init__(problems)
        self.problems, self.conflicts = problems, conflicts

    def __str__(self) -> str:
        shown = list(self.problems[:_PROBLEMS_SHOWN])
        if more := len(self.problems) - len(shown):
            shown.append(f"The command `hetgen pedigree` lists these and {more:,} more.")
        return "\n".join(shown)


@dataclass(frozen=True, eq=False)
class _Rows:
    """``codes`` (n × 3) are positions in ``ids``, or −1. ``second`` names the third column."""

    codes: np.ndarray
    ids: np.ndarray
    lines: np.ndarray
    second: str
    source: Source

    def take(self, keep: np.ndarray) -> "_Rows":
        return _Rows(self.codes[keep], self.ids, self.lines[keep], self.second, self.source)

    def say(self, text: str, rows: Any) -> str:
        return self.source.say(text, self.lines[rows].tolist())

    def show(self, row: int) -> str:
        return " ".join(self.ids[code] if code >= 0 else "0" for code in self.codes[row])


def link(
    labels: Coded,
    lines: np.ndarray,
    source: Source,
    *,
    second: str,
    unknown: frozenset[str],
    selfing: bool,
    facts: Facts,
    faults: Sequence[str] = (),
) -> tuple[pd.Index, np.ndarray, tuple[str, ...]]:
    """From n × 3 labels:  the ids, parents first; their parents' positions; conflicts with facts.

    The order depends on the labels alone, never on the order of the rows.
    """
    rows = _encode(labels, lines, second, unknown, source)
    conflicts = report_conflicts(facts, rows.codes, rows.ids, lines, second, source)
    problems = list(faults)
    rows = _one_row_each(_with_an_animal(rows, problems), problems)
    row_of = np.full(len(rows.ids), -1)
    row_of[rows.codes[:, 0]] = np.arange(len(rows.codes))
    parents = np.full((len(rows.ids), 2), -1, np.int32)
    parents[rows.codes[:, 0]] = rows.codes[:, 1:]
    problems += [_describe_loop(rows, row_of[loop]) for loop in graph.loops(parents)]
    offspring = np.stack([np.bincount(p[p >= 0], minlength=len(parents)) for p in parents.T])
    added = (row_of < 0) & offspring.any(axis=0)
    problems += _check_parents(rows, offspring, added, selfing)
    if added.any():
        source.note(
            f"added {counted(int(added.sum()), 'founder')}, named only as a parent: "
            f"{some(rows.ids[added])}."
        )
        if near := explain_near_matches(rows.ids[added], rows.ids[row_of >= 0]):
            source.warn(f"of the parents with no row of their own, {near}")
    if problems:
        raise PedigreeError(problems, conflicts)
    if not len(rows.codes):
        raise source.error("there are no animals.")
    order = graph.ancestry(parents, _natural_order(rows.ids, np.flatnonzero(added | (row_of >= 0))))
    ids = pd.Index(rows.ids[order], dtype=object, name="id")
    return ids, graph.renumbered(parents, order), tuple(conflicts)


def _encode(
    labels: Coded, lines: np.ndarray, second: str, unknown: frozenset[str], source: Source
) -> _Rows:
    codes, ids = labels
    limits.check(len(ids), limits.MAX_LEVELS, f"animals in {source.name}")
    absent = np.append(is_unknown(ids, unknown), True)
    for code in np.unique(codes[absent[codes[:, 0]], 0]):
        if code < 0 or ids[code] in MISSING | unknown:
            continue
        # Animals may be numbered from zero, but the row 0 0 0 only declares the code.
        own = codes[:, 0] == code
        if not (codes[own, 1:] == code).any():
            source.warn(
                f"{ids[code]} has a row of its own, so it was read as an animal and not as an "
                f"unknown parent. If that is wrong, give {ids[code]} as {_UNKNOWN_OPTION}.",
                lines[own].tolist(),
            )
            absent[code] = False
    codes = np.where(absent[codes], -1, codes)
    warn_of_odd_ids(np.where(absent[:-1], "", ids).tolist(), codes, lines, source)
    return _Rows(codes, ids, lines, second, source)


def _with_an_animal(rows: _Rows, problems: list[str]) -> _Rows:
    nobody, blank = rows.codes[:, 0] < 0, (rows.codes < 0).all(axis=1)
    if blank.any():
        rows.source.note(
            "skipped, as no animal and no parent is named.", rows.lines[blank].tolist()
        )
    problems += [
        rows.say("there are parents, but the animal is empty or a code for unknown.", [row])
        for row in np.flatnonzero(nobody & ~blank)
    ]
    return rows.take(~nobody)


def _one_row_each(rows: _Rows, problems: list[str]) -> _Rows:
    if np.bincount(rows.codes[:, 0]).max(initial=0) <= 1:
        return rows
    repeated = pd.DataFrame(rows.codes).duplicated().to_numpy()
    if repeated.any():
        rows.source.note(
            f"merged {counted(int(repeated.sum()), 'duplicate row')} with the same row above.",
            rows.lines[repeated].tolist(),
        )
        rows = rows.take(~repeated)
    animals = pd.Index(rows.codes[:, 0])
    for animal, group in _groups(rows.codes[:, 0], animals.duplicated(keep=False)).items():
        sires, dams = (len(set(rows.codes[group, side])) > 1 for side in (1, 2))
        what = "sets of parents" if sires and dams else "sires" if sires else f"{rows.second}s"
        shown = some(f"'{rows.show(row)}'" for row in group)
        problems.append(
            rows.say(
                f"animal {rows.ids[animal]} has different {what}: {shown}. Keep one row.", group
            )
        )
    return rows.take(~animals.duplicated())


def _groups(keys: np.ndarray, among: np.ndarray) -> dict[int, list[int]]:
    """The chosen rows, by key."""
    groups: dict[int, list[int]] = {}
    for row in np.flatnonzero(among).tolist():
        groups.setdefault(keys[row], []).append(row)
    return groups


def _describe_loop(rows: _Rows, loop: np.ndarray) -> str:
    names, lines = rows.ids[rows.codes[loop, 0]], rows.lines[loop]
    if len(loop) == 1:
        return rows.say(f"animal {names[0]} is its own parent. Correct the row.", loop)
    steps = (
        f"{name} ({rows.source.unit} {line}) has the parent {parent}"
        for name, line, parent in zip(names, lines, np.roll(names, -1), strict=True)
    )
    return rows.say(
        f"a loop makes animal {names[0]} its own ancestor: {some(steps, _LOOP_SHOWN)}. Correct one "
        "of these rows.",
        np.sort(loop),
    )


def _check_parents(
    rows: _Rows, offspring: np.ndarray, added: np.ndarray, selfing: bool
) -> list[str]:
    """Selfing, animals of both sexes, and codes for "unknown" that have passed for animals."""
    sires, dams = rows.codes[:, 1], rows.codes[:, 2]
    # A bull may well be both a sire and a maternal grandsire, even of one animal.
    both = (offspring.min(axis=0) > 0) & (rows.second == "dam")
    is_code = _likely_codes(rows, offspring, both, added) & (not selfing)
    odd = [i for i in np.flatnonzero(added & ~is_code) if looks_like_a_code(rows.ids[i])]
    if odd := [i for i in odd if not is_spreadsheet_error(rows.ids[i])]:
        rows.source.warn(
            f"{some(rows.ids[odd])} had no row, and became a founder related to all its offspring. "
            f"If it is a code for an unknown parent or a group, give it as {_UNKNOWN_OPTION}.",
            rows.lines[np.isin(rows.codes[:, 1:], odd).any(axis=1)].tolist(),
        )
    if selfing or not both.any():
        return []

    as_sire = _groups(sires, np.append(both, False)[sires])
    as_dam = _groups(dams, np.append(both, False)[dams])
    problems, two_sexes, doubtful = [], [], added & (both.sum() <= _FEW_CODES)
    for parent in as_sire:
        name, selfed = rows.ids[parent], sorted({*as_sire[parent]} & {*as_dam[parent]})
        if is_code[parent]:
            problems.append(
                rows.say(
                    f"{name} has no row, yet is the sire of {len(as_sire[parent]):,} and the dam "
                    f"of {len(as_dam[parent]):,}, so it is likely a code for an unknown parent. If "
                    f"so, give it as {_UNKNOWN_OPTION}; if not, give selfing=True (--selfing).",
                    sorted({*as_sire[parent], *as_dam[parent]}),
                )
            )
        elif selfed:
            code = f" If it is a code for unknown, give {_UNKNOWN_OPTION}." * bool(doubtful[parent])
            problems.append(
                rows.say(
                    f"{name} is both the sire and the dam of {rows.ids[rows.codes[selfed[0], 0]]}. "
                    f"Correct that, or allow it with selfing=True (--selfing).{code}",
                    selfed,
                )
            )
        else:
            first = rows.lines[[as_sire[parent][0], as_dam[parent][0]]]
            two_sexes.append(f"{name} ({rows.source.unit}s {first[0]} and {first[1]})")
    if two_sexes:
        rows.source.warn(
            f"used both as a sire and as a dam: {some(two_sexes, 20)}. Check for swapped parents "
            "or a shared id; in a species where this is possible, give selfing=True (--selfing)."
        )
    return problems


def _likely_codes(
    rows: _Rows, offspring: np.ndarray, both: np.ndarray, added: np.ndarray
) -> np.ndarray:
    """Which parents in both roles stand for "unknown", rather than in a mating design.

    A code looks like one, or is alone in having both roles, or is mostly its own mate.
    """
    busy = both & added & (offspring.sum(axis=0) >= _MANY_OFFSPRING)
    if both.sum() <= 1:
        return busy
    sires, dams = rows.codes[:, 1], rows.codes[:, 2]
    selfed = np.bincount(sires[(sires == dams) & (sires >= 0)], minlength=len(both))
    is_code = busy & (selfed > offspring.min(axis=0) / 2)
    is_code &= is_code.sum() <= _FEW_CODES
    is_code[[i for i in np.flatnonzero(busy) if looks_like_a_code(rows.ids[i])]] = True
    return is_code


def _natural_order(ids: np.ndarray, animals: np.ndarray) -> np.ndarray:
    """By length and then by text, which puts 9 before 10."""
    labels = ids[animals].tolist()
    lengths = np.fromiter(map(len, labels), np.int64, len(labels))
    if lengths.max() <= _LONGEST_PACKED and "".join(labels).isascii():
        # Eight letters sort as one big-endian integer does, and far faster.
        words = np.array(labels, f"S{8 * (lengths.max() // 8 + 1)}").view(">u8")
        keys = words.reshape(len(labels), -1).T[::-1].astype(np.uint64, order="C")
        return animals[np.lexsort([*keys, lengths])]
    by_text = np.array(sorted(range(len(labels)), key=labels.__getitem__))
    return animals[by_text[np.argsort(lengths[by_text], kind="stable")]]
