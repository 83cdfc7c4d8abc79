"""The columns of an interaction, in time that is linear in the records.

formulaic multiplies one pair of sparse columns at a time, which takes minutes for a few thousand
cells. Here all the products of a term are formed at once.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.transforms import encode_contrasts
from scipy import sparse

from hetgen.errors import InputError
from hetgen.tables import limits


class _Column(NamedTuple):
    """The part of a SciPy column that is needed to put it in a matrix."""

    indices: np.ndarray
    data: np.ndarray


class CrossingMaterializer(PandasMaterializer):
    """formulaic's materializer for sparse output, with the same columns in the same order."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _get_scoped_terms(self, terms: Iterable[Any], ensure_full_rank: bool = True) -> Any:
        terms, levels = list(terms), {}
        for expression, factor in self.factor_cache.items():
            if factor.metadata.kind.value == "categorical":
                levels[expression] = pd.Series(factor.values.__wrapped__).nunique()
        for term in terms:
            sizes = [levels[x.expr] for x in term.factors if x.expr in levels]
            _require_few_cells(str(term), sizes, self.nrows)
        return super()._get_scoped_terms(terms, ensure_full_rank)

    def _encode_evaled_factor(
        self, factor: Any, spec: Any, drop_rows: Any, reduced_rank: bool = False
    ) -> dict[str, Any]:
        if (encode := factor.metadata.encoder) is not None:
            values = FactorValues(factor.values, encoder=lambda *x, **y: _named(encode(*x, **y)))
            factor = factor.replace(values=values)
        return super()._encode_evaled_factor(factor, spec, drop_rows, reduced_rank)

    def _encode_categorical(
        self,
        values: Any,
        metadata: Any,
        encoder_state: Any,
        spec: Any,
        drop_rows: Any,
        reduced_rank: bool = False,
    ) -> Any:
        return _named(encode_contrasts(values, _state=encoder_state, _spec=spec))

    def _get_columns_for_term(
        self, factors: list[dict[str, Any]], spec: Any, scale: float = 1
    ) -> dict[str, Any]:
        names = [":".join(reversed(parts)) for parts in product(*reversed(factors))]
        if not names or (len(factors) == 1 and scale == 1):
            return dict(zip(names, factors[0].values(), strict=False))
        matrices = [sparse.csr_array(self._joined(list(x.values()))) for x in factors]
        matrix = sparse.csc_array(reduce(_crossed, matrices) * scale)
        return dict(zip(names, _columns(matrix), strict=True))

    def _combine_columns(self, cols: Sequence[tuple[str, Any]], spec: Any, drop_rows: Any) -> Any:
        return self._joined([column for _, column in cols])

    def _joined(self, columns: list[Any]) -> sparse.csc_matrix:
        if not columns:
            return sparse.csc_matrix((self.nrows, 0))
        if any(not isinstance(x, _Column) and x.shape != (self.nrows, 1) for x in columns):
            raise ValueError("a term does not have one value for each record.")
        data, rows = (
            np.concatenate([getattr(x, at) for x in columns]) for at in ("data", "indices")
        )
        starts = np.cumsum([0, *(len(x.data) for x in columns)])
        return sparse.csc_matrix((data, rows, starts), (self.nrows, len(columns)))


def _columns(matrix: sparse.csc_array) -> list[_Column]:
    bounds = pairwise(matrix.indptr.tolist())
    return [_Column(matrix.indices[a:b], matrix.data[a:b]) for a, b in bounds]


def _named(encoded: Any) -> Any:
    """A factor's columns by level. formulaic would make a SciPy matrix of each."""
    if not isinstance(encoded, sparse.csc_matrix):
        return encoded
    metadata = encoded.__formulaic_metadata__
    return FactorValues(dict(zip(metadata.column_names, _columns(encoded), strict=True)), metadata)


def _crossed(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """Every product of a column of each, with those of ``first`` changing faster."""
    widths = np.diff(first.indptr).astype(np.int64)
    counts = widths * np.diff(second.indptr)
    starts = np.r_[0, np.cumsum(counts)]
    row = np.repeat(np.arange(len(counts)), counts)
    b, a = np.divmod(np.arange(len(row)) - starts[row], widths[row])
    a, b = a + first.indptr[row], b + second.indptr[row]
    columns = first.indices[a] + first.shape[1] * second.indices[b].astype(np.int64)
    shape = (len(counts), first.shape[1] * second.shape[1])
    return sparse.csr_array((first.data[a] * second.data[b], columns, starts), shape)


def _require_few_cells(term: str, levels: list[int], records: int) -> None:
    """Every cell gets a column and a name, even one with no record."""
    cells = math.prod(levels)
    advice = "Join them into one column of the records, and use that as a factor."
    # An interaction of k factors spans 2ᵏ terms, which formulaic compares in pairs.
    if 2 ** len(levels) > limits.MAX_FORMULA_TERMS:
        raise InputError(f"{term} crosses {len(levels)} factors, which is too many. {advice}")
    if len(levels) > 1 and cells > max(limits.MAX_CROSSED_CELLS, 10 * records):
        raise InputError(
            f"{term} crosses its factors into {cells:,} cells, and there are only {records:,} "
            f"records. {advice}"
        )
    limits.check(cells, limits.MAX_FIXED_COLUMNS, "fixed effects")
