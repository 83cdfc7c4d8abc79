"""What the plots and the report ask of a result. A result calls them, so they cannot import it."""

from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from hetgen.design.draws import Draws
from hetgen.design.encoder import Encoder
from hetgen.design.types import Design


@runtime_checkable
class Result(Protocol):
    """A `hetgen.Fit`, `hetgen.RemlFit` or `hetgen.BlupFit`."""

    design: Design

    def summary(self) -> pd.DataFrame: ...
    def breeding_values(self) -> pd.DataFrame: ...
    def genetic_parameters(self) -> pd.DataFrame: ...
    def heritability(self, at: Any = None, *, prob: float = 0.95) -> pd.DataFrame: ...
    def genetic_correlations(self, at: Any) -> pd.DataFrame: ...
    def _formulas(self, purpose: str) -> Encoder: ...


@runtime_checkable
class Posterior(Result, Protocol):
    """A `hetgen.Fit`."""

    draws: Draws

    def predictive_checks(self) -> pd.DataFrame: ...
    def outliers(self, n: int | None, *, by: Any = None) -> pd.DataFrame: ...
    def top_probability(self, k: int, *, effect: str) -> pd.Series: ...
    def genetic_trend(self, by: Any, *, effect: str, prob: float) -> pd.DataFrame: ...


class Solved(Result, Protocol):
    """A `hetgen.BlupFit` or a `hetgen.RemlFit`."""

    converged: bool

    def _headline(self) -> str: ...
    def _doubts(self) -> Iterator[str]: ...


@runtime_checkable
class Estimated(Solved, Protocol):
    """A `hetgen.RemlFit`."""

    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    def wald_tests(self) -> pd.DataFrame: ...
    def variance_factors(self) -> pd.DataFrame: ...
