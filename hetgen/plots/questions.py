"""Plots that serve REML and BLUP as well as a posterior: along a covariate, and of a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype, is_numeric_dtype

from hetgen.errors import InputError, suggest
from hetgen.plots.axes import GUIDE, PLAIN, labelled, legend, new_axes, short
from hetgen.results.protocols import Result
from hetgen.results.questions import points
from hetgen.tables import as_labels

_MOST_ROWS = 200


def forest(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each row of a table, as a point with its interval.

    Parameters
    ----------
    table
        A table with ``estimate``, ``lower`` and ``upper``: from `hetgen.Fit.contrasts`, from
        `hetgen.Fit.marginal_means`, or some rows of a summary.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = hg.plots.forest(reml.contrasts("lactation"))
    """
    if not (isinstance(table, pd.DataFrame) and {"estimate", "lower", "upper"} <= set(table)):
        raise InputError(
            'Give a table with estimate, lower and upper, such as fit.contrasts("sex").'
        )
    if not 0 < len(table) <= _MOST_ROWS:
        raise InputError(
            f"A forest plot takes 1 to {_MOST_ROWS} rows, and this has {len(table):,}."
        )
    ax, y = new_axes(ax, max(2.0, 0.8 + 0.25 * len(table))), np.arange(len(table))
    ax.hlines(y, table["lower"], table["upper"], color="C0")
    ax.plot(table["estimate"], y, "o", color="C0", markersize=4)
    if table.index.name == "contrast":
        ax.axvline(0, **GUIDE)
    for row in y[table["estimate"].isna()]:
        place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center"}
        ax.text(0.02, row, "cannot be estimated", color="0.4", fontsize="small", **place)
    ax.set_yticks(y, [short(label, 40) for label in table.index], **PLAIN)
    ax.set_ylim(len(table) - 0.5, -0.5)
    return labelled(ax, "estimate and interval", str(table.index.name or ""))


def heritability_curve(
    results: Result | Mapping[str, Result],
    along: str,
    *,
    at: points.At | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """h² and its interval over a covariate's range or a factor's levels, by trait and result.

    Parameters
    ----------
    results
        One result of sampling, REML or BLUP, or a dict of them by name.
    along
        The column on the horizontal axis.
    at
        A dict that holds other columns at one value each. It may also list the values of ``along``.
    prob
        The probability of each interval.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = hg.plots.heritability_curve(unequal, "lactation")
    """
    curves = []
    for model, result in (results if isinstance(results, Mapping) else {"": results}).items():
        grid = _grid(result, along, at, 41)
        table, traits = result.heritability(grid, prob=prob), _genetic_traits(result)
        table = table[table.index.str.startswith("h2[")]
        for j, trait in enumerate(traits):
            name = ": ".join(filter(None, [str(model), trait if len(traits) > 1 else ""]))
            curves.append((name, grid.iloc[:, 0], table.iloc[j * len(grid) : (j + 1) * len(grid)]))
    ax, lines = new_axes(ax), []
    for _, column, table in curves:
        if _is_continuous(column):
            lines += ax.plot(column, table["estimate"])
            shade: dict[str, Any] = {"color": lines[-1].get_color(), "alpha": 0.15, "linewidth": 0}
            ax.fill_between(column, table["lower"], table["upper"], **shade)
        else:
            x = np.arange(len(column)) + 0.3 * ((len(lines) + 0.5) / len(curves) - 0.5)
            lines += ax.plot(x, table["estimate"], "o", markersize=4)
            ax.vlines(x, table["lower"], table["upper"], color=lines[-1].get_color())
            ax.set_xticks(range(len(column)), list(map(short, as_labels(column))), **PLAIN)
    ax.set_ylim(bottom=0)
    legend(ax, lines, [name for name, _, _ in curves])
    return labelled(ax, along, f"heritability, {prob:.0%} interval")


def genetic_correlations(
    result: Result,
    along: str,
    *,
    at: points.At | None = None,
    trait: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of a trait's genetic correlation between each two values of ``along``.

    Parameters
    ----------
    result
        A result of sampling, REML or BLUP.
    along, at
        As in `heritability_curve`.
    trait
        The trait to show. By default, the first.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> curves = hg.Model("milk ~ dim + additive(1 + dim||id)", records, pedigree)
    >>> known = {"var_additive": 0.4, "var_additive_dim": 1e-5, "var_residual": 1.0}
    >>> ax = hg.plots.genetic_correlations(curves.blup(known), "dim")
    """
    grid = _grid(result, along, at, 21)
    table, traits = result.genetic_correlations(grid), _genetic_traits(result)
    if trait is not None and trait not in traits:
        raise InputError(f"There is no trait {trait!r} with genes. {suggest(str(trait), traits)}")
    column, size = grid.iloc[:, 0], len(grid)
    own = table["estimate"].to_numpy().reshape(len(traits), -1)[traits.index(trait or traits[0])]
    matrix, (first, second) = np.eye(size), np.triu_indices(size, 1)
    matrix[first, second] = matrix[second, first] = own
    ax, x = new_axes(ax), column if _is_continuous(column) else np.arange(size)
    mesh = ax.pcolormesh(x, x, matrix, vmin=-1, vmax=1, cmap="RdBu_r", shading="nearest")
    if not _is_continuous(column):
        labels = list(map(short, as_labels(column)))
        ax.set_xticks(x, labels, **PLAIN)
        ax.set_yticks(x, labels, **PLAIN)
    ax.figure.colorbar(mesh, ax=ax).set_label(
        f"genetic correlation of {trait or traits[0]}", **PLAIN
    )
    return labelled(ax, along, along)


def _grid(result: Result, along: str, at: points.At | None, size: int) -> pd.DataFrame:
    if not isinstance(result, Result):
        raise InputError("Give a result of model.fit(), model.reml() or model.blup().")
    grid = points.along(result._formulas("a plot along a covariate"), along, at, size)
    return grid.sort_values(grid.columns[0]) if _is_continuous(grid.iloc[:, 0]) else grid


def _genetic_traits(result: Result) -> list[str]:
    return [result.design.traits[t].name for t in result.design.heritable_traits]


def _is_continuous(column: pd.Series) -> bool:
    return is_datetime64_any_dtype(column) or (
        is_numeric_dtype(column) and not is_bool_dtype(column)
    )
