"""Sparse matrices of regressors from the fixed part of a formula, through formulaic."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from scipy import sparse

from hetgen.design import dates
from hetgen.design.expansion import require_small
from hetgen.design.expressions import Evaluator, Memory, Use, days_column, uses
from hetgen.design.records import Records, sorted_levels, warn_of_case, warn_of_missing_codes
from hetgen.design.spelling import as_python
from hetgen.errors import HetgenWarning, InputError, some, warn
from hetgen.tables import as_labels, limits, stray_words

_FACTOR_NAMES = re.compile(r"herd|flock|farm|group|hys|batch|pen|litter|nest|breed|sire|dam|id")


@dataclass(frozen=True, eq=False)
class Regressors:
    """How a formula's columns were made, so that new records get the same ones.

    ``levels`` holds the levels of each text column that the formula uses. ``plain`` are the
    columns used as they are, and ``dated`` those in days(), with the order of day and month.
    ``row_dependent`` are the expressions, such as ``x.rank()``, whose value for a record depends on
    the other records. They have a meaning only in the ``fitted`` table, which is then kept.
    """

    text: str
    spec: formulaic.ModelSpec
    levels: dict[str, list[str]]
    plain: tuple[str, ...]
    dated: dict[str, dates.Order | None]
    memory: Memory
    row_dependent: tuple[str, ...]
    fitted: pd.DataFrame | None

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.spec.column_names)

    @property
    def groups(self) -> np.ndarray:
        """The number of the formula term behind each column."""
        sizes = [len(columns) for columns in self.spec.term_indices.values()]
        return np.repeat(np.arange(len(sizes)), sizes)

    def matrix(self, records: Records) -> sparse.csr_array:
        """The same columns for other records, whose levels must all be known."""
        table = _table(records, self.plain, self.levels, self.dated)
        if self.fitted is not None and not table.equals(self.fitted):
            raise InputError(
                f"{self.row_dependent[0]} gives a record a value that depends on the other "
                "records, so it cannot be carried over to new ones. Compute it as a column of the "
                "records, and use that column in the formula."
            )
        with _explained(self.text):
            made = Evaluator(table, self.memory).get_model_matrix(self.spec)
        return _checked(made, self, records)


def regressors(text: str, records: Records) -> tuple[Regressors, sparse.csr_array]:
    """Evaluate the right-hand side of a formula on records with no gaps."""
    formula, roles, memory = _parsed(text), variables(text, records), Memory()
    found = [use for _, use in _uses(formula, records)]
    plain = tuple(dict.fromkeys(use.name for use in found if not use.as_date))
    dated = {x.name: dates.written_order(records.column(x.name)) for x in found if x.as_date}
    levels = {}
    for name in plain:
        if _is_text(name, roles[name], records):
            levels[name] = _levels(name, roles[name], records)
        elif roles[name] != "factor":
            _warn_of_covariate(name, roles[name], records)
    table = _table(records, plain, levels, dated)
    with _explained(text, [x for x in levels if dates.looks_like_dates(records.column(x))]):
        evaluator = Evaluator(table, memory, fitting=True)
        made = evaluator.get_model_matrix(formula, output="sparse", na_action="ignore")
        spec = made.model_spec
        code = [x.expr for term in formula for x in term.factors if x.eval_method.value == "python"]
        mixed = tuple(x for x in dict.fromkeys(code) if evaluator.depends_on_other_rows(x, spec))
    result = Regressors(text, spec, levels, plain, dated, memory, mixed, table if mixed else None)
    limits.check(made.shape[1], limits.MAX_FIXED_COLUMNS, "fixed effects")
    return result, _checked(made, result, records)


def quiet_regressors(text: str, records: Records) -> tuple[Regressors, sparse.csr_array]:
    """`regressors`, without its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HetgenWarning)
        return regressors(text, records)


def variables(text: str, records: Records) -> dict[str, str]:
    """The columns that a formula uses, each with its role.

    That is "bare", a "factor" in C(), a "date" in days(), or in any other "function".
    """
    used: dict[str, str] = {}
    for role, use in _uses(_parsed(text), records):
        records.column(use.name)
        if role == "bare" or use.name not in used:
            used[use.name] = role
    return used


def covariate_values(name: str, records: Records, role: str = "") -> np.ndarray | None:
    """A column as floats, with durations and dates in days; None for text and booleans.

    Its ``role`` from `variables` tells where numbers such as 20200131 stand for dates.
    """
    values = records.column(name)
    if pd.api.types.is_bool_dtype(values):
        return None
    if _holds_dates(values, role):
        try:
            return dates.as_days(values)
        except InputError:
            return None
    return None if _is_text(name, role, records) else records.numbers(name)


def as_column(name: str, values: np.ndarray, records: Records, role: str = "") -> pd.Series:
    """The inverse of `covariate_values`: a column that `Regressors.matrix` reads as these."""
    column, values = records.column(name), np.asarray(values, float)
    if dates.is_duration(column):
        return pd.Series(pd.to_timedelta(values, unit="D"), name=name)
    return (dates.from_days(values) if _holds_dates(column, role) else pd.Series(values)).rename(
        name
    )


