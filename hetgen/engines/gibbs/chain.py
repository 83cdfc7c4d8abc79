"""One chain, and the compiled loop that runs a list of updates on it."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, get_args, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.experimental import structref
from numba.extending import intrinsic
from numba.typed import List

from hetgen.engines.gibbs.arena import bound
from hetgen.engines.gibbs.state import ChainState, numba_type
from hetgen.jit import compiled

Arguments = ParamSpec("Arguments")
Runner = Callable[..., None]

_MOST_ARGUMENTS = 3


@dataclass(frozen=True)
class Update:
    """A compiled function of the chain, and its other arguments: indices and flags, by name."""

    function: Any
    arguments: dict[str, int]


def update(
    function: Callable[Concatenate[ChainState, Arguments], None],
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> Update:
    """The call ``function(chain, ...)``, to be made later. mypy checks its arguments."""
    arguments = inspect.signature(function).bind(None, *args, **kwargs).arguments
    del arguments["chain"]
    return Update(function, arguments)


@structref.register
class _PointerType(types.StructRef):
    """The fields of a ChainState behind one pointer, which is cheap to pass to each update."""


class _Pointer(structref.StructRefProxy):
    pass


structref.define_boxing(_PointerType, _Pointer)


@compiled
def _new_pointer(kind: Any, state: ChainState) -> ChainState:
    chain = structref.new(kind)
    chain.rng, chain.records, chain.fixed = state.rng, state.records, state.fixed
    chain.block, chain.equations, chain.proposal = state.block, state.equations, state.proposal
    chain.latents, chain.covariances, chain.terms = state.latents, state.covariances, state.terms
    chain.variance_models, chain.factors = state.variance_models, state.factors
    return chain


@compiled
def _empty_list(kind: Any) -> Any:
    return List.empty_list(kind)


@compiled
def _append(items: Any, item: Any) -> None:
    items.append(item)


@intrinsic
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the compiled function at an address with a tuple of arguments.

    A Numba list could hold only functions of one signature, and each update has its own.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention, kinds, (where, packed) = context.call_conv, list(arguments), values
        pointer = convention.get_function_type(types.none, kinds).as_pointer()
        function, given = builder.inttoptr(where, pointer), cgutils.unpack_tuple(builder, packed)
        status, _ = convention.call_function(builder, function, types.none, kinds, given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(address, arguments), generate


@compiled
def _loop(
    chain: ChainState,
    addresses: np.ndarray,
    counts: np.ndarray,
    arguments: np.ndarray,
    first: int,
    last: int,
    thin: int,
    memory: np.ndarray,
    trace: np.ndarray,
) -> None:
    for iteration in range(first, last):
        for u in range(len(addresses)):
            if counts[u] == 0:
                _call(addresses[u], (chain,))
            elif counts[u] == 1:
                _call(addresses[u], (chain, arguments[u, 0]))
            elif counts[u] == 2:
                _call(addresses[u], (chain, arguments[u, 0], arguments[u, 1]))
            else:
                _call(addresses[u], (chain, arguments[u, 0], arguments[u, 1], arguments[u, 2]))
        if len(trace) and (iteration + 1) % thin == 0:
            for p in range(trace.shape[1]):
                trace[iteration // thin, p] = memory[p]


_LISTS = {
    name: numba_type(*get_args(hint))
    for name, hint in get_type_hints(ChainState).items()
    if get_args(hint)
}


class Chain:
    """A state bound to its own memory and generator."""

    def __init__(self, template: ChainState, memory: np.ndarray, rng: np.random.Generator) -> None:
        self.memory, self.rng = memory, rng
        self.state: ChainState = bound(template, memory)._replace(rng=rng)
        fields = self.state._asdict()
        for name, kind in _LISTS.items():
            items, fields[name] = fields[name], _empty_list(kind)
            for item in items:
                _append(fields[name], item)
        self._kind = _PointerType([(name, numba.typeof(x)) for name, x in fields.items()])
        self._pointer = _new_pointer(self._kind, ChainState(**fields))

    def runner(self, updates: Sequence[Update]) -> Runner:
        """Compile ``run(first=0, last=1, thin=1, trace=none)``, which frees the GIL while it works.

        It performs the iterations from ``first`` up to ``last``, and after every ``thin``-th one
        copies the start of the memory to a row of ``trace``.
        """
        addresses = np.array([self._address(x) for x in updates], np.uintp)
        counts = np.array([len(x.arguments) for x in updates], np.int64)
        arguments = np.zeros((len(updates), _MOST_ARGUMENTS), np.int64)
        for row, count, x in zip(arguments, counts, updates, strict=True):
            row[:count] = list(x.arguments.values())
        none = np.empty((0, 0))

        def run(first: int = 0, last: int = 1, thin: int = 1, trace: np.ndarray = none) -> None:
            calls = addresses, counts, arguments
            _loop(self._pointer, *calls, first, last, thin, self.memory, trace)

        run(0, 0)
        return run

    def _address(self, update: Update) -> int:
        signature = (self._kind, *[types.int64] * len(update.arguments))
        update.function.compile(signature)
        result = update.function.overloads[signature]
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
