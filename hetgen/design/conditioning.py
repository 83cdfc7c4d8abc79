"""Restate a Design in working coordinates, which no origin, unit or order of levels changes.

A prior that the user names must still apply to the parameter as it is named, so such a parameter
is *pinned*: it stays one of the working coordinates.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hetgen.design.aliasing import find_aliasing
from hetgen.design.cells import Rows
from hetgen.design.collinearity import is_indicator, with_constant
from hetgen.design.columns import Columns, ModelColumns, Slopes
from hetgen.design.encoder import spread
from hetgen.design.names import coefficient_labels, threshold_owner
from hetgen.design.prior_choice import Choices, Stance
from hetgen.design.recoding import find_recoding
from hetgen.design.records import Records
from hetgen.design.stated import Statement
from hetgen.design.types import Basis, Coefficients, Design, Part, Term

# Zero is far from a covariate if it lies more than this many SDs from its mean.
_FAR = 5


def conditioned(
    design: Design,
    written: Design,
    columns: ModelColumns,
    records: Records,
    reference: Statement,
    choices: Choices,
) -> tuple[Design, ModelColumns]:
    """A Design in working coordinates, and how new records get there.

    ``design`` has no priors yet, and ``written`` is the same with the user's.
    """
    observed, labels = ~np.isnan(design.y), coefficient_labels(design)
    traits, fixed = [], []
    for t, (trait, own) in enumerate(zip(design.traits, columns.fixed, strict=True)):
        stances = [choices.stance("threshold", threshold_owner(design, trait))] * own.implied
        stances += [choices.stance("b", label) for label in labels[design.fixed_slice(t)]]
        x = replace(trait.fixed, matrix=trait.fixed.matrix[observed[:, t]])
        x, own = _coefficients(x, own, _rows(design, records, t), stances)
        traits.append(replace(trait, fixed=replace(x, matrix=spread(x.matrix, observed[:, t]))))
        fixed.append(own)

    log_linear, variance_columns = {}, {}
    for part, x in design.log_linear.items():
        far = is_far(x.matrix)
        stances = [_reference_stance(written, part, choices, far)]
        stances += [choices.stance(f"log_var_{part}", label) for label in x.columns]
        x, own = _coefficients(x, columns.log_linear[part], _rows(design, records), stances)
        if far and x.basis is not None:
            row = own.stated(reference, records, np.ones(design.n, bool))[0]
            if part == "residual" and _offset_sets_scale(design):
                # The offset is in the units in which the engine works, so those are reported.
                row = np.zeros_like(row)
            x = replace(x, basis=replace(x.basis, scale=row))
        log_linear[part], variance_columns[part] = x, own

    terms, slopes = {term.name: term for term in design.terms}, []
    for found in columns.slopes:
        own_term = next(term for term in written.terms if term.name == found.term)
        stances = choices.variance_stances(written, own_term, mixed=True)
        terms[found.term], found = _slopes(design, terms[found.term], found, records, stances)
        slopes.append(found)
    working = replace(
        design, traits=tuple(traits), terms=tuple(terms.values()), log_linear=log_linear
    )
    return working, ModelColumns(tuple(fixed), variance_columns, tuple(slopes))


def is_far(matrix: sparse.csr_array) -> bool:
    """Whether zero is far from some covariate, among the records that have it."""
    records = np.maximum((matrix != 0).sum(axis=0), 1)
    mean = matrix.sum(axis=0) / records
    variance = matrix.power(2).sum(axis=0) / records - mean**2
    varies = (matrix.max(axis=0).toarray().ravel() != mean) & ~is_indicator(matrix)
    return bool((varies & (mean**2 > _FAR**2 * variance)).any())


def _rows(design: Design, records: Records, trait: int | None = None) -> Rows:
    y = design.y if trait is None else design.y[:, [trait]]
    rows = ~np.isnan(y).all(axis=1)
    standard = np.nansum((y - np.nanmean(y, axis=0)) / np.nanstd(y, axis=0), axis=1)
    return Rows(records.take(rows), design.counts[rows], standard[rows])


def _coefficients(
    x: Coefficients, columns: Columns, rows: Rows, stances: list[Stance]
) -> tuple[Coefficients, Columns]:
    first = int(columns.implied)
    matrix = with_constant(x.matrix) if first else x.matrix
    if (found := find_recoding(columns.anatomy, matrix, rows, stances, contrasts=True)) is None:
        return x, columns
    recoding, working = found
    forth, back, log_det = recoding.matrices()
    origin = forth[[0]].toarray()[0, 1:] if first else np.zeros(len(x.columns))
    basis = Basis(
        to_user=forth[first:, first:],
        from_user=back[first:, first:],
        log_det=log_det,
        origin=origin,
        scale=origin,
        groups=x.groups,
        records=recoding.records[first:].astype(np.int64),
    )
    x = replace(x, matrix=working[:, first:], groups=recoding.groups[first:], basis=basis)
    return x, replace(columns, recoding=recoding)


def _offset_sets_scale(design: Design) -> bool:
    """Whether an offset is in units of a liability, which must then not be rescaled."""
    return any(x.family.standardised and x.offset is not None for x in design.traits)


def _reference_stance(design: Design, part: Part, choices: Choices, far: bool) -> Stance:
    """That of the variances which stand in for the intercept of a variance formula."""
    stances = choices.variance_stances(design, None) if part == "residual" else []
    for term in design.terms:
        if term.scaled and design.genetic_part == part:
            own = zip(choices.variance_stances(design, term), term.effects, strict=True)
            stances += [stance for stance, effect in own if effect.target == "mean"]
    unit = any(trait.family.standardised for trait in design.traits)
    if part == "residual" and unit and (choices.has_units() or _offset_sets_scale(design)):
        # Every prior is in units of the liability, which must then keep the scale that it has.
        return "flat" if far else "named"
    return "named" if "named" in stances else "flat" if "flat" in stances else "default"


def _slopes(
    design: Design, term: Term, slopes: Slopes, records: Records, stances: list[Stance]
) -> tuple[Term, Slopes]:
    rows, observed = _rows(design, records, slopes.trait), ~np.isnan(design.y[:, slopes.trait])
    values = [term.effects[j].value[observed] for j in slopes.effects]
    matrix, written = sparse.csr_array(np.column_stack(values)), slopes.columns
    anatomy, stances = written.anatomy, [stances[j] for j in slopes.effects]
    if len(values) < 2 or len(find_aliasing(anatomy, matrix, rows.records).keep) < len(values):
        return term, slopes
    found = find_recoding(anatomy, matrix, rows, stances, contrasts=False)
    if found is None or set(stances) == {"named"}:
        return term, slopes
    slopes = replace(slopes, columns=replace(written, recoding=found[0]))
    basis = np.eye(len(term.effects)) if term.basis is None else term.basis.copy()
    basis[np.ix_(slopes.effects, slopes.effects)] = found[0].matrices()[0].toarray()
    return replace(slopes.applied(term, records, observed), basis=basis), slopes
