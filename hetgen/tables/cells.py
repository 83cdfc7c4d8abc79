"""The cells of a table as trimmed text, whichever way they were split."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from hetgen.tables.fields import clean
from hetgen.tables.output import unescape


class Coded(NamedTuple):
    """Cell i holds ``texts[codes[i]]``. The texts are distinct, in order of first appearance."""

    codes: np.ndarray
    texts: np.ndarray


class CellGrid(Protocol):
    """A rectangle of text."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def array(self) -> np.ndarray:
        """All the cells, rows × columns."""

    def column(self, j: int) -> Coded:
        """One column."""

    def columns(self, positions: list[int]) -> Coded:
        """Several columns that share their texts, with codes of rows × columns."""

    def rows_starting(self, text: str) -> np.ndarray:
        """The positions of the rows whose first cell is this text."""

    def take(self, rows: np.ndarray) -> "CellGrid":
        """The rows at these positions, or where this mask is true."""


@dataclass(frozen=True, eq=False)
class TextCells:
    """Cells that are held as an array of strings."""

    texts: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.texts.shape

    def array(self) -> np.ndarray:
        return self.texts

    def column(self, j: int) -> Coded:
        return coded(self.texts[:, j])

    def columns(self, positions: list[int]) -> Coded:
        return coded(self.texts[:, positions])

    def rows_starting(self, text: str) -> np.ndarray:
        return np.flatnonzero(self.texts[:, 0] == text)

    def take(self, rows: np.ndarray) -> "TextCells":
        return TextCells(self.texts[rows])


def coded(texts: np.ndarray) -> Coded:
    """An array of any shape as codes of that shape, with −1 for None."""
    codes, distinct = pd.factorize(texts.ravel())
    return Coded(codes.reshape(texts.shape), distinct)


def cleaned(cells: list[str]) -> np.ndarray:
    """Fields as cells. Equal ones come to share one string, which saves most of the memory."""
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    return np.array([unescape(clean(cell)) for cell in distinct], dtype=object)[codes]
