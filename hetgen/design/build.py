"""Formulas, records and a pedigree become a Design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.design.checks import check
from hetgen.design.columns import Columns, ModelColumns, Slopes
from hetgen.design.conditioning import conditioned
from hetgen.design.encoder import Encoder, spread
from hetgen.design.names import GROUP_EFFECT
from hetgen.design.offsets import Offsets
from hetgen.design.parent_groups import GroupColumns, class_warnings, with_group_priors
from hetgen.design.prior_choice import Choices, with_priors
from hetgen.design.records import Records, warn_of_case
from hetgen.design.regressors import Regressors, regressors
from hetgen.design.response import Response
from hetgen.design.sources import checked_matrices
from hetgen.design.specification import Specification, specify
from hetgen.design.structures import Relatives
from hetgen.design.terms import GENETIC, build_term, gather, plain
from hetgen.design.types import (
    Coefficients,
    CovariancePrior,
    Design,
    Factor,
    StatedRecords,
    Tails,
    Trait,
)
from hetgen.design.uncorrelated import separate
from hetgen.design.unused import unused_arguments
from hetgen.design.usable import report, usable_values
from hetgen.errors import InputError, some
from hetgen.priors import Flat


def build_design(
    formula: str | Sequence[str],
    data: pd.DataFrame,
    pedigree: Relatives | None = None,
    *,
    priors: str | Mapping[str, Any] | None = None,
    add_founders: bool = False,
    relationships: Mapping[str, Relatives] | None = None,
    **options: Any,
) -> tuple[Design, Encoder]:
    """The Design for the arguments of `hetgen.Model`, and the means to encode new records."""
    if pedigree is not None and not isinstance(pedigree, Relatives):
        raise InputError(
            f"The pedigree must be an hg.Pedigree or hg.Relationship, not {type(pedigree).__name__}"
            ". Use hg.read_pedigree(path) or hg.Pedigree.from_frame(table)."
        )
    table = Records.of(data)
    spec = specify(formula, table, **options)
    gathered = gather(spec.formulas, spec.variances)
    matrices = checked_matrices(relationships, [x for term in gathered for x in term.parts])
    notes = [str(note) for note in data.attrs.get("notes", ())]
    notes += [note for x in (pedigree, *matrices.values()) for note in getattr(x, "notes", ())]
    observed = usable_values(spec, table, pedigree, notes)
    kept = np.asarray(observed.any(axis=1))
    records, observed = table.take(kept), observed[kept]
    gathered = separate(gathered, records, observed)
    if groups := GroupColumns.of(gathered, records, pedigree):
        spec, records = groups.in_formulas(spec), groups.added(records, pedigree, new=False)
    ones = np.ones(len(records))
    counts = (records.numbers(spec.counts) if spec.counts else ones).astype(np.int64)

    offsets = Offsets.of(spec, records, observed)
    traits, fixed = zip(
        *(
            _trait(spec, offsets, t, records, observed[:, t], counts, notes)
            for t in range(observed.shape[1])
        ),
        strict=True,
    )
    terms, slopes, relatives = [], list[Slopes](), pedigree
    for found in gathered:
        term, own, relatives = build_term(
            found, records, observed, relatives, add_founders, matrices
        )
        on_mean = any(effect.target == "mean" for effect in term.effects)
        genetic = term.kind in GENETIC and "genetic" in spec.variances
        scaled = genetic or (spec.proportional and bool(spec.variances))
        terms.append(replace(term, scaled=on_mean and scaled))
        slopes += (Slopes.of(term, t, made) for t, made in own.items())
    if pedigree is not None and relatives is not None and len(relatives.ids) > len(pedigree.ids):
        notes.append(f"{len(relatives.ids) - len(pedigree.ids):,} animals were added as founders.")
    if ("genetic" in spec.variances or spec.proportional) and not any(
        term.kind in GENETIC and term.effects[0].target == "mean" for term in terms
    ):
        raise InputError("genetic_variance needs additive() or sire() in the formula.")

    log_linear, variance_columns = {}, {}
    for part in spec.variances:
        made, matrix = regressors(spec.variances[part].fixed, records)
        columns, coefficients = _independent(made, matrix, records, True, notes)
        if coefficients.columns:
            log_linear[part], variance_columns[part] = coefficients, columns

    for message in unused_arguments(spec, records, pedigree, add_founders):
        report(notes, message)
    design = Design(
        traits=traits,
        terms=tuple(terms),
        residual=CovariancePrior((Flat(),) * len(traits), Flat()),
        log_linear=log_linear,
        factors=_factors(spec, records),
        proportional=spec.proportional,
        tails=_tails(spec, records),
        weights=records.numbers(spec.weights) if spec.weights else ones,
        counts=counts,
        rows=records.rows,
        reference=StatedRecords(),
        classes=StatedRecords(),
        options=spec.as_text(),
        notes=tuple(notes),
    )
    design = groups.applied(design, relatives) if groups else design
    for message in class_warnings(design):
        report(notes, message)
        design = replace(design, notes=tuple(notes))
    written_columns = ModelColumns(fixed, variance_columns, tuple(slopes))
    design, written, working_columns = _completed(
        design, written_columns, offsets, records, Choices(with_group_priors(design, priors))
    )
    used = _predictors(spec, records)
    encoder = Encoder(
        spec,
        design,
        working_columns,
        gathered,
        offsets,
        relatives,
        used,
        data.index,
        matrices=matrices,
        groups=groups,
    )
    return design, replace(
        encoder, written=replace(encoder, design=written, columns=written_columns)
    )


def _predictors(spec: Specification, records: Records) -> Records:
    """A copy of the columns that the model uses, which no later change to the table reaches."""
    names = [name for t in range(len(spec.formulas)) for name in spec.predictors(t, records)]
    names += [
        x for y in spec.formulas for part in y.random for x in (part.column, part.second) if x
    ]
    used = dict.fromkeys(records.find(x) for name in names for x in records.parts(name))
    return replace(records, frame=records.frame[list(used)].copy())


def _completed(
    design: Design, columns: ModelColumns, offsets: Offsets, records: Records, choices: Choices
) -> tuple[Design, Design, ModelColumns]:
    """Add priors and stated records: in working coordinates, and as written."""
    both = columns.statements(records, design.counts)
    zeros = tuple(f"the offset of the {part} variance at 0" for part in offsets.variances)
    assuming = [replace(x, assumed=x.assumed + zeros) for x in both]

    def stated(x: Design, own: ModelColumns) -> Design:
        reference, classes = (own.stated(y, x.terms, records, ~np.isnan(x.y)) for y in assuming)
        return replace(x, reference=reference, classes=classes)

    written = stated(with_priors(offsets.applied(design, records), choices), columns)
    written = replace(written, notes=(*written.notes, *check(written)))
    working, working_columns = conditioned(design, written, columns, records, both[0], choices)
    if working_columns.recoded:
        working = stated(with_priors(offsets.applied(working, records), choices), working_columns)
    else:
        working = written
    return replace(working, notes=written.notes, written=written), written, working_columns


def _independent(
    made: Regressors, matrix: sparse.csr_array, records: Records, implied: bool, notes: list[str]
) -> tuple[Columns, Coefficients]:
    """Drop aliased columns, and the constant if it is ``implied``. The priors are still flat."""
    columns = Columns.of(made, matrix, records, implied=implied)
    names, keep = np.array(made.columns, dtype=object), columns.shown
    dropped = np.delete(np.arange(len(names)), columns.aliasing.keep)
    if len(lost := names[dropped]):
        written = made.text.partition(f" + `{GROUP_EFFECT}[")[0]
        message = f"Dropped aliased columns of {written!r}: {some(lost, 12)}."
        if abs(matrix[:, dropped]).max() > 2**53:
            message += " So large a power has too few digits to tell; poly(x, 3) has enough."
        if any(name.startswith(GROUP_EFFECT) for name in lost):
            message += (
                " Such a group has no recorded descendant, or is confounded with other groups or "
                "with fixed effects, so breeding values take its effect as zero. Merge groups."
            )
        report(notes, message)
    mean, sd = np.zeros(len(keep)), np.full(len(keep), np.inf)
    return columns, Coefficients(matrix[:, keep], tuple(names[keep]), made.groups[keep], mean, sd)


def _trait(
    spec: Specification,
    offsets: Offsets,
    t: int,
    records: Records,
    observed: np.ndarray,
    counts: np.ndarray,
    notes: list[str],
) -> tuple[Trait, Columns]:
    formula, own = spec.formulas[t], records.take(observed)
    response = Response(formula.response, own, spec.traits[t])
    y, family = response.options.family.of(response).read(response)
    made, matrix = regressors(formula.fixed, own)
    if family.standardised and "Intercept" not in made.columns:
        made, matrix = regressors(f"{formula.fixed} + 1", own)
    columns, fixed = _independent(made, matrix, own, family.standardised, notes)
    fixed = replace(fixed, matrix=spread(fixed.matrix, observed))
    family = family.with_rows(lambda x: spread(x, observed))
    if (offset := offsets.on_mean(t, own)) is not None:
        offset = np.nan_to_num(spread(offset, observed))
    trait = Trait(response.name, spread(y, observed), fixed, 1.0, family, offset)
    return replace(trait, unit=trait.location_and_unit(counts)[1]), columns


def _factors(spec: Specification, records: Records) -> tuple[Factor, ...]:
    factors: dict[str, Factor] = {}
    for part, formula in spec.variances.items():
        for term in formula.random:
            if term.kind == "inverse_gamma":
                name = ("genetic_" if part == "genetic" else "") + plain(term.column)
                if name in factors:
                    raise InputError(f"inverse_gamma({term.column}) stands twice in one formula.")
                levels, index = records.levels(term.column)
                warn_of_case(term.column, levels)
                factors[name] = Factor(name, part, term.column.strip("`"), levels, index, Flat())
    return tuple(factors.values())


def _tails(spec: Specification, records: Records) -> Tails | None:
    if not spec.student:
        return None
    if spec.cluster is None:
        return Tails(Flat(), np.arange(len(records)), None)
    levels, index = records.levels(spec.cluster)
    return Tails(Flat(), index, levels)
