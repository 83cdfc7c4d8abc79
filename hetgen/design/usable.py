"""Which rows a model can use. None is dropped without a count and a reason."""

import numpy as np
import pandas as pd

from hetgen.design import response
from hetgen.design.records import Records
from hetgen.design.specification import Specification
from hetgen.design.structures import Relatives, unknown
from hetgen.errors import InputError, some, warn


def report(notes: list[str], message: str) -> None:
    """Warn now, and keep the message for the model to print."""
    notes.append(message)
    warn(message)


def usable_values(
    spec: Specification, table: Records, relatives: Relatives | None, notes: list[str]
) -> np.ndarray:
    """Which values (rows × traits) can be used, with a count and a reason for all the others."""
    usable = np.ones((len(table), len(spec.formulas)), bool)
    weightless = np.zeros(len(table), bool)
    if spec.counts:
        counts = np.nan_to_num(table.numbers(spec.counts), nan=1)
        bad = (counts < 0) | (counts != np.round(counts))
        table.refuse(bad, f"the count in {spec.counts!r} is negative or not a whole number")
        usable[counts == 0] = False
        if (counts == 0).any():
            notes.append(f"Dropped {(counts == 0).sum():,} rows with a count of zero.")
    if spec.weights:
        weights = table.numbers(spec.weights)
        table.refuse(weights < 0, f"the weight in {spec.weights!r} is negative")
        weightless = weights == 0

    candidates = usable.any(axis=1)
    for t, formula in enumerate(spec.formulas):
        own = response.response_columns(formula.response, table)
        reasons = {f"no {name}": table.missing(name) for name in own + spec.predictors(t, table)}
        for name in spec.parents(t):
            codes, labels = table.coded(name)
            coded = unknown(labels, relatives) & ~pd.isna(labels)
            written = some(dict.fromkeys(labels[coded]))
            reasons[f"an unknown {name} (written {written})"] = coded[codes]
        reasons["a weight of zero"] = weightless
        lost = []
        for position, (reason, rows) in enumerate(reasons.items()):
            count = (usable[:, t] & rows).sum()
            usable[rows, t] = False
            # With several traits a gap in one of them is no loss: the row's others are used.
            if count and (usable.shape[1] == 1 or position >= len(own)):
                lost.append(f"{count:,} with {reason}")
        if not usable[:, t].any():
            raise InputError(f"No usable record of {formula.response!r} is left. {some(lost, 9)}")
        if lost:
            of = f" of {formula.response!r}" if usable.shape[1] > 1 else ""
            report(notes, f"Dropped rows{of}: {', '.join(lost)}. {usable[:, t].sum():,} remain.")
    empty = (candidates & ~usable.any(axis=1)).sum()
    if usable.shape[1] > 1 and empty:
        report(notes, f"Dropped {empty:,} rows with no usable trait.")
    return usable
