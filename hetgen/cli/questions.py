"""The flags that ask for further tables, such as marginal means or a selection index."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from hetgen.cli.entries import by_name, numbers
from hetgen.cli.expressions import Function, parse_expression
from hetgen.cli.options import flag
from hetgen.errors import HetgenWarning, InputError


@dataclass(frozen=True)
class Asked:
    """What the flags ask of a result, as text."""

    derive: dict[str, str]
    means: list[str]
    at: dict[str, list[str]]
    index: dict[str, float]
    top: int | None

    def tables(self, model: Any) -> dict[str, Callable[[Any], Any]]:
        """How each table comes from a result. A mistake shows now, and not after a long fit."""
        if not (self.derive or self.means or self.at or self.index):
            return {}
        from hetgen.results.questions.index import weighted_sum

        trial, at = trial_fit(model), _typed(self.at, model) or None
        functions = self._functions(trial)
        quick: dict[str, Callable[[Any], Any]] = {}
        slow: dict[str, Callable[[Any], Any]] = {}
        if functions:
            slow["derived"] = lambda x: x.derive(**functions)
        if self.means:
            quick["marginal_means"] = lambda x: _for_each(x.marginal_means, self.means)
            quick["contrasts"] = lambda x: _for_each(x.contrasts, self.means)
        if at:
            quick["genetic_parameters_at"] = lambda x: x.genetic_parameters(at)
        if at and model.design.genetic:
            slow["breeding_values_at"] = lambda x: x.breeding_values(at)
        if self.index:
            slow["selection_index"] = lambda x: x.selection_index(self.index, at=at, top=self.top)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HetgenWarning)
            for table in quick.values():
                table(trial)
            if self.index:
                weighted_sum(model.design, self.index, at and trial._points(at))
                animals = len(model.design.genetic.structure.levels)
                if self.top is not None and not 1 <= self.top <= animals:
                    raise InputError(f"--top must be from 1 to {animals:,}, not {self.top}.")
        return quick | slow

    def _functions(self, trial: Any) -> dict[str, Function]:
        if "prob" in self.derive:
            raise InputError("--derive: prob is the name of an option. Choose another name.")
        known = parameter_names(trial) if self.derive else []
        return {name: parse_expression(text, known) for name, text in self.derive.items()}


def question_options(
    derive: Annotated[
        list[str] | None, flag("NAME=TEXT", "Such as 'ratio=var_residual/var_additive'.")
    ] = None,
    means: Annotated[
        list[str] | None, flag("FACTOR", "Marginal means and contrasts; a:b for their cells.")
    ] = None,
    at: Annotated[
        list[str] | None, flag("COLUMN=X,Y,...", "Records for genetic parameters and values.")
    ] = None,
    index: Annotated[
        list[str] | None, flag("TRAIT=WEIGHT", "A weight of a selection index. Repeat for more.")
    ] = None,
    top: Annotated[int | None, flag("K", "Each animal's chance of the index's top K.")] = None,
) -> Asked:
    """The further tables that the flags ask for."""
    if top is not None and not index:
        raise InputError("--top applies to a selection index. Give --index TRAIT=WEIGHT too.")
    records = {k: [x.strip() for x in v.split(",")] for k, v in by_name("--at", at).items()}
    return Asked(by_name("--derive", derive), means or [], records, numbers("--index", index), top)


def parameter_names(result: Any) -> list[str]:
    """The rows of a Fit's summary."""
    from hetgen.design.names import named

    quantities = named(result.design, result.draws.values)
    return [label for x in quantities if x.role != "effect" for label in x.labels]


def trial_fit(model: Any) -> Any:
    """A Fit of the model whose two draws are rough starting values."""
    import numpy as np

    from hetgen.design.draws import Draws
    from hetgen.engines.gibbs.start import starting_values
    from hetgen.fits.fit import Fit

    values = starting_values(model.design).map(lambda x: np.broadcast_to(x, (1, 2, *np.shape(x))))
    return Fit(model.design, Draws(values, {"engine": "none", "seed": 0}), model.encoder)


def _typed(at: dict[str, list[str]], model: Any) -> dict[str, Any]:
    """Each value as a number where its column holds numbers. One value is for all the records."""
    import pandas as pd

    frame, found = model.encoder.records.frame, dict[str, Any]()
    for name, texts in at.items():
        values: list[Any] = texts
        if name in frame and pd.api.types.is_numeric_dtype(frame[name]):
            try:
                values = pd.to_numeric(pd.Series(texts)).tolist()
            except ValueError:
                raise InputError(f"--at {name}: write numbers with commas between them.") from None
        found[name] = values if len(values) > 1 else values[0]
    return found


def _for_each(method: Callable[[list[str]], Any], factors: list[str]) -> Any:
    """The tables of several factors as one, with a column that names the factor."""
    import pandas as pd

    tables = {x: method([part.strip() for part in x.split(":")]) for x in factors}
    table = pd.concat(tables, names=["factor", "level"])
    table.attrs["notes"] = list(dict.fromkeys(y for x in tables.values() for y in x.attrs["notes"]))
    return table
