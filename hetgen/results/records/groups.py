"""Ways of grouping a model's records, such as by herd, recovered from its Design."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hetgen.design.coordinates import written_factors
from hetgen.design.types import Design, Trait
from hetgen.errors import InputError, suggest
from hetgen.results.records.alignment import labels_by_record

_INDICATOR = re.compile(r"(?:C\(`?(.+?)`?\)|([^\[\]]+))\[(?:T\.)?((?!.*\]:).*)\]", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Grouping:
    """Record i is in the group ``labels[index[i]]``, or in none at index −1."""

    name: str
    index: np.ndarray
    labels: np.ndarray

    def by_record(self) -> np.ndarray:
        return np.append(self.labels, np.array([None]))[self.index]


def random_groupings(design: Design) -> dict[str, Grouping]:
    """The columns behind the random terms, the variance factors and the clusters."""
    found: dict[str, Grouping] = {}
    for term in design.terms:
        indices: dict[str, np.ndarray] = {}
        for effect in term.effects:
            # With several traits, an effect has no level where its trait is missing.
            indices[effect.column] = np.maximum(indices.get(effect.column, -1), effect.index)
        for column, index in indices.items():
            found.setdefault(column, Grouping(column, index, term.structure.levels))
    for factor in design.factors:
        found[factor.column] = Grouping(factor.column, factor.index, factor.levels)
    if design.tails is not None and design.tails.labels is not None:
        column = design.options.get("cluster", "cluster")
        found[column] = Grouping(column, design.tails.index, design.tails.labels)
    return found


def groupings(design: Design) -> dict[str, Grouping]:
    """Those, and the factors that are main effects in the fixed part."""
    found = random_groupings(design)
    for trait in design.traits:
        if (basis := trait.fixed.basis) is not None:
            written = replace(trait.fixed, matrix=written_factors(trait.fixed), groups=basis.groups)
            trait = replace(trait, fixed=written)
        for number in np.unique(trait.fixed.groups):
            grouping = _fixed_factor(trait, np.flatnonzero(trait.fixed.groups == number))
            if grouping is not None:
                found.setdefault(grouping.name, grouping)
    return found


def grouping(design: Design, by: Any, table_index: pd.Index | None = None) -> Grouping:
    """From the name of a column that the model uses, or from a whole column of the user's table."""
    if isinstance(by, str):
        known = groupings(design)
        if by not in known:
            hint = f"{suggest(by, known)} " if known else ""
            raise InputError(
                f"The model does not group its records by {by!r}. {hint}For any other column, "
                f"pass the column itself: by=records[{by!r}]."
            )
        return known[by]
    index, labels = pd.factorize(labels_by_record(design, by, table_index))
    return Grouping(str(getattr(by, "name", None) or "group"), index, np.asarray(labels, object))


def _fixed_factor(trait: Trait, columns: np.ndarray) -> Grouping | None:
    matches = [_INDICATOR.fullmatch(trait.fixed.columns[column]) for column in columns]
    found = [match for match in matches if match]
    block = trait.fixed.matrix[:, columns].tocoo()
    if len(found) < len(columns) or (block.data != 1).any() or np.any(np.diff(block.row) == 0):
        return None
    index = np.where(np.isnan(trait.y), -1, 0)
    index[block.row] = block.col + 1
    labels = np.array(["(reference)", *(match[3] for match in found)], dtype=object)
    return Grouping(found[0][1] or found[0][2], index, labels)
