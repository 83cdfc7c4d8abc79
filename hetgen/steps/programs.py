"""PyTensor graphs run as a list of NumPy calls.

A step evaluates several small graphs many times with only its own variables changing. Compiling
each would take seconds, and would repeat at every call what the other variables have settled.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import scipy
from pytensor import scalar
from pytensor.compile.mode import optdb
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.type import TensorType

from hetgen.design.parameters import Array

_REWRITES = RewriteDatabaseQuery(
    include=["fast_run"], exclude=["fusion", "inplace", "BlasOpt", "cxx_only", "numba"]
)


class Call(NamedTuple):
    """One node: a function, and the slots that it reads and writes."""

    function: Callable[..., Any]
    inputs: tuple[int, ...]
    output: int


class Tape(NamedTuple):
    """How to compute one result: the calls to make once at a point, and those to make each time."""

    once: list[Call]
    always: list[Call]
    outputs: list[int]
    single: bool


class Program:
    """Named results, as functions of ``varying`` once the ``given`` variables have values.

    A result is a variable or a list of them.
    """

    def __init__(
        self, given: Sequence[Array], varying: Sequence[Array], results: Mapping[str, Any]
    ) -> None:
        lists = {name: x if isinstance(x, list) else [x] for name, x in results.items()}
        flat = [variable for variables in lists.values() for variable in variables]
        shared = [x for x in ancestors(flat) if isinstance(x, SharedVariable)]
        graph = FunctionGraph([*varying, *given, *shared], flat, clone=True)
        optdb.query(_REWRITES).rewrite(graph)

        slots = {variable: slot for slot, variable in enumerate(graph.inputs)}
        self.names = [variable.name for variable in given]
        self.shared, self.varying = shared, len(varying)
        self.values: list[Any] = [None] * len(slots)
        calls = [call for node in graph.toposort() for call in self._calls(node, slots)]
        outputs = iter([self._slot(variable, slots) for variable in graph.outputs])
        self.tapes = {
            name: self._tape(calls, [next(outputs) for _ in variables], results[name])
            for name, variables in lists.items()
        }

    def bind(self, point: Mapping[str, Any]) -> Callable[..., Any]:
        """``evaluate(name, *varying)`` at this point. Its results must not be changed in place."""
        values = self.values.copy()
        known = [point[name] for name in self.names]
        known += [variable.get_value(borrow=True) for variable in self.shared]
        values[self.varying : self.varying + len(known)] = known
        begun: set[str] = set()

        def evaluate(name: str, *varying: Any) -> Any:
            tape = self.tapes[name]
            if name not in begun:
                begun.add(name)
                for function, inputs, output in tape.once:
                    if values[output] is None:
                        values[output] = function(*[values[slot] for slot in inputs])
            values[: len(varying)] = varying
            for function, inputs, output in tape.always:
                values[output] = function(*[values[slot] for slot in inputs])
            return values[tape.outputs[0]] if tape.single else [values[x] for x in tape.outputs]

        return evaluate

    def _slot(self, variable: Any, slots: dict[Any, int]) -> int:
        if variable not in slots:
            slots[variable] = len(self.values)
            self.values.append(variable.data if isinstance(variable, Constant) else None)
        return slots[variable]

    def _calls(self, node: Any, slots: dict[Any, int]) -> list[Call]:
        inputs = tuple(self._slot(variable, slots) for variable in node.inputs)
        return [
            Call(
                _ufunc(node) or _direct(node) or _Perform(node, position),
                inputs,
                self._slot(output, slots),
            )
            for position, output in enumerate(node.outputs)
        ]

    def _tape(self, calls: list[Call], outputs: list[int], result: Any) -> Tape:
        needed, changing = set(outputs), set(range(self.varying))
        for call in reversed(calls):
            if call.output in needed:
                needed.update(call.inputs)
        tape = Tape([], [], outputs, not isinstance(result, list))
        for call in calls:
            if call.output in needed:
                if not changing.isdisjoint(call.inputs):
                    changing.add(call.output)
                (tape.always if call.output in changing else tape.once).append(call)
        return tape


class _Perform:
    """One output of a node, by its Op's own Python implementation."""

    def __init__(self, node: Any, position: int) -> None:
        op, inputs = node.op, [variable.type() for variable in node.inputs]
        if isinstance(op, Blockwise) and not op.batch_ndim(node):
            self.node = op.core_op.make_node(*inputs)
        else:
            self.node = node.clone_with_new_inputs(inputs)  # so that a pickle holds no graph
        self.position = position
        self.arrays = [isinstance(variable.type, TensorType) for variable in inputs]

    def __call__(self, *values: Any) -> Any:
        # A ufunc returns a scalar where an Op expects an array with no axes.
        inputs = [
            np.asarray(x) if array else x for x, array in zip(values, self.arrays, strict=True)
        ]
        storage: list[list[Any]] = [[None] for _ in self.node.outputs]
        self.node.op.perform(self.node, inputs, storage)
        return storage[self.position][0]


def _ufunc(node: Any) -> Callable[..., Any] | None:
    """NumPy's own function for an elementwise node, where it gives the same type."""
    if not isinstance(node.op, Elemwise):
        return None
    operation, dtype = node.op.scalar_op, node.outputs[0].dtype
    if isinstance(operation, scalar.Cast):
        return partial(np.asarray, dtype=dtype)
    if dtype != "bool" and all(x.dtype != "float64" for x in node.inputs):
        return None
    if isinstance(operation, scalar.math.Softplus):
        return partial(np.logaddexp, 0.0)
    if not getattr(operation, "nfunc_spec", None):
        return None
    name, arity, _ = operation.nfunc_spec
    module, path = (scipy, name[6:]) if name.startswith("scipy.") else (np, name.split(".")[-1])
    function = attrgetter(path)(module)
    return function if arity == len(node.inputs) else partial(_fold, function)


def _direct(node: Any) -> Callable[..., Any] | None:
    """NumPy's own function for the commonest other nodes, which spares their Ops' checks."""
    op = node.op
    if isinstance(op, Sum) and node.inputs[0].dtype == node.outputs[0].dtype == "float64":
        return partial(np.add.reduce, axis=op.axis)
    if isinstance(op, DimShuffle):
        kept = [axis for axis in op.new_order if axis != "x"]
        if kept == list(range(node.inputs[0].ndim)):
            return partial(_index, tuple(None if x == "x" else slice(None) for x in op.new_order))
    return None


def _index(key: tuple[Any, ...], value: Any) -> Any:
    return np.asarray(value)[key]


def _fold(function: Callable[..., Any], *values: Any) -> Any:
    return reduce(function, values)
