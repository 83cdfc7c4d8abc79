"""The report's plots, as images inside the page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hetgen import plots
from hetgen.design.names import named
from hetgen.errors import InputError
from hetgen.report.markup import paragraph
from hetgen.report.sections import main_effect
from hetgen.results.protocols import Posterior, Solved
from hetgen.results.summaries.summary import by_label

_MOST_DENSITIES, _MOST_TRACES, _MOST_POINTS, _MOST_INTERVALS = 6, 12, 1_000, 30


def of_posterior(fit: Posterior) -> Iterator[str]:
    """Densities, variance factors, t weights and the genetic trend, where they apply."""
    names = [x.name for x in named(fit.design, fit.draws.values) if x.role == "dispersion"]
    variances = [name for name in names if name.startswith("var_")][:_MOST_DENSITIES]
    wanted: dict[str, Callable[..., Any]] = {
        "Heritability": partial(plots.heritability, fit),
        **{name: partial(plots.density, fit, name) for name in variances},
        **{x: partial(plots.degrees_of_freedom, fit, x) for x in names if x.startswith("nu")},
        **{name: partial(plots.variance_factors, fit, name) for name in plots.factor_draws(fit)},
        "t weights": partial(plots.t_weights, fit),
        "Genetic trend": lambda ax: plots.genetic_trend(fit, effect=main_effect(fit), ax=ax),
    }
    for title, draw in wanted.items():
        yield from _plot(title, draw)


def of_solutions(fit: Solved) -> Iterator[str]:
    """The shares of the variance and the correlations, with their intervals."""
    table = fit.genetic_parameters()
    table = table[~table.index.str.startswith("var_") & (table["sd"] > 0)]
    if len(table):
        yield from _plot("Genetic parameters", partial(plots.forest, table.head(_MOST_INTERVALS)))


def traces(fit: Posterior) -> Iterator[str]:
    """Each chain's draws of the variances and shapes. Of many, those with the lowest ESS."""
    found = by_label(named(fit.design, fit.draws.values), "dispersion")
    ess = fit.summary()["ess_bulk"].reindex(list(found)).dropna()
    shown = ess[ess.index.isin(ess.nsmallest(_MOST_TRACES).index)]
    if shown.empty:
        return
    rows = (len(shown) + 1) // 2
    figure = Figure(figsize=(10, 1.7 * rows), dpi=120, layout="constrained")
    for place, (label, size) in enumerate(shown.items(), 1):
        ax, draws = figure.add_subplot(rows, 2, place), found[str(label)]
        at = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MOST_POINTS))
        ax.plot(at, draws[:, at].T, linewidth=0.5, alpha=0.75)
        ax.set_title(f"{str(label)[:50]}, ESS {size:,.0f}", loc="left", size=10, parse_math=False)
        ax.margins(x=0)
        ax.spines[["top", "right"]].set_visible(False)
    text = "Each colour is a chain, by draw. The chains should overlap, and none should drift."
    if len(shown) < len(ess):
        text += f" These {len(shown)} of {len(ess):,} parameters have the lowest ESS."
    yield paragraph(text)
    yield _image("Traces", figure, "wide")


def _plot(title: str, draw: Callable[..., Any]) -> Iterator[str]:
    figure = Figure(figsize=(5, 3.4), dpi=150, layout="constrained")
    try:
        draw(ax=figure.subplots())
    except InputError:
        # The plot says itself that it does not apply to this fit.
        return
    yield _image(title, figure)


def _image(title: str, figure: Figure, kind: str = "") -> str:
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(png, format="png", metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img class="{kind}" alt="{escape(title)}" src="data:image/png;base64,{data}">'
