"""What a reader must know before using a REML or BLUP result."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from hetgen.design.names import each_entry
from hetgen.design.types import Design, Part
from hetgen.engines.reml.point import NUDGE, Estimates, Predictions
from hetgen.errors import some
from hetgen.priors import SHAPE_FLOOR

# A class's log variance, against the largest, below which its variance may be zero.
_VANISHED = -7.0
# In a singular matrix, a correlation beyond this is ±1.
_PERFECT = 0.999


def boundary(design: Design, estimates: Estimates, estimate: pd.Series) -> dict[str, str]:
    """Each parameter that is on the boundary of its range, with what that means."""
    found: dict[str, str] = {}
    for term in (*design.terms, None):
        name = None if term is None else term.name
        if name not in estimates.ranks:
            continue
        own = {}
        for x in each_entry(design, term):
            if x.row == x.column and estimate[x.name("var")] == 0:
                own[x.name("var")] = "zero"
            elif x.row != x.column and abs(correlation := estimate[x.name("corr")]) > _PERFECT:
                own[x.name("corr")] = f"{correlation:+.0f}"
        singular = f"singular, of rank {estimates.ranks[name]}"
        found |= own or {f"cov_{name or 'residual'}": singular}
    for alpha, value in estimate.filter(regex="^alpha_").items():
        if value in (np.inf, SHAPE_FLOOR):
            found[str(alpha)] = "infinite, so the factors are all 1" if value > SHAPE_FLOOR else "2"
    return found | dict(_vanished_classes(design, estimates))


def on_boundary(estimate: pd.Series, found: Collection[str]) -> np.ndarray:
    """Which estimates have no standard error, in a fit with these parameters on the boundary."""
    perfect = estimate.index.astype(str).str.startswith("corr_") & (abs(estimate) > _PERFECT)
    stuck = estimate.index.isin(found) | ~np.isfinite(estimate) | (estimate == 0) | perfect
    return np.asarray(stuck) & bool(found)


def void_scale_notes(design: Design, estimates: Estimates) -> Iterator[str]:
    """Breeding values are on the scale of a class that may have no genetic variance."""
    part = design.genetic_part
    if part not in design.log_linear or design.genetic is None:
        return
    x = design.log_linear[part]
    scale = np.zeros(len(x.columns)) if x.basis is None else x.basis.scale
    for t, trait in enumerate(design.traits):
        if _vanishes(design, estimates, part, t, scale[None]).any():
            yield (
                f"The reference class has no genetic variance for {trait.name!r}, so the breeding "
                "values on its scale are void: all are nearly zero, and only their order and their "
                "reliabilities have a meaning. Make another class the first level, with a pandas "
                "Categorical or C(x, levels=[...])."
            )


def _vanished_classes(design: Design, estimates: Estimates) -> Iterator[tuple[str, str]]:
    for part, x in design.log_linear.items():
        for t in range(len(design.traits)):
            if (low := _vanishes(design, estimates, part, t, x.matrix)).any():
                own = _vanishes(design, estimates, part, t, design.classes.log_linear[part])
                classes = np.array(design.classes.labels)[own]
                where = some(classes, 3) if len(classes) else f"{low.sum():,} records"
                yield f"log_var_{part}", f"unbounded, as the {part} variance is zero for {where}"


def _vanishes(design: Design, estimates: Estimates, part: Part, t: int, rows: Any) -> np.ndarray:
    """Which rows of a variance formula have a tiny variance, where the data do not say how tiny."""
    matrix, effects = design.log_linear[part].matrix, estimates.predictions.values.log_linear[part]
    eta, nudges = matrix @ effects[t], estimates.nudged.log_linear[part][0, :, t].imag / NUDGE
    highest, lowest = matrix[[eta.argmax(), eta.argmin()]].toarray()
    unbounded = np.linalg.norm(nudges @ (highest - lowest)) > -_VANISHED
    return unbounded & (rows @ effects[t] < eta.max() + _VANISHED)


def boundary_note(found: dict[str, str]) -> str:
    listed = "; ".join(f"{name} is {state}" for name, state in found.items())
    return (
        f"On the boundary: {listed}. An estimate there has no standard error, and those of the "
        "others take it as known."
    )


def unidentified_note(labels: list[str]) -> str:
    return (
        f"The data cannot determine {some(labels, 8)}: other values fit as well, so they have no "
        "standard errors. Drop a term that repeats another, or fix a value in priors."
    )


def unconverged_note(what: str, predictions: Predictions) -> str:
    advice = "Raise max_iterations"
    if predictions.method == "em":
        advice += ", or use method='ai': EM crawls near a variance of zero"
    elif predictions.method == "ai":
        advice += ", or simplify the model: a class of equal records, for one, has no maximum"
    return (
        f"{what} did NOT converge in {predictions.iterations:,} iterations. These numbers are "
        f"where it stopped, not estimates. {advice}."
    )


def solver_notes(predictions: Predictions) -> Iterator[str]:
    if predictions.method == "pcg":
        if any(np.isfinite(errors).any() for errors in predictions.effect_errors.values()):
            yield (
                "The equations were solved by conjugate gradients, so the reliabilities and SDs of "
                "the breeding values are approximate, and other effects have no standard errors."
            )
        else:
            yield (
                "The equations were solved by conjugate gradients, which leaves out standard "
                "errors. Reliabilities can be approximated for a pedigree, but not for a matrix."
            )
    elif predictions.weights is not None:
        yield "Standard errors take the t weights as known."


def left_out_notes(predictions: Predictions) -> Iterator[str]:
    """For tables of breeding values alone, since finding this out computes their errors."""
    errors = predictions.effect_errors.values()
    if predictions.method != "pcg" and any(np.isnan(x).any() for x in errors):
        yield (
            "Animals with no record and no recorded descendant have no prediction error variance "
            "or reliability, because the equations that hold them are too large to factorise."
        )


def sire_notes(design: Design, heritability: pd.Series) -> Iterator[str]:
    """A sire model does not keep the heritability below 1, in any class."""
    if design.genetic is not None and design.genetic.kind == "sire" and heritability.max() > 1:
        yield (
            f"{heritability.idxmax()} is {heritability.max():.2f}: a heritability above 1. A sire "
            "model takes four times the sire variance as genetic, so look for an effect that is "
            "confounded with sire, such as herd, or for too few sires."
        )
