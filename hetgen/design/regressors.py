"""Sparse matrices of regressors from the fixed part of a formula, through formulaic."""

import ast
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from scipy import sparse

from hetgen.design import dates
from hetgen.design.records import Records, sorted_levels, warn_of_case, warn_of_missing_codes
from hetgen.errors import HetgenWarning, InputError, some, suggest, warn
from hetgen.tables import as_labels, limits, stray_words

_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}
_FACTOR_NAMES = re.compile(r"herd|flock|farm|group|hys|batch|pen|litter|nest|breed|sire|dam|id")


@dataclass(frozen=True, eq=False)
class Regressors:
    """How a formula's columns were made, so that new records get the same ones.

    ``levels`` holds the levels of each text column that the formula uses.
    """

    text: str
    spec: formulaic.ModelSpec
    levels: dict[str, list[str]]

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
        frame = _frame(variables(self.text, records), records, self.levels)
        with _explained(self.text):
            return _checked(self.spec.get_model_matrix(frame, context=_FUNCTIONS), self, records)


def regressors(text: str, records: Records) -> tuple[Regressors, sparse.csr_array]:
    """Evaluate the right-hand side of a formula on records with no gaps."""
    used = variables(text, records)
    levels = {}
    for name, role in used.items():
        found = _text_levels(name, role, records)
        if found is not None:
            levels[name] = found
            warn_of_case(name, np.array(found, dtype=object))
        elif role != "factor":
            _warn_of_covariate(name, role, records.numbers(name))
    frame = _frame(used, records, levels)
    with _explained(text):
        made = _parsed(text).get_model_matrix(
            frame, context=_FUNCTIONS, output="sparse", na_action="ignore"
        )
    result = Regressors(text, made.model_spec, levels)
    limits.check(made.shape[1], limits.MAX_FIXED_COLUMNS, "fixed effects")
    return result, _checked(made, result, records)


def variables(text: str, records: Records) -> dict[str, str]:
    """The columns that a formula uses, each as a "factor" in C(), "bare", or in a "function"."""
    used: dict[str, str] = {}
    for term in _parsed(text):
        for factor in term.factors:
            method = factor.eval_method.value
            if method == "lookup":
                used[factor.expr] = "bare"
            elif method == "python":
                role = "factor" if factor.expr.startswith("C(") else "function"
                for name in _names(factor.expr, records):
                    used.setdefault(name, role)
    for name in used:
        records.column(name)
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
    return None if _is_text(values, role) else records.numbers(name)


def as_column(name: str, values: np.ndarray, records: Records, role: str = "") -> pd.Series:
    """The inverse of `covariate_values`: a column that `Regressors.matrix` reads as these."""
    column, values = records.column(name), np.asarray(values, float)
    if dates.is_duration(column):
        return pd.Series(pd.to_timedelta(values, unit="D"), name=name)
    return (dates.from_days(values) if _holds_dates(column, role) else pd.Series(values)).rename(
        name
    )


def _is_text(values: pd.Series, role: str) -> bool:
    """Numbers held as objects are numbers, and so are numbers written as text in a function."""
    if pd.api.types.is_numeric_dtype(values):
        return False
    if role == "factor" or isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if dates.is_duration(values):
        return False
    labels = as_labels(values.dropna())
    numeric = pd.notna(pd.to_numeric(labels, errors="coerce")).all()
    return not (numeric and (role == "function" or pd.api.types.infer_dtype(values) != "string"))


def _holds_dates(values: pd.Series, role: str) -> bool:
    if role == "date" or dates.is_duration(values):
        return True
    return not pd.api.types.is_numeric_dtype(values) and dates.looks_like_dates(values)


def _parsed(text: str) -> formulaic.SimpleFormula:
    # Products of sums expand exponentially, so their size is bounded before expanding them.
    powers = [int(power) for power in re.findall(r"\)\s*(?:\*\*|\^)\s*(\d+)", text)]
    products = max(piece.count("*") for piece in text.replace("**", "").split("+"))
    choices = math.comb(
        text.count("+") + 1, min(max(powers, default=0), (text.count("+") + 1) // 2)
    )
    limits.check(max(2**products, choices), limits.MAX_FORMULA_TERMS, "terms in the formula")
    with _explained(text):
        formula = formulaic.Formula(text)
    if not isinstance(formula, formulaic.SimpleFormula):
        raise InputError(f"Cannot read {text!r}. A random term needs brackets, as in (1|herd).")
    limits.check(len(formula), limits.MAX_FORMULA_TERMS, "terms in the formula")
    return formula


def _names(expression: str, records: Records) -> list[str]:
    quoted = re.findall(r"`([^`]*)`", expression)
    with _explained(expression):
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "0", expression).strip())))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    known = [*TRANSFORMS, *_FUNCTIONS]
    for node in nodes:
        if not isinstance(node, ast.Name):
            continue
        if id(node) in called and node.id not in known:
            hint = suggest(node.id, ["additive", "permanent", "inverse_gamma", "sire", *known])
            raise InputError(f"{expression}: there is no function {node.id!r}. {hint}")
        if id(node) not in called and (node.id not in known or node.id in records.frame):
            quoted.append(node.id)
    return quoted


def _text_levels(name: str, role: str, records: Records) -> list[str] | None:
    """The levels of a column of text, or None for a column of numbers."""
    values = records.column(name)
    if pd.api.types.is_numeric_dtype(values) or (role != "factor" and dates.is_duration(values)):
        return None
    labels = as_labels(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        seen = set(labels)
        return [x for x in dict.fromkeys(as_labels(values.cat.categories)) if x in seen]
    if role != "factor":
        stray_words(values)
        numeric = pd.notna(pd.to_numeric(labels, errors="coerce")).all()
        if numeric and (role == "function" or pd.api.types.infer_dtype(values) != "string"):
            return None
    return list(sorted_levels(labels))


def _frame(used: dict[str, str], records: Records, levels: dict[str, list[str]]) -> pd.DataFrame:
    columns: dict[str, object] = {}
    for name, role in used.items():
        records.refuse(records.missing(name), f"column {name!r} is empty")
        if name in levels:
            labels = records.labels(name)
            codes = pd.Index(levels[name]).get_indexer(pd.Index(labels))
            if (codes < 0).any():
                raise InputError(
                    f"Column {name!r} has levels that the model has no effect for: "
                    f"{some(pd.unique(labels[codes < 0]))}."
                )
            columns[name] = pd.Categorical.from_codes(codes, pd.Index(levels[name], dtype=object))
        elif pd.api.types.is_bool_dtype(records.column(name)):
            columns[name] = records.column(name).to_numpy(bool)
        else:
            numbers = records.numbers(name)
            # Whole numbers label their levels as 2, never 2.0, whether or not the column had gaps.
            whole = role != "function" and (numbers == np.round(numbers)).all()
            columns[name] = numbers.astype(np.int64) if whole else numbers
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


def _warn_of_covariate(name: str, role: str, values: np.ndarray) -> None:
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
def _explained(text: str) -> Iterator[None]:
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
        raise InputError(f"Cannot evaluate {text!r}: {cause}") from error
