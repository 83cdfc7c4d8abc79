"""Random terms: gather them from the formulas, and match records to their levels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from hetgen.design.formula import Formula, RandomPart, grouping_columns, names_a_parent
from hetgen.design.records import Records, sorted_levels, warn_of_case
from hetgen.design.regressors import Regressors, regressors
from hetgen.design.sources import source_of, structure_of
from hetgen.design.structures import Relatives, independent, unknown, with_recorded
from hetgen.design.types import GENETIC, CovariancePrior, Effect, Part, Structure, Tails, Term
from hetgen.errors import InputError, some, warn
from hetgen.pedigree.unknown import looks_like_a_code
from hetgen.priors import Flat
from hetgen.tables import limits


@dataclass(frozen=True)
class Member:
    """A random term as one formula writes it, for one trait's mean or log variance.

    ``columns`` are those of its slopes that belong to this term, if not all of them.
    """

    part: RandomPart
    trait: int
    target: Any
    columns: tuple[str, ...] = ()


@dataclass
class Gathered:
    """All that the formulas say about one random term.

    ``optional`` are the model's columns of dams and grandsires, which may be unknown. The effects'
    names start with ``stem``. If they are not ``correlated``, their correlations are known to be 0.
    """

    name: str
    stem: str
    optional: set[str | None]
    members: list[Member] = field(default_factory=list)
    correlated: bool = True

    @property
    def kind(self) -> Any:
        return self.members[0].part.kind

    @property
    def parts(self) -> list[RandomPart]:
        return [member.part for member in self.members]


def plain(column: str) -> str:
    """A grouping column as it stands in a parameter's name."""
    return ":".join(grouping_columns(column)).replace("/", "_")


def effect_name(stem: str, column: str) -> str:
    """The name of a term's effect on one of the columns left of its bar."""
    if column == "Intercept":
        return stem
    bare = re.sub(r"^[IC]\((.*)\)", r"\1", column)
    return f"{stem}_{re.sub(r'[^0-9A-Za-zÀ-ɏ]+', '_', bare).strip('_')}"


def gather(formulas: Sequence[Formula], variances: dict[Part, Formula]) -> list[Gathered]:
    """Merge the terms that the traits share. Genes on the variance join those on the mean."""
    found: dict[tuple[str, str, str], Gathered] = {}

    optional = {part.second for formula in formulas for part in formula.random}

    def add(part: RandomPart, trait: int, target: str) -> None:
        column = plain(part.column)
        name = column if part.kind == "group" else part.matrix or part.kind
        kind = f"{part.kind} {part.matrix}"
        key = (part.kind, "", "") if part.kind in GENETIC else (kind, column, target)
        if target != "mean":
            name = f"log_{target}_{name}"
        if any(name == term.name for term in found.values()):
            name = f"{name}_{column}"
        term = found.setdefault(key, Gathered(name, name, optional))
        if target != "mean" and any((m.trait, m.target) == (trait, target) for m in term.members):
            raise InputError(f"The term {term.name} stands twice in {target}_variance.")
        term.members.append(Member(part, trait, target))

    for trait, formula in enumerate(formulas):
        for part in formula.random:
            if part.kind == "inverse_gamma":
                raise InputError(
                    "inverse_gamma() belongs in a variance formula, not in the mean's."
                )
            add(part, trait, "mean")
    for target, formula in variances.items():
        for part in formula.random:
            if part.slopes != "1" or part.second or part.student is not None:
                raise InputError(f"{formula.text!r}: a variance formula takes plain random terms.")
            if target == "genetic" and part.kind in GENETIC:
                raise InputError(f"{part.kind}() cannot act on the genetic variance.")
            for trait in range(len(formulas) if part.kind != "inverse_gamma" else 0):
                add(part, trait, target)
    if sum(term.kind in GENETIC for term in found.values()) > 1:
        raise InputError("A model takes additive() or sire(), not both: they hold the same genes.")
    return list(found.values())


def build_term(
    term: Gathered,
    records: Records,
    observed: np.ndarray,
    relatives: Relatives | None,
    add_founders: bool,
    matrices: Mapping[str, Relatives],
) -> tuple[Term, dict[int, Regressors], Relatives | None]:
    """The term with flat priors, how each trait's slopes were made, and the pedigree used."""
    seen = levels_seen(term, records, observed, relatives)
    given = relatives
    if (source := source_of(term.parts[0], relatives, matrices)) is not None:
        source = with_recorded(source, seen, add_founders and term.parts[0].matrix not in matrices)
        structure = structure_of(term.parts[0], source, seen, matrices)
        relatives = source if term.kind in GENETIC else relatives
    elif term.kind == "additive":
        raise InputError("additive() needs a pedigree: hg.Model(formula, records, pedigree).")
    else:
        structure = independent(sorted_levels(seen))
        warn_of_case(term.members[0].part.column, structure.levels)
    limits.check(len(structure.levels), limits.MAX_LEVELS, f"levels of {term.name}")
    if len(structure.levels) < 2:
        raise InputError(f"The random term {term.name} has fewer than two levels. Remove it.")
    _warn_of_unknown_parents(term, records, observed, given)

    slopes = {
        m.trait: regressors(m.part.slopes, records.take(observed[:, m.trait]))[0]
        for m in term.members
        if m.part.slopes != "1"
    }
    # A pedigree's index has been searched already, and so is not built again.
    levels = source.ids if source and len(source) == len(structure.levels) else structure.levels
    effects = effects_of(term, records, observed, levels, slopes)
    prior = CovariancePrior(
        (Flat(),) * len(effects), Flat() if term.correlated else np.eye(len(effects))
    )
    built = Term(term.name, term.kind, structure, effects, prior, tails=_tails(term, structure))
    return built, slopes, relatives


