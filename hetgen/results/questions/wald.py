"""Wald tests of the fixed terms, each after all the terms that do not contain it.

For a set S of terms, W(S) is the Wald statistic of the hypothesis that the other terms suffice.
A term T that the terms H contain has the statistic W(H ∪ T) − W(H). That depends on the spaces
which the terms span, and so on no coding of a factor and no origin of a covariate.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.special import chdtrc

from hetgen import mme
from hetgen.design.anatomy import Anatomy
from hetgen.design.coordinates import joint_basis
from hetgen.design.degrees import degrees
from hetgen.design.encoder import Encoder
from hetgen.design.parent_groups import GROUP_EFFECT
from hetgen.design.records import Records
from hetgen.design.regressors import Regressors, quiet_regressors
from hetgen.errors import some, warn
from hetgen.results.records.batches import require_memory
from hetgen.results.reml.errors import Errors

# The covariance matrix of the coefficients under test is dense.
_MOST_COLUMNS = 5_000
# A column of length 1 owes nothing to another below the first size; the second is rounding.
_ALIASED, _ROUNDING = 1e-8, 1e-12


@dataclass(frozen=True, eq=False)
class _Term:
    """``parts`` counts its factors and the powers of its covariates.

    ``own`` are the rows that give its coefficients from the working ones, and ``lengths`` are those
    of their written columns. ``beyond`` holds, in working coordinates and for a length of 1, what
    else it spans: its aliased columns, and the margins that it implies.
    """

    name: str
    parts: Counter[str]
    own: sparse.csr_array
    lengths: np.ndarray
    beyond: np.ndarray


def wald_tests(encoder: Encoder, errors: Errors) -> pd.DataFrame:
    """``statistic``, ``df`` and ``p_value`` by term."""
    design, rows, aliased, large = encoder.design, {}, [], []
    for t, trait in enumerate(design.traits):
        terms, start = list(_terms(encoder, t)), design.fixed_offsets[t]
        for term in (x for x in terms if x.parts):
            label = f"{trait.name}, {term.name}" if len(design.traits) > 1 else term.name
            above = [x for x in terms if x.parts > term.parts]
            if sum(x.own.shape[0] for x in (*above, term)) > _MOST_COLUMNS:
                rows[label] = (np.nan, term.own.shape[0])
                large.append(label)
                continue
            wide, narrow = (_wald(terms, x, start, errors) for x in ([*above, term], above))
            df = wide[1] - narrow[1]
            rows[label] = (max(wide[0] - narrow[0], 0.0) if df else np.nan, df)
            aliased += [] if df else [label]
    index = pd.Index(list(rows), name="term", dtype=object)
    table = pd.DataFrame(list(rows.values()), index, ["statistic", "df"])
    table = table.astype({"statistic": float, "df": int})
    table["statistic"] *= 1 if errors.solved.converged else np.nan
    table["p_value"] = chdtrc(table["df"], table["statistic"])
    doubts = []
    if aliased:
        doubts.append(
            f"{some(aliased)} cannot be tested, and gets NaN: other terms explain it all."
        )
    if large:
        doubts.append(
            f"{some(large)} gets NaN: a Wald test takes at most {_MOST_COLUMNS:,} coefficients."
        )
    for doubt in doubts:
        warn(doubt)
    table.attrs["notes"] = [
        *errors.notes,
        "Each term is tested after all the terms that do not contain it (type II). An interaction "
        "contains its margins, and a power of a covariate contains the lower powers.",
        "p_value is from a chi-squared distribution with df degrees of freedom, which takes the "
        "variances as known. It is too small for a term that is compared among few herds, sires or "
        "other random levels.",
        *doubts,
    ]
    return table


def _wald(terms: list[_Term], tested: list[_Term], start: int, errors: Errors) -> tuple[float, int]:
    """W(tested), and its degrees of freedom."""
    tested = sorted(tested, key=lambda x: -x.parts.total())
    if not sum(x.own.shape[0] for x in tested):
        return 0.0, 0
    rows = sparse.vstack([x.own for x in tested], "csr")
    if others := [x.beyond for x in terms if x not in tested and x.beyond.size]:
        rows = _free_of(rows, np.concatenate([x.lengths for x in tested]), np.hstack(others))
    if not rows.shape[0]:
        return 0.0, 0
    b, used = errors.solved.values.b, np.unique(rows.indices)
    # The rows are nearly parallel if a covariate is far from zero, but their span is exact.
    basis = np.eye(len(used))
    if len(used) > rows.shape[0]:
        basis = np.linalg.qr(rows[:, used].toarray().T)[0]
    units, estimate = sparse.eye_array(len(b), format="csr")[start + used], b[start + used] @ basis
    if len(used) > 2 * basis.shape[1]:
        factor = linalg.cho_factor(errors.covariance(basis.T @ units))
    else:
        factor = linalg.cho_factor(basis.T @ errors.covariance(units) @ basis)
    return float(estimate @ linalg.cho_solve(factor, estimate)), basis.shape[1]


def _free_of(rows: sparse.csr_array, lengths: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """The combinations of the rows that are zero for these columns, by elimination."""
    shares = rows @ columns
    triangle, order = linalg.qr(shares.T * lengths, mode="r", pivoting=True)
    rank = int((abs(np.diag(triangle)) > _ALIASED).sum())
    pivots, rest = order[:rank], order[rank:]
    factors = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
    factors = np.where(abs(factors) < _ALIASED, 0, factors) * lengths[pivots] / lengths[rest, None]
    # Most are whole numbers, and then what the rows owe to a distant origin cancels exactly.
    whole = abs(factors - factors.round()) < _ALIASED * abs(factors)
    factors = np.where(whole, factors.round(), factors)
    return sparse.csr_array(rows[rest] - sparse.csr_array(factors) @ rows[pivots])[rest.argsort()]


def _terms(encoder: Encoder, t: int) -> Iterator[_Term]:
    trait, columns = encoder.design.traits[t], encoder.columns.fixed[t]
    made, seen, keep = columns.regressors, ~np.isnan(trait.y), columns.aliasing.keep
    if not len(keep):
        return
    fitted, x = encoder.records.take(seen), trait.fixed.matrix[seen]
    to_user, anatomy = joint_basis([trait.fixed]), Anatomy.of(made)
    written = made.matrix(fitted).tocsc()
    lengths = _lengths(written)[keep]
    normal = cache(lambda: mme.factorise_matrix(sparse.csr_array(x.T @ x)))

    def coordinates(parts: list[sparse.sparray]) -> np.ndarray:
        if not parts:
            return np.empty((len(keep), 0))
        given = sparse.hstack(parts, "csc")
        require_memory(3.0 * len(keep) * given.shape[1], "A Wald test")
        found = normal().solve((x.T @ given).toarray())
        found[abs(found) < _ROUNDING * abs(found).max(axis=0)] = 0
        return found / np.maximum(_lengths(given), 1e-300)

    # The columns of the parent groups are the levels of one factor.
    terms: dict[str, tuple[list[str], list[int]]] = {}
    for term, indices in made.spec.term_indices.items():
        names = [y.expr for y in term.factors if y.expr != "1"]
        name = str(term)
        if encoder.groups and names and names[0] in encoder.groups.names:
            name, names = GROUP_EFFECT, names[:1]
        terms.setdefault(name, (names, []))[1].extend(indices)
    for name, (names, own) in terms.items():
        lost = np.setdiff1d(own, keep).astype(int)
        beyond = [written[:, lost]] if len(lost) else []
        beyond += _margins(made, names, fitted)
        parts = Counter[str]()
        for y in names:
            powers = None if _is_factor(made, y) else degrees(y, made.plain)
            parts += powers or Counter([y])
        kept = np.flatnonzero(np.isin(keep, own))
        yield _Term(name, parts, to_user[kept], lengths[kept], coordinates(beyond))
    if "Intercept" not in made.columns and not anatomy.numeric.all():
        ones = sparse.csr_array(np.ones((x.shape[0], 1)))
        yield _Term("Intercept", Counter(), to_user[:0], lengths[:0], coordinates([ones]))


def _margins(made: Regressors, names: list[str], fitted: Records) -> Iterator[sparse.csr_array]:
    """The columns of the margins of a term that the formula lacks, as t is one of sex:t."""
    terms = {frozenset(x.expr for x in term.factors) for term in made.spec.formula}
    factors = [name for name in names if _is_factor(made, name)]
    for size in range(1, len(factors) + 1):
        for left_out in combinations(factors, size):
            rest = [name for name in names if name not in left_out]
            if rest and frozenset(rest) not in terms:
                text = ":".join(f"`{x}`" if x in made.plain else x for x in rest)
                yield quiet_regressors(f"0 + {text}", fitted)[1]


def _lengths(matrix: sparse.sparray) -> np.ndarray:
    return np.sqrt(matrix.power(2).sum(axis=0))


def _is_factor(made: Regressors, expression: str) -> bool:
    state = made.spec.encoder_state.get(expression)
    return state is not None and state[0].value == "categorical"
