"""The table of breeding values, which posterior draws and REML share."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hetgen.design.types import Design, Term
from hetgen.errors import InputError


def genetic_term(design: Design) -> Term:
    """The term that holds the breeding values, or an error if there is none."""
    if design.genetic is None:
        raise InputError(
            "This model has no breeding values. Add additive(id) or sire(column) to its formula."
        )
    return design.genetic


def animal_ids(design: Design) -> pd.Index:
    """The animals that have breeding values."""
    return pd.Index(genetic_term(design).structure.levels, name="id")


def with_notes(table: pd.DataFrame, *notes: str) -> pd.DataFrame:
    """The table, with these after any notes that it has."""
    table.attrs["notes"] = [*table.attrs.get("notes", ()), *notes]
    return table


def effect_suffixes(design: Design) -> list[str]:
    """What follows ``ebv`` in the column of each genetic effect; nothing for the main one."""
    effects = genetic_term(design).effects
    suffixes = []
    for effect in effects:
        words = []
        if effect.target != "mean":
            words.append("uniformity" if effect.target == "residual" else "genetic_variance")
        elif effect.name != effects[0].name:
            words.append(effect.name if effect.slope in (None, "Intercept") else effect.slope)
        if effect.trait != effects[0].trait:
            words.append(design.traits[effect.trait].name)
        suffixes.append("".join(f"_{word}" for word in words))
    return suffixes


def breeding_value_table(
    design: Design,
    mean: np.ndarray,
    sd: np.ndarray,
    reliability: np.ndarray,
    suffixes: Iterable[str] = (),
) -> pd.DataFrame:
    """``ebv``, ``sd`` and ``reliability`` by id, from arrays (q × k) for ``design.genetic``."""
    columns = {
        f"{name}{suffix}": values[:, j]
        for j, suffix in enumerate(suffixes or effect_suffixes(design))
        for name, values in (("ebv", mean), ("sd", sd), ("reliability", reliability))
    }
    return pd.DataFrame(columns, animal_ids(design))
