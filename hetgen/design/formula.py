"""Split a formula into its response, its fixed part (for formulaic) and its random terms."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from hetgen.design.spelling import AS_FACTOR, QUOTED, refuse_foreign_functions
from hetgen.errors import InputError, suggest
from hetgen.tables import limits
from hetgen.tables.columns import matching_columns, role

_CALL = re.compile(
    r"(additive|permanent|sire|related|dominance|inverse_gamma|student)\s*\((.*)\)", re.DOTALL
)
_FACTOR = re.compile(rf"(?:C|{AS_FACTOR}|ordered)\s*\(([^(),]*)\)")
_SECOND_EFFECT = {"additive": "maternal", "sire": "mgs"}


@dataclass(frozen=True)
class RandomPart:
    """A random term as written.

    ``column`` holds the levels, and may be an interaction such as ``herd:year``. ``second`` is the
    column of dams or grandsires. ``slopes`` is what stands left of a bar. ``student`` says which
    levels share a gamma weight: "all", "family", "level", or "" to decide by the kind of term.
    The effects left of a double bar are not ``correlated``. A related term names its ``matrix``.
    """

    kind: str
    column: str
    second: str | None = None
    slopes: str = "1"
    student: str | None = None
    correlated: bool = True
    matrix: str = ""


@dataclass(frozen=True)
class Formula:
    """One parsed formula. A variance formula has no response. ``offset`` sums its offsets."""

    text: str
    response: str
    fixed: str
    random: tuple[RandomPart, ...]
    offset: str = ""


def parse(text: str, columns: Iterable[str], *, two_sided: bool) -> Formula:
    """Parse a formula. The data's ``columns`` let names with spaces or dots stand unquoted."""
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, such as 'y ~ x + additive(id)', not {text!r}.")
    limits.check(len(text), limits.MAX_FORMULA_LENGTH, "characters in the formula")
    columns = list(columns)
    sides = split(_quote_names(text, columns), "~")
    if not two_sided and len(sides) == 1:
        sides.insert(0, "")
    if len(sides) != 2 or bool(sides[0]) != two_sided or not sides[1]:
        example = "milk ~ C(lact) + additive(id)" if two_sided else "~ C(lact) + (1|herd)"
        raise InputError(f"Cannot read the formula {text!r}. It should look like {example!r}.")
    fixed: list[str] = []
    random: list[RandomPart] = []
    offsets: list[str] = []
    for piece in split(sides[1], "+"):
        first, *removed = split(piece, "-")
        if (offset := _offset(first)) is not None:
            offsets.append(offset)
        elif (part := _random_part(first)) is not None:
            random += _nested(part, columns)
        else:
            fixed.append(piece)
            continue
        fixed += [f"1 - {term}" if not fixed else f"-{term}" for term in removed]
    if "" in fixed:
        raise InputError(f"The formula {text!r} has a '+' with no term beside it.")
    terms = " + ".join(fixed).replace("+ -", "- ") or "1"
    total = " + ".join(f"({x})" if len(offsets) > 1 else x for x in offsets)
    return Formula(text, sides[0], terms, tuple(random), total)


def grouping_columns(column: str) -> list[str]:
    """The names of the one or more columns in ``herd`` or ``herd:year``."""
    return [name.strip("`") for name in split(column, ":")]


def names_a_parent(column: str) -> bool:
    """Whether a column's name says that it holds sires, dams or grandsires."""
    return role(column) not in (None, "id")


def without_factor(column: str) -> str:
    """``herd`` for ``factor(herd)`` or ``C(herd)``, where a column can only be a factor anyway."""
    call = _FACTOR.fullmatch(column)
    return call[1].strip() if call else column


def unbracketed(text: str) -> str:
    """The text without the round brackets that enclose all of it."""
    while text.startswith("(") and text.endswith(")"):
        try:
            split(text[1:-1], ",")
        except InputError:
            break
        text = text[1:-1].strip()
    return text


def _offset(text: str) -> str | None:
    """The expression, if the whole term is ``offset(expression)``."""
    call = re.fullmatch(r"offset\s*(\(.*\))", unbracketed(text), re.DOTALL)
    if call is None or unbracketed(call[1]) == call[1]:
        return None
    if not unbracketed(call[1]) or len(split(unbracketed(call[1]), ",")) > 1:
        raise InputError(f"{text}: offset() takes one expression, as in offset(log(days)).")
    return unbracketed(call[1])


