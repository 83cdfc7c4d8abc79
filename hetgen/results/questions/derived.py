"""A user's own functions of the parameters.

A function gets plain numbers, one value of the parameters at a time. So it may use ``max``, ``if``
or ``math.log``, which arrays of draws and complex steps would get wrong.
"""

from collections import UserDict
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np

from hetgen.errors import InputError, some, suggest

Function = Callable[[Mapping[str, float]], float]


class Lookup(UserDict):
    """The summary's names, each with one of its ``values``. It remembers which were ``used``."""

    def __init__(self, values: Mapping[str, np.ndarray]) -> None:
        self.data, self.position, self.used = dict(values), 0, dict[str, None]()

    def __getitem__(self, name: str) -> float:
        if name not in self:
            hint = suggest(str(name), self)
            if hint.startswith("Did"):
                hint += f" The choices are {some(sorted(self, key=lambda x: x[:2] == 'b['), 30)}."
            raise InputError(f"The summary has no parameter {name!r}. {hint}")
        self.used[name] = None
        return self.data[name][self.position]


def require_functions(functions: Mapping[str, Function]) -> None:
    if not functions or not all(map(callable, functions.values())):
        raise InputError(
            'Give derive() functions by name, such as ratio=lambda p: p["var_additive"] / '
            'p["var_residual"].'
        )


def evaluate(
    name: str, function: Function, values: Mapping[str, np.ndarray], count: int
) -> tuple[np.ndarray, list[str]]:
    """The function at the first ``count`` values, NaN where undefined; and the names it used."""
    lookup, result = Lookup(values), np.empty(count)
    with np.errstate(all="ignore"):
        for i in range(count):
            lookup.position = i
            try:
                value = function(lookup)
            except (ArithmeticError, ValueError) as error:
                if isinstance(error, ValueError) and not _is_domain_error(error):
                    raise
                value = np.nan
            if isinstance(value, np.ndarray) and not value.ndim:
                value = value[()]
            if not isinstance(value, Real | np.bool_):
                raise InputError(f"The function {name} must return one number, not {value!r}.")
            result[i] = value
    return np.where(np.isfinite(result), result, np.nan), list(lookup.used)


def _is_domain_error(error: ValueError) -> bool:
    """What the module math raises for the root or log of a negative number."""
    return str(error).startswith(("math domain", "expected a "))
