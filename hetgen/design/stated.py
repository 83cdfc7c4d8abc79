"""The records for which heritabilities are stated: a reference record, and one for each class."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.design.anatomy import Anatomy
from hetgen.design.records import Records
from hetgen.design.regressors import Regressors, as_column, covariate_values, variables
from hetgen.errors import InputError

_MAX_CLASSES = 1_000
# A covariate of a variance formula with more values than this is cut into three.
_MAX_VALUES = 12


@dataclass(frozen=True, eq=False)
class Statement:
    """A made-up ``table`` of records, the ``labels`` of its rows, and what they all assume.

    Each row is the fitted record at that position of ``nearest``, with some values replaced.
    """

    table: Records
    nearest: np.ndarray
    labels: tuple[str, ...]
    assumed: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Variable:
    """A column of the records; ``values`` is None for a factor."""

    name: str
    role: str
    values: np.ndarray | None
    in_variance: bool


def statements(
    variances: Sequence[Regressors],
    slopes: Sequence[Regressors],
    records: Records,
    counts: np.ndarray,
) -> tuple[Statement, Statement]:
    """The reference record, and the classes that the records have; the largest, if very many.

    The reference has the first level of each factor. A covariate is at zero if that is within its
    range, and otherwise at its mean. Among the classes, one of a variance formula has its own
    values instead, or its quartiles.
    """
    formulas = [*variances, *slopes]
    roles = {name: role for x in formulas for name, role in variables(x.text, records).items()}
    filled = {name: _filled(name, records) for name in roles}
    records = Records.made_up(pd.DataFrame(filled, pd.RangeIndex(len(records))))
    factors = {name for x in formulas for names in Anatomy.of(x).factors for name in names}
    modelled = {name for x in variances for name in variables(x.text, records)}
    found = [
        _Variable(
            name,
            role,
            None if name in factors else covariate_values(name, records, role),
            name in modelled,
        )
        for name, role in roles.items()
    ]
    stated = {
        x.name: _stated_value(x, formulas, records, counts) for x in found if x.values is not None
    }
    first = {x.name: _first_level(x.name, formulas, records) for x in found if x.values is None}
    distance = np.zeros(len(records))
    for x in found:
        if x.values is None:
            distance += 100 * (records.labels(x.name) != records.labels(x.name)[first[x.name]])
        else:
            distance += abs(x.values - stated[x.name][0]) / (x.values.std() or 1)

    table = _with_values(records, np.array([distance.argmin()]), found, stated)
    for name, row in first.items():
        table.frame[name] = records.column(name).iloc[[row]].array
    assumed = [
        stated[x.name][1] if x.name in stated else f"{x.name}={table.labels(x.name)[0]}"
        for x in found
    ]
    reference = Statement(table, table.rows, ("",), tuple(assumed))
    held = {x.name: stated[x.name] for x in found if x.values is not None and not x.in_variance}
    varying = [x for x in found if x.name not in held]
    if not varying:
        return reference, reference
    rows, labels = _classes(varying, records, distance)
    texts = tuple(text for _, text in held.values())
    return reference, Statement(_with_values(records, rows, found, held), rows, labels, texts)


def _filled(name: str, records: Records) -> pd.Series:
    """With several traits, a record may lack a column that only another trait uses."""
    missing = records.missing(name)
    rows = np.where(missing, missing.argmin(), np.arange(len(records)))
    return records.column(name).iloc[rows].reset_index(drop=True)


def _with_values(
    records: Records,
    rows: np.ndarray,
    found: Sequence[_Variable],
    stated: dict[str, tuple[float, str]],
) -> Records:
    frame = records.frame.iloc[rows].reset_index(drop=True)
    for x in found:
        if x.name in stated:
            frame[x.name] = as_column(
                x.name, np.full(len(rows), stated[x.name][0]), records, x.role
            )
    return Records(frame, rows)


def _along(
    name: str, column: pd.Series, formulas: Sequence[Regressors], records: Records
) -> Iterator[tuple[Anatomy, sparse.csr_array]]:
    """Each formula's columns, for one record as it takes these values in turn."""
    frame = records.frame.iloc[np.zeros(len(column), int)].reset_index(drop=True)
    frame[name] = column.array
    for formula in formulas:
        if name in variables(formula.text, records):
            try:
                matrix = formula.matrix(Records.made_up(frame))
            except InputError:
                continue
            yield Anatomy.of(formula), matrix


