"""What the questions need of a result. `by_draws` and `by_estimates` each provide it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from hetgen.results.questions.derived import Function
from hetgen.results.questions.index import Combination
from hetgen.results.questions.means import Means
from hetgen.results.reml.delta_method import Quantities


class GeneticValues(NamedTuple):
    """Arrays (animals × combinations), and what must be known to read them."""

    ebv: np.ndarray
    sd: np.ndarray
    reliability: np.ndarray
    notes: list[str]


class Source(Protocol):
    """Each table has the columns of the result's summary, and its doubts in ``attrs["notes"]``."""

    def table(self, quantities: Quantities, prob: float) -> pd.DataFrame:
        """Functions of the parameters, written in arithmetic alone."""

    def derived(self, functions: Mapping[str, Function], prob: float) -> pd.DataFrame:
        """The user's functions of the summary's rows."""

    def means(self, means: Means, prob: float) -> pd.DataFrame:
        """Combinations of one trait's fixed effects."""

    def genetic_values(self, combinations: list[Combination]) -> GeneticValues:
        """Combinations of each animal's genetic effects."""

    def genetic_draws(self, combination: Combination, animals: np.ndarray) -> Iterator[np.ndarray]:
        """Joint draws (S, animals) of one such combination, some at a time."""
