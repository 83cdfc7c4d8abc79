"""The gamma weights of a t, by which it discounts records and clusters."""

from typing import Any

import numpy as np
import pandas as pd

from hetgen.design.draws import Draws
from hetgen.design.types import Design
from hetgen.errors import InputError
from hetgen.results.records.batches import require_effects
from hetgen.results.records.groups import grouping, random_groupings
from hetgen.results.records.residuals import completed


def record_weights(design: Design, draws: Draws) -> np.ndarray:
    """The posterior mean weight of each row's records, which is that of their cluster."""
    if design.tails is None:
        raise InputError(
            'Only a t gives records weights of their own. Fit the model with family="student", or '
            '"ordinal_t" for an ordinal trait.'
        )
    if draws.record_weights is not None:
        return draws.record_weights[design.tails.index]
    require_effects(draws, "Finding the t weights")
    written = design.expanded()
    assert written.tails is not None
    total, count = 0.0, 0
    for batch, deviation in completed(written, draws):
        shape, rate = batch.weight_posterior(deviation)
        total, count = total + (shape / rate).sum(axis=0), count + len(rate)
    rows = np.repeat(np.arange(design.n), design.counts)
    return np.bincount(rows, np.asarray(total)[written.tails.index]) / (count * design.counts)


def outlier_table(
    design: Design, weights: np.ndarray, by: Any, table_index: pd.Index | None = None
) -> pd.DataFrame:
    """Records, clusters or the groups ``by``, with the smallest weight first."""
    assert design.tails is not None
    if by is None and design.tails.labels is not None:
        by = design.options.get("cluster", "cluster")
    if by is None:
        columns = {name: x.by_record() for name, x in random_groupings(design).items()}
        columns |= {trait.name: trait.family.shown(trait.y) for trait in design.traits}
        # The name cannot be "weight", which is what many traits are called.
        table = pd.DataFrame({**columns, "t_weight": weights}, pd.Index(design.rows, name="row"))
    else:
        groups = grouping(design, by, table_index)
        index, labels = groups.index, groups.labels
        inside = index >= 0
        sizes = np.bincount(index[inside], design.counts[inside], len(labels))
        totals = np.bincount(index[inside], (design.counts * weights)[inside], len(labels))
        used = sizes > 0
        table = pd.DataFrame(
            {"records": sizes[used].astype(int), "t_weight": totals[used] / sizes[used]},
            pd.Index(labels[used], name=groups.name),
        )
    return table.sort_values("t_weight", kind="stable")
