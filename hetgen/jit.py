"""The one way in which hetgen compiles a function."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

import hetgen

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with Numba on first use: cached on disk, and free of the GIL so threads scale."""
    result = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    if result is not function:
        # Numba goes by the date of the function's own file alone. It also unpickles the types of a
        # stale entry, which may no longer exist. Another version makes it skip the entry unread.
        index = result._cache._cache_file
        index._source_stamp = source_digest(function.__module__)
        index._version = (numba.__version__, hetgen.__version__, index._source_stamp)
    return cast(Function, result)


@cache
def source_digest(name: str) -> str:
    """A digest of all that a module's compiled code can depend on.

    That is its source, the numbers that it imports, and the same of each module that it imports
    and that uses Numba, directly or through a package.
    """
    module = sys.modules[name]
    source = Path(str(module.__file__)).read_text("utf-8")
    parts = []
    if re.search(r"^(@compiled|import numba|from numba)", source, re.MULTILINE):
        numbers = [x for x in vars(module).items() if isinstance(x[1], int | float)]
        parts += [source, repr(numbers)]
    elif not hasattr(module, "__path__"):
        return ""
    for imported in re.findall(r"^from (hetgen\.[\w.]+) import", source, re.MULTILINE):
        if not f"{name}.".startswith(f"{imported}."):
            parts.append(source_digest(imported))
    return hashlib.sha256("".join(parts).encode()).hexdigest() if any(parts) else ""
