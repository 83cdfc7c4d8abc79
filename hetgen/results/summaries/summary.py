"""Posterior summaries of the parameters, and of heritability by class."""

import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetgen import diagnostics
from hetgen.design.heritability import Further, genetic_parameters
from hetgen.design.names import Named, Role, named
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design, StatedRecords
from hetgen.errors import InputError
from hetgen.results.summaries import assumptions
from hetgen.results.summaries.medians import without_mean
from hetgen.results.summaries.tables import with_notes

COLUMNS = ["estimate", "sd", "lower", "upper", "mcse", "ess_bulk", "ess_tail", "r_hat"]

# Parameters summarised at once, which bounds the memory of sorting and of the transforms.
_BLOCK = 256

_DECIMALS = {
    **dict.fromkeys(["ess_bulk", "ess_tail"], 0),
    **dict.fromkeys(["elpd_loo", "elpd_waic", "elpd_kfold", "elpd_diff", "se", "dse"], 1),
    **dict.fromkeys(["dic", "p_d"], 1),
    **dict.fromkeys(["r_hat", "p_value", "t_weight", "reliability"], 3),
}


def interval_ends(prob: float) -> tuple[float, float]:
    """The quantiles of the equal-tailed interval with this probability."""
    if not 0 < prob < 1:
        raise InputError(f"prob must lie between 0 and 1, such as 0.95, not {prob!r}.")
    return (1 - prob) / 2, (1 + prob) / 2


def by_parameter(quantity: Named) -> np.ndarray:
    """A quantity's draws as (parameter, chain, draw), in the order of its labels."""
    value = np.asarray(quantity.value, dtype=float)
    return np.moveaxis(value.reshape(*value.shape[:2], -1), 2, 0)


def by_label(quantities: Iterable[Named], *roles: Role) -> dict[str, np.ndarray]:
    """The draws (chain, draw) of the quantities that have these roles, by their summary's rows."""
    wanted = (x for x in quantities if x.role in roles)
    return {k: y for x in wanted for k, y in zip(x.labels, by_parameter(x), strict=True)}


def summary(design: Design, values: Parameters, prob: float) -> pd.DataFrame:
    """One row for every parameter but the levels of the random terms."""
    shown = [x for x in named(design, replace(values, effects={})) if x.role != "effect"]
    far = dict.fromkeys(assumptions.far_variances(design), " that draws can estimate")
    table = summarise(shown, prob, far | without_mean(design, values))
    return with_notes(table, *assumptions.summary_notes(design))


