"""Plots of a posterior."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from hetgen.design.names import Named, named, nu_name
from hetgen.diagnostics import varies
from hetgen.errors import InputError, suggest
from hetgen.plots.axes import GUIDE, PLAIN, labelled, legend, new_axes, short
from hetgen.plots.smoothing import kernel_density
from hetgen.priors import Grid
from hetgen.results.protocols import Posterior
from hetgen.results.summaries.ranking import Evaluation, paired_values
from hetgen.results.summaries.summary import by_parameter, heritabilities, interval_ends

Fits = Posterior | Mapping[str, Posterior]

_MOST_LABELS, _MOST_CURVES = 30, 10


def density(fits: Fits, parameter: str = "var_additive", *, ax: Axes | None = None) -> Axes:
    """The posterior density of a variance, or of any other parameter.

    Parameters
    ----------
    fits
        One `hetgen.Fit`, or a dict of fits by name, which are drawn over each other.
    parameter
        A row of the summary, or a name such as ``var_additive`` for all of its rows.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = hg.plots.density({"usual": fit, "robust": robust}, "var_additive")
    """
    curves: dict[str, np.ndarray] = {}
    known = []
    for model, fit in _by_name(fits).items():
        for quantity in named(fit.design, fit.draws.values):
            if quantity.role != "effect":
                known += quantity.labels
                curves |= _curves(model, quantity, parameter)
    if not curves:
        raise InputError(f"There is no parameter {parameter!r}. {suggest(parameter, known)}")
    return _densities(curves, parameter, ax)


def heritability(fits: Fits, *, ax: Axes | None = None) -> Axes:
    """The posterior density of h², for each model and each class with a variance of its own.

    Parameters
    ----------
    fits
        One `hetgen.Fit`, or a dict of fits by name, which are drawn over each other.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = hg.plots.heritability({"usual": fit, "robust": robust})
    """
    curves: dict[str, np.ndarray] = {}
    for model, fit in _by_name(fits).items():
        for quantity in heritabilities(fit.design, fit.draws.values):
            curves |= _curves(model, quantity, "h2")
    if not curves:
        raise InputError("A heritability needs additive(id) or sire(column) in the formula.")
    return _densities(curves, "heritability", ax)


def variance_factors(
    fit: Posterior, name: str | None = None, *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each herd's variance relative to the reference: its median and interval, in rank order.

    Parameters
    ----------
    fit
        A `hetgen.Fit` with a random term in a variance formula.
    name
        Such as ``"factor_herd"`` or ``"u_log_residual_herd"``. By default, the first there is.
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
    >>> ax = hg.plots.variance_factors(robust, "factor_herd")
    """
    found = factor_draws(fit)
    if not found:
        raise InputError(
            "This fit has no draws of variance factors. They come from a term such as "
            'residual_variance="~ inverse_gamma(herd)".'
        )
    name = name or next(iter(found))
    if name not in found:
        raise InputError(f"There are no variance factors {name!r}. {suggest(name, found)}")
    quantity = found[name]
    low, high, middle = np.quantile(
        by_parameter(quantity), [*interval_ends(prob), 0.5], axis=(1, 2)
    )
    if quantity.role == "effect":
        low, high, middle = np.exp([low, high, middle])
    order, ax = np.argsort(middle), new_axes(ax)
    x = np.arange(1, len(order) + 1)
    ax.vlines(x, low[order], high[order], color="C0", alpha=0.5, linewidth=min(1.5, 100 / len(x)))
    ax.plot(x, middle[order], "o", color="C0", markersize=4 if len(x) < 100 else 1.5)
    ax.axhline(1, **GUIDE)
    ax.set_yscale("log", base=2)
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    if len(x) <= _MOST_LABELS:
        labels = [short(label[len(name) + 1 : -1]) for label in np.array(quantity.labels)[order]]
        ax.set_xticks(x, labels, rotation=90, fontsize="small", **PLAIN)
    return labelled(ax, f"{name}, in rank order", f"relative variance, {prob:.0%} interval")


