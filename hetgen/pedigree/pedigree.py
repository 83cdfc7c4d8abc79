"""The Pedigree, and the relationship matrix A that it implies."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.errors import InputError, some
from hetgen.pedigree import graph
from hetgen.pedigree.conflicts import find_facts
from hetgen.pedigree.groups import GroupNames, given_groups, groups_by_birth, named_groups
from hetgen.pedigree.inbreeding import inbreeding_coefficients
from hetgen.pedigree.labelled import Labelled, id_index
from hetgen.pedigree.linking import link
from hetgen.pedigree.passes import pass_down, pass_up
from hetgen.pedigree.roles import choose_columns, given_columns
from hetgen.pedigree.unknown import given_codes
from hetgen.tables import as_labels, limits
from hetgen.tables.cells import Coded, coded
from hetgen.tables.columns import role
from hetgen.tables.labels import coded_labels
from hetgen.tables.source import Source, counted

SHARES = {"dam": (0.5, 0.5), "mgs": (0.5, 0.25)}

_LEAST_MENDELIAN_VARIANCE = 1e-12
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True, eq=False, repr=False)
class Pedigree(Labelled):
    """Animals and their parents. Make one with `hetgen.read_pedigree` or `Pedigree.from_frame`.

    A breeding value is u = shares·u[parents] + m, with independent Mendelian sampling terms m of
    variance d. So A = T·diag(d)·Tᵀ, where T⁻¹ = I − P and P holds the parents' shares.

    Attributes
    ----------
    ids
        The animals' labels, as text, with parents before their offspring.
    parents
        (q, 2): the positions of the sire and of the dam or maternal grandsire, or −1 if unknown.
    shares
        (0.5, 0.5), or (0.5, 0.25) with maternal grandsires.
    ignores_inbreeding
        Whether every animal is treated as not inbred.
    notes
        What was added, merged or assumed in reading it.
    unknown_codes
        The user's own codes for an unknown parent, which may recur in the records.
    conflicts
        Each parent whose sex or date of birth, where the table gives them, rules it out.
    groups, parent_groups
        The names of the unknown-parent groups; and (q, 2) each unknown parent's, or −1 for none.

    Examples
    --------
    >>> family = hg.Pedigree.from_frame(
    ...     pd.DataFrame({"id": ["C", "D"], "sire": ["A", "A"], "dam": ["B", "C"]})
    ... )
    >>> len(family)
    4
    >>> print(family)
    """

    ids: pd.Index
    parents: np.ndarray
    shares: tuple[float, float] = SHARES["dam"]
    ignores_inbreeding: bool = False
    notes: tuple[str, ...] = ()
    unknown_codes: frozenset[str] = frozenset()
    conflicts: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    parent_groups: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.groups and self.shares != SHARES["dam"]:
            raise InputError("Unknown-parent groups need dams, not maternal grandsires.")

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        id: Hashable = None,
        sire: Hashable = None,
        dam: Hashable = None,
        mgs: Hashable = None,
        unknown: str | float | Iterable[str | float] = (),
        groups: GroupNames = (),
        selfing: bool = False,
        inbreeding: bool = True,
    ) -> "Pedigree":
        """A pedigree from a table with its rows in any order.

        Columns of sex and of birth year or date, if there are any, are checked against the parents.

        Parameters
        ----------
        frame
            A DataFrame with a row for each animal. A parent with no row is added as a founder.
        id, sire, dam, mgs
            The columns, by name or by number from 1. By default they are found by their names, or
            else taken to be the first three. ``mgs`` holds maternal grandsires in place of dams.
        unknown
            Codes for an unknown parent, beyond an empty cell, ``0``, ``NA``, ``.`` and ``*``.
        groups
            The parents that stand for unknown-parent groups. Effects are measured from the first.
        selfing
            Allow one individual to be both a sire and a dam.
        inbreeding
            False treats every animal as not inbred, as some older programs do.

        Returns
        -------
        Pedigree
            The animals, with parents before their offspring.

        Examples
        --------
        >>> table = pd.DataFrame({"calf": ["D", "C"], "bull": ["A", "A"], "cow": ["C", "?"]})
        >>> list(hg.Pedigree.from_frame(table, id="calf", sire="bull", dam="cow", unknown="?").ids)
        ['A', 'C', 'D']
        """
        if not isinstance(frame, pd.DataFrame):
            raise InputError(
                f"Expected a DataFrame, not a {type(frame).__name__}. Read a file with "
                "hg.read_pedigree(path)."
            )
        limits.check(len(frame), limits.MAX_LEVELS, "rows in the pedigree")
        source, lines = Source("The pedigree", unit="row"), frame.index.to_numpy()
        if _index_holds_animals(frame, id):
            frame = frame.reset_index(names=frame.index.name or "id")
        named = not pd.api.types.is_integer_dtype(frame.columns.dtype)
        given = given_columns(id, sire, dam, mgs)
        columns = choose_columns(list(frame.columns), given, source, named=named)
        labels = _coded(frame.iloc[:, list(columns.values())])
        second, named_as = list(columns)[2], given_groups(groups)
        codes = given_codes(unknown) | {*named_as}
        names = list(frame.columns) if named else None
        facts = find_facts(
            names, frame.shape[1], columns.values(), lambda j: pd.factorize(frame.iloc[:, j])
        )
        ids, parents, conflicts = link(
            labels, lines, source, second=second, unknown=codes, selfing=selfing, facts=facts
        )
        grouped = named_groups(labels, lines, ids, named_as, source)
        notes = tuple(source.notes)
        return cls(ids, parents, SHARES[second], not inbreeding, notes, codes, conflicts, *grouped)

    def with_groups(
        self, born: pd.Series, sex: pd.Series | None = None, *, years: int = 5
    ) -> "Pedigree":
        """The same pedigree with every unknown parent in a group, by its offspring's birth year.

        Each period has a group of sires and a group of dams.

        Parameters
        ----------
        born
            The years of birth, indexed by id. A parent with no year is taken to be a year older
            than its first offspring.
        sex
            The sexes, indexed by id. With them, each sex of the offspring has its own groups.
        years
            The length of a period.

        Returns
        -------
        Pedigree
            A new pedigree, whose ``groups`` names the groups.

        Examples
        --------
        >>> born = pd.Series({"A": 2001, "B": 2012, "C": 2014, "D": 2016})
        >>> len(family.with_groups(born, years=5).groups)
        4
        """
        names, found = groups_by_birth(self.ids, self.parents, born, sex, years)
        note = f"Unknown parents were put into {counted(len(names), 'group')} by year of birth."
        codes, notes = self.unknown_codes | {*names}, (*self.notes, note)
        return replace(self, groups=names, parent_groups=found, unknown_codes=codes, notes=notes)

    @cached_property
    def group_shares(self) -> np.ndarray:
        """The matrix Q: the share of each animal's genes that is expected from each group.

        Returns
        -------
        numpy.ndarray
            A row for each of ``ids``, and a column for each of ``groups``.

        Examples
        --------
        >>> table = pd.DataFrame({"id": ["A", "B"], "sire": ["US", "A"], "dam": ["NL", "NL"]})
        >>> hg.Pedigree.from_frame(table, groups=["NL", "US"]).group_shares.tolist()
        [[0.5, 0.5], [0.75, 0.25]]
        """
        direct = np.zeros((len(self), len(self.groups)))
        if self.parent_groups is not None:
            animal, side = np.nonzero(self.parent_groups >= 0)
            np.add.at(direct, (animal, self.parent_groups[animal, side]), 0.5)
        return pass_down(self.parents, np.array(self.shares), direct)

    @cached_property
    def inbreeding(self) -> pd.Series:
        """Each animal's inbreeding coefficient F.

        Returns
        -------
        pandas.Series
            F by id.

        Examples
        --------
        >>> family.inbreeding.to_dict()
        {'A': 0.0, 'B': 0.0, 'C': 0.0, 'D': 0.25}
        """
        ignored = self.ignores_inbreeding
        f = np.zeros(len(self)) if ignored else inbreeding_coefficients(self.parents, self.shares)
        return pd.Series(f, index=self.ids, name="inbreeding")

    @cached_property
    def mendelian_variance(self) -> np.ndarray:
        """The variance of each animal's Mendelian sampling term, as a share of the genetic one.

        Returns
        -------
        numpy.ndarray
            d = 1 − Σ share²·(1 + F), summed over the known parents, in the order of ``ids``.

        Examples
        --------
        >>> family.mendelian_variance.tolist()
        [1.0, 1.0, 0.5, 0.5]
        """
        own = np.append(1 + self.inbreeding.to_numpy(), 0)
        variance = 1 - own[self.parents] @ np.square(self.shares)
        if (fixed := variance < _LEAST_MENDELIAN_VARIANCE).any():
            raise InputError(
                f"The parents of {some(self.ids[fixed])} are completely inbred, so the "
                "relationship matrix has no inverse. Give one id to each fully inbred line."
            )
        return variance

    def inverse(self) -> sparse.csr_array:
        """The inverse of the relationship matrix, A⁻¹ = (I − P)ᵀ·diag(1/d)·(I − P).

        Returns
        -------
        scipy.sparse.csr_array
            A⁻¹, in the order of ``ids``.

        Examples
        --------
        >>> family.inverse().diagonal().tolist()
        [2.0, 1.5, 2.5, 2.0]
        """
        return pedigree_inverse(self.parents, self.shares, self.mendelian_variance)

    def matrix(self, ids: Any = None) -> pd.DataFrame:
        """The additive relationship matrix A, or a block of it.

        Parameters
        ----------
        ids
            The animals to include. By default, all.

        Returns
        -------
        pandas.DataFrame
            A dense matrix, with the ids as its index and its columns.

        Examples
        --------
        >>> family.matrix(["A", "D"]).to_numpy().tolist()
        [[1.0, 0.75], [0.75, 1.25]]
        """
        wanted = self.ids if ids is None else id_index(ids)
        limits.check(len(wanted), limits.MAX_DENSE_LEVELS, "animals in a dense matrix")
        small = self.prune(wanted)
        at = small.locate(wanted)
        block = np.empty((len(at), len(at)))
        for start in range(0, len(at), _COLUMNS_AT_ONCE):
            batch = at[start : start + _COLUMNS_AT_ONCE]
            x = np.zeros((len(small), len(batch)))
            x[batch, np.arange(len(batch))] = 1
            block[start : start + len(batch)] = small.times(x)[at].T
        return pd.DataFrame(block, index=wanted, columns=wanted, copy=False)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Multiply by A without forming it, in two passes through the pedigree.

        Parameters
        ----------
        x
            An array with a row for each of ``ids``, and any number of columns.

        Returns
        -------
        numpy.ndarray
            A·x, with the shape of ``x``.

        Examples
        --------
        >>> family.times(np.ones((4, 1))).ravel().tolist()
        [2.25, 1.75, 2.75, 3.0]
        """
        shares = np.array(self.shares)
        x = self.mendelian_variance[:, None] * pass_up(self.parents, shares, x)
        return pass_down(self.parents, shares, x)

    def prune(self, ids: Any) -> "Pedigree":
        """Keep only some animals and their ancestors.

        Parameters
        ----------
        ids
            The animals to keep.

        Returns
        -------
        Pedigree
            A smaller pedigree, in which the relationships are as they were.

        Examples
        --------
        >>> list(family.prune(["C"]).ids)
        ['A', 'B', 'C']
        """
        keep = np.sort(graph.ancestry(self.parents, self._positions(ids)))
        parents = graph.renumbered(self.parents, keep)
        groups = None if self.parent_groups is None else self.parent_groups[keep]
        return replace(self, ids=self.ids[keep], parents=parents, parent_groups=groups)

    def with_founders(self, ids: Any) -> "Pedigree":
        """Add animals with unknown parents.

        Parameters
        ----------
        ids
            The animals. Those that the pedigree already has stay as they are.

        Returns
        -------
        Pedigree
            A new pedigree, with the added animals at its end.

        Examples
        --------
        >>> list(family.with_founders(["D", "E"]).ids)
        ['A', 'B', 'C', 'D', 'E']
        """
        labels = id_index(ids).dropna().unique()
        new = labels[self.locate(labels) < 0]
        none = np.full((len(new), 2), -1, np.int32)
        groups = None if self.parent_groups is None else np.vstack([self.parent_groups, none])
        ids, parents = id_index([*self.ids, *new]), np.vstack([self.parents, none])
        return replace(self, ids=ids, parents=parents, parent_groups=groups)

    def to_frame(self) -> pd.DataFrame:
        """The pedigree as a clean table, with parents before their offspring.

        Returns
        -------
        pandas.DataFrame
            The columns ``id``, ``sire``, and ``dam`` or ``mgs``. An unknown parent is NaN, or the
            name of its group.

        Examples
        --------
        >>> family.to_frame().iloc[-1].tolist()
        ['D', 'A', 'C']
        """
        at = self.parents
        if self.parent_groups is not None:
            at = np.where(self.parent_groups >= 0, len(self) + self.parent_groups, at)
        sires, others = np.append(self.ids.to_numpy(), np.array([*self.groups, np.nan], object))[
            at.T
        ]
        return pd.DataFrame({"id": self.ids.to_numpy(), "sire": sires, self._second: others})

    @property
    def _second(self) -> str:
        return "dam" if self.shares == SHARES["dam"] else "mgs"

    def __repr__(self) -> str:
        known = np.bincount((self.parents >= 0).sum(axis=1), minlength=3)
        sires, others = (len(np.unique(side[side >= 0])) for side in self.parents.T)
        second = "dam" if self._second == "dam" else "maternal grandsire"
        depth = int(graph.generations(self.parents).max(initial=-1)) + 1
        f = self.inbreeding.to_numpy()
        inbreeding = "ignored" if self.ignores_inbreeding else "none"
        if f.any():
            inbreeding = (
                f"{counted(int((f > 0).sum()), 'inbred animal')}; mean F of all animals "
                f"{f.mean():.4g}, largest {f.max():.4g} ({self.inbreeding.idxmax()})"
            )
        lines = [
            f"Pedigree of {counted(len(self), 'animal')} over {counted(depth, 'generation')}",
            f"{counted(known[0], 'founder')}, {known[1]:,} with one known parent, {known[2]:,} "
            "with two",
            f"{counted(sires, 'sire')} and {counted(others, second)}",
            f"Inbreeding: {inbreeding}",
            *self.notes,
        ]
        return "\n  ".join(lines)


