"""Marginal means and their differences, as combinations of the working fixed effects.

The grid of all factors may have billions of cells, and is never formed. A formula is a sum of
terms in few factors each, so its average follows from small grids by inclusion and exclusion:

    mean f = Σ_S c_S · (mean of f over the factors in S, with the others at their first level)

over the subsets S of the terms' factors, where c_S = Σ_{T ⊇ S} (−1)^(|T| − |S|). Every row of such
a grid is a possible record, so it is encoded as exactly as the fitted ones were.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetgen.design.anatomy import Anatomy
from hetgen.design.encoder import Encoder
from hetgen.design.formula import without_factor
from hetgen.design.records import Records
from hetgen.design.regressors import Regressors, as_column, covariate_values, variables
from hetgen.errors import InputError, some, suggest
from hetgen.results.questions.points import (
    At,
    completed,
    factor_names,
    on_mean,
    point_labels,
    read_at,
)
from hetgen.results.records.batches import require_memory

_MOST_CONTRASTS = 100_000


@dataclass(frozen=True, eq=False)
class Means:
    """One trait's means are rows·b + offset, and the table shows pick·means under ``labels``."""

    trait: int
    rows: sparse.csr_array
    offset: np.ndarray
    pick: sparse.csr_array
    labels: list[str]
    estimable: np.ndarray
    notes: list[str]


def factors_asked(factor: str | Sequence[str], fitted: Records) -> list[str]:
    """The columns in "diet", "C(lact)", "diet:sex" or a list of them."""
    texts: list[Any] = list(factor) if isinstance(factor, list | tuple) else [factor]
    if not (texts and all(isinstance(x, str) and x.strip() for x in texts)):
        raise InputError('Name a factor of the fixed part, such as "diet", or give a list of them.')
    parts = [x for text in texts for x in fitted.parts(text)]
    names = [without_factor(x.strip()).strip("`") for x in parts]
    return list(dict.fromkeys(fitted.find(name) or name for name in names))


def marginal(encoder: Encoder, asked: list[str], at: At | None, differences: bool) -> list[Means]:
    """The Means of each trait whose formula has all the factors that are asked for."""
    design, fitted = encoder.design, encoder.records
    formulas = [on_mean(encoder, t) for t in range(len(design.traits))]
    names = [{fitted.find(x) for y in own for x in variables(y.text, fitted)} for own in formulas]
    traits = [t for t, own in enumerate(names) if own >= set(asked)]
    if not traits:
        known = sorted(str(x) for x in set().union(*names))
        unknown = [name for name in asked if name not in known]
        if not unknown:
            raise InputError(f"No trait has all of {some(asked)} in its formula.")
        hint = suggest(unknown[0], known) if known else "It has only a constant."
        raise InputError(f"The fixed part has no factor {unknown[0]!r}. {hint}")
    table, notes = Records.made_up(pd.DataFrame(index=[0])), list[str]()
    if at is not None:
        table, notes = read_at(at, (x for t in traits for x in formulas[t]), fitted)
    if without := [x.name for t, x in enumerate(design.traits) if t not in traits]:
        notes.append(f"{', '.join(without)} has no {' and '.join(asked)} in its formula.")
    focal = [name for name in asked if not table.find(name)]
    found = [_means(encoder, t, focal, table, differences) for t in traits]
    return [replace(x, notes=[*notes, *x.notes]) for x in found]


def _means(encoder: Encoder, t: int, focal: list[str], table: Records, differences: bool) -> Means:
    design, trait, columns = encoder.design, encoder.design.traits[t], encoder.columns.fixed[t]
    seen, formulas = ~np.isnan(trait.y), on_mean(encoder, t)
    fitted = encoder.records.take(seen)
    levels = {
        str(fitted.find(name)): _levels(name, formula, fitted)
        for formula in formulas
        for name in factor_names(formula, fitted)
        if not table.find(name)
    }
    for name in focal:
        if name not in levels:
            raise InputError(
                f"{name!r} is a covariate, and has no levels. Give its values with "
                f"at={{{name!r}: [...]}}, or write C({name}) in the formula."
            )
    centre, held = _covariate_means(formulas, fitted, design.counts[seen], [*levels], table)
    points = completed(table, centre)
    cells = [":".join(x) for x in product(*(levels[name].index for name in focal))]
    pick, labels = _shown(cells, point_labels(table), differences)

    parts = [0, 0, 0]
    for factors, weight in _inclusion_exclusion(formulas, fitted, levels).items():
        grid, average = _grid(points, levels, focal, sorted(factors))
        offset = encoder.offsets.on_mean(t, grid)
        own = (
            columns.matrix(grid),
            columns.regressors.matrix(grid),
            np.zeros(len(grid)) if offset is None else offset,
        )
        parts = [total + weight * (average @ x) for total, x in zip(parts, own, strict=True)]
    rows, written, offset = sparse.csr_array(parts[0]), parts[1], np.asarray(parts[2])
    estimable = columns.aliasing.estimable(sparse.csr_array(pick @ written))

    equal = [name for name in levels if name not in focal]
    assumed = [f"the levels of {', '.join(equal)} weighted equally"] if equal else []
    assumed += held + ["random effects at zero"] * bool(design.terms)
    scale = " on its latent scale" if trait.family.discrete else ""
    scale += ", offset included," if trait.offset is not None else ""
    notes = [f"The means of {trait.name}{scale} have {'; '.join(assumed) or 'nothing held'}."]
    if len(design.traits) > 1:
        labels = [f"{trait.name}, {label}" for label in labels]
    return Means(t, rows, offset, pick, labels, estimable, notes)


