"""Walking through the draws a few at a time, so that memory stays bounded."""

import zlib
from collections.abc import Iterator
from operator import itemgetter

import numpy as np

from hetgen.design.draws import Draws
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design
from hetgen.errors import InputError, some
from hetgen.resources import free_memory

# Draws × records in one batch. Arrays of this size stay in the processor's cache.
_BATCH_CELLS = 2**15


def batches(
    design: Design, draws: Draws, most: int | None = None, *, large: bool = False
) -> Iterator[Parameters]:
    """The draws in order, chain after chain, in batches with one leading axis.

    With ``most``, only so many are taken, evenly spaced. ``large`` batches suit light work on
    several threads, which would otherwise wait for the GIL between short calls.
    """
    chains, length = draws.values.residual.shape[:2]
    total = chains * length
    chosen = np.linspace(0, total - 1, min(total, most or total)).round().astype(int)
    widest = max([design.n, *(len(term.structure.levels) // 4 for term in design.terms)])
    size = max(1, _BATCH_CELLS * (4 if large else 1) // widest)
    for start in range(0, len(chosen), size):
        yield draws.values.map(itemgetter(np.divmod(chosen[start : start + size], length)))


def generator(draws: Draws, purpose: str) -> np.random.Generator:
    """Random numbers that follow from the fit's seed, so that a result never changes."""
    return np.random.default_rng(zlib.crc32(f"{purpose} {draws.info.get('seed')}".encode()))


def require_effects(draws: Draws, purpose: str) -> None:
    """Refuse a fit that kept only the means and SDs of its effects."""
    if draws.moments:
        raise InputError(
            f"{purpose} needs every draw of the random effects, but to save memory this fit kept "
            f"only the means and SDs of {some(draws.moments)}. Fit again with fewer draws or on "
            "part of the records, so that the draws can be kept."
        )


def require_memory(cells: float, purpose: str) -> None:
    """Refuse, before any work is done, a job that holds more numbers than fit in memory."""
    if 8 * cells > (free := free_memory()):
        raise InputError(
            f"{purpose} needs about {8 * cells / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB "
            "are free. Use fewer draws or fewer records."
        )
