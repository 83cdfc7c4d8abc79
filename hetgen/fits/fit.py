"""The fitted model that users hold."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetgen.design.draws import Draws
from hetgen.design.encoder import Encoder
from hetgen.design.types import Classes, Design
from hetgen.errors import ConvergenceWarning, InputError, warn
from hetgen.fits.questions import Questions
from hetgen.results.assessment import checks, criteria
from hetgen.results.likelihoods.likelihood import Likelihood, pointwise, pointwise_batches
from hetgen.results.predictions import prediction
from hetgen.results.predictions.population import NewRecords
from hetgen.results.questions.by_draws import ByDraws
from hetgen.results.questions.points import At
from hetgen.results.records import outliers
from hetgen.results.records.alignment import require_ids
from hetgen.results.saving.format_1 import from_pickle
from hetgen.results.summaries import convergence, ranking, summary
from hetgen.results.summaries.breeding_values import breeding_values

if TYPE_CHECKING:
    import xarray as xr


class Fit(Questions):
    """The posterior of a model, from `Model.fit`, `hetgen.from_pymc` or `hetgen.load`.

    Nothing that is asked of a fit changes it, and every answer is the same each time.

    Attributes
    ----------
    design, draws
        The model's arrays, and the draws as the engine returned them.
    """

    def __init__(self, design: Design, draws: Draws, encoder: Encoder | None = None) -> None:
        self.design, self.draws, self._encoder = design, draws, encoder
        self._likelihoods: dict[str, np.ndarray] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["design"].classes, Classes):
            # Release 0.1.0 pickled it. Like a file of that release, it opens without its formulas.
            draws = replace(state["draws"], saved_format=1)
            state = vars(Fit(from_pickle(state["design"]), draws))
        vars(self).update(state)

    def __repr__(self) -> str:
        chains, length = self.draws.values.residual.shape[:2]
        options = "".join(f"{name}: {text}\n" for name, text in self.design.options.items())
        table = self.summary()
        return (
            f"{options}{self.design.counts.sum():,} records; {chains} chains of {length:,} draws "
            f"from the {self.engine} engine\n\n{summary.as_text(table, max_rows=60)}"
        )

    @property
    def engine(self) -> str:
        """The engine that made the draws."""
        return str(self.draws.info["engine"])

    @property
    def info(self) -> dict[str, str | int | float]:
        """How the draws were made: the engine, its sampler, the seed and the times."""
        return dict(self.draws.info)

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws as ArviZ takes them, labelled with the user's ids and levels.

        Its ``log_likelihood`` is the one that `loo` uses, and is computed when it is first read.
        """
        from hetgen.results.summaries.idata import tree

        shared = partial(_likelihood, self._likelihoods, self.design, self.draws, "integrated")
        return tree(self.design, self.draws, shared)

    def to_arviz(self) -> Any:
        """`idata` in the type that the installed ArviZ takes, for ``az.summary`` and its plots.

        That is an ``InferenceData`` before ArviZ 1, and a ``DataTree`` from then on.
        """
        from hetgen.compat import for_arviz

        return for_arviz(self.idata)

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's posterior mean, SD, equal-tailed interval and diagnostics.

        Where a parameter may have no mean, as α has none, a note says so: its ``estimate`` is the
        median, and its ``sd`` half the width of the central 68% interval. A fixed parameter has no
        ESS and no R-hat.
        """
        return summary.summary(self.design, self.draws.values, prob)

    def breeding_values(self, at: At | None = None) -> pd.DataFrame:
        """``ebv``, ``sd`` and ``reliability`` by id, and suffixed columns for further effects.

        In a sire model ``ebv`` is the sire's effect on his progeny: half of his breeding value.
        ``reliability`` is 1 − PEV/((1 + F)·σ²) at given variances, averaged over their posterior.
        With ``at`` they are for that record, and on its scale; several records give their sum.
        """
        return self._breeding_values.copy() if at is None else self._breeding_values_at(at)

    def check_convergence(self) -> list[str]:
        """Warn of a poor R-hat, a low ESS or divergences, and return those messages."""
        problems = convergence.sampling_problems(self.design, self.draws)
        if problems:
            warn(" ".join(problems), ConvergenceWarning)
        for message in convergence.impossible_heritabilities(self.design, self.draws):
            warn(message)
        return problems

    def loo(self, *, likelihood: Likelihood = "integrated") -> Any:
        """ArviZ's estimate of how well each record is predicted from all the others.

        The ``"integrated"`` likelihood has the record's own random effects integrated out. The
        usual ``"conditional"`` one does not, and fails where animals have one record each.
        """
        design, draws = self.design, self.draws
        if criteria.has_room(design, draws):
            return criteria.loo(design, draws, self._pointwise(likelihood))
        return criteria.loo(design, draws, pointwise_batches(design, draws, likelihood))

    def waic(self, *, likelihood: Likelihood = "integrated") -> criteria.WAIC:
        """WAIC, which estimates what `loo` does, from the same likelihood."""
        return criteria.waic(self.design, self._pointwise(likelihood))

    def dic(self) -> criteria.DIC:
        """DIC as Kizilkaya & Tempelman (2005) define it, with its p_d and its plug-in."""
        return criteria.dic(self.design, self.draws)

    def predictive_checks(self, *, by: Any = None) -> pd.DataFrame:
        """The residuals' skewness, excess kurtosis and spread of variances, against the model's.

        ``p_value`` is the chance that simulated residuals give the larger statistic. The spread is
        the SD of the log variances of the groups ``by``: the name of a column that the model uses,
        or any column of the records itself, which is aligned on its index. By default,
        every factor with large groups is tried.
        """
        return checks.predictive_checks(self.design, self.draws, by, self._table_index)

    def outliers(self, n: int | None = 10, *, by: Any = None) -> pd.DataFrame:
        """The ``n`` records or clusters with the smallest t weights, or all of them.

        A typical weight is 1. With ``by``, as in `predictive_checks`, weights are averaged.
        """
        if n is not None and not (isinstance(n, int | np.integer) and n > 0):
            raise InputError(f"n must be a positive whole number, or None for all, not {n!r}.")
        return outliers.outlier_table(
            self.design, self._record_weights, by, self._table_index
        ).iloc[:n]

    def top_probability(
        self,
        k: int,
        *,
        among: Iterable[Any] | None = None,
        lowest: bool = False,
        effect: str = "ebv",
    ) -> pd.Series:
        """Each animal's probability of being one of the ``k`` highest, or ``lowest``.

        ``among`` names the candidates, and ``effect`` a column of `breeding_values`.
        """
        return ranking.top_probability(self.design, self.draws, k, among, lowest, effect)

    def genetic_trend(
        self, by: pd.Series | None = None, *, effect: str = "ebv", prob: float = 0.95
    ) -> pd.DataFrame:
        """The mean breeding value by generation, or ``by`` a Series of years indexed by id."""
        require_ids(self.design, by, self._table_index)
        return ranking.genetic_trend(self.design, self.draws, by, effect, prob)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a NetCDF file, for `hetgen.load`. It holds the records and the pedigree too."""
        from hetgen.results.saving.files import save

        save(self.design, self.draws, path, overwrite)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page about the fit."""
        from hetgen.report import write_report

        write_report(self, path, overwrite)

    @property
    def _source(self) -> ByDraws:
        return ByDraws(self.design, self.draws)

    def _predicted(self, new: NewRecords, prob: float) -> pd.DataFrame:
        return prediction.predict(self.design, self.draws, new, prob)

    @property
    def _table_index(self) -> pd.Index | None:
        return getattr(self._encoder, "table_index", None)

    @cached_property
    def _breeding_values(self) -> pd.DataFrame:
        return breeding_values(self.design, self.draws)

    @cached_property
    def _record_weights(self) -> np.ndarray:
        return outliers.record_weights(self.design, self.draws)

    def _pointwise(self, likelihood: Likelihood) -> np.ndarray:
        return _likelihood(self._likelihoods, self.design, self.draws, likelihood)


def _likelihood(
    cache: dict[str, np.ndarray], design: Design, draws: Draws, likelihood: Likelihood
) -> np.ndarray:
    """Apart from Fit, so that a fit and its ``idata`` form no cycle that would hold memory."""
    if likelihood not in cache:
        cache[likelihood] = criteria.without_ties(pointwise(design, draws, likelihood))
        cache[likelihood].flags.writeable = False
    return cache[likelihood]