def summarise(
    quantities: list[Named], prob: float, medians: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """The summary of these quantities; those named in ``medians`` are summarised by quantiles.

    ``medians`` gives the end of each one's sentence "may have no posterior mean".
    """
    ends = interval_ends(prob)
    medians = {x.name: medians[x.name] for x in quantities if medians and x.name in medians}
    draws = np.concatenate([by_parameter(quantity) for quantity in quantities])
    labels = [(label, x.name in medians) for x in quantities for label in x.labels]
    by_median = np.array([flag for _, flag in labels])
    blocks = [
        _rows(draws[at : at + _BLOCK], by_median[at : at + _BLOCK], ends)
        for at in range(0, len(draws), _BLOCK)
    ]
    index = pd.Index([label for label, _ in labels], name="parameter")
    table = pd.DataFrame(np.concatenate(blocks), index=index, columns=COLUMNS)
    table.attrs["notes"] = [
        f"{name} may have no posterior mean{reason}, so its estimate is the median, and its sd is "
        "half the width of its central 68% interval."
        for name, reason in sorted(medians.items())
    ]
    return table


def parts(draws: np.ndarray, cells: int = 2**18) -> Iterator[tuple[int, slice]]:
    """Some draws of one chain at a time, which hold about so many numbers."""
    size = max(1, cells // max(draws[0, 0].size, 1))
    for chain in range(len(draws)):
        yield from ((chain, slice(at, at + size)) for at in range(0, draws.shape[1], size))


def mean_and_sd(
    draws: np.ndarray, block: Callable[[tuple[int, slice]], np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Over (chain, draw), without a second copy of draws that may fill most of the memory.

    ``block`` gives what is summarised in place of some draws of one chain.
    """
    block, places = block or draws.__getitem__, list(parts(draws, 2**16))
    total = draws.shape[0] * draws.shape[1]
    mean = np.asarray(sum(block(at).sum(axis=0) for at in places)) / total
    squares = sum(np.square(block(at) - mean).sum(axis=0) for at in places)
    return mean, np.sqrt(squares / max(total - 1, 1))


def as_text(table: pd.DataFrame, max_rows: int | None = None) -> str:
    """A table of results and its notes, rounded for reading."""
    lines = [rounded(table).to_string(max_rows=max_rows)]
    return "\n".join(lines + [textwrap.fill(note, 100) for note in table.attrs.get("notes", ())])


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Every number as text, to the digits that its column deserves."""

    def text(value: float, column: str) -> str:
        if np.isnan(value):
            return ""
        if column in _DECIMALS:
            return f"{value:.{_DECIMALS[column]}f}"
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:#.4g}"

    floats = table.select_dtypes("float").columns
    return table.assign(**{name: [text(x, name) for x in table[name]] for name in floats})


def heritability(design: Design, values: Parameters, prob: float) -> pd.DataFrame:
    """The table of `Fit.heritability` by class, for programs written against release 0.1.0."""
    require_heritability(design)
    table = summarise(list(heritabilities(design, values)), prob)
    return with_notes(table, *assumptions.heritability_notes(design, design.classes))


def require_heritability(design: Design) -> None:
    """Refuse a model in which no genes act on a mean."""
    if not design.heritable_traits:
        raise InputError("A heritability needs additive(id) or sire(column) in the formula.")


def heritabilities(
    design: Design,
    values: Parameters,
    records: StatedRecords | None = None,
    further: Further = None,
) -> Iterator[Named]:
    """The heritabilities of each trait, for these records or else in each class."""
    records = records or design.classes
    for t in range(len(design.traits)):
        for name, value in genetic_parameters(design, values, t, records, further).items():
            yield labelled(design, records, name, value, t)


def labelled(design: Design, records: StatedRecords, name: str, value: Any, *traits: int) -> Named:
    """Values (..., records) under names such as ``h2[milk, dim=30]``."""
    coords: dict[str, object] = {}
    if len(design.traits) > 1:
        coords["trait"] = [", ".join(design.traits[t].name for t in traits)]
    if records.labels != ("",):
        coords["class"] = records.labels
    return Named(name, value, coords, "derived")


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _rows(x: np.ndarray, by_median: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    rows = np.full((len(x), len(COLUMNS)), np.nan)
    flat = x.reshape(len(x), -1)
    rows[:, 0] = flat.mean(axis=1)
    rows[:, 1] = flat.std(axis=1, ddof=min(1, flat.shape[1] - 1))
    rows[:, 2:4] = np.quantile(flat, ends, axis=1).T
    low, median, high = np.quantile(flat[by_median], [0.1587, 0.5, 0.8413], axis=1)
    rows[by_median, 0], rows[by_median, 1] = median, (high - low) / 2

    free = diagnostics.varies(x)
    still = ~free & np.isfinite(flat).all(axis=1)
    rows[still, 0], rows[still, 1], rows[still, 4] = flat[still, 0], 0.0, 0.0
    if free.any() and x.shape[2] >= diagnostics.FEWEST_DRAWS:
        measures = (
            diagnostics.mcse_mean,
            diagnostics.ess_bulk,
            diagnostics.ess_tail,
            diagnostics.r_hat,
        )
        rows[free, 4:] = np.column_stack([measure(x[free]) for measure in measures])
        if (free & by_median).any():
            rows[free & by_median, 4] = diagnostics.mcse_median(x[free & by_median])
    return rows
