"""K-fold cross-validation, by refitting."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hetgen.design.types import Design
from hetgen.engines.choice import require_count, sample
from hetgen.errors import ConvergenceWarning, InputError, some, warn
from hetgen.model import Model
from hetgen.parallel import as_finished
from hetgen.results.assessment.criteria import KFold, log_mean_exp, standard_error
from hetgen.results.likelihoods.likelihood import pointwise
from hetgen.results.records.groups import grouping
from hetgen.results.summaries.convergence import sampling_problems


def kfold(
    model: Model,
    *,
    by: Any = "record",
    k: int = 10,
    seed: int = 0,
    executor: Executor | None = None,
    cores: int | None = None,
    **fit_options: Any,
) -> KFold:
    """Fit the model k times, each time without one fold, and score the records left out.

    Parameters
    ----------
    model
        The `Model` to score.
    by
        What is held out whole: ``"record"``, ``"animal"``, ``"cluster"``, the name of a column that
        the model groups by, or any column of the records itself, such as ``records["year"]``. A
        Series is aligned with the records on its index.
    k
        The number of folds. With as many as there are units, each is left out alone.
    seed
        Decides the folds and the draws. Two models of the same records get the same folds.
    executor, cores
        Any ``concurrent.futures`` executor, or else the number of local processes. The result
        depends on neither.
    **fit_options
        As in `Model.fit`.

    Returns
    -------
    KFold
        It has the log predictive density ``elpd``, for which larger is better, and its standard
        error ``se``. ``elpd_i`` and ``fold`` have a value for each record. `compare` ranks several
        such results.

    Examples
    --------
    >>> score = hg.kfold(model, by="animal", k=3, seed=1, cores=1)
    >>> score.elpd, score.se
    """
    require_count("k", k, least=2)
    require_count("seed", seed, least=0)
    require_count("cores", cores)
    design = model.design
    unit, predicts = _units(design, by, model.encoder.table_index)
    if k > unit.max() + 1:
        raise InputError(f"k is {k}, but there are only {unit.max() + 1:,} units to hold out.")
    rng = np.random.default_rng(seed)
    fold = (rng.permutation(unit.max() + 1) % k)[unit]
    row = np.repeat(np.arange(design.n), design.counts)
    options = {**fit_options, "cores": 1, "progress": False}
    jobs = [
        _Fold(design, np.bincount(row[fold == number], minlength=design.n), int(own), options)
        for number, own in enumerate(rng.integers(2**31, size=k))
    ]
    for job in jobs:
        _require_estimable(job)

    elpd_i, problems = np.empty(len(row)), {}
    for number, (by_row, found) in as_finished(_score, jobs, executor=executor, workers=cores):
        elpd_i[fold == number] = by_row[row[fold == number]]
        if found:
            problems[number] = found
    if problems:
        first = " ".join(problems[min(problems)])
        warn(f"{len(problems)} of the {k} fits have not converged. {first}", ConvergenceWarning)
    error = standard_error(np.bincount(unit, elpd_i))
    return KFold(float(elpd_i.sum()), error, predicts, elpd_i, fold, unit, design)


@dataclass(frozen=True, eq=False)
class _Fold:
    """``held`` counts the records of each row that are left out."""

    design: Design
    held: np.ndarray
    seed: int
    options: dict[str, Any]


def _score(fold: _Fold) -> tuple[np.ndarray, list[str]]:
    """The log predictive density of a held-out record of each row, and any sampling problems."""
    left = fold.design.counts - fold.held
    kept, held = np.flatnonzero(left), np.flatnonzero(fold.held)
    training = replace(fold.design.take(kept), counts=left[kept])
    draws = sample(training, seed=fold.seed, **fold.options)
    if draws.info.get("interrupted"):
        raise KeyboardInterrupt  # a fold that was cut short must not be scored

    both = fold.design.take(np.concatenate([kept, held]))
    both = replace(both, counts=np.concatenate([left[kept], np.ones(len(held), int)]))
    scores = np.full(fold.design.n, np.nan)
    scores[held] = log_mean_exp(pointwise(both, draws, held_out=np.arange(both.n) >= len(kept)))
    return scores, sampling_problems(training, draws)


def _units(design: Design, by: Any, table_index: pd.Index | None) -> tuple[np.ndarray, str]:
    """Each record's unit, numbered by first appearance so that all models agree, and the task."""
    word = by if isinstance(by, str) else None
    if word == "record":
        return np.arange(design.counts.sum()), "the prediction of a record from the other records"
    if word == "animal":
        animals = [term for term in design.terms if term.kind in ("additive", "permanent")]
        if not animals:
            raise InputError(
                "This model has no additive() or permanent() term that names the animals. Pass "
                'the column itself: by=records["id"].'
            )
        by = animals[0].effects[0].column
    if word == "cluster":
        by = design.options.get("cluster", "cluster")
    groups = grouping(design, by, table_index)
    name, index = groups.name, groups.index
    if (index < 0).any():
        raise InputError(f"{(index < 0).sum():,} records have no {name}, so they fit in no fold.")
    unit = pd.factorize(np.repeat(index, design.counts))[0]
    return unit, f"the prediction of a record when no record of its {name} has been seen"


def _require_estimable(fold: _Fold) -> None:
    """Under a flat prior, a fixed effect that only held-out records inform has no posterior."""
    design, kept = fold.design, fold.design.counts > fold.held
    for x in (*(trait.fixed for trait in design.traits), *design.log_linear.values()):
        lost = np.isinf(x.prior_sd) & (abs(x.matrix[kept]).sum(axis=0) == 0)
        if lost.any():
            raise InputError(
                f"A fold holds every record of {some(np.array(x.columns)[lost])}, which under a "
                "flat prior cannot then be predicted. Make it random, or use proper priors."
            )
