"""Heritability on the scale of the records, for categories and counts.

With m(x) the expected record at the latent value x, the additive variance on that scale is
E[m′(x)]²·σ²ₐ. For two categories that is Dempster and Lerner's formula.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetgen.design.encoder import Encoder
from hetgen.design.heritability import record_variances
from hetgen.design.names import Named
from hetgen.design.parameters import Parameters
from hetgen.design.records import Records
from hetgen.design.regressors import variables
from hetgen.design.types import Design
from hetgen.results.questions.points import Points, completed, on_mean
from hetgen.results.records.gamma_weights import weight_rule
from hetgen.results.summaries.summary import labelled


@dataclass(frozen=True, eq=False)
class AverageRecord:
    """A trait's row of X (records × p) and its offset, averaged over the fitted records."""

    trait: int
    rows: np.ndarray
    offset: np.ndarray


def average_records(
    design: Design, points: Points, encoder: Encoder | None
) -> tuple[list[AverageRecord], list[str]]:
    """One for each discrete trait that has a heritability, and notes on what was assumed."""
    found, notes = [], []
    for t in design.heritable_traits:
        if not (trait := design.traits[t]).family.discrete:
            continue
        if heavy := [x.name for x in design.terms if x.tails is not None]:
            notes.append(f"There is no h2_observed: it cannot handle the t effects of {heavy[0]}.")
            continue
        found.append(_average(design, t, points.table, encoder))
        notes.append(
            f"h2_observed is that of {trait.name} {trait.family.observed_as}, where the fixed part "
            "is at its average over the fitted records"
            f"{'' if points.table is None else ', with the values of at= in place of theirs'}. The "
            f"other rows for {trait.name} are on its latent scale."
        )
    return found, notes


def heritabilities(
    design: Design, points: Points, averages: list[AverageRecord], values: Parameters
) -> Iterator[Named]:
    """The rows ``h2_observed``."""
    for average in averages:
        t = average.trait
        own = record_variances(design, values, t, points.records, points.further(design, values))
        assert own.genetic is not None
        mean = values.b[..., design.fixed_slice(t)] @ average.rows.T + average.offset
        thresholds = design.own_thresholds(values.thresholds, t)
        nu = None if values.nu is None else values.nu[..., None]
        scale2 = own.residual if nu is None else own.residual * (nu - 2) / nu
        moments = 0.0 * mean
        for weight, chance in weight_rule(nu):
            sd = np.sqrt(sum(own.terms.values(), scale2 / weight))
            first, variance, slope = design.traits[t].family.observed(thresholds, mean, sd)
            moments = moments + chance * np.stack([first, variance + first**2, slope])
        first, second, slope = moments
        value = slope**2 * own.genetic.direct / (second - first**2)
        yield labelled(design, points.records, "h2_observed", value, t)


def _average(
    design: Design, t: int, table: Records | None, encoder: Encoder | None
) -> AverageRecord:
    trait = design.traits[t]
    seen = ~np.isnan(trait.y)
    shares = design.counts * seen / (design.counts @ seen)
    size = 1 if table is None else len(table)
    rows = np.tile(shares @ trait.fixed.matrix, (size, 1))
    average = AverageRecord(t, rows, np.full(size, shares @ trait.known_mean))
    if table is None or encoder is None:
        return average
    fitted, columns = encoder.records.take(seen), encoder.columns.fixed[t]
    names = {x for formula in on_mean(encoder, t) for x in variables(formula.text, fitted)}
    if not any(map(table.find, names)):
        return average
    free = [x for x in fitted.frame.columns if not table.find(x)]
    others = replace(fitted, frame=pd.DataFrame(fitted.frame[free]))
    for i, row in enumerate(np.eye(size, dtype=bool)):
        records = completed(others, table.take(row))
        rows[i] = shares[seen] @ columns.matrix(records)
        offset = encoder.offsets.on_mean(t, records)
        average.offset[i] = 0.0 if offset is None else shares[seen] @ offset
        if not columns.estimable(records).all():
            average.offset[i] = np.nan
    return average
