"""Samplers by name, and the draws on which they are judged."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetgen.design.names import Role, named
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design
from hetgen.engines.gibbs.plan import SAMPLERS
from hetgen.errors import InputError, suggest
from hetgen.fits.fit import Fit
from hetgen.results.summaries.summary import by_label

Samplers = str | Sequence[str] | Mapping[str, Mapping[str, Any]]

_OPTIONS: dict[str, dict[str, Any]] = {
    **{engine: {"engine": engine} for engine in ("gibbs", "nuts", "steps")},
    "nuts-centred": {"engine": "nuts", "centred": True},
    "nuts-collapsed": {"engine": "nuts", "collapsed": True},
    **{name: {"engine": "gibbs", "sampler": name} for name in SAMPLERS if name != "auto"},
}


@dataclass(frozen=True, eq=False)
class Run:
    """One sampler's result, with the draws (chain, draw) by name on which it is judged.

    Mixing is measured on ``judged``, and agreement on ``fixed`` too.
    """

    result: Any
    judged: dict[str, np.ndarray]
    fixed: dict[str, np.ndarray]
    info: Mapping[str, Any]

    @classmethod
    def of(cls, fit: Fit) -> "Run":
        found = list(named(fit.design, fit.draws.values))
        return cls(fit, by_label(found, "dispersion"), by_label(found, "fixed"), fit.info)


def fit_options(samplers: Samplers) -> dict[str, dict[str, Any]]:
    """The options of `hetgen.Model.fit` behind each name. A dict already holds them."""

    def by_name(name: str) -> dict[str, Any]:
        if name not in _OPTIONS:
            raise InputError(f"Unknown sampler {name!r}. {suggest(str(name), _OPTIONS)}")
        return dict(_OPTIONS[name])

    return labelled_options(samplers, by_name, 'fit: {"mine": {"engine": "nuts"}}')


def labelled_options(
    samplers: Samplers, by_name: Callable[[str], dict[str, Any]], example: str
) -> dict[str, dict[str, Any]]:
    """Each label's options, from one name, a list of names or a dict of options."""
    if not samplers:
        raise InputError("Name at least one sampler, such as 'collapsed' or 'nuts'.")
    if isinstance(samplers, Mapping):
        if not all(isinstance(options, Mapping) for options in samplers.values()):
            raise InputError(f"Give each label the options of {example}.")
        return {str(label): dict(options) for label, options in samplers.items()}
    names = [samplers] if isinstance(samplers, str) else samplers
    return {name: by_name(name) for name in names}


def dispersion_draws(
    design: Design, values: Parameters, also: Role | None = None
) -> dict[str, np.ndarray]:
    """The draws (chain, draw) of the variances, thresholds and shapes, by their summary names."""
    return by_label(named(design, values), "dispersion", also or "dispersion")
