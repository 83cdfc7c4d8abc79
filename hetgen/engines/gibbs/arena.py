"""Everything that a chain changes lives in one array, so that to copy or save it is trivial."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Slot:
    """The place of one array in the arena."""

    offset: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, row: int) -> "Slot":
        return Slot(self.offset + row * math.prod(self.shape[1:]), self.shape[1:])

    def part(self, first: int, size: int) -> "Slot":
        return Slot(self.offset + first, (size,))

    def as_vector(self) -> "Slot":
        return Slot(self.offset, (self.size,))

    def of(self, memory: np.ndarray) -> np.ndarray:
        """A view into one chain's memory, or into a batch of them along the last axis."""
        flat = memory[..., self.offset : self.offset + self.size]
        return flat.reshape((*memory.shape[:-1], *self.shape))


def joined(slots: list[Slot]) -> Slot:
    """Slots that were handed out one after another, as one vector."""
    return Slot(slots[0].offset if slots else 0, (sum(slot.size for slot in slots),))


class Arena:
    """Hands out slots, and remembers their first values."""

    def __init__(self) -> None:
        self.size = 0
        self._first: list[tuple[Slot, ArrayLike]] = []

    def full(self, shape: int | tuple[int, ...], value: ArrayLike = 0.0) -> Slot:
        slot = Slot(self.size, shape if isinstance(shape, tuple) else (shape,))
        self.size += slot.size
        self._first.append((slot, value))
        return slot

    def holding(self, value: ArrayLike) -> Slot:
        return self.full(np.shape(value), value)

    def memory(self) -> np.ndarray:
        """A new chain's memory."""
        memory = np.empty(self.size)
        for slot, value in self._first:
            slot.of(memory)[...] = value
        return memory


def bound(template: Any, memory: np.ndarray) -> Any:
    """A named tuple, or a list of them, with each slot replaced by its view into ``memory``."""
    if isinstance(template, Slot):
        return template.of(memory)
    if isinstance(template, list):
        return [bound(item, memory) for item in template]
    if hasattr(template, "_fields"):
        return type(template)(*(bound(item, memory) for item in template))
    return template
