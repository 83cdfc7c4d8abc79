"""Numba's compilation in two stages, so that machine code is made only where it is run.

Numba gives every function two wrappers, optimises it and makes machine code of it, and then does
the last two again inside each caller. Most of hetgen's functions are called only by others. So a
function is first translated to LLVM's language, which is its `_Body`. Bodies are linked, optimised
and made into machine code only for a function that is called from Python or through its address.
"""

import copy
import gc
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import bytecode, codegen, compiler
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

# Unless it is stated, a function takes fastmath from its first caller, and PyTensor turns it on.
_OPTIONS = {"nopython": True, "error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}

# Numba tells functions of one name apart by a count that each process starts at 1. Linking bodies
# that two processes have cached could then merge two different functions, so the number is random.
bytecode.FunctionIdentity._unique_ids = iter(lambda: secrets.randbits(63), None)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Numba makes millions of objects, which Python would search for cycles again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba would also set up its passes for each function that is only declared."""
        module.data_layout = self.codegen._data_layout
        defined = [x for x in module.functions if not x.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))


class _BodyLibrary(_Library):
    """LLVM code that is only ever linked into other libraries."""

    def _optimize_final_module(self) -> None:
        """That is done once, in the library that makes machine code of it."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _BodyPipeline(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        state.library = _BodyLibrary(state.targetctx.codegen(), function.__qualname__)
        state.flags.no_compile = True
        with _without_collection():
            result = super().compile_extra(function)
            result.library.finalize()
        # What Numba knew of each variable is large, and is needed no more.
        result.fndesc.typemap = result.fndesc.calltypes = None
        parts = result.fndesc, result.signature, result._find_referenced_environments()
        return _body(state.targetctx, state.library, *parts)


def _body(context: Any, library: Any, description: Any, signature: Any, environments: Any) -> Any:
    """There is nothing for Python to call, so the description serves as the function's key."""
    return compiler.compile_result(
        typing_context=context.typing_context,
        target_context=context,
        library=library,
        entry_point=description,
        fndesc=description,
        signature=signature,
        objectmode=False,
        lifted=(),
        referenced_envs=environments,
    )


class _Body(CPUDispatcher):
    """A function as other compiled functions see it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        options = {**_OPTIONS, "no_cpython_wrapper": True}
        super().__init__(function, {}, options, _BodyPipeline)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One body serves every constant argument, such as True and False."""
        named = {name: types.unliteral(x) for name, x in dict(kws).items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), named)

    def add_overload(self, result: Any) -> None:
        self.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        self.overloads[tuple(result.signature.args)] = result

    @staticmethod
    def saved(result: Any) -> Any:
        code = result.library._final_module.as_bitcode()
        return code, result.fndesc, result.signature, result.referenced_envs

    @staticmethod
    def restored(context: Any, code: bytes, description: Any, *rest: Any) -> Any:
        library = _BodyLibrary(context.codegen(), description.qualname)
        library._final_module = llvm.parse_bitcode(code)
        library._finalize_final_module()
        return _body(context, library, description, *rest)


class _Linked(CPUDispatcher):
    """A function's machine code, with that of all that it calls."""

    def __init__(self, body: _Body) -> None:
        super().__init__(body.py_func, {}, dict(_OPTIONS))
        self.body = body
        self._compiler.compile = self._link

    @_without_collection()
    def _link(self, args: Any, return_type: Any) -> Any:
        self.body.compile(args)
        body = self.body.overloads[tuple(args)]
        # A body from the cache has Numba's plain context, in which a wrapper cannot make an array.
        context = body.target_context.subtarget(enable_nrt=True)
        library = _Library(context.codegen(), body.library.name)
        library.enable_object_caching()
        library._final_module.link_in(body.library._final_module, preserve=True)
        library.add_linking_library(rtsys.library)
        # A wrapper keeps Python objects in its environment. The body's may be loaded without them.
        description = copy.copy(body.fndesc)
        description.env_name += "_linked"
        environment = Environment.from_fndesc(description)
        with context.push_code_library(library):
            start = self._add_start(context, library, description, environment)
        for function in library._final_module.functions:
            # Nothing outside calls these, so LLVM may drop the arguments that they ignore.
            if (
                function.name[:3] == "_ZN"
                and function.name != start
                and not function.is_declaration
            ):
                function.linkage = llvm.Linkage.internal
                # The loader lists internal names too, and would give this copy to a later caller.
                function.name += ".internal"
        entry = context.get_executable(library, description, environment)
        result = body._replace(
            library=library, entry_point=entry, fndesc=description, environment=environment
        )
        for used in result._find_referenced_environments():
            library.codegen.set_env(used.env_name, used)
        return result

    def _add_start(self, context: Any, library: Any, description: Any, environment: Any) -> str:
        """Add what a caller needs besides the body, and give the name of what it calls."""
        raise NotImplementedError


class _Bare(_Linked):
    """Machine code that is called through its address."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Numba would jump to a wrapper that does not exist."""
        raise TypeError(f"This form of {self.__name__} cannot be called from Python.")

    def _add_start(self, context: Any, library: Any, description: Any, environment: Any) -> str:
        module = library.create_ir_module("environment")
        context.declare_env_global(module, description.env_name)
        library.add_ir_module(module)
        return description.llvm_func_name


class Compiled(_Linked):
    """A function that Python calls through a wrapper, and that compiled code sees as its body."""

    def __init__(self, function: Callable[..., Any], *_: Any) -> None:
        """Numba passes its options too when it unpickles one, but they are always the same."""
        super().__init__(_Body(function))
        self.bare = _Bare(self.body)

    @property
    def _numba_type_(self) -> Any:
        return self.body._numba_type_

    def _add_start(self, context: Any, library: Any, description: Any, environment: Any) -> str:
        context.create_cpython_wrapper(library, description, environment, None, release_gil=True)
        return description.llvm_cpython_wrapper_name
