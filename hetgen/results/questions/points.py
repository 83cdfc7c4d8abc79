"""The records that a user states with ``at=``."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_list_like, is_numeric_dtype

from hetgen.design.encoder import Encoder
from hetgen.design.parameters import Array, Parameters
from hetgen.design.records import Records
from hetgen.design.regressors import Regressors, as_column, covariate_values, variables
from hetgen.design.stated import Statement
from hetgen.design.types import PARTS, Design, Part, StatedRecords
from hetgen.errors import InputError, some, suggest
from hetgen.results.summaries.assumptions import variance_groups

At = Mapping[str, Any] | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Points:
    """Stated records, with the user's own ``table`` of them if there is one.

    ``known`` holds what offsets and weights add to each log variance. ``given`` names the table's
    columns of weights and of random variance factors, which are otherwise taken as 1.
    """

    records: StatedRecords
    table: Records | None = None
    known: dict[Part, np.ndarray] = field(default_factory=dict)
    given: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def further(self, design: Design, values: Parameters) -> dict[Part, Array]:
        """What is added to each log variance beside its fixed terms: (..., T, records)."""
        eta: dict[Part, Array] = dict.fromkeys(PARTS, np.zeros((len(design.traits), 1)))
        for factor in design.factors:
            if factor.column in self.given:
                own = values.factors[factor.name][..., self._places(factor.column, factor.levels)]
                eta[factor.part] = eta[factor.part] + np.log(own)
        for term in design.terms:
            for j, effect in enumerate(term.effects):
                if effect.target != "mean" and effect.column in self.given:
                    if term.name not in values.effects:
                        raise InputError(
                            f"This fit kept no draws of {term.name}, so at= cannot name a level "
                            f"of {effect.column!r}."
                        )
                    places = self._places(effect.column, term.structure.levels)
                    own = values.effects[term.name][..., j][..., None, places]
                    trait = np.eye(len(design.traits))[:, [effect.trait]]
                    eta[effect.target] = eta[effect.target] + own * trait
        eta["genetic"] = eta[design.genetic_part]
        return {part: x + self.known.get(part, 0.0) for part, x in eta.items()}

    def _places(self, column: str, levels: np.ndarray) -> np.ndarray:
        assert self.table is not None
        return _located(column, self.table, levels)


def stated_points(encoder: Encoder, at: At) -> Points:
    """What ``at`` leaves out is as in the reference record, whose heritability is ``h2``."""
    design, fitted, columns = encoder.design, encoder.records, encoder.columns
    on_variances, grouped = _on_variances(encoder), variance_groups(design)
    weights = [encoder.spec.weights] if encoder.spec.weights else []
    formulas = [*on_variances, *(x for t in range(len(design.traits)) for x in on_mean(encoder, t))]
    table, notes = read_at(at, formulas, fitted, [*grouped, *weights])
    for formula in on_variances:
        if formula.row_dependent and any(map(table.find, variables(formula.text, fitted))):
            formula.matrix(completed(table, fitted))

    reference = columns.statements(fitted, design.counts)[0]
    whole = completed(table, reference.table)
    assumed = [x for x in reference.assumed if not table.find(x.partition("=")[0])]
    known: dict[Part, np.ndarray] = {}
    for part, offset in encoder.offsets.variances.items():
        if any(map(table.find, variables(offset.text, fitted))):
            known[part] = offset.matrix(whole).toarray()[:, 0]
        else:
            assumed.append(f"the offset of the {part} variance at 0")
    if design.proportional and known:
        known["genetic"] = known["residual"]
    weights = [name for name in weights if table.find(name)]
    for name in weights:
        table.refuse(table.numbers(name) <= 0, f"the weight {name!r} of at= is not positive")
        known["residual"] = known.get("residual", 0.0) - np.log(table.numbers(name))

    nearest = reference.nearest.repeat(len(table))
    statement = Statement(whole, nearest, point_labels(table), tuple(assumed))
    records = columns.stated(statement, design.terms, fitted, ~np.isnan(design.y))
    for part, x in columns.log_linear.items():
        if not x.regressors.row_dependent:
            records.log_linear[part][~x.estimable(whole)] = np.nan
    for own in columns.slopes:
        if np.isnan(records.slopes[own.term][:, own.effects]).all():
            own.columns.matrix(whole)
    given = (*filter(table.find, grouped), *weights)
    return Points(records, table, known, given, tuple(notes))


def along(encoder: Encoder, name: str, at: At | None, size: int) -> pd.DataFrame:
    """Records that differ in one column, which stands first: over its range, or at its levels.

    ``at`` holds other columns at one value each, and may list the values of this one.
    """
    fitted, formulas = encoder.records, _on_variances(encoder)
    roles = {
        fitted.find(x): role for y in formulas for x, role in variables(y.text, fitted).items()
    }
    found = fitted.find(name) if isinstance(name, str) else None
    if found is None or found not in roles:
        hint = suggest(str(name), map(str, roles)) if roles else "This model has neither."
        raise InputError(f"No random slope and no variance formula uses {name!r}. {hint}")
    table = pd.DataFrame(index=[0]) if at is None else _as_frame(at)
    given = Records.made_up(table).find(name)
    others = table.drop(columns=[given] if given else [])
    if others.shape[1] and len(others.drop_duplicates()) > 1:
        raise InputError(f"In a plot along {name!r}, at= takes one value of each other column.")
    seen = fitted.take(~fitted.missing(found))
    if given:
        column = table[given]
    elif any(found in map(fitted.find, factor_names(x, fitted)) for x in formulas):
        column = seen.examples(found)
    else:
        values = covariate_values(found, seen, roles[found])
        assert values is not None
        column = as_column(found, np.linspace(values.min(), values.max(), size), seen, roles[found])
    rest = others.iloc[np.zeros(len(column), int)].reset_index(drop=True)
    return pd.concat([column.reset_index(drop=True), rest], axis=1)


def on_mean(encoder: Encoder, trait: int) -> list[Regressors]:
    """The fixed part of a trait's formula, and its offset if it has one."""
    offset = encoder.offsets.means[trait]
    return [encoder.columns.fixed[trait].regressors, *([offset] if offset else [])]


