"""Weighted sums of an animal's genetic effects: its value for a stated record, or an index."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetgen.design.coordinates import liability_scale, user_effects
from hetgen.design.heritability import loadings, relative_variance
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design
from hetgen.errors import InputError, suggest
from hetgen.results.questions.points import Points
from hetgen.results.summaries.assumptions import (
    breeding_value_notes,
    group_notes,
    record_assumptions,
)
from hetgen.results.summaries.tables import effect_suffixes, genetic_term

# The weights (..., k) of the working effects. With a variance formula they differ between draws.
# With True, those of the parent groups' part of them, which no variance formula scales.
Combination = Callable[[Parameters, bool], np.ndarray]


class GeneticValues(NamedTuple):
    """Arrays (animals × combinations), and what must be known to read them."""

    ebv: np.ndarray
    sd: np.ndarray
    reliability: np.ndarray
    notes: list[str]


def columns(design: Design, points: Points | None) -> dict[str, Combination]:
    """Each column of `breeding_values`, by what follows ``ebv`` in its name."""
    term, suffixes = genetic_term(design), effect_suffixes(design)

    def reported(j: int, values: Parameters, of_groups: bool) -> np.ndarray:
        return user_effects(design, term, np.eye(len(suffixes)), values.log_linear)[..., j]

    def summed(t: int, z: np.ndarray, values: Parameters, of_groups: bool) -> np.ndarray:
        assert points is not None
        if of_groups:
            total, unmixed = z.sum(axis=0, keepdims=True), replace(term, basis=None)
            return user_effects(design, unmixed, total, values.log_linear)[..., 0, :]
        sd = np.ones(len(z))
        if term.scaled:
            further = points.further(design, values)
            sd = relative_variance(design, values, "genetic", t, points.records, further) ** 0.5
        return sd @ z * liability_scale(design, values.log_linear)[..., t, None]

    found: dict[str, Combination] = {}
    for j, (effect, suffix) in enumerate(zip(term.effects, suffixes, strict=True)):
        if points is None or effect.target != "mean":
            found[suffix] = partial(reported, j)
            continue
        own, parent = loadings(term, effect.trait, points.records)
        assert own is not None
        if parent is not None and parent[:, j].any():
            found[suffix] = partial(summed, effect.trait, parent)
        else:
            found[_trait_suffix(design, effect.trait)] = partial(summed, effect.trait, own)
    return found


def weighted_sum(
    design: Design, weights: Mapping[str, float] | pd.Series, points: Points | None
) -> tuple[Combination, str]:
    """The index, and its formula in the columns of `breeding_values`."""
    if not isinstance(weights, Mapping | pd.Series) or not len(weights):
        raise InputError('Give the weights as a dict, such as {"milk": 2, "scs": -1}.')
    known = columns(design, points)
    names, chosen = _names(design, known), dict[str, float]()
    for name, weight in weights.items():
        if name not in names:
            raise InputError(f"There is no trait or effect {name!r}. {suggest(str(name), names)}")
        if not (isinstance(weight, Real) and np.isfinite(float(weight))):
            raise InputError(f"The weight of {name!r} must be a finite number, not {weight!r}.")
        if names[str(name)] in chosen:
            raise InputError(f"Two of the weights are for ebv{names[str(name)]}. Keep one.")
        chosen[names[str(name)]] = float(weight)
    if not any(chosen.values()):
        raise InputError("All the weights of the index are zero.")

    def index(values: Parameters, of_groups: bool) -> np.ndarray:
        return np.asarray(sum(x * known[suffix](values, of_groups) for suffix, x in chosen.items()))

    formula = " + ".join(f"{x:g}·ebv{suffix}" for suffix, x in chosen.items())
    return index, formula.replace("+ -", "− ")


def stacked(
    combinations: list[Combination], values: Parameters, *, of_groups: bool = False
) -> np.ndarray:
    """The weights (..., m, k), with the leading axes of the values."""
    batch, found = values.residual.shape[:-2], [x(values, of_groups) for x in combinations]
    return np.stack([np.broadcast_to(x, (*batch, x.shape[-1])) for x in found], axis=-2)


def scale_notes(design: Design, points: Points | None) -> list[str]:
    """The record, or the sum of records, that the values are for."""
    if points is None:
        return breeding_value_notes(design)
    labels = points.records.labels
    assumed = record_assumptions(design, points.records, points.given)
    which = f"a record with {labels[0]}"
    if len(labels) > 1:
        which = f"the sum of {len(labels):,} records, from {labels[0]} to {labels[-1]}"
    rest = f", and with {', '.join(assumed)}" if assumed else ""
    return [f"Breeding values are for {which}{rest}.", *group_notes(design), *points.notes]


def _names(design: Design, known: Mapping[str, Combination]) -> dict[str, str]:
    """A trait stands for its first column. A column may be named with or without ``ebv_``."""
    effects, names = genetic_term(design).effects, dict[str, str]()
    pairs = list(zip(effects, effect_suffixes(design), strict=True))
    for effect, suffix in pairs:
        if effect.target == "mean":
            own = suffix if suffix in known else _trait_suffix(design, effect.trait)
            names.setdefault(design.traits[effect.trait].name, own)
    for suffix in known:
        names.setdefault(f"ebv{suffix}", suffix)
        names.setdefault(suffix[1:] or "ebv", suffix)
    for effect, suffix in pairs:
        if suffix in known and len(design.traits) == 1 and not effect.slope:
            names.setdefault(effect.name, suffix)
    return names


def _trait_suffix(design: Design, trait: int) -> str:
    first = genetic_term(design).effects[0].trait
    return "" if trait == first else f"_{design.traits[trait].name}"
