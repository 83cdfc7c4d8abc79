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

    Parameters
    ----------
    design, draws, encoder
        What an engine hands over. You do not call this class yourself.

    Attributes
    ----------
    design, draws
        The model's arrays, and the draws as the engine returned them.

    Examples
    --------
    >>> fit = model.fit(seed=1)
    >>> print(fit)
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
        """The engine that made the draws.

        Returns
        -------
        str
            ``"gibbs"``, ``"nuts"`` or ``"steps"``, for a fit from `Model.fit`.

        Examples
        --------
        >>> fit.engine
        'gibbs'
        """
        return str(self.draws.info["engine"])

    @property
    def info(self) -> dict[str, str | int | float]:
        """How the draws were made: the engine, its sampler, the seed and the times.

        Returns
        -------
        dict
            Text and numbers by name.

        Examples
        --------
        >>> fit.info["seed"]
        1
        """
        return dict(self.draws.info)

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws as ArviZ takes them, labelled with the user's ids and levels.

        Its ``log_likelihood`` is the one that `loo` uses, and is computed when it is first read.

        Returns
        -------
        xarray.DataTree
            The groups ``posterior``, ``sample_stats``, ``observed_data`` and ``log_likelihood``.

        Examples
        --------
        >>> fit.idata["posterior"]["u_additive"].dims
        ('chain', 'draw', 'additive_level')
        """
        from hetgen.results.summaries.idata import tree

        shared = partial(_likelihood, self._likelihoods, self.design, self.draws, "integrated")
        return tree(self.design, self.draws, shared)

    def to_arviz(self) -> Any:
        """``idata`` in the type that the installed ArviZ takes, for ``az.summary`` and its plots.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first before ArviZ 1, and the second from then on.

        Examples
        --------
        >>> import arviz as az
        >>> az.summary(fit.to_arviz(), var_names=["h2"])
        """
        from hetgen.compat import for_arviz

        return for_arviz(self.idata)

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's posterior mean, SD, equal-tailed interval and diagnostics.

        Where a parameter may have no mean, as α has none, a note says so: its ``estimate`` is the
        median, and its ``sd`` half the width of the central 68% interval. A fixed parameter has no
        ESS and no R-hat.

        Parameters
        ----------
        prob
            The probability of each interval.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter. ``estimate`` and ``sd`` are its posterior mean and SD,
            ``lower`` and ``upper`` its interval, and ``mcse`` the Monte Carlo error of the
            estimate. ``ess_bulk``, ``ess_tail`` and ``r_hat`` are ArviZ's diagnostics.

        Examples
        --------
        >>> fit.summary(prob=0.9).loc["h2", ["estimate", "lower", "upper"]]
        """
        return summary.summary(self.design, self.draws.values, prob)

    def breeding_values(self, at: At | None = None) -> pd.DataFrame:
        """Each animal's estimated breeding value, with its uncertainty.

        In a sire model ``ebv`` is the sire's effect on his progeny: half of his breeding value.
        ``reliability`` is 1 − PEV/((1 + F)·σ²) at given variances, averaged over their posterior.

        Parameters
        ----------
        at
            A record, as in `heritability`. The values are then for that record, and on its scale.
            Several records give their sum, as for a whole lactation.

        Returns
        -------
        pandas.DataFrame
            ``ebv``, ``sd`` and ``reliability`` by id. A further genetic effect repeats these
            columns with a suffix, as in ``ebv_maternal``.

        Examples
        --------
        >>> fit.breeding_values().nlargest(5, "ebv")
        """
        return self._breeding_values.copy() if at is None else self._breeding_values_at(at)

    def check_convergence(self) -> list[str]:
        """Warn of a poor R-hat, a low effective sample size or divergences.

        Returns
        -------
        list of str
            The messages of the warning. The list is empty if nothing is wrong.

        Examples
        --------
        >>> problems = fit.check_convergence()
        """
        problems = convergence.sampling_problems(self.design, self.draws)
        if problems:
            warn(" ".join(problems), ConvergenceWarning)
        for message in convergence.impossible_heritabilities(self.design, self.draws):
            warn(message)
        return problems

    def loo(self, *, likelihood: Likelihood = "integrated") -> Any:
        """ArviZ's estimate of how well each record is predicted from all the others.

        Parameters
        ----------
        likelihood
            ``"integrated"`` has the record's own random effects integrated out. ``"conditional"``
            is the usual form, given all effects. It fails where animals have one record each.

        Returns
        -------
        arviz_stats.ELPDData
            ``elpd`` is the sum of the log predictive densities, for which larger is better, and
            ``se`` is its standard error. ``pareto_k`` shows for which records it can be trusted.

        Examples
        --------
        >>> loo = fit.loo()
        >>> loo.elpd, loo.se
        """
        design, draws = self.design, self.draws
        if criteria.has_room(design, draws):
            return criteria.loo(design, draws, self._pointwise(likelihood))
        return criteria.loo(design, draws, lambda: pointwise_batches(design, draws, likelihood))

    def waic(self, *, likelihood: Likelihood = "integrated") -> criteria.WAIC:
        """WAIC, which estimates the same quantity as LOO, from the same likelihood.

        Parameters
        ----------
        likelihood
            ``"integrated"`` has the record's own random effects integrated out. ``"conditional"``
            is the usual form, given all effects. It fails where animals have one record each.

        Returns
        -------
        WAIC
            It has ``elpd``, for which larger is better, its standard error ``se``, the penalty
            ``p``, and ``elpd_i`` for each record.

        Examples
        --------
        >>> fit.waic().elpd
        """
        return criteria.waic(self.design, self._pointwise(likelihood))

    def dic(self) -> criteria.DIC:
        """The deviance information criterion, as Kizilkaya & Tempelman (2005) define it.

        Returns
        -------
        DIC
            It has ``dic``, for which smaller is better, and the effective number of parameters
            ``p_d``. That is ``mean_deviance`` minus ``plug_in_deviance``, and ``plug_in`` says at
            which values the latter is taken.

        Examples
        --------
        >>> fit.dic().p_d
        """
        return criteria.dic(self.design, self.draws)

    def predictive_checks(self, *, by: Any = None) -> pd.DataFrame:
        """Compare the residuals with residuals that the model simulates.

        The statistics are the skewness, the excess kurtosis, and the spread of the variances, which
        is the SD of the log variances of groups of records.

        Parameters
        ----------
        by
            The groups: the name of a column that the model uses, or any column of the records
            itself, which is aligned on its index. By default, every factor with large groups is
            tried.

        Returns
        -------
        pandas.DataFrame
            A row for each statistic. ``p_value`` is the chance that simulated residuals give the
            larger statistic.

        Examples
        --------
        >>> fit.predictive_checks(by="herd")
        """
        return checks.predictive_checks(self.design, self.draws, by, self._table_index)

    def outliers(self, n: int | None = 10, *, by: Any = None) -> pd.DataFrame:
        """The records or clusters to which a t model gives the smallest weights.

        Parameters
        ----------
        n
            How many to list, or None for all.
        by
            Groups, as in `predictive_checks`, within which the weights are averaged.

        Returns
        -------
        pandas.DataFrame
            Smallest first. ``t_weight`` is the posterior mean weight, and a typical one is 1. A
            record is named by ``row``, its position in your table.

        Examples
        --------
        >>> worst = robust.outliers(5)
        >>> records.iloc[worst.index]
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
        """Each animal's probability of being one of the ``k`` best.

        Parameters
        ----------
        k
            How many animals would be selected.
        among
            The ids of the candidates. By default, all animals.
        lowest
            Select the lowest values in place of the highest.
        effect
            The column of ``breeding_values()`` to use, such as ``"ebv_maternal"``.

        Returns
        -------
        pandas.Series
            The probabilities by id. They sum to ``k``.

        Examples
        --------
        >>> chances = fit.top_probability(10, among=records["id"].unique())
        >>> round(chances.sum())
        10
        """
        return ranking.top_probability(self.design, self.draws, k, among, lowest, effect)

    def genetic_trend(
        self, by: pd.Series | None = None, *, effect: str = "ebv", prob: float = 0.95
    ) -> pd.DataFrame:
        """The mean breeding value of each generation, or of each year of birth.

        Parameters
        ----------
        by
            A Series of years or other groups, indexed by id. By default, the generations of the
            pedigree.
        effect
            The column of ``breeding_values()`` to use, such as ``"ebv_maternal"``.
        prob
            The probability of each interval.

        Returns
        -------
        pandas.DataFrame
            A row for each group, with the ``estimate`` of its mean and the interval from ``lower``
            to ``upper``.

        Examples
        --------
        >>> fit.genetic_trend()
        >>> fit.genetic_trend(2020 + records.groupby("id")["generation"].first())
        """
        require_ids(self.design, by, self._table_index)
        return ranking.genetic_trend(self.design, self.draws, by, effect, prob)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a NetCDF file, for `hetgen.load`. It holds the records and the pedigree too.

        Parameters
        ----------
        path
            The file to write. It appears whole or not at all.
        overwrite
            Replace the file if it exists. Otherwise that is an error.

        Examples
        --------
        >>> fit.save("fit.nc", overwrite=True)
        """
        from hetgen.results.saving.files import save

        save(self.design, self.draws, path, overwrite)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page about the fit.

        Parameters
        ----------
        path
            The file to write.
        overwrite
            Replace the file if it exists. Otherwise that is an error.

        Examples
        --------
        >>> fit.report("report.html", overwrite=True)
        """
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
