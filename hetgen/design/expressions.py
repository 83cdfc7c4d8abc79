"""Evaluate the Python in a formula, such as ``I(x**2)``, so that a record's value is its own.

Arithmetic is in floating point. A summary of the records, such as ``np.mean(x)``, is computed once
and remembered. Each expression is rewritten to that end as it is evaluated, and keeps its name.
"""

import ast
import re
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.variables import Variable

from hetgen.design import dates
from hetgen.design.crossing import CrossingMaterializer
from hetgen.design.legendre import legendre
from hetgen.design.spelling import QUOTED
from hetgen.errors import InputError, suggest


def _days(value: Any) -> Any:
    """Columns arrive here as days already. A date may also be written out: days('2020-01-31')."""
    return dates.as_days(pd.Series([value]))[0] if isinstance(value, str) else value


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


FUNCTIONS = {
    **TRANSFORMS,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log": _log,
    "days": _days,
    "legendre": legendre,
}

_TERMS = ("additive", "permanent", "inverse_gamma", "sire", "related", "dominance")
_ROW_BY_ROW = set(FUNCTIONS) - {"lag"}
_QUOTED_NAME, _DAYS_OF = "_quoted_", "_days_of_"
_PROBES = 8


@dataclass(frozen=True)
class Use:
    """One place where an expression uses a column: within days() or not."""

    name: str
    as_date: bool


# The summaries of the fitted records, each under the text of its expression, in hexadecimal.
Memory = dict[str, Any]


def uses(expression: str, columns: Any) -> list[Use]:
    """The columns in an expression. Among the ``columns``, a function's name is a column too."""
    rewriter = _Rewriter(expression, columns)
    rewriter.visit(rewriter.tree)
    return rewriter.uses


def days_column(name: str) -> str:
    """Where the table that is evaluated holds a column of dates as numbers of days."""
    return _DAYS_OF + name.encode().hex()


class Evaluator(CrossingMaterializer):
    """formulaic's materializer, for a table whose numbers are floats.

    With ``fitting``, summaries of the table are put into ``memory``.
    """

    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, table: pd.DataFrame, memory: Memory, *, fitting: bool = False) -> None:
        helpers = {"_number": _number, "_whole": _whole, "_truth": _truth}
        context = {
            **{f"_function_{name}": function for name, function in FUNCTIONS.items()},
            **{_identifier(name): table[name] for name in table.columns},
            **FUNCTIONS,
            **helpers,
            "_memory": memory,
            "_remember": self._remember,
        }
        super().__init__(table, context)
        self._memory, self._fitting = memory, fitting

    def depends_on_other_rows(self, expression: str, spec: formulaic.ModelSpec) -> bool:
        """Whether some rows get other values when taken apart from the rest, as ranks do."""
        tree = _Rewriter(expression, self.data).tree
        if not any(map(_may_mix_rows, ast.walk(tree))):
            return False
        size, everything = len(self.data), _cells(self._evaluate(expression, None, spec)[0])
        shuffled = np.random.default_rng(0).permutation(size)
        singles = shuffled[:_PROBES, None]
        for rows in (shuffled, shuffled[::2], shuffled[1::2], *singles):
            expected = everything.iloc[rows].reset_index(drop=True)
            part = Evaluator(self.data.iloc[rows].reset_index(drop=True), self._memory)
            try:
                cells = _cells(part._evaluate(expression, None, spec)[0])
                pd.testing.assert_frame_equal(cells, expected, check_dtype=False, rtol=1e-9, atol=0)
            except Exception:  # A formula is code, and on fewer rows it can raise anything.
                return True
        return False

    def _evaluate(self, expr: str, metadata: Any, spec: formulaic.ModelSpec) -> Any:
        rewriter = _Rewriter(expr, self.data)
        value, _ = super()._evaluate(ast.unparse(rewriter.visit(rewriter.tree)), metadata, spec)
        return value, {Variable(use.name, roles=("value",), source="data") for use in rewriter.uses}

    def _remember(self, key: str, value: Any) -> Any:
        is_array = isinstance(value, np.ndarray | pd.Series | pd.Index)
        is_summary = is_array and value.shape[:1] != (len(self.data),)
        if self._fitting and (is_summary or np.isscalar(value)):
            self._memory[key] = value
        return value