def read_at(
    at: At, formulas: Iterable[Regressors], fitted: Records, others: Iterable[str] = ()
) -> tuple[Records, list[str]]:
    """The user's table, checked against the columns that these formulas use; and notes on it."""
    formulas = list(formulas)
    used = [*(name for x in formulas for name in variables(x.text, fitted)), *others]
    table, notes = Records.of(_as_frame(at)), []
    names = list(dict.fromkeys(filter(None, map(table.find, used))))
    unused = [name for name in table.frame.columns if name not in names]
    if unused and not (names and isinstance(at, pd.DataFrame)):
        hint = suggest(unused[0], used) if used else "This model has no covariate or factor."
        raise InputError(f"at= names {unused[0]!r}, on which this does not depend. {hint}")
    if unused:
        notes.append(f"These columns of at= play no part: {some(unused, 12)}.")
    table = replace(table, frame=table.frame[[x for x in table.frame.columns if x in names]])
    factors = {fitted.find(name) for x in formulas for name in factor_names(x, fitted)}
    for name in names:
        table.refuse(table.missing(name), f"column {name!r} of at= is empty")
        if fitted.find(name) in factors:
            _located(name, table, fitted.levels(name)[0])
        elif fitted.find(name) and is_numeric_dtype(fitted.column(name)):
            notes += _range_notes(name, table, fitted)
    return table, notes


def factor_names(formula: Regressors, fitted: Records) -> list[str]:
    """The columns whose values are levels: text, truth values, and numbers in ``C()``."""
    written = [factor.expr for term in formula.spec.formula for factor in term.factors]
    return [
        name
        for name in variables(formula.text, fitted)
        if name in formula.levels
        or is_bool_dtype(fitted.column(name))
        or any(re.match(rf"C\(\s*`?{re.escape(name)}`?\s*[,)]", x) for x in written)
    ]


def completed(table: Records, source: Records) -> Records:
    """The table, with each column that it lacks at its value in the first row of ``source``."""
    rest = [name for name in source.frame.columns if not table.find(name)]
    first = source.frame[rest].iloc[np.zeros(len(table), int)].reset_index(drop=True)
    return replace(table, frame=pd.concat([table.frame.reset_index(drop=True), first], axis=1))


def point_labels(table: Records) -> tuple[str, ...]:
    """Such as "dim=30, sex=M"."""
    parts = []
    for name, column in table.frame.items():
        labels = list(table.labels(str(name)))
        if pd.api.types.is_float_dtype(column):
            labels = [f"{value:.10g}" for value in column]
        elif pd.api.types.is_datetime64_any_dtype(column):
            labels = [str(value).removesuffix(" 00:00:00") for value in column]
        parts.append([f"{name}={label}" for label in labels])
    return tuple(map(", ".join, zip(*parts, strict=True))) or ("",) * len(table)


def _on_variances(encoder: Encoder) -> list[Regressors]:
    columns = [*encoder.columns.log_linear.values(), *(x.columns for x in encoder.columns.slopes)]
    return [*(x.regressors for x in columns), *encoder.offsets.variances.values()]


def _as_frame(at: At) -> pd.DataFrame:
    if isinstance(at, pd.DataFrame) and not at.empty:
        return at
    if not (isinstance(at, Mapping) and at):
        raise InputError('at must be a dict such as {"dim": [30, 150]}, or a DataFrame with rows.')
    lists = {name: list(x) if is_list_like(x) else [x] for name, x in at.items()}
    sizes = {len(x) for x in lists.values()}
    if 0 in sizes or len(sizes - {1}) > 1:
        raise InputError(
            "The lists in at= are the columns of one table, so each needs one value or as many as "
            "the longest. For all their combinations, give a DataFrame with a row for each."
        )
    return pd.DataFrame({name: x * (max(sizes) // len(x)) for name, x in lists.items()})


def _located(name: str, table: Records, levels: np.ndarray) -> np.ndarray:
    places = table.positions(name, levels)
    if (places < 0).any():
        first = table.labels(name)[places < 0][0]
        raise InputError(f"{name!r} has no level {first!r}. {suggest(first, levels)}")
    return places


def _range_notes(name: str, table: Records, fitted: Records) -> list[str]:
    if pd.api.types.is_datetime64_any_dtype(table.column(name)):
        return []
    values, seen = table.numbers(name), fitted.numbers(name)
    low, high = np.nanmin(seen), np.nanmax(seen)
    outside = [f"{x:.10g}" for x in np.unique(values[(values < low) | (values > high)])]
    text = f"{name}={some(outside)} lies outside the records, which have {low:.10g} to {high:.10g}."
    return [text] if outside else []
