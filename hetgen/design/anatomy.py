"""What each column of a formula is made of: the cell of some factors, times a covariate."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.design.accurate import two_product
from hetgen.design.records import Records
from hetgen.design.regressors import Regressors

_POWER = re.compile(r"I\(\s*`?(.+?)`?\s*(?:\*\*|\^)\s*([1-9]\d?)(?:\.0)?\s*\)")


class Covariate(NamedTuple):
    """The numeric part of a column, such as ``age`` in ``sex[T.M]:age``; ``name`` is "" if none.

    ``uses`` are its columns of the records. ``powers`` is set if it is a product of their powers.
    """

    name: str
    uses: frozenset[str]
    powers: tuple[tuple[str, int], ...] | None

    @property
    def rank(self) -> tuple[int, float]:
        """Sorts x before log(x) before x², and all of them before x·z."""
        return len(self.uses), 1.5 if self.powers is None else sum(k for _, k in self.powers)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """For each column: its covariate, the records' columns behind its factors, and its term."""

    covariates: tuple[Covariate, ...]
    factors: tuple[frozenset[str], ...]
    groups: np.ndarray

    @classmethod
    def of(cls, made: Regressors) -> "Anatomy":
        spec, written = made.spec, made.columns
        kinds = {expression: state[0].value for expression, state in spec.encoder_state.items()}
        covariates: list[Covariate] = []
        factors: list[frozenset[str]] = []
        for term, columns in spec.term_indices.items():
            uses = {
                factor.expr: {str(x) for x in spec.factor_variables[factor] if x.source == "data"}
                for factor in term.factors
                if factor.expr in kinds
            }
            numeric = sorted(x for x in uses if kinds[x] != "categorical")
            own = frozenset().union(*(uses[x] for x in uses if x not in numeric))
            used = frozenset().union(*(uses[x] for x in numeric))
            powers = [_power(x, uses[x]) for x in numeric]
            whole = None if None in powers else tuple(filter(None, powers))
            # poly(x, 2) and the like give several covariates, numbered in brackets.
            names = [":".join([_part(x, written[j]) for x in numeric]) for j in columns]
            found = {name: Covariate(name, used, whole) for name in set(names)}
            covariates += map(found.__getitem__, names)
            factors += [own] * len(names)
        return cls(tuple(covariates), tuple(factors), made.groups)

    def take(self, columns: np.ndarray) -> "Anatomy":
        return replace(
            self,
            covariates=tuple(self.covariates[j] for j in columns),
            factors=tuple(self.factors[j] for j in columns),
            groups=self.groups[columns],
        )

    @cached_property
    def by_covariate(self) -> dict[Covariate, np.ndarray]:
        """The columns of each covariate, from the simplest. Those with none come first."""
        found: dict[Covariate, list[int]] = {}
        for j, covariate in enumerate(self.covariates):
            found.setdefault(covariate, []).append(j)
        return {x: np.array(found[x]) for x in sorted(found, key=lambda x: x.rank)}

    @property
    def numeric(self) -> np.ndarray:
        return np.array([bool(x.name) for x in self.covariates], bool)

    def rounding_errors(self, matrix: sparse.sparray, records: Records) -> sparse.csc_array:
        """What rounding took from the columns that are powers, which may pass 2⁵³."""
        rows, columns, errors = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for covariate, own in self.by_covariate.items():
            powers = covariate.powers or ()
            numeric = all(pd.api.types.is_numeric_dtype(records.column(x)) for x, _ in powers)
            if covariate.rank[1] < 2 or not numeric:
                continue
            entries = sparse.coo_array(matrix[:, own])
            xs = [records.numbers(x)[entries.row] for x, power in powers for _ in range(power)]
            high, low = xs[0], np.zeros(entries.nnz)
            for x in xs[1:]:
                high, error = two_product(high, x)
                low = low * x + error
            gap = high - entries.data + low
            # A contrast or a constant may have multiplied the power.
            lost = (abs(gap) < 1e-14 * abs(high)) & (gap != 0)
            rows.append(entries.row[lost])
            columns.append(own[entries.col[lost]])
            errors.append(gap[lost])
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csc_array((np.concatenate(errors), places), shape=matrix.shape)


def cell_codes(names: frozenset[str], records: Records) -> np.ndarray:
    """Number the combinations of these columns that the records have, from 0."""
    codes = np.zeros(len(records), np.int64)
    for name in sorted(names):
        own, labels = records.coded(name)
        merged = pd.factorize(labels, use_na_sentinel=False)[0]
        codes = pd.factorize(codes * len(labels) + merged[own])[0]
    return codes


def _part(expression: str, column: str) -> str:
    found = re.search(re.escape(expression) + r"(\[\w+\])?", column)
    return found[0] if found else expression


def _power(expression: str, uses: set[str]) -> tuple[str, int] | None:
    if expression in uses:
        return expression, 1
    found = _POWER.fullmatch(expression)
    return (found[1], int(found[2])) if found and found[1] in uses else None
