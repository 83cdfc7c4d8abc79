"""Posterior predictive checks of the residuals' shape, and of their variance between groups.

Under each draw a statistic is computed from the records' residuals and from residuals simulated
by the model. Records that hide their latent values take part through a draw of those, and a family
may add statistics of the records themselves.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetgen.design.draws import Draws
from hetgen.design.types import Design
from hetgen.errors import InputError
from hetgen.results.records.batches import generator, require_effects
from hetgen.results.records.groups import Grouping, grouping, groupings
from hetgen.results.records.residuals import Residuals, completed, sum_by

_SMALLEST_GROUP, _FEWEST_GROUPS = 5, 3
_TAIL = 0.025

_ADVICE = {
    "skewness": "The residuals are skewed, which neither a normal nor a t allows. Transform the "
    "trait. A skewed trait also mimics a genetic correlation between mean and variance.",
    "kurtosis": 'The residuals have heavier tails than the model. Try family="student".',
    "variance_spread": "The variance differs between groups by more than the model allows. Try "
    'residual_variance="~ inverse_gamma(column)".',
}


def predictive_checks(
    design: Design, draws: Draws, by: Any, table_index: pd.Index | None = None
) -> pd.DataFrame:
    """One row for each statistic; see `Fit.check`."""
    require_effects(draws, "A predictive check")
    chosen = groupings(design).values() if by is None else [grouping(design, by, table_index)]
    repeated = [replace(x, index=np.repeat(x.index, design.counts)) for x in chosen]
    design, rng = design.expanded(), generator(draws, "checks")
    groups = [
        [large for x in repeated if (large := _large_groups(x, ~np.isnan(trait.y), by is None))]
        for trait in design.traits
    ]
    if by is not None and not any(groups):
        raise InputError(
            f"A spread of variances needs {_FEWEST_GROUPS} groups of at least {_SMALLEST_GROUP} "
            f"records, and {repeated[0].name!r} has fewer."
        )
    found: dict[tuple[str, int, str], list[np.ndarray]] = {}
    for batch, deviation in completed(design, draws):
        for key, value in _statistics(batch, deviation, groups, rng):
            found.setdefault(key, []).append(value)

    rows, notes = {}, []
    for (kind, t, label), parts in found.items():
        observed, simulated = np.concatenate(parts, axis=1)
        # A statistic of counts often ties, and a tie is no sign of a poor fit.
        p_value = (simulated > observed).mean() + (simulated == observed).mean() / 2
        poor = not _TAIL <= p_value <= 1 - _TAIL
        name = f"{kind}[{label}]" if label else kind
        ends = np.quantile(simulated, [_TAIL, 1 - _TAIL])
        rows[name] = (observed.mean(), *ends, p_value, "poor" if poor else "fine")
        if poor and (p_value < _TAIL or kind not in ("kurtosis", "variance_spread")):
            own = None if kind == "variance_spread" else design.traits[t].family.advice
            notes.append(f"{name}: {own or _ADVICE[kind]}")
    columns = ["observed", "simulated_lower", "simulated_upper", "p_value", "verdict"]
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="statistic"), columns)
    table.attrs["notes"] = notes
    return table


def _large_groups(x: Grouping, observed: np.ndarray, typical: bool) -> Grouping | None:
    """The groups large enough to have a variance. If ``typical``, most records must be in one."""
    sizes = np.bincount(x.index[observed & (x.index >= 0)], minlength=len(x.labels))
    large = sizes >= _SMALLEST_GROUP
    if large.sum() < _FEWEST_GROUPS or (typical and sizes[large].sum() < observed.sum() / 2):
        return None
    renumbered = np.append(np.where(large, np.cumsum(large) - 1, -1), -1)
    return Grouping(x.name, renumbered[x.index[observed]], x.labels[large])


def _statistics(
    batch: Residuals, deviation: np.ndarray, groups: list[list[Grouping]], rng: np.random.Generator
) -> Iterator[tuple[tuple[str, int, str], np.ndarray]]:
    """Each statistic of the real and of the simulated residuals: (2, S)."""
    design = batch.layout.design
    noise = rng.standard_normal(deviation.shape)
    if design.tails is not None:
        half, index = batch.values.nu[:, None] / 2, design.tails.index
        weights = rng.gamma(half, 1 / half, (len(half), index.max() + 1))
        noise /= np.sqrt(weights[:, index])
    for t, trait in enumerate(design.traits):
        prefix = [trait.name] if len(design.traits) > 1 else []
        has, variance = batch.layout.observed[t], batch.covariance[t, t]
        z = np.stack([deviation[t] / np.sqrt(variance), noise[t]])[..., has]
        # Random signs on the real residuals, so that heavy tails are not mistaken for skew.
        signed = np.stack([z[0], np.copysign(z[0], z[1])])
        yield ("skewness", t, "".join(prefix)), _standard_moment(signed, 3)
        yield ("kurtosis", t, "".join(prefix)), _standard_moment(z, 4) - 3
        if real := trait.family.statistics(trait.y[has]):
            latent = (batch.mean[t] + np.sqrt(variance) * noise[t])[:, has]
            thresholds = design.own_thresholds(batch.values.thresholds, t)
            simulated = trait.family.statistics(trait.family.simulate(rng, latent, thresholds))
            for kind, value in simulated.items():
                yield (kind, t, "".join(prefix)), np.stack(np.broadcast_arrays(real[kind], value))
        # On the trait's own scale, so that the observed spread is the same under every model.
        raw = z * z * (variance * design.weights)[:, has]
        for x in groups[t]:
            inside = x.index >= 0
            totals = sum_by(raw[..., inside], x.index[inside], len(x.labels))
            log_variances = np.log(totals / np.bincount(x.index[inside]))
            yield ("variance_spread", t, ", ".join([*prefix, x.name])), log_variances.std(axis=-1)


def _standard_moment(z: np.ndarray, order: int) -> np.ndarray:
    centred = z - z.mean(axis=-1, keepdims=True)
    squared = centred * centred
    power = squared * (centred if order == 3 else squared)
    return power.mean(axis=-1) / squared.mean(axis=-1) ** (order / 2)
