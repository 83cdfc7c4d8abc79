"""How compiled code sees a chain's state: as the address of a table that describes its arrays.

Numba passes a named tuple by value, and counts a reference to each of its arrays wherever it is
named. With hundreds of arrays, that was most of the code to compile. A view is one integer, and
``view.field`` reads that field alone. Python keeps the arrays alive, so nothing is counted.
"""

import ctypes
import hashlib
from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import count
from typing import Any, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import analysis, cgutils, ir, rewrites
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype

from hetgen.jit import source_digest

_GENERATOR_FUNCTIONS = ("next_uint64", "next_uint32", "next_double")


class ViewType(types.Type):
    """The address of one word for each field, which is the address of that field's own words."""

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        # The name stands for the layout, also in the cache of compiled code.
        layout = repr((fields, source_digest(__name__)))
        super().__init__(f"{name}_{hashlib.sha256(layout.encode()).hexdigest()[:16]}")


class View:
    """A named tuple for compiled code, which takes ``address`` as an argument of type ``kind``.

    It is valid for as long as this object lives.
    """

    def __init__(self, state: Any) -> None:
        self._kept: list[Any] = [state]
        self.kind = _kind(type(state), state)
        [self.address] = self._words(self.kind, state)

    def _words(self, kind: Any, value: Any) -> list[int]:
        """The integers from which `_read` makes the value again."""
        if isinstance(kind, ViewType):
            fields = (self._words(x, getattr(value, name)) for name, x in kind.fields.items())
            return [self._stored([self._stored(words) for words in fields])]
        if isinstance(kind, types.BaseTuple):
            return [word for pair in zip(kind, value, strict=True) for word in self._words(*pair)]
        if isinstance(kind, types.NumPyRandomGeneratorType):
            bits = value.bit_generator.ctypes
            functions = (getattr(bits, name) for name in _GENERATOR_FUNCTIONS)
            pointers = bits.state, *(ctypes.cast(x, ctypes.c_void_p) for x in functions)
            return [pointer.value or 0 for pointer in pointers]
        if not isinstance(kind, types.Array):
            return [int(np.array(value, _in_table(kind).name).view(np.int64))]
        if isinstance(kind.dtype, ViewType):
            items = [word for item in value for word in self._words(kind.dtype, item)]
            return [self._stored(items), len(items), 8]
        in_order = kind.layout == "A" or value.flags[f"{kind.layout}_CONTIGUOUS"]
        if not (in_order and value.dtype == as_dtype(kind.dtype) and value.ndim == kind.ndim):
            raise TypeError(f"The state holds an {numba.typeof(value)} in place of an {kind}.")
        return [value.ctypes.data, *value.shape, *value.strides]

    def _stored(self, words: list[int]) -> int:
        self._kept.append(np.array(words, np.int64))
        return int(self._kept[-1].ctypes.data)


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True) if hasattr(kind, "_fields") else {}


def _kind(hint: Any, value: Any = None) -> Any:
    """The Numba type of a field. A list of named tuples becomes an array of views.

    A tuple that declares no Numba types, such as the Equations, stays a tuple. So it shares its
    compiled functions with the callers in Python.
    """
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    if get_origin(hint) is list:
        return types.Array(_kind(*get_args(hint)), 1, "C")
    hints = _hints(hint)
    if any(get_origin(x) for x in hints.values()):
        fields = {name: _kind(x, getattr(value, name, None)) for name, x in hints.items()}
        return ViewType(hint.__name__, fields)
    return numba.typeof(value)


def _in_table(number: Any) -> Any:
    return types.float64 if isinstance(number, types.Float) else types.int64


def _load(context: Any, builder: Any, address: Any, place: int, kind: Any = types.int64) -> Any:
    """One word of a table. Tables never change, so LLVM may move this out of a loop."""
    words = builder.inttoptr(address, context.get_value_type(types.int64).as_pointer())
    word = cgutils.gep_inbounds(builder, words, place)
    value = builder.load(builder.bitcast(word, context.get_value_type(kind).as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _read(context: Any, builder: Any, kind: Any, address: Any, places: Iterator[int]) -> Any:
    """The value whose words are next at the address."""

    def word(of: Any = types.int64) -> Any:
        return _load(context, builder, address, next(places), of)

    if isinstance(kind, ViewType):
        return word()
    if isinstance(kind, types.BaseTuple):
        items = [_read(context, builder, x, address, places) for x in kind]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.NumPyRandomGeneratorType):
        rng = context.make_helper(builder, kind)
        bits = context.make_helper(builder, types.NumPyRandomBitGeneratorType("bit_generator"))
        for name in ("state", *(f"fnptr_{x}" for x in _GENERATOR_FUNCTIONS)):
            setattr(bits, name, word())
        rng.bit_generator = bits._getvalue()
        return rng._getvalue()
    if not isinstance(kind, types.Array):
        return context.cast(builder, word(_in_table(kind)), _in_table(kind), kind)
    array, data = context.make_array(kind)(context, builder), word(types.CPointer(kind.dtype))
    shape, strides = ([word() for _ in range(kind.ndim)] for _ in range(2))
    size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    populate_array(array, data, shape, strides, size, meminfo=None)
    return array._getvalue()


@register_model(ViewType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        super().__init__(manager, kind, manager.lookup(types.int64).get_value_type())


@infer_getattr
class _Fields(AttributeTemplate):
    key = ViewType

    def generic_resolve(self, view: ViewType, name: str) -> Any:
        return view.fields.get(name)


@lower_getattr_generic(ViewType)
def _field(context: Any, builder: Any, view: ViewType, address: Any, name: str) -> Any:
    words = _load(context, builder, address, list(view.fields).index(name))
    return _read(context, builder, view.fields[name], words, count())


@rewrites.register_rewrite("after-inference")
class _ReadFieldsEarly(rewrites.Rewrite):
    """Read a field that a loop uses as soon as its view is known.

    LLVM would leave a read that is under an ``if`` inside the loop, since it cannot know that the
    read is safe. Only variables that are assigned once are involved, so no value changes.
    """

    def match(self, function: Any, block: Any, kinds: Any, _: Any) -> bool:
        blocks = function.blocks
        if block is not blocks[min(blocks)]:
            return False
        self._entry, self._moves = block, []
        if not any(isinstance(kind, ViewType) for kind in kinds.values()):
            return False
        loops = analysis.compute_cfg_from_blocks(blocks).loops().values()
        looping = {id(blocks[label]) for loop in loops for label in loop.body}
        assignments = [(x, where) for where in blocks.values() for x in where.find_insts(ir.Assign)]
        times = Counter(x.target.name for x, _ in assignments)
        once = {x.target.name: (x, where) for x, where in assignments if times[x.target.name] == 1}
        for read, where in once.values():
            if id(where) in looping and getattr(read.value, "op", None) == "getattr":
                view = read.value.value.name
                if (
                    isinstance(kinds[view], ViewType)
                    and view in once
                    and once[view][1] is not where
                ):
                    self._moves.append((read, where, view))
        self._once = once
        return bool(self._moves)

    def apply(self) -> Any:
        for read, where, view in self._moves:
            made, earlier = self._once[view]
            where.body[:] = [x for x in where.body if x is not read]
            place = next(i for i, x in enumerate(earlier.body) if x is made)
            earlier.body.insert(place + 1, read)
            self._once[read.target.name] = read, earlier
        return self._entry
