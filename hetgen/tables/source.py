"""Where a table came from, so that every error and note can say so."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hetgen.errors import InputError, some, warn

# What to do in place of a reading option, with a reader that has none.
_INSTEAD = {
    "encoding": "save the file as UTF-8",
    "sep": "save the table alone as CSV",
    "sheet": "save that sheet alone",
    "skip": "leave only the table in the file",
}


@dataclass(frozen=True)
class Source:
    """A file or a DataFrame that is being read, and the notes made on the way.

    ``unit`` is what its rows are called, and ``flag`` starts its options on the command line.
    It is None for a reader that has no options.
    """

    name: str
    unit: str = "line"
    flag: str | None = "--"
    notes: list[str] = field(default_factory=list)

    def option(self, name: str) -> str:
        """A reading option, as Python and the command line spell it."""
        return f"{name}= ({self.flag}{name})"

    def remedy(self, *names: str) -> str:
        """Advice to give these options, or what to do instead if the reader has none."""
        if self.flag is None:
            return _INSTEAD[names[0]]
        return f"give {' and '.join(map(self.option, names))}"

    def say(self, text: str, lines: Sequence[object] = ()) -> str:
        """A message with its place: "pedigree.csv, lines 14 and 52: ..."."""
        if len(lines) == 0:
            return f"{self.name}: {text}"
        if len(lines) == 1:
            return f"{self.name}, {self.unit} {lines[0]}: {text}"
        listed = f"{lines[0]} and {lines[1]}" if len(lines) == 2 else some(lines)
        return f"{self.name}, {self.unit}s {listed}: {text}"

    def error(self, text: str, lines: Sequence[object] = ()) -> InputError:
        """The error to raise."""
        return InputError(self.say(text, lines))

    def note(self, text: str, lines: Sequence[object] = ()) -> None:
        """Keep a routine fact."""
        self.notes.append(self.say(text, lines))

    def warn(self, text: str, lines: Sequence[object] = ()) -> None:
        """Keep a fact that could be a misreading, and warn of it."""
        self.note(text, lines)
        warn(self.notes[-1])


def counted(number: int, noun: str) -> str:
    """A number with its noun: 1 row, or 1,200 rows."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(text: str, limit: int = 60) -> str:
    """A user's text for a message: in quotes, cut short, and with control characters escaped."""
    return repr(text if len(text) <= limit else text[:limit] + "…")