def levels_seen(
    term: Gathered, records: Records, observed: np.ndarray, relatives: Relatives | None
) -> np.ndarray:
    """The labels that the records give a term, apart from unknown dams and grandsires."""
    found = []
    for member in term.members:
        own = records.take(observed[:, member.trait])
        for column in filter(None, (member.part.column, member.part.second)):
            labels = own.distinct(column)
            if column in term.optional:
                labels = labels[~unknown(labels, relatives)]
            found.append(labels)
    seen = np.concatenate(found)
    return seen[~pd.isna(seen)]


def effects_of(
    term: Gathered,
    records: Records,
    observed: np.ndarray,
    levels: np.ndarray | pd.Index,
    slopes: dict[int, Regressors],
) -> tuple[Effect, ...]:
    """Match records to levels. A label that is not a level contributes no effect."""
    ones = np.ones(len(records))
    effects: list[Effect] = []
    for member in term.members:
        part, has_trait = member.part, observed[:, member.trait]

        def effect(name: str, column: str, member: Member = member) -> Effect:
            index = np.where(observed[:, member.trait], records.positions(column, levels), -1)
            return Effect(name, member.trait, member.target, index, ones, column.strip("`"))

        name = term.stem
        if member.target != "mean" and not name.startswith("log_"):
            name = f"log_{member.target}_{name}"
        first = effect(name, part.column)
        if part.slopes == "1":
            effects.append(first)
        else:
            made = slopes[member.trait]
            values = np.zeros((len(made.columns), len(records)))
            values[:, has_trait] = made.matrix(records.take(has_trait)).toarray().T
            for column, value in zip(made.columns, values, strict=True):
                if not member.columns or column in member.columns:
                    slope = replace(
                        first, name=effect_name(name, column), value=value, slope=column
                    )
                    effects.append(first if column == "Intercept" else slope)
        if part.second:
            effects.append(effect("maternal" if part.kind == "additive" else "mgs", part.second))
    if not effects:
        raise InputError(f"The random term {term.name} has no effect left of its bar.")
    if len({(effect.name, effect.trait) for effect in effects}) < len(effects):
        raise InputError(
            f"Two effects of {term.name} would share a name: {some(x.name for x in effects)}. "
            "Compute the slopes as columns with names of their own."
        )
    names = list(dict.fromkeys(effect.name for effect in effects))
    return tuple(sorted(effects, key=lambda effect: (names.index(effect.name), effect.trait)))


def _warn_of_unknown_parents(
    term: Gathered, records: Records, observed: np.ndarray, relatives: Relatives | None
) -> None:
    """Report a level such as 0 or -9 that would make one parent of all the unknown ones."""
    columns = {
        column: member.trait
        for member in term.members
        for written in filter(None, (member.part.column, member.part.second))
        for column in records.parts(written)
        if term.kind == "sire" or column == member.part.second or names_a_parent(column)
    }
    for column, trait in columns.items():
        levels = sorted_levels(records.take(observed[:, trait]).distinct(column))
        if relatives is not None:
            levels = levels[relatives.locate(levels) < 0]
        is_code = unknown(levels, relatives)
        alike = np.array([looks_like_a_code(label) for label in levels], bool)
        # Sires numbered up to 1,000 or more have a real one called 999.
        alike &= ~(np.isin(levels, ["999", "9999"]) & np.isin(["998", "1000"], levels).any())
        suspects = levels[alike & ~is_code if column in term.optional else alike | is_code]
        if len(suspects):
            warn(
                f"In {term.name}, column {column!r} has the level {some(suspects)}, which looks "
                "like a code for an unknown parent, and is fitted as one parent. If it is a code, "
                f"read the file with missing={{{column!r}: {suspects[0]!r}}}."
            )


def _tails(term: Gathered, structure: Structure) -> Tails | None:
    choices = {member.part.student for member in term.members if member.target == "mean"}
    if len(choices) > 1:
        raise InputError(f"Every trait must write student() around {term.name} alike, or none.")
    per = choices.pop() if choices else None
    if per is None:
        return None
    size, unrelated = len(structure.levels), structure.kind == "identity"
    if per == "all" or (per == "" and not unrelated):
        return Tails(Flat(), np.zeros(size, int), np.array(["all"], dtype=object))
    if unrelated:
        return Tails(Flat(), np.arange(size), None)
    if per == "level":
        raise InputError(
            f"Related animals cannot each have a weight of their own in {term.name}. "
            "Use per='family' or per='all'."
        )
    _, family = connected_components(structure.inverse, directed=False)
    return Tails(Flat(), family, structure.levels[np.unique(family, return_index=True)[1]])
