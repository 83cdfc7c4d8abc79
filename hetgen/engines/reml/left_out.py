"""The predictions of the animals that were left out of the equations, and their errors."""

from dataclasses import replace

import numpy as np

from hetgen.design.pruning import Pruning
from hetgen.engines.reml.point import Predictions


def for_every_animal(pruning: Pruning, found: Predictions) -> Predictions:
    """Predictions from the pruned or the condensed Design, as those of the whole one.

    The errors of the animals that ``found`` lacks are NaN.
    """
    name, stand_in = pruning.term.name, pruning.stand_in
    effects, errors = (
        pruning.descent.expected(found.values.effects[name]),
        found.effect_errors[name],
    )
    lacking = np.full((len(effects) - len(errors), *errors.shape[1:]), np.nan)
    return replace(
        found,
        values=replace(found.values, effects={**found.values.effects, name: effects[stand_in]}),
        effect_errors={**found.effect_errors, name: np.concatenate([errors, lacking])[stand_in]},
    )
