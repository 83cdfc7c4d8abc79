"""Functions of the parameters, written as text. The text is parsed, never evaluated."""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from hetgen.errors import InputError, some, suggest

Function = Callable[[Mapping[str, float]], float]

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_ONE: dict[str, Any] = {"sqrt": math.sqrt, "log": math.log, "exp": math.exp, "abs": abs}
_OF_SEVERAL: dict[str, Any] = {"min": min, "max": max}
# A number, a name in backticks, or a word, after which may follow a call or a label.
_WORD = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|`(?P<quoted>[^`]*)`|(?P<word>\w+)\s*")
_DEEPEST = 200


def parse_expression(text: str, known: Collection[str]) -> Function:
    """A function of the ``known`` names, from text such as ``var_additive[y] / (2 * nu)``."""
    source, names = _without_names(text)
    unreadable = InputError(
        f"Cannot read {text[:200]!r}. Write the summary's names with numbers, + - * / ^, round "
        f"brackets, and {', '.join([*_OF_ONE, *_OF_SEVERAL])}."
    )

    def build(node: ast.expr, depth: int) -> Function:
        function: Callable[..., float]
        match node:
            case ast.Constant(value=int() | float() as number):
                return lambda _, x=float(number): x  # type: ignore[misc]
            case ast.Name(id=name) if name in names:
                return operator.itemgetter(known_name(names[name], known))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                function, arguments = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                function, arguments = _OPERATORS[type(sign)], [operand]
            case ast.Call(ast.Name(id=name), [argument], []) if name in _OF_ONE:
                function, arguments = _OF_ONE[name], [argument]
            case ast.Call(ast.Name(id=name), [_, _, *_] as arguments, []) if name in _OF_SEVERAL:
                function = _OF_SEVERAL[name]
            case _:
                raise unreadable
        if depth > _DEEPEST:
            raise unreadable
        parts = [build(x, depth + 1) for x in arguments]
        return lambda values: function(*[part(values) for part in parts])

    try:
        return build(ast.parse(source.replace("^", "**").strip(), mode="eval").body, 0)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise unreadable from None


def known_name(name: str, known: Collection[str]) -> str:
    """The parameter of this name, in which spaces may be left out; or an error that lists all."""
    alike = [x for x in known if x.replace(" ", "") == name.replace(" ", "")]
    if name in known or len(alike) == 1:
        return name if name in known else alike[0]
    listed = some(sorted(known, key=lambda x: x.startswith(("b[", "factor_"))), 40)
    hint = suggest(name, known)
    hint = f"{hint} " * hint.startswith("Did")
    raise InputError(f"This model has no parameter {name!r}. {hint}The choices are {listed}.")


def _without_names(text: str) -> tuple[str, dict[str, str]]:
    """The text with a plain identifier for each name, and the names by their identifiers."""
    source, names, at = "", dict[str, str](), 0
    if "#" in re.sub(r"`.*?`|\[.*?\]", "", text):
        raise InputError(f"Cannot read {text[:200]!r}. Put a name with # in it between backticks.")
    while found := _WORD.search(text, at):
        source, at = source + text[at : found.start()], found.end()
        name = found["quoted"] or found["word"]
        if name is None or (found["word"] and text[at : at + 1] == "("):
            source += found[0]
            continue
        if found["word"] and text[at : at + 1] == "[":
            start, at = at, _end_of_label(text, at)
            name += text[start:at]
        source += f" p{len(names)} "
        names[f"p{len(names)}"] = name
    return source + text[at:], names


def _end_of_label(text: str, start: int) -> int:
    depth = 0
    for at in range(start, len(text)):
        depth += (text[at] == "[") - (text[at] == "]")
        if not depth:
            return at + 1
    raise InputError(f"Cannot read {text[:200]!r}: a square bracket is not closed.")