def _nested(part: RandomPart, columns: list[str]) -> list[RandomPart]:
    """The terms for herd and herd:pen where ``herd/pen`` is written, or else the one term."""
    if matching_columns(part.column, columns):
        return [part]
    refuse_foreign_functions(re.sub(_FACTOR, r"\1", part.column))
    if any(len(split(part.column, operator)) > 1 for operator in "+*"):
        raise InputError(
            f"{part.column}: a random term has one set of levels. Write a term for each, as in "
            "(1|herd) + (1|year) + (1|herd:year)."
        )
    steps = [
        ":".join(without_factor(name) for name in split(unbracketed(step), ":"))
        for step in split(part.column, "/")
    ]
    if len(steps) > 1 and part.kind not in ("group", "inverse_gamma"):
        raise InputError(
            f"{part.matrix or part.kind}() takes one column, not {part.column}. Write the other "
            "levels as terms of their own, as in (1|herd) + sire(sire) + (1|herd:sire)."
        )
    return [replace(part, column=":".join(steps[: i + 1])) for i in range(len(steps))]


def _random_part(text: str) -> RandomPart | None:
    inside = unbracketed(text)
    if inside != text and len(split(inside, "|")) > 1:
        return _grouping("group", inside)
    call = _CALL.fullmatch(text)
    if call is None:
        unknown = re.fullmatch(r"(\w+)\s*(\(.*\))", text, re.DOTALL)
        has_bar = unknown and len(split(unbracketed(unknown[2]), "|")) > 1
        if unknown and has_bar and not re.fullmatch(f"I|C|{AS_FACTOR}", unknown[1]):
            refuse_foreign_functions(text)
            raise InputError(f"{text}: unknown term. {suggest(unknown[1], _SECOND_EFFECT)}")
        return None
    kind, (first, *rest) = call[1], split(call[2], ",")
    allowed = {"student": "per", "related": "matrix", **_SECOND_EFFECT}.get(kind)
    options = [[side.strip("'\"") for side in split(option, "=")] for option in rest]
    if len(options) > 1 or any(len(pair) != 2 or pair[0] != allowed for pair in options):
        hint = f"one option, {allowed}=" if allowed else "no options"
        raise InputError(f"{text}: {kind}() takes a column and {hint}.")
    option = options[0][1] if options else None
    if kind == "related" and not option:
        raise InputError(f"{text}: name the matrix, as in related({first}, matrix=space).")
    if kind in ("related", "dominance"):
        return replace(_grouping("related", first), matrix=(option or kind).strip("`"))
    if kind != "student":
        return replace(_grouping(kind, first), second=option)
    if option not in (None, "all", "family", "level"):
        raise InputError(f"{text}: per must be 'all', 'family' or 'level'.")
    inner = _random_part(first) or _grouping("group", first)
    if inner.kind == "inverse_gamma" or inner.student is not None:
        raise InputError(f"{text}: student() wraps a term such as additive(id) or 1|herd.")
    return replace(inner, student=option or "")


def _grouping(kind: str, text: str) -> RandomPart:
    correlated = len(split(text, "||")) == 1
    *slopes, column = split(text, "|" if correlated else "||")
    if len(slopes) == 2 and correlated and "" not in slopes:
        raise InputError(
            f"{text}: a term needs no label to be correlated. Write ({slopes[0]}|{column}) in each "
            "trait's formula, or additive(id) for the mean and in residual_variance."
        )
    if len(slopes) > 1 or not column or "" in slopes:
        raise InputError(
            f"Cannot read the random term {text!r}. Write (1|herd), (1 + age|herd) or additive(id)."
        )
    left = slopes[0] if slopes else "1"
    return RandomPart(kind, column, slopes=left, correlated=correlated or left == "1")


def split(text: str, separator: str) -> list[str]:
    """Split outside brackets and quotes."""
    pieces, depth, start = [], 0, 0
    for match in re.finditer(rf"{QUOTED}|[][(){{}}]|{re.escape(separator)}", text):
        token = match[0]
        depth += (token in "([{") - (token in ")]}")
        if depth < 0:
            break
        if token == separator and depth == 0:
            pieces.append(text[start : match.start()].strip())
            start = match.end()
    if depth:
        raise InputError(f"The brackets in {text!r} do not match.")
    return [*pieces, text[start:].strip()]


def _quote_names(text: str, columns: Iterable[str]) -> str:
    # Only words joined by spaces and dots, so that no header can swallow an operator.
    names = [name for name in columns if re.fullmatch(r"[^\W\d]\w*([ .]+\w+)+", name)]
    if not names:
        return text
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(rf"{QUOTED}|(?<![\w.])({choices})(?![\w.(])", re.IGNORECASE)
    return pattern.sub(lambda match: f"`{match[1]}`" if match[1] else match[0], text)
