"""What the operators between fixed terms will do, found before formulaic expands them."""

import math
import re
from collections.abc import Iterator

from hetgen.design.formula import split, unbracketed
from hetgen.errors import InputError, warn
from hetgen.tables import limits

# Expanding takes time for every product formed, even for those that turn out to be repeats.
_MAX_PRODUCTS = 250 * limits.MAX_FORMULA_TERMS
_MAX_POWER = 100
_LOOSEST_FIRST = ("+", "-", "*", "/", "%in%", ":", "^")


def require_small(text: str) -> None:
    """Refuse a formula that would take too long to expand, as products of sums soon do."""
    _size(text)
    operations = list(_operations(text))
    if all(operator != "-" or set(rest) <= {"0", "1"} for _, operator, (_, *rest) in operations):
        for whole, _, _ in operations:
            if (size := _size(whole)) > limits.MAX_FORMULA_TERMS and _size_is_exact(whole):
                limits.check(size, limits.MAX_FORMULA_TERMS, "terms in the formula")


def warn_of_vanishing(text: str) -> None:
    """Warn of arithmetic outside a function, where ``age^2`` and ``age*age`` are just ``age``."""
    for whole, operator, operands in _operations(text):
        if operator == "^":
            lost = _size(operands[0]) == 1 and operands[-1] != "1"
        elif operator == "-":
            # Removing a name or a number that stands nowhere else removes nothing.
            words = re.findall(r"[\w.]+", text)
            lost = any(x not in ("0", "1") and words.count(x) == 1 for x in operands[1:])
        else:
            lost = operator != "+" and len(set(operands)) == 1 and _size(operands[0]) == 1
        if lost:
            warn(
                f"{whole} is the same as {operands[0] or 1}, because outside a function operators "
                f"act on terms and not on numbers. For arithmetic, write I({whole})."
            )


def _outermost(text: str) -> tuple[str, list[str]]:
    """The operator that is applied last, if there is any, and its operands."""
    text = unbracketed(text)
    for operator in _LOOSEST_FIRST:
        operands = split(text.replace("**", "^"), operator)
        if len(operands) > 1:
            return operator, operands
    return "", []


def _operations(text: str) -> Iterator[tuple[str, str, list[str]]]:
    operator, operands = _outermost(text)
    if operator:
        yield text.replace("^", "**"), operator, operands
    for operand in operands:
        yield from _operations(operand)


def _size(text: str) -> int:
    """At least as many as the terms that the text expands to, without the intercept."""
    operator, operands = _outermost(text)
    if not operator:
        return int(text not in ("", "0", "1"))
    sizes = [_size(operand) for operand in operands]
    if operator == "^":
        power = unbracketed(operands[1])
        if len(operands) > 2 or not (power.isdecimal() and 0 < int(power[:9]) <= _MAX_POWER):
            raise InputError(
                "Outside a function, ^ and ** cross terms, as in (a + b + c)^2. For a power of a "
                "number, write I(x**0.5)."
            )
        _require_few(sizes[0] ** int(power))
        return sum(math.comb(sizes[0], k + 1) for k in range(int(power)))
    if operator == "-":
        return sizes[0]
    if operator == "*":
        return _require_few(math.prod(size + 1 for size in sizes) - 1)
    return _require_few(math.prod(max(x, 1) for x in sizes) if operator == ":" else sum(sizes))


def _size_is_exact(text: str) -> bool:
    """Whether no term can arise twice: the text has no name twice, and no power of a product."""
    operations = list(_operations(text))
    names = [unbracketed(x) for _, _, parts in operations for x in parts if not _outermost(x)[0]]
    others = [operator for _, operator, _ in operations if operator != "+"]
    return len(set(names)) == len(names) and (others == ["^"] or set(others) <= {"*", ":"})


def _require_few(products: int) -> int:
    if products > _MAX_PRODUCTS:
        limits.check(products, limits.MAX_FORMULA_TERMS, "terms in the formula")
    return products
