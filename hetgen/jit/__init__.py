"""The one way in which hetgen compiles a function, and where the result is kept."""

import hashlib
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, compiler, config, serialize
from numba.misc.appdirs import user_cache_dir

import hetgen

# `linking` replaces private parts of Numba, so it is used only with the versions that it has been
# tested with. Any other version compiles in its own way, which takes longer.
TWO_STAGES = numba.version_info.short in ((0, 65), (0, 68))
if TWO_STAGES:
    from hetgen.jit import linking

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with Numba on first use: cached on disk, and free of the GIL so threads scale."""
    if config.DISABLE_JIT:
        return function
    if TWO_STAGES:
        result = linking.Compiled(function)
        forms: list[Any] = [result, result.body, result.bare]
    else:
        result = numba.njit(nogil=True, error_model="numpy", fastmath=False)(function)
        forms = [result]
    digest = source_digest(function.__module__)
    if digest and not function.__closure__:
        for form in forms:
            form._cache = _Cache(function, digest, type(form))
    return cast(Function, result)


def address_of(function: Any, signature: tuple[Any, ...]) -> int:
    """Where the machine code of a compiled function starts. Only compiled code can call it."""
    form = function.bare if TWO_STAGES else function
    form.compile(signature)
    result = form.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def cache_folders() -> list[Path]:
    """Where compiled code is looked for. It is saved in the first folder that can be written."""
    release = f"hetgen-{hetgen.__version__}"
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, release)]
    # Never a temporary folder, where another user could leave code. With no home, ~ stays as it is.
    roots = Path(user_cache_dir("hetgen", False)), Path(__file__).with_name("__pycache__")
    return [root / release for root in roots if root.is_absolute()]


class _Cache(caching.NullCache):
    """One file for each compiled form of a function, named for all that it depends on.

    Numba's own cache goes by the function's file alone, and fails where nothing is writable. It
    also numbers its files in a shared index, which jobs that start together can mix up.
    """

    def __init__(self, function: Callable[..., Any], digest: str, form: Any) -> None:
        self._name = function.__name__
        # Machine code is saved as Numba saves it. A form that has none brings its own way.
        self._saved = getattr(form, "saved", compiler.CompileResult._reduce)
        self._restored = getattr(form, "restored", compiler.CompileResult._rebuild)
        self._source = function.__module__, function.__code__.co_firstlineno, digest, form.__name__

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in cache_folders():
            try:
                saved = pickle.loads((folder / name).read_bytes())
            except Exception:  # A damaged file can raise anything, and is compiled again.
                continue
            return self._restored(context, *saved)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        name = self._file_name(signature, result.codegen)
        data = serialize.dumps(self._saved(result))
        for folder in cache_folders():
            temporary = folder / f"{secrets.token_hex(8)}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(data)
                os.replace(temporary, folder / name)
                return
            except OSError:
                with suppress(OSError):
                    temporary.unlink()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        tools = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__
        target = codegen.magic_tuple(), config.BOUNDSCHECK, int(config.OPT)
        key = repr((self._source, signature, tools, target))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.nbc"


@cache
def source_digest(name: str) -> str:
    """A digest of all that a module's compiled code can depend on.

    That is its source, the numbers and the named tuples that it imports, and the same of each
    module that it imports and that uses Numba, directly or through a package.
    """
    module = sys.modules.get(name)
    try:
        source = Path(getattr(module, "__file__", None) or "").read_text("utf-8")
    except OSError:  # typed at a prompt, or frozen into a program
        return ""
    parts, imports = [], re.findall(r"^from (hetgen\.[\w.]+) import", source, re.MULTILINE)
    if re.search(r"^(from hetgen.jit import|import numba|from numba)", source, re.MULTILINE):
        parts.append(source)
        for key, value in vars(module).items():
            if isinstance(value, int | float):
                parts.append(f"{key}={value!r};")
            elif isinstance(value, type) and issubclass(value, tuple):
                parts.append(f"{key}{getattr(value, '_fields', ())}")
            elif isinstance(value, ModuleType) and value.__name__.startswith("hetgen."):
                imports.append(value.__name__)
    elif not hasattr(module, "__path__"):
        return ""
    parts += [source_digest(x) for x in imports if not f"{name}.".startswith(f"{x}.")]
    return hashlib.sha256("".join(parts).encode()).hexdigest() if any(parts) else ""