def _is_text(name: str, role: str, records: Records) -> bool:
    """Numbers held as objects are numbers, and so are numbers written as text in a function."""
    values = records.column(name)
    if pd.api.types.is_numeric_dtype(values):
        return False
    if role == "factor" or isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if dates.is_duration(values):
        return False
    numeric = pd.notna(pd.to_numeric(records.distinct(name), errors="coerce")).all()
    return not (numeric and (role == "function" or pd.api.types.infer_dtype(values) != "string"))


def _holds_dates(values: pd.Series, role: str) -> bool:
    return role == "date" or dates.is_duration(values) or dates.looks_like_dates(values)


@lru_cache(maxsize=64)
def _parsed(text: str) -> formulaic.SimpleFormula:
    with _explained(text):
        respelled = as_python(text)
        require_small(respelled)
        formula = formulaic.Formula(respelled)
    if not isinstance(formula, formulaic.SimpleFormula):
        raise InputError(f"Cannot read {text!r}. A random term needs brackets, as in (1|herd).")
    limits.check(len(formula), limits.MAX_FORMULA_TERMS, "terms in the formula")
    return formula


def _uses(formula: formulaic.SimpleFormula, records: Records) -> Iterator[tuple[str, Use]]:
    for factor in dict.fromkeys(factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            yield "bare", Use(factor.expr, as_date=False)
        elif factor.eval_method.value == "python":
            with _explained(factor.expr):
                found = uses(factor.expr, records.frame.columns)
            for use in found:
                role = "date" if use.as_date else "function"
                yield "factor" if factor.expr.startswith("C(") else role, use


def _levels(name: str, role: str, records: Records) -> list[str]:
    values, labels = records.column(name), records.distinct(name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        seen = set(labels)
        levels = [x for x in dict.fromkeys(as_labels(values.cat.categories)) if x in seen]
    else:
        if role != "factor":
            stray_words(values)
        levels = list(sorted_levels(labels))
    warn_of_case(name, np.array(levels, dtype=object))
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    if role == "bare" and not is_category and dates.looks_like_dates(values):
        warn(
            f"Column {name!r} holds dates or times, and was read as a factor with {len(levels):,} "
            f"levels. Write days({name}) for one slope, or C({name}) to keep an effect of each."
        )
    return levels


def _table(
    records: Records,
    plain: tuple[str, ...],
    levels: dict[str, list[str]],
    dated: dict[str, dates.Order | None],
) -> pd.DataFrame:
    """The columns as the Evaluator takes them: categories, booleans and floats."""
    for name in (*plain, *dated):
        records.refuse(records.missing(name), f"column {name!r} is empty")
    columns: dict[str, object] = {
        days_column(name): dates.as_days(records.column(name), order)
        for name, order in dated.items()
    }
    for name in plain:
        if name in levels:
            codes = records.positions(name, levels[name])
            if (codes < 0).any():
                raise InputError(
                    f"Column {name!r} has levels that the model has no effect for: "
                    f"{some(pd.unique(records.labels(name)[codes < 0]))}."
                )
            columns[name] = pd.Categorical.from_codes(codes, pd.Index(levels[name], dtype=object))
        elif pd.api.types.is_bool_dtype(records.column(name)):
            columns[name] = records.column(name).to_numpy(bool)
        else:
            columns[name] = records.numbers(name)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(records)))


def _checked(made: formulaic.ModelMatrix, source: Regressors, records: Records) -> sparse.csr_array:
    matrix = sparse.csr_array(made.__wrapped__, dtype=float)
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        bad = ~np.isfinite(entries.data)
        column = source.columns[entries.col[bad][0]]
        rows = np.isin(np.arange(len(records)), entries.row[bad])
        records.refuse(rows, f"{column} is not a finite number")
    return matrix


def _warn_of_covariate(name: str, role: str, records: Records) -> None:
    if dates.is_duration(records.column(name)):
        return
    values = records.numbers(name)
    warn_of_missing_codes(name, values)
    codes = np.unique(values)
    if role != "bare" or len(codes) < 3 or (codes != np.round(codes)).any():
        return
    counted = codes[0] in (0, 1) and (np.diff(codes) == 1).all() and len(values) >= 2 * len(codes)
    if counted or _FACTOR_NAMES.fullmatch(name.lower()):
        warn(
            f"Column {name!r} has {len(codes):,} whole-number values and was read as a covariate, "
            f"with one slope. Write C({name}) for an effect of each level, or I({name}) to keep it."
        )


@contextmanager
def _explained(text: str, date_columns: Sequence[str] = ()) -> Iterator[None]:
    """A formula is code, so it can raise anything: report that as bad input."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (InputError, HetgenWarning, MemoryError):
        raise
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        if "outside of the nominated levels" in cause:
            cause = "the records have levels that the model has no effect for: " + ", ".join(
                re.findall(r"\{(.*?)\}", cause)
            )
        elif date_columns:
            cause += f" To compute with a date, write days({date_columns[0]})."
        elif "literal" in cause or "numerical scaling" in cause:
            cause = "arithmetic belongs inside I(), as in I(x / 100)."
        raise InputError(f"Cannot evaluate {text!r}: {cause}") from error
