"""Formulas, records and a pedigree become a Design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.design import response
from hetgen.design.checks import check
from hetgen.design.collinearity import independent_columns, unit_information
from hetgen.design.encoder import Columns, Encoder, spread
from hetgen.design.prior_choice import with_priors
from hetgen.design.records import Records, warn_of_case
from hetgen.design.regressors import Regressors, regressors
from hetgen.design.specification import Specification, specify
from hetgen.design.structures import Relatives
from hetgen.design.terms import GENETIC, build_term, gather, plain
from hetgen.design.types import (
    Coefficients,
    CovariancePrior,
    Design,
    Factor,
    Ordinal,
    Part,
    Tails,
    Trait,
)
from hetgen.design.uncorrelated import separate
from hetgen.design.unused import unused_arguments
from hetgen.design.usable import report, usable_values
from hetgen.design.variance_classes import variance_classes
from hetgen.errors import InputError, some
from hetgen.priors import Flat

# The default prior SD of an effect, in standard errors from a single record.
_WIDTH = {"continuous": 10.0, "ordinal": 2.5, "log_variance": 1.5}


def build_design(
    formula: str | Sequence[str],
    data: pd.DataFrame,
    pedigree: Relatives | None = None,
    *,
    priors: str | Mapping[str, Any] | None = None,
    add_founders: bool = False,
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
    notes = [str(note) for note in data.attrs.get("notes", ())]
    notes += getattr(pedigree, "notes", ())
    observed = usable_values(spec, table, pedigree, notes)
    kept = np.asarray(observed.any(axis=1))
    records, observed = table.take(kept), observed[kept]
    gathered = separate(gathered, records, observed)
    ones = np.ones(len(records))
    counts = (records.numbers(spec.counts) if spec.counts else ones).astype(np.int64)

    traits, fixed = zip(
        *(
            _trait(spec, t, records, observed[:, t], counts, notes)
            for t in range(observed.shape[1])
        ),
        strict=True,
    )
    terms, slopes, relatives = [], [], pedigree
    for found in gathered:
        term, made, relatives = build_term(found, records, observed, relatives, add_founders)
        on_mean = any(effect.target == "mean" for effect in term.effects)
        genetic = term.kind in GENETIC and "genetic" in spec.variances
        scaled = genetic or (spec.proportional and bool(spec.variances))
        terms.append(replace(term, scaled=on_mean and scaled))
        slopes.append(made)
    if pedigree is not None and relatives is not None and len(relatives.ids) > len(pedigree.ids):
        notes.append(f"{len(relatives.ids) - len(pedigree.ids):,} animals were added as founders.")
    if ("genetic" in spec.variances or spec.proportional) and not any(
        term.kind in GENETIC and term.effects[0].target == "mean" for term in terms
    ):
        raise InputError("genetic_variance needs additive() or sire() in the formula.")

    log_linear, variance_columns = {}, {}
    for part in spec.variances:
        coefficients, columns = _log_linear(spec, part, records, notes)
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
        classes=variance_classes(spec, records),
        options=spec.as_text(),
        notes=tuple(notes),
    )
    design = with_priors(design, priors)
    design = replace(design, notes=(*design.notes, *check(design)))
    encoder = Encoder(spec, design, fixed, variance_columns, gathered, slopes, relatives)
    return design, replace(encoder, table_index=data.index)


def _independent(
    made: Regressors, matrix: sparse.csr_array, intercept: bool, notes: list[str]
) -> tuple[Columns, Coefficients, float]:
    """Drop aliased columns, and set default priors for a trait of mean 1 and a width of 1.

    With ``intercept`` the model holds a constant elsewhere (in the thresholds or the reference
    variance), so it is left out of the columns, and its prior scale is returned.
    """
    names, groups = np.array(made.columns, dtype=object), made.groups
    if intercept and "Intercept" not in made.columns:
        raise InputError(f"{made.text!r}: this formula needs its intercept, so remove the 0 or -1.")
    offered = independent_columns(matrix, groups)
    if not offered.all():
        report(notes, f"Dropped aliased columns of {made.text!r}: {some(names[~offered], 12)}.")
    keep = np.flatnonzero(offered)
    mean, sd = unit_information(matrix[:, keep], groups[keep])
    first = int(intercept)
    scale = float(sd[0]) if intercept else 0.0
    keep, mean, sd = keep[first:], mean[first:], sd[first:]
    coefficients = Coefficients(matrix[:, keep], tuple(names[keep]), groups[keep], mean, sd)
    return Columns(made, keep), coefficients, scale


def _trait(
    spec: Specification,
    t: int,
    records: Records,
    observed: np.ndarray,
    counts: np.ndarray,
    notes: list[str],
) -> tuple[Trait, Columns]:
    formula, own = spec.formulas[t], records.take(observed)
    name, ordinal, bounds = formula.response.strip("`"), None, None
    if spec.is_ordinal(t):
        categories = response.ordered_categories(name, own, spec.categories)
        if spec.thresholds and len(categories) < 3:
            raise InputError(f"{name!r} has two categories, so it has no two thresholds to fix.")
        y = response.category_codes(name, own, categories)
    else:
        y = response.continuous(formula.response, own)
    cuts = spec.thresholds if spec.is_ordinal(t) else None
    centre, unit = response.location_and_unit(name, y, counts[observed], cuts)
    if spec.censored and spec.latent == t:
        bounds = spread(
            response.censoring_bounds(y, own, spec.censored, spec.censored_upper), observed
        )

    made, matrix = regressors(formula.fixed, own)
    if cuts == () and "Intercept" not in made.columns:
        made, matrix = regressors(f"{formula.fixed} + 1", own)
    columns, fixed, scale = _independent(made, matrix, cuts == (), notes)
    width = unit * _WIDTH["continuous" if cuts is None else "ordinal"]
    fixed = replace(
        fixed,
        matrix=spread(fixed.matrix, observed),
        prior_mean=centre * fixed.prior_mean,
        prior_sd=width * fixed.prior_sd,
    )
    if cuts is not None:
        ordinal = Ordinal(categories, cuts, cuts[1] if cuts else 0.0, width * max(scale, 1))
    return Trait(name, spread(y, observed), fixed, unit, ordinal, bounds), columns


def _log_linear(
    spec: Specification, part: Part, records: Records, notes: list[str]
) -> tuple[Coefficients, Columns]:
    columns, x, _ = _independent(*regressors(spec.variances[part].fixed, records), True, notes)
    sd = _WIDTH["log_variance"] * x.prior_sd
    return replace(x, prior_mean=np.zeros(len(sd)), prior_sd=sd), columns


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
