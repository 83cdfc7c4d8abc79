"""Pedigrees from files: plain tables, BLUPF90's renaddNN.ped and PLINK's .fam."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from hetgen.errors import InputError, some
from hetgen.pedigree.conflicts import Fact, Facts, find_facts
from hetgen.pedigree.groups import GroupNames, given_groups, named_groups
from hetgen.pedigree.linking import PedigreeError, link
from hetgen.pedigree.pedigree import SHARES, Pedigree
from hetgen.pedigree.roles import choose_columns, given_columns
from hetgen.pedigree.unknown import given_codes, is_unknown
from hetgen.tables.cells import Coded, coded
from hetgen.tables.columns import Role, role
from hetgen.tables.content import File, file_name
from hetgen.tables.labels import text_labels
from hetgen.tables.layout import Expected
from hetgen.tables.source import Source, counted
from hetgen.tables.table import Table, read_table

_FILE_NAMES = {
    "renadd": re.compile(r"renadd\d+\.ped(?:\.\w+)?", re.I),
    "fam": re.compile(r".*\.fam(?:\.(?:gz|bz2|xz))?", re.I),
}
_PLINK_SEXES = {"1": "male", "2": "female"}


def read_pedigree(
    path: File,
    *,
    id: str | int | None = None,
    sire: str | int | None = None,
    dam: str | int | None = None,
    mgs: str | int | None = None,
    unknown: str | float | Iterable[str | float] = (),
    groups: GroupNames | bool = (),
    selfing: bool = False,
    inbreeding: bool = True,
    format: Literal["table", "renadd", "fam"] | None = None,
    header: bool | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    sheet: str | None = None,
) -> Pedigree:
    r"""Read a pedigree from any file that `hetgen.read_records` reads, with its rows in any order.

    An error lists every problem at once, with line numbers.

    Parameters
    ----------
    path
        A path, or an open file.
    id, sire, dam, mgs, unknown, selfing, inbreeding
        As in `Pedigree.from_frame`.
    groups
        The parents that stand for unknown-parent groups. For a renadd file, True takes every parent
        that has no row.
    format
        ``"renadd"`` for BLUPF90's renaddNN.ped, ``"fam"`` for PLINK's, and ``"table"`` for any
        other. By default it is told from the file's name.
    header, sep, encoding, skip, sheet
        As in `hetgen.read_records`.

    Returns
    -------
    Pedigree
        The animals, with parents first. Its ``notes`` say what was added, merged or assumed.

    Examples
    --------
    >>> from io import StringIO
    >>> small = hg.read_pedigree(StringIO("id,sire,dam\nC,A,B\nD,A,C\n"))
    >>> list(small.ids)
    ['A', 'B', 'C', 'D']
    """
    source = Source(file_name(path), flag="--pedigree-")
    given = given_columns(id, sire, dam, mgs)
    by_name = [kind for kind, name in _FILE_NAMES.items() if name.fullmatch(source.name)]
    kind = format or (by_name[0] if by_name and not given else "table")
    if kind not in ("table", *_FILE_NAMES):
        raise source.error(f"{source.option('format')} takes 'table', 'renadd' or 'fam'.")
    if kind != "table" and given:
        raise source.error(f"the format {kind!r} fixes the columns, so do not name them.")
    expected = Expected(header, [str(name) for name in given.values()], labels=True)
    expected = replace(expected, headerless=kind != "table")
    table = read_table(path, source, expected, sep=sep, encoding=encoding, skip=skip, sheet=sheet)
    every = groups is True and kind == "renadd"
    second, names = "dam", () if every else given_groups(groups)
    codes = given_codes(unknown) | {*names}
    try:
        if kind == "renadd":
            rows, names = _renadd(table, source, None if every else names)
            labels, facts = coded(rows), Facts(born=Fact.of(5, table.body.column(4)))
            codes = given_codes(unknown) | {*names}
        elif kind == "fam":
            labels, facts = coded(_fam(table, codes, source)), _fam_facts(table)
        else:
            columns = _columns(table, given, source)
            labels, second = _labels(table, list(columns.values()), source), list(columns)[2]
            width = table.body.shape[1]
            facts = find_facts(table.names, width, columns.values(), table.body.column)
    except InputError as error:
        raise PedigreeError([*table.faults, str(error)]) from None
    ids, parents, conflicts = link(
        labels,
        table.lines,
        source,
        second=second,
        unknown=codes,
        selfing=selfing,
        facts=facts,
        faults=table.faults,
    )
    grouped = named_groups(labels, table.lines, ids, names, source)
    notes = tuple(source.notes)
    return Pedigree(ids, parents, SHARES[second], not inbreeding, notes, codes, conflicts, *grouped)


def _columns(table: Table, given: dict[Role, Hashable], source: Source) -> dict[Role, int]:
    if table.names is None:
        return choose_columns(range(1, table.body.shape[1] + 1), given, source, named=False)
    # A first column with no name holds R's or pandas's row names. They are the animals only if no
    # other column can be.
    first, *rest = table.names
    parts = [role(name) for name in rest]
    other_ids = "id" in parts or "id" in given or (len(rest) > 2 and parts[0] is None)
    by_number = any(str(column).isdigit() for column in given.values())
    if first or by_number or not other_ids:
        return choose_columns([first or "row names", *rest], given, source, named=True)
    return {part: j + 1 for part, j in choose_columns(rest, given, source, named=True).items()}


def _labels(table: Table, columns: list[int], source: Source) -> Coded:
    try:
        return text_labels(table.body.columns(columns))
    except InputError as error:
        raise source.error(str(error)) from None


def _label_array(table: Table, columns: list[int], source: Source) -> np.ndarray:
    codes, labels = _labels(table, columns, source)
    return np.append(labels, np.array([None]))[codes]


def _require_width(table: Table, width: int, what: str, source: Source) -> None:
    if table.body.shape[1] < width:
        raise source.error(
            f"{what} needs {width} columns, but this file has {table.body.shape[1]}. For a plain "
            f"table, give 'table' as {source.option('format')}."
        )


def _renadd(
    table: Table, source: Source, wanted: tuple[str, ...] | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The first three columns hold new numbers, and the last holds the animal's original id.

    Groups are the ``wanted`` numbers, or with None all that have no row.
    """
    _require_width(table, 10, "a renaddNN.ped file", source)
    cells = _label_array(table, [0, 1, 2, -1], source)
    pairs = pd.DataFrame(cells[:, [0, 3]], dtype=object).drop_duplicates()
    if (reused := pairs[0].duplicated(keep=False).to_numpy()).any():
        lines = table.lines[pairs.index[reused]].tolist()
        raise source.error("one number stands for two original ids.", lines)
    found = pd.Index(pairs[0]).get_indexer(pd.Index(cells[:, :3].ravel(), dtype=object))
    labels = np.append(pairs[1].to_numpy(), "")[found].reshape(-1, 3)
    source.note(
        "animals have their original ids, from the last column. For records that use the new "
        f"numbers, as renf90.dat does, give 'table' as {source.option('format')}."
    )
    rowless = cells[:, :3].ravel()[found < 0]
    numbers = sorted(set(rowless[~is_unknown(rowless)]), key=lambda x: (len(x), x))
    wanted = tuple(numbers) if wanted is None else wanted
    if unknown := [x for x in wanted if x not in numbers]:
        raise source.error(f"the group {some(unknown)} is not a parent number with no row.")
    if others := [x for x in numbers if x not in wanted]:
        source.warn(
            f"read {counted(len(others), 'parent number')} with no row as unknown: "
            f"{some(others)}. To fit unknown-parent groups, give groups=True (--groups all)."
        )
    # A group's number may also be some animal's original id.
    prefix = "group " * bool(pairs[1].isin(wanted).any())
    is_group = pd.DataFrame(cells[:, :3]).isin(wanted).to_numpy()
    labels[is_group] = prefix + cells[:, :3][is_group]
    return labels, tuple(prefix + name for name in wanted)


