"""One chain, and the compiled loop that runs a list of updates on it."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hetgen.engines.gibbs.arena import bound
from hetgen.engines.gibbs.state import ChainState
from hetgen.engines.gibbs.views import View
from hetgen.jit import address_of, compiled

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
    chain: int,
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


class Chain:
    """A state bound to its own memory and generator."""

    def __init__(self, template: ChainState, memory: np.ndarray, rng: np.random.Generator) -> None:
        self.memory, self.rng = memory, rng
        self.state: ChainState = bound(template, memory)._replace(rng=rng)
        self._view = View(self.state)

    def runner(self, updates: Sequence[Update]) -> Runner:
        """Compile ``run(first=0, last=1, thin=1, trace=none)``, which frees the GIL while it works.

        It performs the iterations from ``first`` up to ``last``, and after every ``thin``-th one
        copies the start of the memory to a row of ``trace``.
        """
        addresses = np.array([self.address(x.function) for x in updates], np.uintp)
        counts = np.array([len(x.arguments) for x in updates], np.int64)
        arguments = np.zeros((len(updates), _MOST_ARGUMENTS), np.int64)
        for row, count, x in zip(arguments, counts, updates, strict=True):
            row[:count] = list(x.arguments.values())
        none = np.empty((0, 0))

        def run(first: int = 0, last: int = 1, thin: int = 1, trace: np.ndarray = none) -> None:
            calls = addresses, counts, arguments
            _loop(self._view.address, *calls, first, last, thin, self.memory, trace)

        run(0, 0)
        return run

    def address(self, function: Any) -> int:
        """Where an update's machine code starts. It is compiled if the cache lacks it."""
        integers = function.py_func.__code__.co_argcount - 1
        return address_of(function, (self._view.kind, *[types.int64] * integers))
