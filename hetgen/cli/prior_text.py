"""Priors written as text, such as ``nu=Gamma(2, 0.1)``. The text is parsed, never evaluated."""

import ast
import dataclasses
from typing import Any

from hetgen import priors
from hetgen.cli.entries import by_name
from hetgen.errors import InputError, suggest

_UNREADABLE = (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError)


def parse_priors(entries: list[str], *, flat: bool) -> str | dict[str, Any] | None:
    """The ``priors`` argument of a Model, from entries of the form NAME=PRIOR."""
    texts = by_name("--prior", entries, "NAME=PRIOR, such as 'nu=Gamma(2, 0.1)'")
    chosen = {name: _parse_prior(text) for name, text in texts.items()}
    if not chosen:
        return "flat" if flat else None
    return {"default": "flat", **chosen} if flat else chosen


def parse_numbers(option: str, text: str) -> tuple[float, ...]:
    """Numbers with commas between them."""
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise InputError(f"{option} {text}: write numbers with commas between them.") from None


def _parse_prior(text: str) -> Any:
    try:
        match ast.parse(text, mode="eval").body:
            case ast.Name(id=name):
                args, keywords = [], {}
            case ast.Call(func=ast.Name(id=name)) as call:
                args = [_numbers(ast.literal_eval(arg)) for arg in call.args]
                keywords = {str(k.arg): _numbers(ast.literal_eval(k.value)) for k in call.keywords}
            case other:
                return _numbers(ast.literal_eval(other))
    except _UNREADABLE:
        raise InputError(
            f"--prior: cannot read {text!r}. Write a number, or a prior with plain numbers as its "
            "arguments, such as Gamma(2, 0.1) or Grid([4, 10, 100])."
        ) from None
    known = {public.casefold(): public for public in priors.__all__}
    if name.casefold() not in known:
        raise InputError(f"--prior: there is no prior {name!r}. {suggest(name, priors.__all__)}")
    kind = getattr(priors, known[name.casefold()])
    try:
        return kind(*args, **keywords)
    except InputError:
        raise
    except (TypeError, ValueError):
        usage = ", ".join(field.name for field in dataclasses.fields(kind))
        raise InputError(f"--prior: cannot use {text!r}. Write {kind.__name__}({usage}).") from None


def _numbers(value: Any) -> Any:
    """A float, or nested lists of floats."""
    return [_numbers(item) for item in value] if isinstance(value, list | tuple) else float(value)