def _fam_facts(table: Table) -> Facts:
    if table.body.shape[1] < 5:
        return Facts()
    sex = Fact.of(5, table.body.column(4))
    words = np.array([_PLINK_SEXES.get(label, label) for label in sex.labels], dtype=object)
    return Facts(replace(sex, labels=words))


def _fam(table: Table, unknown: frozenset[str], source: Source) -> np.ndarray:
    """Family, individual, father and mother, where an id need only be unique in its family."""
    _require_width(table, 4, "a .fam file", source)
    cells = _label_array(table, [0, 1, 2, 3], source)
    family, labels = np.where(pd.isna(cells[:, 0]), "0", cells[:, 0]), cells[:, 1:].copy()
    row, side = np.nonzero(~is_unknown(labels, unknown))
    people = pd.DataFrame({"family": family[row], "id": labels[row, side]}).drop_duplicates()
    # Files without families repeat the individual's id in the first column.
    if people["id"].is_unique or (family == labels[:, 0]).all():
        return labels
    if not (people["family"] + "_" + people["id"]).is_unique:
        raise source.error("two different pairs of family and id would both be named FAMILY_ID.")
    only_parents_recur = pd.Index(labels[:, 0]).is_unique
    labels[row, side] = family[row] + "_" + labels[row, side]
    (source.warn if only_parents_recur else source.note)(
        f"an id recurs in several families, so animals are named FAMILY_ID, as {labels[0, 0]} is, "
        "and parents are sought within the family. If ids are unique across families, give the "
        "columns 2, 3 and 4 as id=, sire= and dam= (--id-column and so on)."
    )
    return labels
