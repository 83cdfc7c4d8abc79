"""A trait's values: continuous, censored or ordinal."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hetgen.design import dates
from hetgen.design.records import Records, sorted_levels, warn_of_missing_codes
from hetgen.design.regressors import regressors, variables
from hetgen.errors import InputError, some, warn
from hetgen.tables import as_labels

MAX_CATEGORIES = 100

_CENSORING = ("none", "left", "right", "interval")


def response_columns(response: str, records: Records) -> list[str]:
    """The columns behind a response, which may be an expression such as ``milk / 1000``."""
    if response.strip("`").isidentifier() or records.find(response):
        records.column(response)
        return [response]
    return list(variables(f"I({response})", records))


def continuous(response: str, records: Records) -> np.ndarray:
    """The values of a continuous trait, on records that all have it."""
    if records.find(response):
        column = records.column(response)
        if not dates.is_duration(column) and dates.looks_like_dates(column.head(100)):
            raise InputError(f"The response holds dates or times. Write days({response}) ~ ...")
        values = records.numbers(response)
        warn_of_missing_codes(response, values)
        return values
    for name, role in variables(f"I({response})", records).items():
        if role != "date":
            records.numbers(name)
    values = regressors(f"0 + I({response})", records)[1]
    if values.shape[1] != 1:
        raise InputError(
            f"The response {response} is not one column of numbers. For categories, give "
            "family='ordinal'; for several traits, a list of formulas."
        )
    return values.toarray()[:, 0]


def censoring_bounds(y: np.ndarray, records: Records, status: str, upper: str | None) -> np.ndarray:
    """The interval (n × 2) in which each value lies. An empty status means that it is exact."""
    labels = pd.Series(records.labels(status), dtype=object).fillna("none").str.lower().to_numpy()
    known = np.isin(labels, _CENSORING)
    records.refuse(~known, f"column {status!r} is not empty or one of {some(_CENSORING)}")
    bounds = np.column_stack([y, y])
    bounds[labels == "left", 0] = -np.inf
    bounds[labels == "right", 1] = np.inf
    interval = labels == "interval"
    if interval.any():
        if upper is None:
            raise InputError("Interval-censored records need censored_upper=, their upper ends.")
        ends = records.numbers(upper)
        records.refuse(interval & ~(ends > y), f"column {upper!r} is not above the lower end")
        bounds[interval, 1] = ends[interval]
    return bounds


def ordered_categories(
    response: str, records: Records, given: Sequence[object] | None
) -> tuple[str, ...]:
    """The categories of an ordinal trait, lowest first."""
    column, labels = records.column(response), records.labels(response)
    seen = sorted_levels(labels)
    if given is None and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        given = list(column.cat.categories)
    order = seen if given is None else as_labels(pd.Series(list(given), dtype=object))
    if len(order) > MAX_CATEGORIES:
        raise InputError(
            f"{response!r} has {len(order):,} distinct values, and an ordinal trait may have "
            f"{MAX_CATEGORIES}. Use family='gaussian', or group the values."
        )
    if len(set(order)) < len(order):
        raise InputError(f"categories= names a category twice: {some(order, 12)}.")
    category_codes(response, records, order)
    empty = [category for category in order if category not in set(seen)]
    if empty:
        raise InputError(
            f"No record of {response!r} is in the category {some(empty)}, so its thresholds cannot "
            "be estimated. Leave it out of categories=, or merge it with a neighbour."
        )
    if len(order) < 2:
        raise InputError(f"{response!r} is constant: every record is {order[0]!r}.")
    if given is None and pd.isna(pd.to_numeric(order, errors="coerce")).any():
        warn(
            f"The categories of {response!r} are words, taken in the order {' < '.join(order)}. "
            "Give categories=[...], lowest first, to confirm or change it."
        )
    return tuple(order)


def category_codes(
    response: str, records: Records, order: Sequence[str] | np.ndarray
) -> np.ndarray:
    """Each record's category, from 0."""
    labels = records.labels(response)
    codes = pd.Index(order).get_indexer(pd.Index(labels))
    unknown = some(pd.unique(labels[codes < 0]))
    records.refuse(codes < 0, f"{response!r} is {unknown}, which is not among the categories")
    return codes.astype(float)


def location_and_unit(
    name: str, y: np.ndarray, counts: np.ndarray, fixed: tuple[float, ...] | None
) -> tuple[float, float]:
    """The rough mean and SD of a trait; or of its liability, given its ``fixed`` thresholds."""
    if fixed is None:
        mean = np.average(y, weights=counts)
        if np.ptp(y) == 0:
            raise InputError(f"{name!r} is constant: every record is {y[0]:g}.")
        return float(mean), float(np.sqrt(np.average((y - mean) ** 2, weights=counts)))
    if not fixed:
        return 0.0, 1.0
    first, second = standard_thresholds(y, counts)[:2]
    unit = (fixed[1] - fixed[0]) / (second - first)
    return float(fixed[0] - unit * first), float(unit)


def standard_thresholds(codes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The thresholds on a standard normal liability that give the observed frequencies."""
    frequencies = np.bincount(codes.astype(int), weights=counts)
    return ndtri(np.cumsum(frequencies)[:-1] / frequencies.sum())
