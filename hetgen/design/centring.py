"""Centre and scale covariates, and so find the columns that are really aliased.

A covariate is centred within its own cell, and made orthogonal there to its lower powers, which
keeps the matrix sparse. Only a column that is then still nearly a combination of the others is
made orthogonal to all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from hetgen.design import accurate
from hetgen.design.anatomy import Anatomy, Covariate
from hetgen.design.cells import Cells
from hetgen.design.collinearity import LeastSquares, pivots

# The relative error of a number that was written with 15 digits, and of one that is exact.
_WRITTEN, _EXACT = 1e-14, 1e-27
# The share of its sum of squares below which a column counts as nearly aliased.
_NEARLY_ALIASED = 1e-6


@dataclass(frozen=True, eq=False)
class Centring:
    """X·mixing has the centred ``columns``, but is zero for those that are ``aliased``."""

    mixing: sparse.csc_array
    columns: sparse.csc_array
    aliased: np.ndarray


@dataclass(frozen=True, eq=False)
class Regression:
    """Columns to centre: their values as high + low, and the Cells of each covariate that has any.

    The columns without a covariate must be independent. A ``pinned`` column keeps its coefficient,
    so it is neither scaled nor subtracted from another. One that is ``left`` stays as it is.
    """

    anatomy: Anatomy
    high: sparse.csc_array
    low: sparse.csc_array
    cells: dict[Covariate, Cells]
    counts: np.ndarray
    pinned: np.ndarray
    left: np.ndarray


def centre(x: Regression) -> Centring:
    """Centre within cells, and then across them where that was not enough."""
    p = x.high.shape[1]
    entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    aliased, done = np.zeros(p, bool), np.zeros(p, bool)
    for covariate, columns in x.anatomy.by_covariate.items():
        if covariate.name and covariate in x.cells:
            lower = _lower_covariates(x, covariate)
            for place, j in enumerate(columns):
                if not x.left[j]:
                    rows, values, aliased[j] = _within_cell(x, covariate, place, lower)
                    entries.append((rows, np.full(len(rows), j), values))
                    done[j] = True
    mixing = sparse.csc_array(sparse.diags_array(1.0 - done))
    if entries:
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        mixing = mixing + sparse.csc_array((values, (rows, columns)), shape=(p, p))
    return _across_cells(x, mixing, aliased)


Lower = list[tuple[Covariate, sparse.csc_array, np.ndarray]]


def _lower_covariates(x: Regression, covariate: Covariate) -> Lower:
    """Each simpler covariate of the same variables, and how it gives the cells of this one."""
    found = []
    for other, columns in x.anatomy.by_covariate.items():
        if other == covariate:
            break
        if other in x.cells and other.uses <= covariate.uses:
            sums, exists = x.cells[other].express(x.cells[covariate].members)
            found.append((other, sums, exists & (abs(sums).T @ x.pinned[columns] == 0)))
    return found


def _within_cell(
    x: Regression, covariate: Covariate, place: int, lower: Lower
) -> tuple[np.ndarray, np.ndarray, bool]:
    """One column of the mixing matrix, as its rows and values, and whether it is aliased."""
    members, j = x.cells[covariate].members, x.anatomy.by_covariate[covariate][place]
    records = members.indices[members.indptr[place] : members.indptr[place + 1]]
    if not len(records):
        return np.array([j]), np.ones(1), True
    chain, rows, signs = [], [], []
    for other, sums, exists in lower:
        if exists[place]:
            own = slice(sums.indptr[place], sums.indptr[place + 1])
            chain.append(other)
            rows.append(x.anatomy.by_covariate[other][sums.indices[own]])
            signs.append(sums.data[own])
    chain, rows, signs = [*chain, covariate], [*rows, np.array([j])], [*signs, np.ones(1)]
    high = np.column_stack([x.cells[other].values[records] for other in chain])
    low = np.zeros_like(high)
    for k, other in enumerate(chain):
        if other.rank[1] >= 2 and x.low.nnz:
            low[:, k] = (x.low[:, rows[k]] @ signs[k])[records]
    # Among powers of the same numbers, any rounding of the numbers themselves is shared.
    powers = covariate.powers is not None and covariate.rank[1] >= 2
    exact = [
        (powers and other.powers is not None) or bool(_whole(high[:, k]).all())
        for k, other in enumerate(chain)
    ]
    root = np.sqrt(x.counts[records] / x.counts[records].sum())
    errors = np.where(exact, _EXACT, _WRITTEN) * np.linalg.norm(root[:, None] * high, axis=0)

    basis, recipes = np.empty((len(records), 0)), np.empty((len(chain), 0))
    for recipe in np.eye(len(chain)):
        recipe, column, left = _orthogonalised(
            recipe,
            lambda c: root * accurate.dot(high, low, c),
            partial(_projection, basis, recipes),
        )
        aliased = _is_rounding(column, left, abs(recipe) @ errors)
        if not aliased:
            size = np.linalg.norm(column)
            basis, recipes = np.c_[basis, column / size], np.c_[recipes, recipe / size]
    if not (aliased or x.pinned[j]):
        recipe = recipes[:, -1]
    values = [amount * sign for amount, sign in zip(recipe, signs, strict=True)]
    return np.concatenate(rows), np.concatenate(values), aliased


def _across_cells(x: Regression, mixing: sparse.csc_array, aliased: np.ndarray) -> Centring:
    centred = accurate.product(x.high, x.low, mixing)
    free, numeric = ~aliased & ~x.pinned, x.anatomy.numeric
    ranked = np.concatenate(list(x.anatomy.by_covariate.values()))
    order = ranked[free[ranked]]
    if not numeric[order].any():
        return Centring(mixing, centred, aliased)
    poor = pivots(centred[:, order], x.anatomy.groups[order], numeric[order]) < _NEARLY_ALIASED
    poor &= numeric[order]
    if not poor.any():
        return Centring(mixing, centred, aliased)

    good, whole = order[~poor], np.ones(len(free), bool)
    whole[x.high.tocoo().col[~_whole(x.high.data)]] = False
    errors = np.where(whole, _EXACT, _WRITTEN) * np.sqrt(x.high.power(2).sum(axis=0))
    solver, sound = LeastSquares(centred[:, good], x.anatomy.groups[good]), mixing[:, good]
    basis, recipes = np.empty((x.high.shape[0], 0)), np.empty((len(free), 0))

    def evaluate(recipe: np.ndarray) -> np.ndarray:
        return accurate.product(x.high, x.low, sparse.csc_array(recipe[:, None])).toarray()[:, 0]

    def project(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients = solver.fit(column)
        recipe, left = _projection(basis, recipes, column - solver.matrix @ coefficients)
        return recipe + sound @ coefficients, left

    changed, aliased = [], aliased.copy()
    for j in order[poor]:
        recipe, column, left = _orthogonalised(mixing[:, [j]].toarray()[:, 0], evaluate, project)
        aliased[j] = _is_rounding(column, left, abs(recipe) @ errors)
        if not aliased[j]:
            size = np.linalg.norm(column)
            basis, recipes = np.c_[basis, column / size], np.c_[recipes, recipe / size]
            recipe = recipe / size * np.sqrt(len(column))
        changed.append(sparse.csc_array(recipe[:, None]))
    places = np.arange(len(free))
    places[order[poor]] = len(free) + np.arange(len(changed))
    mixing = sparse.hstack([mixing, *changed], "csc")[:, places]
    return Centring(mixing, accurate.product(x.high, x.low, mixing), aliased)


def _orthogonalised(
    recipe: np.ndarray,
    evaluate: Callable[[np.ndarray], np.ndarray],
    project: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gram-Schmidt, repeated: the recipe, its column, and the part of that which is orthogonal."""
    for attempt in range(4):
        column = evaluate(recipe)
        change, left = project(column)
        if attempt == 3 or np.linalg.norm(column - left) <= 1e-12 * np.linalg.norm(column):
            break
        recipe = recipe - change
    return recipe, column, left


def _projection(
    basis: np.ndarray, recipes: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The recipe of a column's projection on a basis of length 1, and what that leaves."""
    coefficients = np.linalg.solve(basis.T @ basis, basis.T @ column)
    return recipes @ coefficients, column - basis @ coefficients


def _is_rounding(column: np.ndarray, left: np.ndarray, error: float) -> bool:
    return bool(np.linalg.norm(left) <= error + 1e-8 * np.linalg.norm(column))


def _whole(values: np.ndarray) -> np.ndarray:
    return (values == values.round()) & (abs(values) < 2**53)
