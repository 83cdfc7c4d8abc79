"""Each draw's mean breeding value by generation, for a run that keeps only running moments."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hetgen.design.parameters import Parameters
from hetgen.design.pruning import Pruning
from hetgen.design.types import Term
from hetgen.pedigree.graph import generations
from hetgen.pedigree.passes import pass_up

# Where a reported draw holds them among its effects. No term has an empty name.
BY_GENERATION = ""
# Beyond this, they would take the memory that running moments are there to save.
_MOST_GENERATIONS = 1_000


@dataclass(frozen=True, eq=False)
class WithTrend:
    """``report(draw)``, with the means (generations × k) of the term that has this ``name``."""

    name: str
    averages: sparse.csr_array
    report: Callable[[Parameters], Parameters] | None

    def __call__(self, draw: Parameters) -> Parameters:
        draw = draw if self.report is None else self.report(draw)
        means = self.averages @ draw.effects[self.name]
        return replace(draw, effects={**draw.effects, BY_GENERATION: means})


def with_trend(
    term: Term, pruning: Pruning | None, report: Callable[[Parameters], Parameters] | None
) -> Callable[[Parameters], Parameters] | None:
    """Add the trend to what is reported, if the term has a pedigree.

    After a pruning, ``report`` must give the means of the animals in the condensed Design.
    """
    if term.structure.parents is None:
        return report
    generation = generations(term.structure.parents)
    if generation.max() >= _MOST_GENERATIONS:
        return report
    places = pruning.stand_in if pruning else np.arange(len(generation))
    shares = 1 / np.bincount(generation)[generation]
    return WithTrend(term.name, sparse.csr_array((shares, (generation, places))), report)


def left_out_variances(pruning: Pruning, cluster: np.ndarray, clusters: int) -> np.ndarray:
    """What the left-out animals' Mendelian terms add to each generation's mean, in units of G.

    The result is (clusters × generations), where ``cluster`` gives each animal's gamma weight.
    """
    generation, shares = generations(pruning.parents), np.array(pruning.term.structure.shares)
    mendelian = pruning.mendelian.copy()
    mendelian[pruning.kept] = 0
    columns = []
    for g, size in enumerate(np.bincount(generation)):
        contribution = pass_up(pruning.parents, shares, (generation == g)[:, None] / size)[:, 0]
        columns.append(np.bincount(cluster, mendelian * contribution**2, clusters))
    return np.column_stack(columns)