def _levels(name: str, formula: Regressors, fitted: Records) -> pd.Series:
    """A value of the column for each level, indexed by the level's label."""
    values = fitted.examples(name)
    return values.loc[formula.levels[name]] if name in formula.levels else values


def _covariate_means(
    formulas: list[Regressors],
    fitted: Records,
    counts: np.ndarray,
    factors: list[str],
    table: Records,
) -> tuple[Records, list[str]]:
    """One record of the covariates that ``table`` lacks, and words for their values."""
    means = {}
    for formula in formulas:
        for name, role in variables(formula.text, fitted).items():
            if fitted.find(name) not in factors and not table.find(name):
                values = covariate_values(name, fitted, role)
                assert values is not None
                mean = np.average(values, weights=counts, keepdims=True)
                means[str(fitted.find(name))] = as_column(name, mean, fitted, role)
    centre = Records.made_up(pd.DataFrame(means, pd.RangeIndex(1)))
    return centre, [f"covariates at their means, {point_labels(centre)[0]}"] if means else []


def _inclusion_exclusion(
    formulas: list[Regressors], fitted: Records, factors: Iterable[str]
) -> dict[frozenset[str], int]:
    """The coefficients c_S that are not zero."""
    closure = {frozenset[str]()}
    for anatomy in map(Anatomy.of, formulas):
        for names in {x | y.uses for x, y in zip(anatomy.factors, anatomy.covariates, strict=True)}:
            found = {fitted.find(name) for name in names}
            closure.update(_subsets([name for name in factors if name in found]))
    weights: Counter[frozenset[str]] = Counter()
    for whole in closure:
        for part in _subsets(whole):
            weights[part] += (-1) ** len(whole - part)
    return {x: weights[x] for x in sorted(weights, key=sorted) if weights[x]}


def _subsets(names: Iterable[str]) -> Iterator[frozenset[str]]:
    names = list(names)
    return (frozenset(x) for size in range(len(names) + 1) for x in combinations(names, size))


def _grid(
    points: Records, levels: dict[str, pd.Series], focal: list[str], factors: list[str]
) -> tuple[Records, sparse.csr_array]:
    """Each point with all levels of these factors; and the matrix that averages it into means."""
    order = [x for x in focal if x in factors] + [x for x in factors if x not in focal]
    shape = [len(points), *(len(levels[name]) for name in order)]
    require_memory(float(prod(shape)) * (len(levels) + 20), "This table of means")
    point, *codes = np.indices(shape).reshape(len(shape), -1)
    own = dict(zip(order, codes, strict=True))
    frame = points.frame.iloc[point].reset_index(drop=True)
    for name, values in levels.items():
        frame[name] = values.array[own.get(name, 0 * point)]
    average = sparse.eye_array(len(points))
    for name in [*focal, *(x for x in order if x not in focal)]:
        size = len(levels[name])
        if name not in focal:
            block = sparse.csr_array(np.full((1, size), 1 / size))
        else:
            block = sparse.eye_array(size) if name in own else sparse.csr_array(np.ones((size, 1)))
        require_memory(3.0 * average.nnz * size, "This table of means")
        average = sparse.kron(average, block, "csr")
    return Records.made_up(frame), sparse.csr_array(average)


def _shown(
    cells: list[str], points: Sequence[str], differences: bool
) -> tuple[sparse.csr_array, list[str]]:
    """All means, or the differences within each point. With one cell, those between the points."""
    if cells == [""]:
        cells, points = list(points), [""]
    size = len(cells)
    pick = sparse.eye_array(size, format="csr")
    if differences:
        if size < 2:
            raise InputError(
                f"A contrast needs two levels or values, and there is only {cells[0]}."
            )
        if len(points) * size * (size - 1) // 2 > _MOST_CONTRASTS:
            raise InputError(
                f"{size:,} levels have more than {_MOST_CONTRASTS:,} differences. Name the levels "
                "to compare in at=."
            )
        first, second = np.triu_indices(size, 1)
        pick = pick[first] - pick[second]
        cells = [f"{cells[i]} - {cells[j]}" for i, j in zip(first, second, strict=True)]
    labels = [", ".join(filter(None, (cell, point))) for point in points for cell in cells]
    return sparse.csr_array(sparse.kron(sparse.eye_array(len(points)), pick, "csr")), labels