class _Rewriter(ast.NodeTransformer):
    """Rewrites one expression for the Evaluator, and lists the columns that it meets."""

    def __init__(self, expression: str, columns: Any) -> None:
        code = re.sub(
            QUOTED, lambda x: _identifier(x[0][1:-1]) if x[0][0] == "`" else x[0], expression
        )
        self.tree = ast.parse(code.strip(), mode="eval")
        self.uses: list[Use] = []
        self._expression, self._columns = expression, columns
        self._within: list[str] = []

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name.startswith(_QUOTED_NAME):
            name = bytes.fromhex(name.removeprefix(_QUOTED_NAME)).decode()
        elif name in FUNCTIONS and name != "days" and name not in self._columns:
            return node
        self.uses.append(Use(name, "days" in self._within))
        if "days" in self._within:
            return ast.Name(days_column(name))
        return _call("_whole", node) if "C" in self._within else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        text, before = ast.unparse(node), len(self.uses)
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if name and name not in FUNCTIONS:
            hint = suggest(name, [*_TERMS, *FUNCTIONS])
            raise InputError(f"{self._expression}: there is no function {name!r}. {hint}")
        if isinstance(node.func, ast.Attribute):
            node.func.value = self.visit(node.func.value)
        elif name:
            # A column may be called days or scale, and must not hide the function.
            node.func = ast.Name(f"_function_{name}")
        self._within.append(name)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self._within.pop()
        return node if name in _ROW_BY_ROW else self._remembered(node, text, before)

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> ast.expr:
        text, before = ast.unparse(node), len(self.uses)
        self.generic_visit(node)
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Name | ast.BinOp):
            node.slice = _call("_whole", node.slice)
        return self._remembered(node, text, before)

    visit_Subscript = visit_Attribute

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub | ast.Pow):
            node.left, node.right = self._as_number(node.left), self._as_number(node.right)
        elif isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _call("_whole", node.left), _call("_whole", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = self._as_number(node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        other = node.comparators[0]
        if isinstance(other, ast.Constant) and isinstance(other.value, bool):
            node.left = _call("_truth", node.left)
        return node

    def _as_number(self, node: ast.expr) -> ast.expr:
        return _call("_number", node, ast.Constant("int64" if "C" in self._within else "float64"))

    def _remembered(self, node: ast.expr, text: str, uses_before: int) -> ast.expr:
        if len(self.uses) == uses_before:
            return node
        key = ast.Constant(f"{text} {'C' in self._within} {'days' in self._within}".encode().hex())
        known = ast.Compare(key, [ast.In()], [memory := ast.Name("_memory")])
        return ast.IfExp(known, ast.Subscript(memory, key), _call("_remember", key, node))


def _identifier(name: str) -> str:
    return f"{_QUOTED_NAME}{name.encode().hex()}"


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), list(arguments), [])


def _may_mix_rows(node: ast.AST) -> bool:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id not in _ROW_BY_ROW
    return isinstance(node, ast.Attribute | ast.Subscript | ast.MatMult)


def _number(value: Any, dtype: str) -> Any:
    """NumPy adds booleans as "or", and lets powers of integers wrap round."""
    is_column = isinstance(value, np.ndarray | pd.Series)
    return value.astype(dtype) if is_column and value.dtype.kind in "biu" else value


def _whole(values: Any) -> Any:
    """Whole numbers as integers, which label a level as 2 and not 2.0, and can index an array."""
    floats = isinstance(values, pd.Series) and values.dtype.kind == "f"
    whole = floats and ((values % 1 == 0) & (values.abs() < 2.0**63)).all()
    return values.astype(np.int64) if whole else values


def _truth(values: Any) -> Any:
    """A file holds TRUE and FALSE as text, which would equal neither True nor False."""
    if not isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return values
    words = values.astype(str).str.upper()
    if not words.isin(["TRUE", "T", "FALSE", "F"]).all():
        raise InputError(f"Column {values.name!r} holds other text than TRUE and FALSE.")
    return words.str.startswith("T")


def _cells(value: Any) -> pd.DataFrame:
    value = getattr(value, "__wrapped__", value)
    return pd.DataFrame(value if isinstance(value, dict) else np.asarray(value))
