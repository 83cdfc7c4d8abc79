"""Whether a value that was read from a file has the type that its field declares."""

import math
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

_hints = cache(get_type_hints)


def require_types(cls: type, fields: dict[str, Any]) -> None:
    """Raise ValueError unless each of these fields of a dataclass suits its annotation."""
    for name, value in fields.items():
        if not conforms(value, _hints(cls)[name]):
            raise ValueError(f"the field {name} of a {cls.__name__} has the wrong type")


def conforms(value: Any, hint: Any) -> bool:
    """A whole number passes for a float, and NaN does not. True and False are not numbers."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return any(conforms(value, x) for x in arguments)
    if origin is Literal:
        return isinstance(value, str) and value in arguments
    if origin is dict:
        keys, values = arguments
        return isinstance(value, dict) and all(
            conforms(key, keys) and conforms(x, values) for key, x in value.items()
        )
    if origin is tuple:
        if not isinstance(value, tuple):
            return False
        kinds = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return len(kinds) == len(value) and all(map(conforms, value, kinds))
    if hint is float:
        return type(value) in (int, float) and not math.isnan(value)
    if hint is int:
        return type(value) is int
    return hint is Any or isinstance(value, origin or hint)
