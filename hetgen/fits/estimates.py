"""The results of REML and of BLUP that users hold."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from hetgen.design.coordinates import to_user, user_effects
from hetgen.design.encoder import Encoder
from hetgen.design.names import Named, coefficient_labels, coefficient_name, entries, named
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design, Term
from hetgen.engines.reml import estimation, limits, prediction
from hetgen.engines.reml.given import given_values
from hetgen.engines.reml.point import Estimates, Predictions
from hetgen.engines.reml.shrinkage import log_variance_of
from hetgen.errors import ConvergenceWarning, InputError, suggest, warn
from hetgen.fits.questions import Questions
from hetgen.results.predictions import from_estimates
from hetgen.results.predictions.population import NewRecords
from hetgen.results.questions.by_estimates import ByEstimates
from hetgen.results.questions.points import At
from hetgen.results.questions.wald import wald_tests
from hetgen.results.reml import estimate_notes
from hetgen.results.reml.delta_method import Quantities, estimate_table, with_intervals
from hetgen.results.summaries import assumptions, summary
from hetgen.results.summaries.tables import with_notes


class BlupFit(Questions):
    """The solutions of the mixed model equations at known variances, from `Model.blup`.

    Parameters
    ----------
    design, predictions, encoder
        What the solver hands over. You do not call this class yourself.

    Attributes
    ----------
    converged, iterations, method
        How the solutions were reached.
    design, solutions
        The model's arrays, and the solutions as the engine returned them.

    Examples
    --------
    >>> blup = model.blup({"var_additive": 0.4, "var_herd": 0.3, "var_residual": 0.6})
    >>> print(blup)
    """

    _title = "BLUP"
    _estimates: Estimates | None = None

    def __init__(
        self, design: Design, predictions: Predictions, encoder: Encoder | None = None
    ) -> None:
        self.design, self.solutions, self._encoder = design, predictions, encoder
        self.method, self.iterations = predictions.method, predictions.iterations
        self.converged = predictions.converged

    def __repr__(self) -> str:
        options = "".join(f"{name}: {text}\n" for name, text in self.design.options.items())
        return f"{options}{self._headline()}\n\n{summary.as_text(self.summary(), max_rows=60)}"

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was left out, or is in doubt. Each table repeats them in ``attrs["notes"]``.

        Returns
        -------
        tuple of str
            A sentence or two for each remark.

        Examples
        --------
        >>> for note in reml.notes:
        ...     print(note)
        """
        return (*self._doubts(), *estimate_notes.solver_notes(self.solutions))

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's estimate, with its standard error and a normal interval.

        Parameters
        ----------
        prob
            The probability of each interval.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with ``estimate``, the standard error ``sd``, ``lower`` and
            ``upper``.

        Examples
        --------
        >>> list(reml.summary())
        ['estimate', 'sd', 'lower', 'upper']
        """
        labels = [coefficient_name(label) for label in coefficient_labels(self.design)]
        b, sd = to_user(self.design, self.solutions.values).b, self.solutions.b_sd
        fixed = pd.DataFrame({"estimate": b, "sd": sd}, pd.Index(labels, name="parameter"))
        table = pd.concat([fixed, self._table(self._reported)])
        table = with_intervals(table if self.converged else table.assign(sd=np.nan), prob)
        return with_notes(table, *self.notes, *assumptions.summary_notes(self.design))

    def fixed_covariance(self) -> pd.DataFrame:
        """The covariance matrix of the fixed effects' estimates.

        Returns
        -------
        pandas.DataFrame
            Its rows and columns have the names of the summary.

        Examples
        --------
        >>> reml.fixed_covariance().loc["b[Intercept]"]
        """
        return self._source.fixed_covariance()

    def breeding_values(self, at: At | None = None) -> pd.DataFrame:
        """Each animal's predicted breeding value, with its uncertainty.

        ``sd`` is the root of the prediction error variance, with the variances taken as known. In a
        sire model ``ebv`` is the sire's effect on his progeny: half of his breeding value.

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
        >>> reml.breeding_values().nlargest(5, "ebv")
        """
        return self._breeding_values_at(at)

    def effects(self, term: str) -> pd.DataFrame:
        """The predicted effect of each level of a random term.

        Parameters
        ----------
        term
            The term's name, as it stands after ``var_`` in the summary.

        Returns
        -------
        pandas.DataFrame
            ``estimate`` and ``sd``, in rows such as ``u_herd[H1]``.

        Examples
        --------
        >>> reml.effects("herd").loc["u_herd[H1]"]
        """
        terms = {x.name: x for x in self.design.terms}
        if term not in terms:
            raise InputError(f"This model has no random term {term!r}. {suggest(str(term), terms)}")
        names = [f"u_{group.suffix}" for group in entries(self.design, terms[term])]

        def levels(values: Parameters) -> Iterator[Named]:
            return (x for x in named(self.design, values) if x.name in names)

        table = self._table(levels)
        if term in self.solutions.effect_errors:
            sd = replace(self.solutions.values, effects={term: self._effect_sd(terms[term])})
            found = (x for x in named(self.design.working(), sd) if x.name in names)
            table["sd"] = np.concatenate([np.ravel(x.value) for x in found])
        return table

    def weights(self) -> pd.Series:
        """The weight that a model with t residuals gives to each record.

        Returns
        -------
        pandas.Series
            The weights, by the record's position in the table. A typical one is near 1.

        Examples
        --------
        >>> t = hg.Model(formula, records, pedigree, family="student")
        >>> known = {"var_additive": 0.4, "var_herd": 0.3, "var_residual": 0.6, "nu": 4}
        >>> t.blup(known).weights().nsmallest(3)
        """
        if self.solutions.weights is None:
            raise InputError("Only a model with family='student' gives its records weights.")
        rows = pd.Index(self.design.rows, name="row")
        return pd.Series(self.solutions.weights, rows, name="t_weight")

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
        >>> reml.save("reml.nc", overwrite=True)
        """
        from hetgen.results.saving.files import save

        save(self.design, self._estimates or self.solutions, path, overwrite)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page about the result.

        Parameters
        ----------
        path
            The file to write.
        overwrite
            Replace the file if it exists. Otherwise that is an error.

        Examples
        --------
        >>> reml.report("reml.html", overwrite=True)
        """
        from hetgen.report import write_report

        write_report(self, path, overwrite)

    @cached_property
    def _source(self) -> ByEstimates:
        return ByEstimates(self.design, self.solutions, self._estimates, self.notes, self._boundary)

    @cached_property
    def _boundary(self) -> dict[str, str]:
        if self._estimates is None:
            return {}
        estimate = estimate_table(self._reported, self.solutions.values, None)["estimate"]
        return estimate_notes.boundary(self.design, self._estimates, estimate)

    def _predicted(self, new: NewRecords, prob: float) -> pd.DataFrame:
        return from_estimates.predict(self._source, new, prob)

    def _effect_sd(self, term: Term) -> np.ndarray:
        identity, values = np.eye(len(term.effects)), self.solutions.values
        change = user_effects(self.design, term, identity, values.log_linear)
        errors = self.solutions.effect_errors[term.name]
        return np.sqrt(np.maximum(np.einsum("im,qij,jm->qm", change, errors, change), 0))

    def _headline(self) -> str:
        return f"{self.design.counts.sum():,} records; {self._title} by method {self.method!r}"

    def _reported(self, values: Parameters) -> Iterator[Named]:
        return (x for x in named(self.design, values) if x.role not in ("fixed", "effect"))

    def _table(self, quantities: Quantities) -> pd.DataFrame:
        table = self._source.point_table(quantities)
        return table if self.converged or not self._estimates else table.assign(sd=np.nan)

    def _doubts(self) -> Iterator[str]:
        """The notes that deserve a warning, beginning with any failure to converge."""
        if not self.converged:
            yield estimate_notes.unconverged_note(self._title, self.solutions)
            return
        classes = partial(summary.heritabilities, self.design)
        h2 = estimate_table(classes, self.solutions.values, None)["estimate"]
        yield from estimate_notes.sire_notes(self.design, h2)

    def _warn(self) -> None:
        for doubt in self._doubts():
            warn(doubt) if self.converged else warn(doubt, ConvergenceWarning)


class RemlFit(BlupFit):
    """Variances estimated by restricted maximum likelihood, with BLUP at those estimates.

    Parameters
    ----------
    design, estimates, encoder
        What `Model.reml` hands over. You do not call this class yourself.

    Attributes
    ----------
    log_likelihood
        The restricted log-likelihood, with its constant as lme4 has it. With random factors in a
        variance formula it is Laplace's approximation to the integral over their levels.
    parameters
        The number of variance parameters that were estimated.
    converged, iterations, method
        How the search ended. Without convergence, no table has standard errors.

    Examples
    --------
    >>> reml = model.reml()
    >>> reml.parameters
    3
    """

    _title = "REML"
    _estimates: Estimates

    def __init__(
        self, design: Design, estimates: Estimates, encoder: Encoder | None = None
    ) -> None:
        super().__init__(design, estimates.predictions, encoder)
        self._estimates = estimates
        self.log_likelihood, self.parameters = estimates.log_likelihood, estimates.parameters

    @property
    def boundary(self) -> tuple[str, ...]:
        """The parameters whose estimates are on the boundary, such as a variance of zero.

        Returns
        -------
        tuple of str
            Their names in the summary. They have no standard error.

        Examples
        --------
        >>> reml.boundary
        ()
        """
        return tuple(self._boundary)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Compare only fits with the same fixed effects.

        Returns
        -------
        float
            −2ℓ + 2t, for the log-likelihood ℓ and t variance parameters. Smaller is better.

        Examples
        --------
        >>> unequal.aic - reml.aic
        """
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, as ASReml has it.

        Returns
        -------
        float
            −2ℓ + t·log(N − p), for t variance parameters, N values and p fixed effects. Smaller is
            better.

        Examples
        --------
        >>> unequal.bic - reml.bic
        """
        values = self.design.counts @ (~np.isnan(self.design.y)).sum(axis=1)
        return self._criterion(np.log(values - self.design.fixed_offsets[-1]))

    def wald_tests(self) -> pd.DataFrame:
        """A Wald test of each fixed term.

        A term is tested after all the others that do not contain it, as in a type II table.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with its ``statistic``, ``df`` and ``p_value``. The p-value is from
            χ², which takes the variances as known.

        Examples
        --------
        >>> reml.wald_tests()
        """
        return wald_tests(self._formulas("a Wald test"), self._source)

    def variance_covariance(self) -> pd.DataFrame:
        """The covariance matrix of the variance parameters' estimates.

        Returns
        -------
        pandas.DataFrame
            Its rows and columns have the names of the summary. It is NaN for a parameter that has
            no standard error.

        Examples
        --------
        >>> reml.variance_covariance().loc["var_additive", "var_residual"]
        """
        return self._source.variance_covariance()

    def variance_factors(self) -> pd.DataFrame:
        """For each random factor in a variance formula, how much its levels' variances differ.

        Returns
        -------
        pandas.DataFrame
            A row for each factor. ``xi`` is the variance ξ of its effects on the log variance,
            ``sd`` the standard error of ξ, and ``cv`` = √ξ the coefficient of variation of San
            Cristobal et al. (1993).

        Examples
        --------
        >>> herds = hg.Model(formula, records, pedigree, residual_variance="~ (1|herd)")
        >>> herds.reml().variance_factors()
        """

        def spreads(values: Parameters) -> Iterator[Named]:
            for x in self._reported(values):
                if x.name.startswith(("var_log_residual_", "var_log_genetic_")):
                    yield replace(x, name=x.name.removeprefix("var_"))
                elif x.name.startswith("alpha_"):
                    name = x.name.replace("alpha_", "factor_", 1)
                    yield replace(x, name=name, value=log_variance_of(x.value))

        table = self._table(spreads).rename(columns={"estimate": "xi"}).rename_axis("term")
        return table.assign(sd=table["sd"].where(table["xi"] > 0), cv=np.sqrt(table["xi"]))

    def __repr__(self) -> str:
        factors = self.variance_factors()
        return super().__repr__() + (f"\n\n{summary.as_text(factors)}" if len(factors) else "")

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"{super()._headline()}, {state} after {self.iterations:,} iterations; "
            f"log-likelihood {self.log_likelihood:.3f}"
        )

    def _criterion(self, penalty: float) -> float:
        value = -2 * self.log_likelihood + penalty * self.parameters
        return float(value) if self.converged else np.nan

    def _doubts(self) -> Iterator[str]:
        yield from super()._doubts()
        if not self.converged:
            return
        if self._boundary:
            yield estimate_notes.boundary_note(self._boundary)
        yield from estimate_notes.void_scale_notes(self.design, self._estimates)
        # A class whose variance is zero already explains why its effects have no estimate.
        explained = any(name.startswith("log_var_") for name in self._boundary)
        if self._estimates.lost and not explained:
            sd = estimate_table(self._reported, self.solutions.values, self._estimates)["sd"]
            if labels := [label for label in sd.index[sd.isna()] if label not in self._boundary]:
                yield estimate_notes.unidentified_note(labels)


def reml(
    design: Design,
    encoder: Encoder | None = None,
    *,
    method: estimation.Method = "ai",
    max_iterations: int | None = None,
) -> RemlFit:
    """Estimate the variances, and warn of a boundary or a failure to converge."""
    found = estimation.estimate(design, method=method, max_iterations=max_iterations)
    fit = RemlFit(design, found, encoder)
    fit._warn()
    return fit


def blup(
    design: Design,
    variances: Mapping[str, float] | pd.Series,
    encoder: Encoder | None = None,
    *,
    method: prediction.Solver = "auto",
    max_iterations: int | None = None,
) -> BlupFit:
    """Solve the equations at known variances, and warn if that left something out."""
    limits.BLUP.require(design)
    values = given_values(design, variances)
    solved = prediction.predict(design, values, method=method, max_iterations=max_iterations)
    fit = BlupFit(design, solved, encoder)
    fit._warn()
    if fit.method == "pcg" and method == "auto":
        warn(f"The equations are too large to factorise. {fit.notes[-1]}")
    return fit
