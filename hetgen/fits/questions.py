"""The questions that a Fit, a RemlFit and a BlupFit answer alike."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hetgen.design.display import PlainDisplay
from hetgen.design.encoder import Encoder
from hetgen.design.group_values import part_of_groups
from hetgen.design.names import Named
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design
from hetgen.design.usable import report
from hetgen.errors import InputError, some
from hetgen.pedigree.genotypes import Genotypes
from hetgen.results.predictions.population import NewRecords, encode
from hetgen.results.predictions.prediction import without_inestimable
from hetgen.results.questions import derived, genetic, index, means, observed
from hetgen.results.questions.points import At, Points, stated_points
from hetgen.results.questions.sources import Source
from hetgen.results.summaries import assumptions, markers, ranking, summary
from hetgen.results.summaries.tables import (
    animal_ids,
    breeding_value_table,
    genetic_term,
    with_notes,
)

_NO_RECORD = "No fitted record has that combination of levels, covariates or traits"


class Questions(PlainDisplay):
    """A posterior answers draw by draw. REML answers exactly, or by the delta method.

    ``at`` states records: a dict such as ``{"dim": [30, 150], "sex": "F"}``, whose lists are the
    columns of one table, or a DataFrame. Every table says what it assumed in ``attrs["notes"]``.
    """

    design: Design
    _encoder: Encoder | None

    def heritability(self, at: At | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The heritability, with its uncertainty.

        Parameters
        ----------
        at
            The records to state it for: a DataFrame, or a dict such as
            ``{"dim": [30, 150], "sex": "F"}``, whose lists are the columns of one table. By default
            there is a row for each class of the random terms and the variance formulas.
        prob
            The probability of each interval.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`. ``attrs["notes"]`` says what was assumed.

        Examples
        --------
        >>> fit.heritability()
        >>> unequal.heritability(at={"lactation": [1, 3]})
        """
        summary.require_heritability(self.design)
        points = Points(self.design.classes) if at is None else self._points(at)
        table = self._source.table(partial(genetic.heritabilities, self.design, points), prob)
        notes = assumptions.heritability_notes(self.design, points.records, points.given)
        return _noted(table, [*notes, *points.notes], None if at is None else _NO_RECORD)

    def genetic_parameters(self, at: At | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The phenotypic variance, and the share that each term has in it.

        Parameters
        ----------
        at
            The records to state them for, as in `heritability`. By default, the reference record.
        prob
            The probability of each interval.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`. The rows are ``var_phenotypic``, ``var_genetic``, ``h2`` and
            ``repeatability``, and a share such as ``c2_herd`` for each other term. Where they
            apply, there are also ``h2_maternal`` and ``corr_direct_maternal``, ``corr_phenotypic``
            and ``corr_genetic`` between traits, and ``h2_observed`` for categories and counts.

        Examples
        --------
        >>> fit.genetic_parameters().loc[["h2", "c2_herd"]]
        """
        design = self.design
        points = Points(design.reference) if at is None else self._points(at)
        averages, notes = observed.average_records(design, points, self._encoder)

        def quantities(values: Parameters) -> Iterator[Named]:
            yield from genetic.parameters(design, points, values)
            yield from observed.heritabilities(design, points, averages, values)

        notes = [
            *assumptions.parameter_notes(design, points.records, points.given),
            *genetic.repeatability_notes(design),
            *notes,
            *points.notes,
        ]
        return _noted(self._source.table(quantities, prob), notes, _NO_RECORD)

    def genetic_correlations(self, at: At, *, prob: float = 0.95) -> pd.DataFrame:
        """The genetic correlation between each two records of ``at``, within each trait.

        Parameters
        ----------
        at
            Two or more records, as in `heritability`.
        prob
            The probability of each interval.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`, and a row for each pair of records.

        Examples
        --------
        >>> curves = hg.Model("milk ~ dim + additive(1 + dim||id)", records, pedigree)
        >>> known = {"var_additive": 0.4, "var_additive_dim": 1e-5, "var_residual": 1.0}
        >>> curves.blup(known).genetic_correlations({"dim": [30, 150, 300]})
        """
        summary.require_heritability(self.design)
        points = self._points(at)
        if len(points.records.labels) < 2:
            raise InputError('A correlation needs two records, such as at={"dim": [30, 300]}.')
        table = self._source.table(partial(genetic.correlations_between, self.design, points), prob)
        notes = [f"The records have {some(x, 20)}." for x in [points.records.assumed] if x]
        return _noted(table, [*notes, *points.notes], _NO_RECORD)

    def derive(self, /, *, prob: float = 0.95, **functions: derived.Function) -> pd.DataFrame:
        """Any function of the parameters, with its uncertainty.

        Parameters
        ----------
        prob
            The probability of each interval.
        **functions
            Functions by name. Each gets a mapping from the summary's names to plain numbers, and
            returns one number.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`, and a row for each name.

        Examples
        --------
        >>> fit.derive(ratio=lambda p: p["var_residual"] / p["var_additive"])
        """
        derived.require_functions(functions)
        table = self._source.derived(functions, prob)
        return _noted(table, [], "The function is infinite or undefined for some of the values")

    def marginal_means(
        self, factor: str | Sequence[str], *, at: At | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The expected value at each level of a factor, or at each cell of several.

        Other factors are weighted equally, covariates are at their means and random effects at
        zero.

        Parameters
        ----------
        factor
            A column in the fixed part of the formula, or a list of such columns.
        at
            Values at which to hold some of the other columns, as in `heritability`. Each record of
            it gets its own rows.
        prob
            The probability of each interval.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`, and a row for each level or cell. A mean that cannot be
            estimated is NaN.

        Examples
        --------
        >>> fit.marginal_means("lactation")
        """
        return self._means(factor, at, prob, differences=False)

    def contrasts(
        self, factor: str | Sequence[str], *, at: At | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The differences between each two marginal means, within each record of ``at``.

        Parameters
        ----------
        factor, at
            As in `marginal_means`.
        prob
            The probability of each interval.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`, and a row for each difference. No interval is adjusted for the
            number of comparisons.

        Examples
        --------
        >>> len(fit.contrasts("lactation"))
        3
        """
        table = self._means(factor, at, prob, differences=True)
        note = "No interval is adjusted for the number of comparisons."
        return with_notes(table.rename_axis("contrast"), note)

    def selection_index(
        self,
        weights: Mapping[str, float] | pd.Series,
        *,
        at: At | None = None,
        top: int | None = None,
        among: Iterable[Any] | None = None,
    ) -> pd.DataFrame:
        """A weighted sum of each animal's breeding values.

        Parameters
        ----------
        weights
            Economic values by name. A name is a trait, or a column of `breeding_values` such as
            ``"ebv_maternal"`` or ``"uniformity"``.
        at
            The records that the breeding values are for, as in `breeding_values`.
        top
            How many animals would be selected. It adds the column ``probability``.
        among
            The ids of the candidates. Only they are then in the table.

        Returns
        -------
        pandas.DataFrame
            ``ebv``, ``sd`` and ``reliability`` of the sum, by id. ``probability`` is the chance of
            being one of the ``top`` animals with the highest index.

        Examples
        --------
        >>> fit.selection_index({"milk": 2}, top=10).nlargest(3, "probability")
        """
        design, source = self.design, self._source
        points = None if at is None else self._points(at)
        combination, formula = index.weighted_sum(design, weights, points)
        animals = ranking.candidates(animal_ids(design), among, 1 if top is None else top, "top")
        table = self._genetic_table({"": combination}, points).iloc[animals]
        notes = [f"The index is {formula}.", *table.attrs["notes"]]
        if top is not None:
            chances = ranking.shares_in_top(source.genetic_draws(combination, animals), top)
            table = table.assign(probability=np.where(table["ebv"].isna(), np.nan, chances))
            notes.append(
                f"probability is the share of joint draws in which the animal is among the {top:,} "
                f"highest of {len(animals):,}."
            )
        table.attrs["notes"] = notes
        return table

    def predict(self, new_records: pd.DataFrame, *, prob: float = 0.95) -> pd.DataFrame:
        """The expected value of each new record, and an interval for the record itself.

        A new herd is drawn from the distribution of herds. An animal that is not in the pedigree
        takes its parents from the columns ``sire`` and ``dam``. Records without the column of a
        random term stand for the population. A record in a cell about which the fitted ones say
        nothing gets NaN, with a warning.

        Parameters
        ----------
        new_records
            A table with the columns that the formulas use. It needs no trait.
        prob
            The probability of each interval.

        Returns
        -------
        pandas.DataFrame
            A row for each new record. ``estimate``, ``sd``, ``lower`` and ``upper`` are for its
            expected value, and ``record_lower`` and ``record_upper`` for the record itself. For an
            ordinal trait the estimate is of the liability, and ``p[...]`` are the categories'
            probabilities.

        Examples
        --------
        >>> fit.predict(records.head(3).assign(herd="a new herd"))
        """
        new = encode(self._formulas("predicting"), new_records)
        found = self._predicted(new, prob)
        table = without_inestimable(self.design, found, *new.estimable).set_axis(new_records.index)
        table.attrs["notes"] = [*found.attrs.get("notes", ()), *new.notes]
        return table

    def snp_effects(self) -> pd.DataFrame:
        """Each marker's ``effect``, solved back from the breeding values of the genotyped animals.

        It is (1 − blend)·b·Zᵀ·G⁻¹·û / 2Σp(1 − p), where û leaves out any parent groups. The model's
        relationships must come from `Relationship.from_genotypes` or `Relationship.single_step`.

        Returns
        -------
        pandas.DataFrame
            A row for each marker. Further genetic effects have suffixed columns, as in
            `breeding_values`.

        Examples
        --------
        >>> genomic = hg.Model(formula, records, hg.Relationship.from_genotypes(genotypes))
        >>> genomic.blup(reml.summary()["estimate"]).snp_effects().nlargest(3, "effect")
        """
        return markers.marker_effects(self.design, *self._for_markers("snp_effects()"))

    def genomic_values(self, genotypes: Genotypes) -> pd.DataFrame:
        """The ``ebv`` of newly genotyped animals, from the marker effects and without a new fit.

        An animal that is in the pedigree also gets its share of what the markers leave unexplained.

        Parameters
        ----------
        genotypes
            A table or a file with the markers that were fitted, as `read_genotypes` takes it.

        Returns
        -------
        pandas.DataFrame
            ``ebv`` by id, on the scale of `breeding_values`.

        Examples
        --------
        >>> genomic = hg.Model(formula, records, hg.Relationship.from_genotypes(genotypes))
        >>> calves = genotypes.head(2).set_axis(["calf 1", "calf 2"])
        >>> genomic.blup(reml.summary()["estimate"]).genomic_values(calves)
        """
        fitted = self._for_markers("genomic_values()")
        return markers.genomic_values(self.design, *fitted, genotypes)

    def _for_markers(self, purpose: str) -> tuple[Any, np.ndarray, np.ndarray]:
        genomic = markers.genomic_part(self._formulas(purpose).relatives)
        values = self.breeding_values().filter(regex="^ebv").to_numpy()
        if self.design.parent_groups is None:
            return genomic, values, np.zeros_like(values)
        return genomic, values, part_of_groups(self.design, self.summary()["estimate"])

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        raise NotImplementedError

    def breeding_values(self, at: At | None = None) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def _source(self) -> Source:
        raise NotImplementedError

    def _predicted(self, new: NewRecords, prob: float) -> pd.DataFrame:
        raise NotImplementedError

    def _formulas(self, purpose: str) -> Encoder:
        if self._encoder is None:
            raise InputError(
                f"A saved fit holds no formulas, since they are code, and {purpose} needs them. "
                "Build the same model again and use hg.load(path, model=model)."
            )
        return self._encoder

    def _points(self, at: At) -> Points:
        return stated_points(self._formulas("at="), at)

    def _breeding_values_at(self, at: At | None) -> pd.DataFrame:
        genetic_term(self.design)
        points = None if at is None else self._points(at)
        return self._genetic_table(index.columns(self.design, points), points)

    def _genetic_table(
        self, combinations: Mapping[str, index.Combination], points: Points | None
    ) -> pd.DataFrame:
        found = self._source.genetic_values(list(combinations.values()))
        sd, reliability = np.where(np.isnan(found.ebv), np.nan, [found.sd, found.reliability])
        table = breeding_value_table(self.design, found.ebv, sd, reliability, combinations)
        notes = [*found.notes, *index.scale_notes(self.design, points)]
        if lost := [f"ebv{x}" for x in combinations if table[f"ebv{x}"].isna().all()]:
            report(notes, _lost(lost, _NO_RECORD))
        return with_notes(table, *notes)

    def _means(
        self, factor: str | Sequence[str], at: At | None, prob: float, differences: bool
    ) -> pd.DataFrame:
        encoder = self._formulas("a table of means")
        asked = means.factors_asked(factor, encoder.records)
        tables, notes = [], []
        for own in means.marginal(encoder, asked, at, differences):
            table = self._source.means(own, prob)
            notes += [*table.attrs["notes"], *own.notes]
            table.loc[~own.estimable] = np.nan
            tables.append(table.set_axis(pd.Index(own.labels, name=":".join(asked))))
        table = pd.concat(tables)
        table.attrs["notes"] = list(dict.fromkeys(notes))
        reason = (
            "The average needs a cell that has no records, or an effect that is aliased with "
            "another. Hold the other factor at some of its levels with at="
        )
        return _noted(table, [], reason)


def _noted(table: pd.DataFrame, notes: list[str], reason: str | None) -> pd.DataFrame:
    """Add notes, and with a ``reason`` warn of the rows that have no estimate."""
    if reason and len(lost := table.index[table["estimate"].isna()]):
        if reason == _NO_RECORD and lost.str.startswith("corr_").all():
            reason += ", or one of the two variances is zero"
        report(notes, _lost(lost, reason))
    return with_notes(table, *notes)


def _lost(labels: Iterable[str], reason: str) -> str:
    return f"These cannot be estimated, and get NaN: {some(map(repr, labels))}. {reason}."
