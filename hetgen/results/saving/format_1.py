"""What a fit that was saved in format 1 lacks, made from what it has.

That format holds the columns as they are written, and one fitted record for each class of the
variance formulas. It holds no formulas, so a covariate is known only by its columns.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hetgen.design.types import Design, Part, StatedRecords, Trait
from hetgen.families import Censored, Gaussian

_MAX_CLASSES = 1_000


def with_family(trait: dict[str, Any]) -> dict[str, Any]:
    """A saved trait, whose family followed from its ``ordinal`` and its ``bounds``."""
    family = {"type": "Censored", "bounds": trait["bounds"]} if trait["bounds"] else None
    return {**trait, "family": trait["ordinal"] or family or {"type": "Gaussian"}}


def from_pickle(old: Any) -> Design:
    """The Design in a pickle of the release that wrote format 1."""
    traits = []
    for x in map(vars, old.traits):
        family = x["ordinal"] or (Gaussian() if x["bounds"] is None else Censored(x["bounds"]))
        traits.append(Trait(x["name"], x["y"], x["fixed"], x["unit"], family))
    design = replace(old, traits=tuple(traits), reference=StatedRecords())
    return with_stated_records(design, old.classes.labels, old.classes.rows)


def with_stated_records(design: Design, labels: tuple[str, ...], rows: np.ndarray) -> Design:
    """Add the reference record and the classes, from the saved classes' ``labels`` and ``rows``."""
    slopes = {x.slope: x.value for term in design.terms for x in term.effects if x.slope}
    factors = [x for x, value in slopes.items() if "[" in x and np.isin(value, (0, 1)).all()]
    pattern = np.zeros(design.n, int)
    if factors:
        table = np.column_stack([slopes[x] for x in reversed(factors)])
        pattern = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    assumed: dict[str, None] = {}

    def typical(name: str, values: np.ndarray) -> float:
        if values.min() <= 0 <= values.max():
            return 0.0
        if np.ptp(values) and "[" not in name:
            assumed[f"{name} at its mean, since zero is outside its range"] = None
        return float(values.mean())

    def stated(names: list[str], patterns: list[int], w: dict[Part, np.ndarray]) -> StatedRecords:
        z = {
            term.name: np.array(
                [
                    [
                        typical(x.slope, x.value[own])
                        if x.slope and own.any()
                        else float(not x.slope)
                        for x in term.effects
                        for own in [(pattern == number) & (x.index >= 0)]
                    ]
                    for number in patterns
                ]
            )
            for term in design.terms
            if any(x.slope for x in term.effects)
        }
        return StatedRecords(tuple(names), w, z, tuple(assumed))

    origin: dict[Part, np.ndarray] = {}
    for part, x in design.log_linear.items():
        low, high = (ends(axis=0).toarray().ravel() for ends in (x.matrix.min, x.matrix.max))
        mean, outside = x.matrix.sum(axis=0) / design.n, (low > 0) | (high < 0)
        origin[part] = np.where(outside, mean, 0.0)[None]
        for j in np.flatnonzero(outside):
            assumed[f"{x.columns[j]} at its mean, since zero is outside its range"] = None
    reference = stated([""], [0], origin)
    assumed.clear()

    classes = []
    for label, row in zip(labels or [""], rows if labels else [0], strict=True):
        found = np.unique(pattern[_in_class(design, row)])
        for number in found:
            first = (pattern == number).argmax()
            levels = [x for x in factors if slopes[x][first]] or ["first levels"]
            parts = [label] * bool(label) + levels * (len(found) > 1)
            classes.append((", ".join(parts), number, row))
    names, patterns, places = map(list, zip(*classes[:_MAX_CLASSES], strict=True))
    w = {part: x.matrix[places].toarray() for part, x in design.log_linear.items()}
    return replace(design, reference=reference, classes=stated(names, patterns, w))


def _in_class(design: Design, row: int) -> np.ndarray:
    """The records that have the same levels of the variance formulas' factors as this one."""
    same = np.ones(design.n, bool)
    for x in design.log_linear.values():
        counts = np.bincount(x.matrix.indices, x.matrix.data != 1, len(x.columns))
        levels = x.matrix[:, counts == 0]
        own = levels[[row]].toarray()[0]
        same &= (levels @ own == own.sum()) & (levels.sum(axis=1) == own.sum())
    return same
