"""What every simulator returns, and what several of them need."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hetgen.errors import InputError
from hetgen.pedigree import Pedigree


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated records, and the truth behind them.

    Attributes
    ----------
    records, pedigree
        The data, as `hetgen.Model` takes them. The pedigree is None if the animals are unrelated.
    truth
        The true parameters, under their names in ``fit.summary()``.
    breeding_values
        The true values by id, with a column for each genetic effect.
    options
        The arguments with which the module's ``specify`` or ``build`` gives the model for these
        records.

    Examples
    --------
    >>> progeny = hg.models.gorjanc.simulate(seed=1, h2=0.25, progeny=500)
    >>> isinstance(progeny, hg.models.Simulation), progeny.truth["h2"]
    (True, 0.25)
    """

    records: pd.DataFrame
    pedigree: Pedigree | None
    truth: dict[str, float]
    breeding_values: pd.DataFrame
    options: dict[str, Any] = field(default_factory=dict)


def by_id(ids: Any, **effects: np.ndarray) -> pd.DataFrame:
    """True genetic effects, indexed as ``fit.breeding_values()`` is."""
    return pd.DataFrame(effects, index=pd.Index(ids, dtype=object, name="id"))


def labelled(prefix: str, count: int) -> np.ndarray:
    """Labels such as S001, which sort in the order of their numbers."""
    return np.array([f"{prefix}{i:0{len(str(count))}}" for i in range(1, count + 1)], dtype=object)


def related_bulls(rng: np.random.Generator, count: int) -> Pedigree:
    """Bulls in three generations, the later two with a sire and a maternal grandsire."""
    require(count >= 10, "There must be at least 10 bulls.")
    ids = labelled("B", count)
    founders, sons = count // 5, count // 2
    older = np.where(np.arange(founders, count) < sons, founders, sons)
    unknown = np.full(founders, None)
    sire, mgs = (np.r_[unknown, ids[rng.integers(older)]] for _ in range(2))
    return Pedigree.from_frame(pd.DataFrame({"id": ids, "sire": sire, "mgs": mgs}), mgs="mgs")


def require(condition: bool, message: str) -> None:
    """Refuse a simulator's arguments."""
    if not condition:
        raise InputError(message)