def _first_level(name: str, formulas: Sequence[Regressors], records: Records) -> int:
    """A record of the level that the others are measured from, which has the fewest columns."""
    column = records.column(name)
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    index = column.cat.codes.to_numpy() if is_category else records.levels(name)[1]
    rows = np.unique(index, return_index=True)[1]
    entries = np.zeros(len(rows))
    for _, matrix in _along(name, column.iloc[rows], formulas, records):
        entries += (matrix != 0).sum(axis=1)
    return int(rows[entries.argmin()])


def _stated_value(
    x: _Variable, formulas: Sequence[Regressors], records: Records, counts: np.ndarray
) -> tuple[float, str]:
    """In ``center(x)`` or ``I(x - 150)`` the covariate is that expression, and so is its zero."""
    assert x.values is not None
    low, high, zero = x.values.min(), x.values.max(), 0.0
    mean = float(np.average(x.values, weights=counts))
    points = as_column(x.name, low + (high - low) * np.array([0, 0.3, 1]), records, x.role)
    for anatomy, matrix in _along(x.name, points, formulas, records):
        first, middle, last = matrix.toarray()
        alone = [c.uses == {x.name} for c in anatomy.covariates]
        linear = alone & (abs(0.7 * first + 0.3 * last - middle) < 1e-7 * abs(last - first))
        if linear.any():
            j = linear.argmax()
            zero = low - first[j] * (high - low) / (last[j] - first[j])
            zero = 0.0 if abs(zero) < 1e-9 * (high - low) else zero
            break
    value = zero if low <= zero <= high else mean
    column = as_column(x.name, np.array([value]), records, x.role)
    shown = column[0].date() if pd.api.types.is_datetime64_any_dtype(column) else _text(value)
    why = "" if low <= zero <= high else " (its mean, since zero is outside its range)"
    return float(value), f"{x.name}={shown}{why}"


def _text(value: float) -> str:
    return f"{value:.10g}" if abs(value) >= 1e6 else f"{value:.6g}"


def _classes(
    found: Sequence[_Variable], records: Records, remoteness: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    keys, cut, distance = [], set(), np.zeros(len(records))
    for x in found:
        if x.values is not None and len(np.unique(x.values)) > _MAX_VALUES:
            # The record nearest to each quartile stands for its part of the covariate.
            standard = (x.values - x.values.mean()) / x.values.std()
            gaps = abs(standard[:, None] - np.quantile(standard, [0.25, 0.5, 0.75]) + 1e-6)
            keys.append(gaps.argmin(axis=1))
            distance += gaps.min(axis=1)
            cut.add(x.name)
        else:
            keys.append(records.levels(x.name)[1])
    groups = pd.Series(distance + 1e-12 * remoteness).groupby(keys)
    largest = np.argsort(-groups.size().to_numpy(), kind="stable")[:_MAX_CLASSES]
    rows = groups.idxmin().to_numpy()[np.sort(largest)]
    shown = Records(records.frame.iloc[rows], rows)
    parts = []
    for x in found:
        labels = list(shown.labels(x.name))
        if x.name in cut and pd.api.types.is_numeric_dtype(shown.column(x.name)):
            labels = list(map(_text, shown.numbers(x.name)))
        parts.append([f"{x.name}={label}" for label in labels])
    return rows, tuple(", ".join(label) for label in zip(*parts, strict=True))
