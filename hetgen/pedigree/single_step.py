"""The single-step matrix H, which extends the genomic matrix G to a whole pedigree.

With 2 for the genotyped animals, and A₂ for their columns of A,

    H⁻¹ = A⁻¹ + (G⁻¹ − A₂₂⁻¹ in their block),    H = A + A₂·A₂₂⁻¹·(G − A₂₂)·A₂₂⁻¹·A₂ᵀ.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.errors import InputError
from hetgen.pedigree import factors
from hetgen.pedigree.genomic import Genomic, Markers, require_share
from hetgen.pedigree.genotype_checks import genotype_problems, matched_ids
from hetgen.pedigree.genotypes import Genotypes, genotype_table
from hetgen.pedigree.pedigree import Pedigree
from hetgen.pedigree.relationship import Relationship
from hetgen.tables.source import counted

_COLUMNS_AT_ONCE = 16


class SingleStep(Relationship):
    """H, from `Relationship.single_step`.

    Attributes
    ----------
    pedigree, genotyped
        The pedigree, and the positions in it of the genotyped animals.
    problems
        A row for each genotype that contradicts a parent's, repeats another, or has no pedigree.
    """

    genomic: Genomic

    def __init__(
        self, pedigree: Pedigree, genotypes: Genotypes, blend: float, scale: bool, frequencies: Any
    ) -> None:
        require_share(blend)
        if not isinstance(pedigree, Pedigree):
            raise InputError(
                f"single_step takes an hg.Pedigree first, not a {type(pedigree).__name__}."
            )
        table, source = genotype_table(genotypes)
        table.index = matched_ids(table.index, pedigree, source)
        markers = Markers.of(table, frequencies, source)
        del table
        g = markers.matrix(source)
        self.problems = genotype_problems(markers, g, pedigree, source)
        self.pedigree = pedigree = pedigree.with_founders(markers.ids)
        self.ids, self.genotyped = pedigree.ids, pedigree.locate(markers.ids)

        a22 = pedigree.matrix(markers.ids).to_numpy()
        g = (1 - blend) * g + blend * a22
        a, b = _matching(g, a22) if scale else (0.0, 1.0)
        g = a + b * g
        self._log_ratio = Relationship(g, markers.ids).log_det - np.log(factors.pivots(a22)).sum()
        self.genomic = Genomic(markers, g, pedigree, b * (1 - blend), b * blend, a)
        inverse = factors.invert(a22)
        self._block = factors.invert(g) - inverse
        self._excess = inverse @ (g - a22) @ inverse
        scaled = f", and then became {a:.6f} + {b:.6f}·G" * bool(scale)
        source.note(f"G was blended with {blend:g} of the pedigree's matrix{scaled}.")
        self.notes = (*pedigree.notes, *source.notes)

    @property
    def log_det(self) -> float:  # type: ignore[override]
        return float(np.log(self.pedigree.mendelian_variance).sum() + self._log_ratio)

    @cached_property
    def diagonal(self) -> np.ndarray:
        diagonal, size = 1 + self.pedigree.inbreeding.to_numpy(), len(self.genotyped)
        for start in range(0, size, _COLUMNS_AT_ONCE):
            excess = self._excess[start : start + _COLUMNS_AT_ONCE].T
            columns = self._spread(np.eye(size, excess.shape[1], -start))
            diagonal += np.einsum("ij,ij->i", columns, self._spread(excess))
        return diagonal

    def matrix(self, ids: Any = None) -> pd.DataFrame:
        base, size = self.pedigree.matrix(ids), len(self.genotyped)
        at = self.locate(base.index)
        columns = np.hstack(
            [
                self._spread(np.eye(size, min(_COLUMNS_AT_ONCE, size - start), -start))[at]
                for start in range(0, size, _COLUMNS_AT_ONCE)
            ]
        )
        return base + columns @ self._excess @ columns.T

    def inverse(self) -> sparse.csr_array:
        order = np.argsort(self.genotyped)
        at, lengths = self.genotyped[order].astype(np.int32), np.zeros(len(self) + 1, np.int64)
        lengths[at + 1] = len(at)
        starts = lengths.cumsum().astype(np.int32 if len(at) ** 2 < 2**30 else np.int64)
        entries = self._block[np.ix_(order, order)].ravel(), np.tile(at, len(at)), starts
        return self.pedigree.inverse() + sparse.csr_array(entries, (len(self),) * 2)

    def on(self, pedigree: Pedigree) -> "SingleStep":
        """The same genotypes, on a pedigree that has further animals after the present ones."""
        longer = copy(self)
        longer.pedigree, longer.ids = pedigree, pedigree.ids
        vars(longer).pop("diagonal", None)
        return longer

    def _spread(self, x: np.ndarray) -> np.ndarray:
        """A₂·x."""
        whole = np.zeros((len(self), x.shape[1]))
        whole[self.genotyped] = x
        return self.pedigree.times(whole)

    def __repr__(self) -> str:
        title = f"Single-step relationship of {counted(len(self), 'animal')}"
        return "\n  ".join([f"{title}, {len(self.genotyped):,} of them genotyped", *self.notes])


def _matching(g: np.ndarray, a22: np.ndarray) -> tuple[float, float]:
    """a and b such that a + b·G has the mean diagonal and the mean off-diagonal of A₂₂."""
    size = len(g)
    if size < 2:
        raise InputError("Scaling G needs at least two genotyped animals. Give scale=False.")
    on = np.array([np.trace(g), np.trace(a22)]) / size
    off = (np.array([g.sum(), a22.sum()]) / size - on) / (size - 1)
    b = (on[1] - off[1]) / (on[0] - off[0])
    return float(on[1] - b * on[0]), float(b)
