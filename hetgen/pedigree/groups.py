"""Unknown-parent groups: named in the pedigree, or assigned from birth years and sexes.

Each function gives the groups' labels, and each unknown parent's group (q × 2), or −1 for none.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hetgen.errors import InputError, require_count, some
from hetgen.pedigree.labelled import id_index
from hetgen.pedigree.matrices import unique_ids
from hetgen.tables import as_labels
from hetgen.tables.cells import Coded
from hetgen.tables.source import Source, counted

Groups = tuple[tuple[str, ...], np.ndarray | None]
GroupNames = str | float | Iterable[str | float]


def given_groups(groups: Any) -> tuple[str, ...]:
    """The user's ``groups=`` as labels, in their order."""
    if isinstance(groups, bool):
        if groups:
            raise InputError("groups=True is for a renadd file. Name the groups: ['G1', 'G2'].")
        return ()
    labels = as_labels(sorted(groups, key=str) if isinstance(groups, set | frozenset) else groups)
    return tuple(unique_ids(labels, "list of groups"))


def named_groups(
    labels: Coded, lines: np.ndarray, ids: pd.Index, names: tuple[str, ...], source: Source
) -> Groups:
    """From the rows of animal, sire and dam, in which these ``names`` stand as parents."""
    if not names:
        return (), None
    codes, texts = labels
    known = pd.Index(texts, dtype=object)
    group = np.append(pd.Index(names, dtype=object).get_indexer(known), -1)[codes[:, 1:]]
    animal = np.append(ids.get_indexer(known), -1)[codes[:, 0]]
    group, lines, animal = group[animal >= 0], lines[animal >= 0], animal[animal >= 0]
    found = np.full((len(ids), 2), -1, np.int32)
    found[animal] = group
    if (clash := np.isin(animal, animal[(found[animal] != group).any(axis=1)])).any():
        raise source.error(
            f"the rows of animal {ids[animal[clash][0]]} differ in their groups. Keep one row.",
            lines[clash].tolist(),
        )
    if unused := [names[j] for j in np.setdiff1d(np.arange(len(names)), found)]:
        raise source.error(f"no animal has the group {some(unused)} as a parent.")
    source.note(f"{counted(len(names), 'parent')} stand for unknown-parent groups: {some(names)}.")
    return names, found


def groups_by_birth(
    ids: pd.Index, parents: np.ndarray, born: pd.Series, sex: pd.Series | None, years: int
) -> Groups:
    """One for the unknown sires and one for the unknown dams of each period, and of each sex."""
    require_count("years", years)
    year = pd.to_numeric(_by_id(born, ids, "born"), errors="coerce").to_numpy(float, copy=True)
    if np.isnan(year).all() or np.nanmax(np.abs(year)) > 9999:
        raise InputError("born= takes years of birth as numbers, such as dates.dt.year, by id.")
    year[np.isnan(year)] = np.inf
    # From the youngest up, an animal with no year is put a year before its first offspring.
    guessed = np.append(np.isinf(year), False)
    for animal in np.flatnonzero(guessed[parents].any(axis=1))[::-1]:
        for parent in parents[animal][guessed[parents[animal]]]:
            year[parent] = min(year[parent], year[animal] - 1)
    animal, side = np.nonzero(parents < 0)
    if (lacking := np.isinf(year[animal])).any():
        raise InputError(f"born= has no year for {some(ids[animal[lacking]].unique())}.")
    keys = pd.DataFrame({"start": (year[animal] // years * years).astype(int), "side": side})
    keys["sex"] = ""
    if sex is not None:
        own = as_labels(_by_id(sex, ids, "sex"))[animal]
        if pd.isna(own).any():
            raise InputError(f"sex= has no sex for {some(ids[animal[pd.isna(own)]].unique())}.")
        keys["sex"] = " of " + own
    grouped = keys.groupby(["start", "side", "sex"])
    found = np.full(parents.shape, -1, np.int32)
    found[animal, side] = grouped.ngroup()
    names = (
        f"{('sires', 'dams')[which]}{of} {start}" + f"-{start + years - 1}" * (years > 1)
        for start, which, of in grouped.size().index
    )
    return tuple(names), found


def _by_id(values: pd.Series, ids: pd.Index, name: str) -> pd.Series:
    # pandas makes a RangeIndex of consecutive ids too, but that one has their column's name.
    if not isinstance(values, pd.Series) or (
        isinstance(values.index, pd.RangeIndex) and values.index.name is None
    ):
        raise InputError(f"{name}= takes a Series indexed by id: table.set_index('id')[column].")
    return values.set_axis(unique_ids(id_index(values.index), f"index of {name}=")).reindex(ids)