def breeding_values(
    fits: Mapping[str, Evaluation],
    *,
    among: Iterable[Any] | None = None,
    effect: str = "ebv",
    ax: Axes | None = None,
) -> Axes:
    """The second model's breeding values against the first's, with its top and bottom 10%.

    Parameters
    ----------
    fits
        A dict of two results by name: from sampling, REML or BLUP.
    among
        The ids of the animals to show. By default, all that both results have.
    effect
        The column of ``breeding_values()`` to use, such as ``"ebv_maternal"``.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = hg.plots.breeding_values({"usual": fit, "robust": robust})
    """
    if not isinstance(fits, Mapping) or len(fits) != 2:
        raise InputError('Give two fits by name: {"usual": usual, "robust": robust}.')
    (first_name, first), (second_name, second) = fits.items()
    both, ax = paired_values(first, second, among, effect), new_axes(ax)
    rank = both["second"].rank(method="first", pct=True)
    for inside, colour, label in (
        (rank > 0.9, "C2", "top 10%"),
        ((rank > 0.1) & (rank <= 0.9), "0.6", "middle"),
        (rank <= 0.1, "C3", "bottom 10%"),
    ):
        ax.plot(*both[inside].to_numpy().T, ".", color=colour, markersize=4, label=label)
    centre = float(both["first"].mean())
    ax.axline((centre, centre), slope=1, **GUIDE)
    ax.legend(frameon=False)
    return labelled(ax, f"{effect}, {first_name}", f"{effect}, {second_name}")


def t_weights(fit: Posterior, *, by: Any = None, ax: Axes | None = None) -> Axes:
    """The weights that a t gives to records or clusters, in rank order, naming the smallest.

    Parameters
    ----------
    fit
        A `hetgen.Fit` with t residuals.
    by
        Groups within which the weights are averaged, as in `hetgen.Fit.outliers`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = hg.plots.t_weights(robust)
    """
    table, ax = fit.outliers(None, by=by), new_axes(ax)
    weights, unit = table["t_weight"].to_numpy(), str(table.index.name)
    ax.plot(np.arange(1, len(weights) + 1), weights, ".", markersize=4)
    ax.axhline(1, **GUIDE)
    ax.set_ylim(bottom=0)
    smallest = [f"{short(name)}: {x:.2f}" for name, x in table["t_weight"].head(5).items()]
    text = "\n".join([f"smallest, by {short(unit)}", *smallest])
    ax.text(0.98, 0.03, text, transform=ax.transAxes, ha="right", fontsize="small", **PLAIN)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    return labelled(ax, f"{unit}, in rank order", "posterior mean t weight")


def degrees_of_freedom(fits: Fits, name: str = "nu", *, ax: Axes | None = None) -> Axes:
    """The posterior of ν: bars if all the priors are grids, and otherwise densities.

    Parameters
    ----------
    fits
        One `hetgen.Fit`, or a dict of fits by name, which are drawn over each other.
    name
        ``"nu"`` for the residuals, or such as ``"nu_herd"`` for t random effects.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = hg.plots.degrees_of_freedom(robust)
    """
    draws, priors = {}, []
    for model, fit in _by_name(fits).items():
        values = fit.draws.values
        for term in (None, *fit.design.terms):
            tails = fit.design.tails if term is None else term.tails
            if tails is not None and nu_name(term) == name:
                draws[model] = values.nu if term is None else values.term_nu[term.name]
                priors.append(tails.nu)
    if not draws:
        raise InputError(f'There is no parameter {name!r}. It comes from family="student".')
    grids = [prior.values for prior in priors if isinstance(prior, Grid)]
    if len(grids) < len(priors):
        return _densities(draws, f"degrees of freedom, {name}", ax)
    grid, ax = np.unique(np.concatenate(grids)), new_axes(ax)
    x, width = np.arange(len(grid)), 0.8 / len(draws)
    bars = [
        ax.bar(x - 0.4 + width * (i + 0.5), np.isclose(nu.reshape(-1, 1), grid).mean(axis=0), width)
        for i, nu in enumerate(draws.values())
    ]
    ax.set_xticks(x, [f"{value:g}" for value in grid])
    legend(ax, bars, list(draws))
    return labelled(ax, f"degrees of freedom, {name}", "posterior probability")


