"""The cheaper Design that a run samples in place of the user's, and the way back from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from hetgen.design.draws import Draws
from hetgen.design.group_values import draw_with_groups
from hetgen.design.parameters import Parameters
from hetgen.design.pruning import Pruning, prune
from hetgen.design.rotation import Rotation, rotate
from hetgen.design.types import Design
from hetgen.engines.filling import filled, with_descendants
from hetgen.engines.gibbs.moments import Reporter
from hetgen.engines.trend import with_trend

_DRAWS_AT_ONCE = 500


@dataclass(frozen=True, eq=False)
class Reduction:
    """What to sample, and how to ``restore`` its draws, which ``adds`` so many numbers to each."""

    design: Design
    sampler: str
    summarised: dict[str, np.ndarray]
    report: Reporter | None
    restore: Callable[[Draws], Draws] = lambda draws: draws
    adds: int = 0


def reduced(
    design: Design, sampler: str, summarised: dict[str, np.ndarray], report: Reporter | None
) -> Reduction:
    """Prune a pedigree, or rotate a genomic model. Animals whose draws are asked for stay in."""
    kept = summarised.get(design.genetic.name) if design.genetic else None
    if grouped := kept is not None and design.parent_groups is not None:
        report = partial(_grouped_draw, design, report)
    whole = Reduction(design, sampler, summarised, report)
    # The running means of left-out animals would follow their parents', without their own groups.
    if not grouped and (pruning := prune(design, () if kept is None else kept)):
        return _pruned(whole, pruning)
    if sampler in ("auto", "collapsed") and (rotation := rotate(design)):
        if summarised:
            report = partial(_rotated_draw, rotation.name, rotation.vectors, report)
        restore = partial(_rotated_back, rotation)
        return Reduction(rotation.design, "collapsed", summarised, report, restore)
    if design.genetic and design.genetic.name in summarised:
        return replace(whole, report=with_trend(design.genetic, None, report))
    return whole


def _pruned(whole: Reduction, pruning: Pruning) -> Reduction:
    name = pruning.term.name
    found = replace(whole, design=pruning.pruned, restore=partial(filled, pruning))
    if name not in whole.summarised:
        return replace(found, adds=len(pruning.parents) * len(pruning.term.effects))
    kept = np.searchsorted(pruning.kept, whole.summarised[name])
    means = partial(with_descendants, name, pruning.descent, whole.report)
    report = with_trend(pruning.term, pruning, means)
    return replace(found, summarised={**whole.summarised, name: kept}, report=report)


def _grouped_draw(design: Design, report: Reporter | None, draw: Parameters) -> Parameters:
    draw = draw_with_groups(design, draw)
    return draw if report is None else report(draw)


def _rotated_draw(
    name: str, vectors: np.ndarray, report: Reporter | None, draw: Parameters
) -> Parameters:
    draw = replace(draw, effects={name: vectors @ draw.effects[name]})
    return draw if report is None else report(draw)


def _rotated_back(rotation: Rotation, draws: Draws) -> Draws:
    """In place, with one matrix product for many draws."""
    with threadpool_limits(1):
        for chain in draws.values.effects.get(rotation.name, ()):
            for block in np.split(chain, range(_DRAWS_AT_ONCE, len(chain), _DRAWS_AT_ONCE)):
                block[:] = np.tensordot(block, rotation.vectors, (1, 1)).swapaxes(1, 2)
    return replace(draws, info={**draws.info, "basis": "eigenvectors"})
