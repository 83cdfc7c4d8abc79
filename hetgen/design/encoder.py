"""Encode new records as a fitted model encoded its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.design.columns import Columns as Columns  # where pickles of release 0.1.0 look for it
from hetgen.design.columns import ModelColumns
from hetgen.design.offsets import Offsets
from hetgen.design.parent_groups import GroupColumns
from hetgen.design.records import Records
from hetgen.design.response import Response
from hetgen.design.sources import Matrices, source_of, with_new_levels
from hetgen.design.specification import Specification
from hetgen.design.structures import Relatives, independent, unknown
from hetgen.design.terms import Gathered, effects_of, levels_seen
from hetgen.design.types import Design, Tails, Term, Trait


@dataclass(frozen=True, eq=False)
class Encoder:
    """Holds a model's formulas, which are code and are therefore never saved with a fit.

    ``records`` are the fitted ones, in the columns that the model uses but for the responses.
    ``written`` is the Encoder of ``design.written``.
    """

    spec: Specification
    design: Design
    columns: ModelColumns
    gathered: Sequence[Gathered]
    offsets: Offsets
    relatives: Relatives | None
    records: Records
    table_index: pd.Index | None = None  # of the user's table, to align their columns with
    written: "Encoder | None" = None
    matrices: Matrices | None = None
    groups: GroupColumns | None = None

    def __call__(self, data: pd.DataFrame) -> Design:
        """The Design of new records, with NaN for responses that they lack.

        Levels that are new follow the known ones. An animal that is not in the pedigree takes its
        parents from the columns ``sire`` and ``dam``, unless it is itself the record's sire, dam
        or grandsire. Weights and counts are 1 if absent.
        """
        records, spec, design = self._records(data), self.spec, self.design
        for t in range(len(design.traits)):
            for name in spec.predictors(t, records):
                if name not in (spec.weights, spec.counts, spec.cluster) or records.find(name):
                    records.refuse(records.missing(name), f"column {name!r} is empty")
            for name in spec.parents(t):
                absent = unknown(records.labels(name), self.relatives)
                records.refuse(absent, f"column {name!r} has the code for an unknown parent")

        def optional(name: str | None) -> np.ndarray:
            if name is None or not records.find(name):
                return np.ones(len(records))
            records.refuse(records.numbers(name) <= 0, f"column {name!r} is not positive")
            return records.numbers(name)

        factors = []
        for factor in design.factors:
            levels, index = _extended(factor.levels, records.labels(factor.column))
            factors.append(replace(factor, levels=levels, index=index))
        new = replace(
            design,
            traits=tuple(self._trait(t, records) for t in range(len(design.traits))),
            terms=tuple(self._term(m, records) for m in range(len(design.terms))),
            log_linear={
                part: replace(x, matrix=self.columns.log_linear[part].matrix(records))
                for part, x in design.log_linear.items()
            },
            factors=tuple(factors),
            tails=self._tails(records),
            weights=optional(spec.weights),
            counts=optional(spec.counts).astype(np.int64),
            rows=records.rows,
            notes=(),
            written=None,
        )
        return self.offsets.applied(new, records)

    def estimable(self, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Whether the fitted records determine each new record's means (n × T) and variances."""
        records = self._records(data)
        means = np.column_stack([x.estimable(records) for x in self.columns.fixed])
        variances = np.ones(len(records), bool)
        for part, x in self.columns.log_linear.items():
            variances &= (known := x.estimable(records))
            if part == self.design.genetic_part:
                means &= known[:, None]
        return means, variances

    def _records(self, data: pd.DataFrame) -> Records:
        records = Records.of(data)
        return self.groups.added(records, self.relatives, new=True) if self.groups else records

    def _trait(self, t: int, records: Records) -> Trait:
        trait = self.design.traits[t]
        has = np.zeros(len(records), bool)
        if records.find(trait.name):
            has = ~records.missing(trait.name)
        y, family = np.empty(0), trait.family.with_rows(lambda x: x[:0])
        if has.any():
            y, family = family.read(
                Response(trait.name, records.take(has), self.spec.traits[t], True)
            )
        return replace(
            trait,
            y=spread(y, has),
            fixed=replace(trait.fixed, matrix=self.columns.fixed[t].matrix(records)),
            family=family.with_rows(lambda x: spread(x, has)),
            offset=self.offsets.on_mean(t, records),
        )

    def _term(self, m: int, records: Records) -> Term:
        term, gathered = self.design.terms[m], self.gathered[m]
        everything = np.ones((len(records), len(self.design.traits)), bool)
        structure, tails = term.structure, term.tails
        seen = levels_seen(gathered, records, everything, self.relatives)
        levels, _ = _extended(structure.levels, seen)
        new = levels[len(structure.levels) :]
        matrices = self.matrices or {}
        source = source_of(gathered.parts[0], self.relatives, matrices)
        if len(new) and source is None:
            structure = independent(levels)
        elif len(new) and source is not None:
            structure = with_new_levels(gathered.parts, source, levels, records, matrices)
        if tails is not None and len(new):
            tails = _extended_tails(tails, term, structure)
        own = [x for x in self.columns.slopes if x.term == term.name]
        made = {x.trait: x.columns.regressors for x in own}
        effects = effects_of(gathered, records, everything, structure.levels, made)
        term = replace(term, structure=structure, effects=effects, tails=tails)
        for slopes in own:
            term = slopes.applied(term, records, everything[:, 0])
        return term

    def _tails(self, records: Records) -> Tails | None:
        tails, cluster = self.design.tails, self.spec.cluster
        if tails is None:
            return None
        if tails.labels is None or cluster is None or not records.find(cluster):
            return Tails(tails.nu, np.arange(len(records)), None)
        labels, index = _extended(tails.labels, records.labels(cluster))
        return Tails(tails.nu, index, labels)


def spread(values: Any, present: np.ndarray) -> Any:
    """Rows for some records, placed among all: the others are NaN, or empty if sparse."""
    if present.all():
        return values
    if sparse.issparse(values):
        return sparse.csr_array(sparse.eye_array(len(present), format="csc")[:, present] @ values)
    result = np.full((len(present), *values.shape[1:]), np.nan)
    result[present] = values
    return result


def _extended(levels: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    codes, union = pd.factorize(np.concatenate([levels, labels]))
    return np.asarray(union, dtype=object), codes[len(levels) :]


def _extended_tails(tails: Tails, term: Term, structure: Any) -> Tails:
    """A new level joins the only cluster, or its parent's family, or else starts its own."""
    known, size = len(term.structure.levels), len(structure.levels)
    if tails.labels is None:
        return replace(tails, index=np.arange(size))
    index, labels = np.pad(tails.index, (0, size - known)), list(tails.labels)
    for level in range(known, size if labels != ["all"] else known):
        parent = structure.parents[level].max()
        index[level] = index[parent] if parent >= 0 else len(labels)
        if parent < 0:
            labels.append(structure.levels[level])
    return replace(tails, index=index, labels=np.array(labels, dtype=object))
