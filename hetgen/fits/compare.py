"""One ranked table for several models of the same records."""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from hetgen.design.types import Design, Trait
from hetgen.errors import InputError
from hetgen.fits.fit import Fit
from hetgen.fits.imported.groups import is_result
from hetgen.fits.imported.scored import Observations, Scored
from hetgen.results.assessment.criteria import KFold, standard_error
from hetgen.results.likelihoods.likelihood import Likelihood

# The standard error of a difference smaller than this is itself unreliable.
SMALLEST_DIFFERENCE = 4.0
TOO_CLOSE = "too close to call"


def compare(fits: Mapping[str, Any], *, likelihood: Likelihood = "integrated") -> pd.DataFrame:
    """Rank models by how well they predict a record that they have not seen.

    Parameters
    ----------
    fits
        Fits by name, or results of `hetgen.kfold` by name. All must be of the same records, and
        K-fold scores of the same folds. A result of ``pm.sample`` with a ``log_likelihood`` group
        may take the place of any fit. It gets LOO and WAIC from that likelihood, which is
        conditional, and no DIC.
    likelihood
        The pointwise likelihood for LOO and WAIC, as in `Fit.loo`.

    Returns
    -------
    pandas.DataFrame
        Best first. ``elpd_diff`` is the distance behind the best model and ``dse`` its standard
        error, ``weight`` the stacking weight, and ``bad_k`` the number of records whose Pareto k
        is too high for their LOO to be trusted. ``attrs["notes"]`` says how to read the table.

    Examples
    --------
    >>> table = hg.compare({"usual": fit, "robust": robust})
    >>> table[["elpd_loo", "elpd_diff", "dse", "verdict"]]
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError('Give two or more fits by name: hg.compare({"usual": a, "robust": b}).')
    fits = {name: Scored(name, x) if is_result(x) else x for name, x in fits.items()}
    _require_comparable(fits)
    scores: list[Any] = list(fits.values())
    if isinstance(scores[0], KFold):
        table = pd.DataFrame([{"elpd_kfold": x.elpd, "se": x.se} for x in scores])
        pointwise, unit = np.array([x.elpd_i for x in scores]), scores[0].unit
        notes = [f"elpd_kfold scores {scores[0].predicts}; larger is better."]
    else:
        rows, elpds = zip(*(_criteria(fit, likelihood) for fit in scores), strict=True)
        table, pointwise, unit = pd.DataFrame(rows), np.array(elpds), np.arange(len(elpds[0]))
        notes = [
            "elpd_loo and elpd_waic score the prediction of one record from all the others, its "
            "relatives' and its own animal's included; larger is better. For dic, smaller is."
        ]
    behind = pointwise[pointwise.sum(axis=1).argmax()] - pointwise
    table.insert(2, "elpd_diff", behind.sum(axis=1))
    table.insert(3, "dse", [standard_error(np.bincount(unit, x)) for x in behind])
    table.insert(4, "weight", stacking_weights(pointwise))
    table.index = pd.Index(list(fits), name="model")
    table = table.sort_values("elpd_diff", kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    clear = table["elpd_diff"] > np.maximum(SMALLEST_DIFFERENCE, 2 * table["dse"])
    table["verdict"] = ["best", *np.where(clear, "worse", TOO_CLOSE)[1:].tolist()]

    if (table["verdict"] == TOO_CLOSE).any():
        notes.append(
            f"A model is {TOO_CLOSE} if it is within {SMALLEST_DIFFERENCE:g}, or within two "
            "standard errors, of the best."
        )
    notes += [
        f"{name}: Pareto k is too high for {count:,} of the records, so its elpd_loo may flatter "
        "it. hg.kfold needs no such approximation."
        for name, count in table.get("bad_k", pd.Series()).items()
        if count
    ]
    if theirs := [name for name, x in fits.items() if isinstance(x, Scored)]:
        table["likelihood"] = ["conditional" if x in theirs else likelihood for x in table.index]
        notes += _notes_on_pymc(fits, theirs)
    table.attrs["notes"] = notes
    return table


def stacking_weights(elpd_i: np.ndarray) -> np.ndarray:
    """The mixture of the models (model, record) that predicts best (Yao et al. 2018)."""
    density = np.exp(elpd_i - elpd_i.max(axis=0))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        # With the sum as a penalty, the weights add up to 1 at the minimum unconstrained.
        mixture = weights @ density
        return weights.sum() - np.log(mixture).mean(), 1 - (density / mixture).mean(axis=1)

    count = len(density)
    weights = optimize.minimize(
        loss,
        np.full(count, 1 / count),
        jac=True,
        method="L-BFGS-B",
        bounds=[(1e-12, None)] * count,
        options={"ftol": 1e-15, "gtol": 1e-10},
    ).x
    return (weights / weights.sum()).round(10)


def _criteria(fit: Fit | Scored, likelihood: Likelihood) -> tuple[dict[str, float], np.ndarray]:
    options: dict[str, Any] = {"likelihood": likelihood} if isinstance(fit, Fit) else {}
    with warnings.catch_warnings():
        # The table counts these records, and its notes name the model.
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        loo = fit.loo(**options)
    waic, dic = fit.waic(**options), fit.dic() if isinstance(fit, Fit) else None
    row = {
        "elpd_loo": loo.elpd,
        "se": loo.se,
        "bad_k": int((~(loo.pareto_k <= loo.good_k)).sum()),
        "elpd_waic": waic.elpd,
        "dic": np.nan if dic is None else dic.dic,
        "p_d": np.nan if dic is None else dic.p_d,
    }
    return row, loo.elpd_i.to_numpy()


def _notes_on_pymc(fits: Mapping[str, Any], theirs: list[str]) -> list[str]:
    notes = [
        f"{name}: PyMC's own result has LOO and WAIC, and no DIC, which needs the model. Both are "
        "conditional on every random effect, so they flatter a model that has an effect for each "
        "record."
        for name in theirs
    ]
    notes += [
        f"{name}: it has no observed_data, so only the number of its records was checked."
        for name in theirs
        if fits[name].observations.values is None
    ]
    designs = [x.design for x in fits.values() if isinstance(x, Fit)]
    if any(trait.bounds is not None for design in designs for trait in design.traits):
        notes.append("PyMC's results do not say which records they censor. That was not checked.")
    return notes


def _require_comparable(fits: Mapping[str, Any]) -> None:
    kind: Any = KFold if isinstance(next(iter(fits.values())), KFold) else (Fit, Scored)
    for name, fit in fits.items():
        if not isinstance(fit, kind):
            raise InputError(
                f"{name!r} is of type {type(fit).__name__}. Give results of model.fit() and "
                "pm.sample() only, or of hg.kfold() only. REML fits are compared by "
                "hg.likelihood_ratio_test."
            )
    for (first_name, first), (name, fit) in combinations(fits.items(), 2):
        if isinstance(first, Scored) or isinstance(fit, Scored):
            reason = _observations(first).difference(_observations(fit))
        else:
            reason = _difference(first.design, fit.design)
        if not reason and kind is KFold and not np.array_equal(first.unit, fit.unit):
            reason = "they hold out different groups of records. Use the same by= for both"
        if not reason and kind is KFold:
            reason = _other_folds(first.fold, fit.fold)
        if reason:
            raise InputError(f"{first_name!r} and {name!r} cannot be compared: {reason}.")


def _observations(fit: Fit | Scored) -> Observations:
    return fit.observations if isinstance(fit, Scored) else Observations.of(fit.design)


def _other_folds(first: np.ndarray, second: np.ndarray) -> str | None:
    """Why two scores did not predict each record from the same others, if they did not."""
    ours, theirs = pd.factorize(first)[0], pd.factorize(second)[0]
    if ours.max() != theirs.max():
        return f"they have {ours.max() + 1} and {theirs.max() + 1} folds. Use the same k= for both"
    if not np.array_equal(ours, theirs):
        return "their folds hold different records. Use the same seed= for both"
    return None


def _difference(first: Design, second: Design) -> str | None:
    """Why the likelihoods of two designs are not of the same data, if they are not."""
    ours, theirs = (sorted(x.traits, key=lambda trait: trait.name) for x in (first, second))
    names = " against ".join(", ".join(trait.name for trait in x) for x in (ours, theirs))
    if len(ours) != len(theirs):
        return f"they have different responses, {names}"
    if any(a.family.discrete != b.family.discrete for a, b in zip(ours, theirs, strict=True)):
        return (
            "a count or ordinal model gives probabilities and a continuous one densities, which "
            "are not on one scale"
        )
    if first.counts.sum() != second.counts.sum():
        return (
            f"they were fitted to different records, {first.counts.sum():,} against "
            f"{second.counts.sum():,}. Remove the rows that either model drops, and fit both again"
        )
    for a, b in zip(ours, theirs, strict=True):
        if not np.allclose(_data(first, a), _data(second, b), rtol=1e-12, atol=0, equal_nan=True):
            if a.name != b.name:
                return f"they have different responses, {names}"
            return (
                f"their values of {a.name} differ, so they are of different records, in another "
                "order or other units, or censored differently"
            )
    return None


def _data(design: Design, trait: Trait) -> np.ndarray:
    ends = np.column_stack([trait.y, trait.y]) if trait.bounds is None else trait.bounds
    return np.repeat(ends, design.counts, axis=0)
