"""What a run samples and keeps once the uninformative animals are left out."""

from functools import partial

import numpy as np

from hetgen.design.pruning import Pruning, prune
from hetgen.design.types import Design
from hetgen.engines.filling import with_descendants
from hetgen.engines.gibbs.moments import Reporter

Summarised = dict[str, np.ndarray]


def without_uninformative(
    design: Design, summarised: Summarised, report: Reporter | None
) -> tuple[Pruning | None, Design, Summarised, Reporter | None]:
    """The pruning if there is one, and the three arguments as they are after it.

    Animals whose draws were asked for stay in. Running moments are kept of the others' means.
    """
    name = design.genetic.name if design.genetic else ""
    pruning = prune(design, summarised.get(name, ()))
    if pruning is None:
        return None, design, summarised, report
    if name in summarised:
        summarised = {**summarised, name: np.searchsorted(pruning.kept, summarised[name])}
        report = partial(with_descendants, name, pruning.descent, report)
    return pruning, pruning.pruned, summarised, report


def filled_size(pruning: Pruning | None, summarised: Summarised) -> int:
    """How many numbers filling in adds to each draw."""
    if pruning is None or pruning.term.name in summarised:
        return 0
    return len(pruning.parents) * len(pruning.term.effects)
