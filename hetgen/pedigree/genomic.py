"""VanRaden's genomic relationship matrix, and the marker effects that it implies."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from hetgen.errors import InputError, some
from hetgen.pedigree.pedigree import Pedigree
from hetgen.tables.source import Source, counted

_MARKERS_AT_ONCE = 2048
_NO_ALLELE = ("", "0", ".")


@dataclass(frozen=True, eq=False)
class Markers:
    """Allele counts (animals × markers), with −1 where one is missing, and their frequencies p.

    Z is the counts less 2p, and 0 where one is missing. ``scale`` is 2·Σ p(1 − p).
    """

    ids: pd.Index
    names: pd.Index
    alleles: dict[Any, tuple[str, str]]
    counts: np.ndarray
    frequencies: np.ndarray
    scale: float

    @classmethod
    def of(cls, table: pd.DataFrame, frequencies: Any, source: Source) -> "Markers":
        """From a `genotype_table`. By default p is the frequency among these animals."""
        values = table.to_numpy()
        known = ~np.isnan(values)
        if not (typed := known.any(axis=1)).all():
            raise source.error(f"animal {table.index[~typed][0]} has no genotypes. Remove it.")
        seen = known.sum(axis=0)
        p = values.sum(axis=0, where=known, dtype=float) / np.maximum(2 * seen, 1)
        if frequencies is not None:
            p = _frequencies(frequencies, table.columns)
        if (scale := 2 * float((p * (1 - p))[seen > 0].sum())) == 0:
            raise source.error("no marker varies among these animals.")
        if gaps := known.size - int(seen.sum()):
            source.note(f"set {counted(gaps, 'missing genotype')} to the marker's mean.")
        counts = np.full(values.shape, -1, np.int8)
        np.copyto(counts, values, "unsafe", known)
        if ((counts != values) & known).any():
            counts = np.where(known, values, -1)
        return cls(table.index, table.columns, table.attrs["alleles"], counts, p, scale)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The counts and frequencies of a few markers at a time."""
        for start in range(0, len(self.names), _MARKERS_AT_ONCE):
            at = slice(start, start + _MARKERS_AT_ONCE)
            yield self.counts[:, at], self.frequencies[at]

    def centred(self) -> Iterator[np.ndarray]:
        """The same blocks of Z."""
        return (np.where(counts < 0, 0.0, counts - 2 * p) for counts, p in self.blocks())

    def matrix(self, source: Source) -> np.ndarray:
        """Z·Zᵀ / scale, which is VanRaden's first method."""
        product = np.zeros((len(self.ids),) * 2)
        for z in self.centred():
            product += z @ z.T
        source.note(f"VanRaden's matrix from {counted(len(self.names), 'marker')}.")
        return product / self.scale

    def centre(self, table: pd.DataFrame, source: Source) -> np.ndarray:
        """Z for other animals, whose markers are matched by name and counted by the same allele."""
        if not table.columns.equals(self.names):
            if not (table.columns.is_unique and self.names.is_unique):
                raise source.error("marker names recur, so they must stand in the fitted order.")
            numbered = pd.api.types.is_integer_dtype(self.names)
            if len(absent := self.names.difference(table.columns, sort=False)) or numbered:
                lacking = f" These are lacking: {some(absent)}." * bool(len(absent))
                raise source.error(f"give the {len(self.names):,} markers of the fit.{lacking}")
        counts = (table if table.columns.equals(self.names) else table[self.names]).to_numpy()
        theirs = table.attrs["alleles"]
        flips = [_flipped(self.alleles.get(name), theirs.get(name)) for name in self.names]
        if unclear := [name for name, x in zip(self.names, flips, strict=True) if x is None]:
            raise source.error(f"the alleles of {some(unclear)} do not match the fitted ones.")
        if any(flips):
            source.note(f"counted the other allele at {counted(flips.count(True), 'marker')}.")
        return np.nan_to_num(np.where(np.array(flips), 2 - counts, counts) - 2 * self.frequencies)


@dataclass(frozen=True, eq=False)
class Genomic:
    """G = constant + marker_share·Z·Zᵀ/scale + pedigree_share·A, for the genotyped animals.

    Without a ``pedigree``, A is the identity.
    """

    markers: Markers
    matrix: np.ndarray
    pedigree: Pedigree | None
    marker_share: float
    pedigree_share: float
    constant: float = 0.0

    def marker_effects(self, values: np.ndarray) -> np.ndarray:
        """marker_share·Zᵀ·G⁻¹·u / scale, for the genotyped animals' values u (animals × k)."""
        return self._effects(self._solve(values))

    def predict(self, values: np.ndarray, table: pd.DataFrame, source: Source) -> np.ndarray:
        """The regression on those values of other animals', given each one's row of G."""
        solved = self._solve(values)
        known = self.markers.ids if self.pedigree is None else self.pedigree.ids
        polygenic = np.zeros((len(known), values.shape[1]))
        polygenic[known.get_indexer(self.markers.ids)] = solved
        if self.pedigree is not None:
            polygenic = self.pedigree.times(polygenic)
        at = known.get_indexer(table.index)
        return (
            self.markers.centre(table, source) @ self._effects(solved)
            + self.constant * solved.sum(axis=0)
            + self.pedigree_share * polygenic[at] * (at >= 0)[:, None]
        )

    def _solve(self, values: np.ndarray) -> np.ndarray:
        return linalg.cho_solve(linalg.cho_factor(self.matrix), values)

    def _effects(self, solved: np.ndarray) -> np.ndarray:
        products = np.vstack([z.T @ solved for z in self.markers.centred()])
        return self.marker_share * products / self.markers.scale


def require_share(blend: Any) -> None:
    if not (isinstance(blend, int | float | np.number) and 0 <= blend <= 1):
        raise InputError(f"blend= takes a share from 0 to 1, not {blend!r}.")


def _flipped(fitted: tuple[str, str] | None, new: tuple[str, str] | None) -> bool | None:
    """Whether two files count opposite alleles, or None if their alleles cannot be matched."""
    if fitted is None or new is None or fitted == new:
        return False
    named = {*fitted, *new} - {*_NO_ALLELE}
    if len(named) > 2:
        return None
    if any(a == b and a in named for a, b in zip(fitted, new, strict=True)):
        return False
    crossed = any(a == b and a in named for a, b in zip(fitted, new[::-1], strict=True))
    return True if crossed or {fitted[0], new[0]} == named else None


def _frequencies(frequencies: Any, markers: pd.Index) -> np.ndarray:
    try:
        values = frequencies.reindex(markers) if isinstance(frequencies, pd.Series) else frequencies
        p = np.broadcast_to(np.asarray(values, dtype=float), len(markers))
    except (TypeError, ValueError):
        p = np.array([np.nan])
    if not ((p >= 0) & (p <= 1)).all():
        raise InputError(
            f"frequencies= takes one number from 0 to 1, or {len(markers):,}: one for each marker."
        )
    return p
