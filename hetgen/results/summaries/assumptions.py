"""What a derived number is for: which record, and which scale."""

from collections.abc import Collection

import numpy as np

from hetgen.design.names import entries
from hetgen.design.types import PARTS, Design, Part, StatedRecords
from hetgen.errors import some

# A given matrix whose mean diagonal is further than this from 1 changes what σ² means.
_DIAGONAL = 0.1


def variance_groups(design: Design) -> list[str]:
    """The columns whose levels have random effects on a variance."""
    columns = [x.column for term in design.terms for x in term.effects if x.target != "mean"]
    return list(dict.fromkeys([*(x.column for x in design.factors), *columns]))


def record_assumptions(
    design: Design, records: StatedRecords, given: Collection[str] = ()
) -> list[str]:
    """What these records share. ``given`` are their own columns of weights and variance factors."""
    assumed = list(records.assumed)
    if (design.weights != 1).any() and design.options.get("weights") not in given:
        assumed.append(
            f"a weight of 1 (the records' median weight is {np.median(design.weights):.4g})"
        )
    if groups := [x for x in variance_groups(design) if x not in given]:
        assumed.append(f"random variance factors of 1{f' for {some(groups)}' if given else ''}")
    return assumed


def parameter_notes(design: Design, records: StatedRecords, given: Collection[str]) -> list[str]:
    """What the genetic parameters of these records assume."""
    notes = [
        "var_phenotypic is that of the random terms and the residual, given the fixed effects."
    ]
    if assumed := record_assumptions(design, records, given):
        notes.append(f"Every row is that of a record with {', '.join(assumed)}.")
    return notes + _genetic_notes(design)


def heritability_notes(
    design: Design, records: StatedRecords, given: Collection[str] = ()
) -> list[str]:
    """What the heritabilities of these records assume."""
    if not design.heritable_traits:
        return []
    assumed = record_assumptions(design, records, given)
    notes = [f"h2 is that of a record with {', '.join(assumed)}."] if assumed else []
    return notes + _genetic_notes(design)


def _genetic_notes(design: Design) -> list[str]:
    notes: list[str] = []
    if design.genetic is None:
        return notes
    for x in design.terms:
        diagonal = x.structure.diagonal.mean()
        if x.structure.kind == "matrix" and abs(diagonal - 1) > _DIAGONAL:
            notes.append(
                f"h2 is that of a level with 1 on the diagonal of the matrix of {x.name}, whose "
                f"mean diagonal is {diagonal:.4g}. For an average one's, divide the matrix by that."
            )
    if without := [x.name for t, x in enumerate(design.traits) if t not in design.heritable_traits]:
        notes.append(f"{', '.join(without)} has no genetic term, and so no heritability.")
    return notes


def breeding_value_notes(design: Design) -> list[str]:
    """The scale of the breeding values, and the point at which a slope's intercept is given."""
    term, notes = design.genetic, group_notes(design)
    assert term is not None
    part = design.genetic_part
    if term.scaled and part in design.log_linear:
        notes.append(f"Breeding values are on the scale of {_scale_record(design, part)}.")
        if design.parent_groups is not None:
            notes.append("That scale leaves the groups alone, so another class ranks differently.")
    written = next(x for x in (design.written or design).terms if x.name == term.name)
    slopes = any(effect.slope for effect in written.effects)
    if slopes and any("its mean" in text for text in design.reference.assumed):
        notes.append(
            "ebv is the breeding value at covariates of zero, which may lie outside the records. "
            "To rank animals, add each slope's ebv times a value of its covariate."
        )
    return notes


def group_notes(design: Design) -> list[str]:
    """How unknown-parent groups enter the breeding values."""
    groups, term = design.parent_groups, design.genetic
    if groups is None or term is None:
        return []
    notes = [
        f"ebv and sd include the animal's share of the unknown-parent groups, which are measured "
        f"from {groups.base}. reliability is that of its deviation from that share."
    ]
    if len(groups.effects) < len(term.effects):
        notes.append("Groups act on the direct effect on the mean, and on no other genetic effect.")
    return notes


def far_variances(design: Design) -> list[str]:
    """The names of the variances that a variance formula carries to an origin far from the data."""
    names = []
    for term in (None, *design.terms):
        part: Part = "residual" if term is None else design.genetic_part
        free = not all(x.family.standardised for x in design.traits)
        if free and _is_far(design, part) and (term is None or term.scaled):
            for group in entries(design, term):
                kinds = ("var", "scale2") if group.diagonal else ("cov",)
                names += [f"{kind}_{group.suffix}" for kind in kinds]
    return names


def summary_notes(design: Design) -> list[str]:
    """What h2 assumes, and what to know of a variance formula with an origin far from the data."""
    notes = heritability_notes(design, design.reference)
    if names := [name for name in far_variances(design) if name.startswith("var_")]:
        notes.append(
            f"{', '.join(names)} is the variance at covariates of zero, far outside the records, "
            "and may be too small or large for a number to hold. Nothing else depends on that."
        )
    unit = [x.name for x in design.traits if x.family.standardised]
    if unit and any(_is_far(design, part) for part in PARTS):
        notes.append(
            f"The variances of {', '.join(unit)}'s liability are those of "
            f"{_scale_record(design, 'residual' if _is_far(design, 'residual') else 'genetic')}."
        )
    return notes


def _is_far(design: Design, part: Part) -> bool:
    basis = design.log_linear[part].basis if part in design.log_linear else None
    return basis is not None and not np.array_equal(basis.origin, basis.scale)


def _scale_record(design: Design, part: Part) -> str:
    if _is_far(design, part):
        basis = design.log_linear[part].basis
        if basis is not None and not basis.scale.any() and design.reference.log_linear[part].any():
            return "a record of the first levels, with each column of a covariate at its mean"
        return f"a record with {', '.join(design.reference.assumed)}"
    columns = design.log_linear[part].columns
    zero = ", ".join(columns) if len(columns) <= 3 else f"every column of {part}_variance"
    return f"the reference class, in which {zero} is zero"