def pedigree_inverse(
    parents: np.ndarray, shares: tuple[float, float], mendelian: np.ndarray
) -> sparse.csr_array:
    """`Pedigree.inverse`, from the arrays that a Pedigree holds."""
    animal, side = np.nonzero(parents >= 0)
    where = (animal.astype(np.int32), parents[animal, side])
    inherited = sparse.csr_array((np.array(shares)[side], where), (len(parents),) * 2)
    root = sparse.eye_array(len(parents), format="csr") - inherited
    inverse = sparse.csr_array(root.T @ (sparse.diags_array(1 / mendelian) @ root))
    inverse.sort_indices()
    return inverse


def _coded(columns: pd.DataFrame) -> Coded:
    """Integers are coded before they become text, which takes half the time."""
    if all(x == np.int64 for x in columns.dtypes):
        cells = columns.to_numpy()
        codes, labels = coded_labels(cells.ravel())
        return Coded(codes.reshape(cells.shape), labels[:-1])
    return coded(np.column_stack([as_labels(x) for _, x in columns.items()]))


def _index_holds_animals(frame: pd.DataFrame, id: Hashable) -> bool:
    """Whether the ids are the frame's index, as after ``set_index("id")``."""
    if frame.index.nlevels > 1 or frame.index.name in frame.columns:
        return False
    if id is not None:
        return id == frame.index.name
    parts = [role(name) for name in frame.columns]
    only_parents = None not in parts and not isinstance(frame.index, pd.RangeIndex)
    return "id" not in parts and (role(frame.index.name) == "id" or only_parents)
