"""Slice sampling in one dimension, for conditionals that have no standard form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hetgen.jit import compiled

_MAX_STEPS = 32


def slice_sampler(log_density: Callable[..., float]) -> Callable[..., float]:
    """Compile ``draw(rng, x, width, data)`` for a compiled ``log_density(x, data)``.

    This is Neal's (2003) stepping out and shrinkage. It is reversible, so a draw can also serve as
    a Metropolis proposal for a density with one more factor. ``width`` must not depend on x.
    """

    def draw(rng: np.random.Generator, x: float, width: float, data: Any) -> float:
        level = log_density(x, data) - rng.standard_exponential()
        left = x - width * rng.random()
        right = left + width
        steps = int(_MAX_STEPS * rng.random())
        for _ in range(steps):
            if not log_density(left, data) > level:
                break
            left -= width
        for _ in range(_MAX_STEPS - 1 - steps):
            if not log_density(right, data) > level:
                break
            right += width
        # Only a density that is NaN at x can use up these tries.
        for _ in range(200):
            new = left + (right - left) * rng.random()
            if log_density(new, data) > level:
                return new
            if new < x:
                left = new
            else:
                right = new
        return x

    # The linker tells functions apart by name, and each density has a sampler of its own.
    draw.__qualname__ = f"draw.{log_density.__module__}.{log_density.__qualname__}"
    return compiled(draw)
