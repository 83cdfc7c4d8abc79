"""Which factors change the variances: the screening of San Cristobal et al. (1993)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hetgen.design.parameters import log_variance
from hetgen.design.records import Records
from hetgen.design.types import PARTS, Part
from hetgen.errors import ConvergenceWarning, HetgenWarning, InputError, warn
from hetgen.fits.estimates import RemlFit
from hetgen.fits.ratio_tests import likelihood_ratio_test
from hetgen.model import Model
from hetgen.pedigree import Pedigree, Relationship
from hetgen.results.summaries.summary import as_text

_COLUMNS = [
    "part",
    "step",
    "term",
    "statistic",
    "df",
    "p_value",
    "variance_ratio",
    "chosen",
    "note",
]


def bartlett_test(data: pd.DataFrame, trait: str, factors: str | Sequence[str]) -> pd.DataFrame:
    """Bartlett's test that a trait's variance is the same in every level, factor by factor.

    It uses the raw values, as Table IIa of San Cristobal et al. (1993) does. So it is only a first
    look: other effects and heavy tails both inflate it.

    Parameters
    ----------
    data
        The records.
    trait
        The column whose variance is tested.
    factors
        A column, or a list of columns, each of which divides the records into levels.

    Returns
    -------
    pandas.DataFrame
        A row for each factor, with its ``statistic``, ``df`` and ``p_value``. ``variance_ratio`` is
        the smallest variance over the largest. ``records`` counts the records used: those that have
        both columns, in a level with two or more.

    Examples
    --------
    >>> hg.bartlett_test(records, "milk", ["herd", "lactation"])["df"].tolist()
    [5, 2]
    """
    records, rows = Records.of(data), {}
    y = pd.Series(records.numbers(trait))
    for factor in _listed(factors):
        levels = y.groupby(records.labels(factor)).agg(["count", "var"]).query("count > 1")
        df, variances = levels["count"].to_numpy() - 1, levels["var"].to_numpy()
        if len(df) < 2 or not variances.any():
            raise InputError(f"{factor!r} has no two levels in which {trait!r} varies.")
        with np.errstate(divide="ignore"):
            statistic = df @ np.log(df @ variances / df.sum() / variances)
        statistic /= 1 + ((1 / df).sum() - 1 / df.sum()) / (3 * (len(df) - 1))
        rows[factor] = {
            "statistic": statistic,
            "df": len(df) - 1,
            "p_value": chdtrc(len(df) - 1, statistic),
            "variance_ratio": variances.min() / variances.max(),
            "records": levels["count"].sum(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("factor")


@dataclass(frozen=True, eq=False)
class Selection:
    """The tests that were made, the formulas that they chose, and that model with its REML fit.

    ``table`` has a row for each term tried at each step, as the paper's Tables II to IV do.
    ``variance_ratio`` is the smallest variance of any record over the largest.
    """

    table: pd.DataFrame
    residual_variance: str
    genetic_variance: str
    model: Model
    fit: RemlFit

    def __repr__(self) -> str:
        return (
            f"{as_text(self.table.drop(columns='note'))}\n\n"
            f"residual_variance: {self.residual_variance}\n"
            f"genetic_variance: {self.genetic_variance}"
        )


def select_variance_model(
    formula: str | Sequence[str],
    data: pd.DataFrame,
    pedigree: Pedigree | Relationship | None = None,
    *,
    residual: str | Sequence[str] = (),
    genetic: str | Sequence[str] = (),
    level: float = 0.05,
    **options: Any,
) -> Selection:
    """Forward selection by ratio tests, for the residual variance and then for the genetic.

    Each step adds the term with the smallest p-value, while that is below ``level``. A term whose
    fit does not converge is passed over, with a warning.

    Parameters
    ----------
    formula, data, pedigree
        As for `hetgen.Model`. All fits use the rows that have every candidate's columns.
    residual, genetic
        The candidate terms of each variance formula, such as ``["sex", "C(year)", "(1|herd)"]``.
    level
        The significance level at which a term is added.
    **options
        Further options of `hetgen.Model`.

    Returns
    -------
    Selection
        ``table`` has a row for each term that was tried at each step. ``residual_variance`` and
        ``genetic_variance`` are the chosen formulas, ``model`` is the model with them, and ``fit``
        is its REML fit.

    Examples
    --------
    >>> terms = ["C(lactation)", "herd"]
    >>> found = hg.select_variance_model(formula, records, pedigree, residual=terms)
    >>> found.residual_variance
    """
    candidates: dict[Part, list[str]] = {"residual": _listed(residual), "genetic": _listed(genetic)}
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.05, not {level!r}.")
    if not any(candidates.values()) or any(f"{part}_variance" in options for part in PARTS):
        raise InputError(
            "Give the candidate terms as residual=[...] or genetic=[...]. The selection writes "
            "residual_variance and genetic_variance itself."
        )

    def build(terms: dict[Part, list[str]], records: pd.DataFrame) -> Model:
        formulas: dict[str, Any] = {f"{part}_variance": _formula(terms[part]) for part in PARTS}
        return Model(formula, records, pedigree, **formulas, **options)

    def quietly(terms: dict[Part, list[str]]) -> tuple[Model, RemlFit]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HetgenWarning)
            model = build(terms, complete)
            return model, model.reml()

    # The largest model checks every term, and reports dropped rows, before any fitting.
    complete = data.iloc[build(candidates, data).design.rows]
    chosen: dict[Part, list[str]] = {"residual": [], "genetic": []}
    model, fit = quietly(chosen)
    rows: list[dict[str, Any]] = []
    failed: list[str] = []
    for part, left in candidates.items():
        while left:
            tried = [quietly({**chosen, part: [*chosen[part], term]}) for term in left]
            step = [
                {"part": part, "step": len(chosen[part]) + 1, "term": term, **_row(fit, x, part)}
                for term, (_, x) in zip(left, tried, strict=True)
            ]
            rows += step
            failed += [
                f"{row['term']} ({part} step {row['step']})"
                for row, (_, x) in zip(step, tried, strict=True)
                if not x.converged and x.parameters != fit.parameters
            ]
            passed = [j for j, row in enumerate(step) if row.get("p_value", 1) < level]
            if not passed:
                break
            # Far in the tail p-values underflow to zero, and the statistic decides.
            best = min(passed, key=lambda j: (step[j]["p_value"], -step[j]["statistic"]))
            step[best]["chosen"], (model, fit) = True, tried[best]
            chosen[part].append(left.pop(best))
    if failed:
        warn(
            f"REML did not converge with {', '.join(failed)}. A term is passed over untested at "
            "such a step, so the chosen model may lack one that matters. Pool its small classes, "
            "or compare the models with fit().",
            ConvergenceWarning,
        )
    for note in fit.notes:
        warn(note)
    return Selection(
        _table(rows), _formula(chosen["residual"]), _formula(chosen["genetic"]), model, fit
    )


def _listed(terms: str | Sequence[str]) -> list[str]:
    return [terms] if isinstance(terms, str) else list(dict.fromkeys(terms))


def _formula(terms: list[str]) -> str:
    return f"~ {' + '.join(terms) or 1}"


def _row(current: RemlFit, fit: RemlFit, part: Part) -> dict[str, Any]:
    row: dict[str, Any] = {"chosen": False, "note": " ".join(fit.notes)}
    if fit.parameters == current.parameters:
        return row | {"note": "It adds nothing to the terms already chosen."}
    if not fit.converged:
        return row
    test = likelihood_ratio_test(current, fit)
    eta = log_variance(fit.design, fit.solutions.values, part)
    row |= {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
    row["variance_ratio"] = np.exp(-np.ptp(eta, axis=0).max())
    if fit.design.genetic is not None and len(fit.design.traits) == 1:
        name = f"var_{fit.design.genetic.effects[0].name}"
        row[name] = fit.summary().loc[name, "estimate"]
    return row


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    variances = [name for name in table.columns if name.startswith("var_")]
    table = table.reindex(columns=[*_COLUMNS[:-2], *variances, *_COLUMNS[-2:]])
    table = table.astype({"df": "Int64"}).set_index(_COLUMNS[:3])
    table.attrs["notes"] = [
        f"{row['term']} at {row['part']} step {row['step']}: {row['note']}"
        for row in rows
        if row["note"]
    ]
    return table
