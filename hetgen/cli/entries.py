"""Flags that are repeated, each time with a name and its value."""

import re

from hetgen.errors import InputError

# The name ends at the first equals sign outside brackets.
_ENTRY = re.compile(r"([^=\[]+(?:\[.*?\]\s*)?)=(.+)", re.DOTALL)


def by_name(option: str, entries: list[str] | None, form: str = "NAME=VALUE") -> dict[str, str]:
    """The text after each name. ``form`` shows the user how to write an entry."""
    found: dict[str, str] = {}
    for entry in entries or ():
        if (parts := _ENTRY.fullmatch(entry)) is None:
            raise InputError(f"{option} {entry}: write {form}.")
        if (name := parts[1].strip()) in found:
            raise InputError(f"{option} sets {name} twice. Keep one.")
        found[name] = parts[2].strip()
    return found


def numbers(option: str, entries: list[str] | None) -> dict[str, float]:
    """Entries of the form NAME=NUMBER."""
    found = {}
    for name, text in by_name(option, entries).items():
        try:
            found[name] = float(text)
        except ValueError:
            raise InputError(f"{option} {name}: {text!r} is not a number.") from None
    return found