def genetic_trend(
    fits: Fits,
    by: pd.Series | None = None,
    *,
    effect: str = "ebv",
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The mean breeding value of each generation or year, with its interval.

    Parameters
    ----------
    fits
        One `hetgen.Fit`, or a dict of fits by name, which are drawn over each other.
    by
        A Series of years or other groups, as in `hetgen.Fit.genetic_trend`.
    effect
        The column of ``breeding_values()`` to use, such as ``"ebv_maternal"``.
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
    >>> ax = hg.plots.genetic_trend({"usual": fit, "robust": robust})
    """
    trends = {k: x.genetic_trend(by, effect=effect, prob=prob) for k, x in _by_name(fits).items()}
    groups = pd.concat(trends.values()).index.unique().sort_values()
    numeric, ax, lines = pd.api.types.is_numeric_dtype(groups), new_axes(ax), []
    for trend in trends.values():
        x = trend.index.to_numpy(float) if numeric else groups.get_indexer(trend.index)
        lines += ax.plot(x, trend["estimate"], "o-", markersize=4)
        colour = lines[-1].get_color()
        ax.fill_between(x, trend["lower"], trend["upper"], color=colour, alpha=0.15, linewidth=0)
    if numeric:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    else:
        ax.set_xticks(range(len(groups)), list(map(short, groups)), rotation=90, **PLAIN)
    ax.axhline(0, **GUIDE)
    legend(ax, lines, list(trends))
    return labelled(ax, str(groups.name), f"mean {effect}, {prob:.0%} interval")


def factor_draws(fit: Posterior) -> dict[str, Named]:
    """Variance factors, and then the random effects on a log variance, by name."""
    effects = [effect for term in fit.design.terms for effect in term.effects]
    logs = {f"u_{effect.name}" for effect in effects if effect.target != "mean"}
    quantities = named(fit.design, fit.draws.values)
    return {x.name: x for x in quantities if x.role == "factor" or x.name in logs}


def _by_name(fits: Fits) -> dict[str, Posterior]:
    found = {str(k): x for k, x in fits.items()} if isinstance(fits, Mapping) else {"": fits}
    if not (found and all(isinstance(fit, Posterior) for fit in found.values())):
        raise InputError("Give a result of model.fit(), or a dict of them by name.")
    return found


def _curves(model: str, quantity: Named, parameter: str) -> dict[str, np.ndarray]:
    """The draws of the rows that ``parameter`` names, by their entries in a legend."""
    curves = {}
    for label, draws in zip(quantity.labels, by_parameter(quantity), strict=True):
        if parameter in (quantity.name, label):
            inside = "" if label == parameter else label[len(quantity.name) + 1 : -1]
            curves[": ".join(filter(None, [model, inside]))] = draws
    return curves


def _densities(curves: dict[str, np.ndarray], name: str, ax: Axes | None) -> Axes:
    ax, lines = new_axes(ax), []
    for i, draws in enumerate(curves.values()):
        if varies(draws[None])[0]:
            x, y = kernel_density(draws)
            lines += ax.plot(x, y, color=f"C{i}")
            ax.fill_between(x, y, color=f"C{i}", alpha=0.1, linewidth=0)
        else:
            lines.append(ax.axvline(draws.flat[0], color=f"C{i}"))
    ax.set_ylim(bottom=0)
    ax.set_yticks([])
    if len(lines) <= _MOST_CURVES:
        legend(ax, lines, list(curves))
    return labelled(ax, name, "posterior density")
