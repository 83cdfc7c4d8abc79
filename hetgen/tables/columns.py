"""Finding a column by its name, and the names that breeders give to animals and parents."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Literal, TypeVar

from hetgen.errors import InputError, some, suggest

Name = TypeVar("Name", bound=Hashable)
Role = Literal["id", "sire", "dam", "mgs"]

_WORDS: dict[Role, str] = {
    "id": "id iid animal anim individual indiv ind progeny offspring self ego "
    "tier dier dyr individ individu individuo animale",
    "sire": "sire father fath dad pat paternal maleparent parent1 par1 "
    "vater vader far pere padre pai",
    "dam": "dam mother moth mom mum mat maternal femaleparent parent2 par2 "
    "mutter moeder mor mere madre mae",
    "mgs": "mgs mgsire maternalgrandsire maternalgrandfather damsire sireofdam muttervater",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_AFFIX = re.compile(r"^id|(?:id|no|nr|num|number|tag|code)$")
_ID_WORD = re.compile(
    r"(?i:(?:^|[\W_])(?:id|tag|eartag|code|no|nr)$|^(?:cow|calf|bull|sow|boar|ewe|ram)$)|[a-z]I[dD]$"
)


def matching_columns(name: Hashable, columns: list[Name]) -> list[Name]:
    """The columns with this name, or else those that differ from it in case or spaces alone."""
    return [column for column in columns if column == name] or [
        column for column in columns if _folded(column) == _folded(name)
    ]


def find_column(name: Hashable, columns: Iterable[Name]) -> Name:
    """The column with this name, or else the only one that differs in case or outer spaces."""
    choices = list(columns)
    matches = matching_columns(name, choices)
    if not matches:
        raise InputError(f"There is no column {name!r}. {suggest(str(name), map(str, choices))}")
    if len(matches) > 1:
        raise InputError(f"{name!r} could be the column {some(map(repr, matches))}. Rename one.")
    return matches[0]


def column_position(key: Hashable, columns: Iterable[Hashable]) -> int:
    """The position of a column that is given by name, or by number counting from 1."""
    choices = list(columns)
    if key not in choices and re.fullmatch(r"[0-9]{1,9}", str(key)):
        number = int(str(key))
        if not 1 <= number <= len(choices):
            raise InputError(f"There is no column {key}: they count from 1 to {len(choices)}.")
        return number - 1
    return choices.index(find_column(key, choices))


def plain_name(name: Hashable) -> str:
    """A name in lower case, without its accents, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", _folded(name)))


def role(name: Hashable) -> Role | None:
    """The part that a column of this name plays in a pedigree: "Sire ID" and "père" are sires."""
    plain = plain_name(name)
    return _ROLES.get(plain) or _ROLES.get(_AFFIX.sub("", plain))


def holds_ids(name: str) -> bool:
    """Whether a column's name says that it holds ids."""
    return role(name) is not None or _ID_WORD.search(name) is not None


def _folded(name: Hashable) -> str:
    return unicodedata.normalize("NFC", " ".join(str(name).split())).casefold()
