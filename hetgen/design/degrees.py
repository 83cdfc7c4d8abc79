"""The degree of an expression, such as ``I((x - 100)^2 / 10)``, in each column of the records."""

import ast
import re
from collections import Counter
from collections.abc import Collection

# Functions that only shift or rescale their argument, and summaries, which are constants.
_LINEAR = ("I", "center", "scale", "standardize", "days")
_SUMMARIES = ("mean", "median", "min", "max", "std")


def degrees(expression: str, columns: Collection[str]) -> Counter[str] | None:
    """None unless it is a product of polynomials in one column each."""
    if expression in columns:
        return Counter([expression])
    names = {f"_{j}_": name for j, name in enumerate(re.findall(r"`([^`]*)`", expression))}
    keys = iter(names)
    code = re.sub(r"`[^`]*`", lambda _: next(keys), expression).replace("^", "**")
    try:
        found = _degrees(ast.parse(code.strip(), mode="eval").body)
    except (SyntaxError, _NotPolynomial):
        return None
    return Counter(names.get(name, name) for name in found.elements())


class _NotPolynomial(Exception):
    pass


def _degrees(node: ast.expr) -> Counter[str]:
    match node:
        case ast.Constant():
            return Counter()
        case ast.Name(name):
            return Counter([name])
        case ast.UnaryOp(ast.USub() | ast.UAdd(), inner):
            return _degrees(inner)
        case ast.BinOp(left, ast.Mult(), right):
            return _degrees(left) + _degrees(right)
        case ast.BinOp(left, ast.Div(), right) if not _degrees(right):
            return _degrees(left)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            if len(both := _degrees(left) | _degrees(right)) <= 1:
                return both
        case ast.BinOp(left, ast.Pow(), ast.Constant(power)):
            return _raised(left, power)
        case ast.Call(ast.Attribute(_, "power"), [base, ast.Constant(power)]):
            return _raised(base, power)
        case ast.Call(ast.Attribute(_, "square"), [base]):
            return _raised(base, 2)
        case ast.Call(ast.Attribute(_, function)) if function in _SUMMARIES:
            return Counter()
        case ast.Call(ast.Name(function), [inner, *_]) if function in _LINEAR:
            return _degrees(inner)
    raise _NotPolynomial


def _raised(base: ast.expr, power: object) -> Counter[str]:
    if not isinstance(power, int | float) or power not in range(1, 100):
        raise _NotPolynomial
    return Counter({name: k * int(power) for name, k in _degrees(base).items()})
