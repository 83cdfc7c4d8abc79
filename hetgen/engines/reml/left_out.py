"""The predictions of the animals that were left out of the equations, and their errors."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from hetgen.design.pruning import Pruning
from hetgen.engines.reml.point import Predictions


def for_every_animal(
    pruning: Pruning, found: Predictions, condensed: Callable[[], np.ndarray | None] | None = None
) -> Predictions:
    """Predictions from the pruned or the condensed Design, as those of the whole one.

    The errors of the animals that ``found`` lacks are NaN, unless ``condensed`` gives that
    Design's. It can cost more than all of REML, so it is called only when the errors are read.
    """
    name = pruning.term.name
    effects = pruning.descent.expected(found.values.effects[name])[pruning.stand_in]
    values = replace(found.values, effects={**found.values.effects, name: effects})
    return replace(found, values=values, effect_errors=_Errors(pruning, found, condensed))


class _Errors(Mapping[str, np.ndarray]):
    def __init__(
        self,
        pruning: Pruning,
        found: Predictions,
        condensed: Callable[[], np.ndarray | None] | None,
    ) -> None:
        self._errors = dict(found.effect_errors)
        self._waiting = {pruning.term.name: (pruning.stand_in, condensed)}

    def __getitem__(self, name: str) -> np.ndarray:
        if waiting := self._waiting.get(name):
            stand_in, condensed = waiting
            errors = condensed() if condensed else None
            errors = self._errors[name] if errors is None else errors
            lacking = np.full((stand_in.max() + 1 - len(errors), *errors.shape[1:]), np.nan)
            self._errors[name], self._waiting = np.concatenate([errors, lacking])[stand_in], {}
        return self._errors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._errors)

    def __len__(self) -> int:
        return len(self._errors)
