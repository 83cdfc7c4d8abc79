"""The liabilities of ordinal or censored records, and the thresholds between categories."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hetgen.design.parameters import Array
from hetgen.errors import InputError
from hetgen.kernels.cowles import draw_liabilities, walk_thresholds
from hetgen.steps.base import Conditional, GibbsStep, Given, Values, accepts, log_density
from hetgen.steps.graphs import ModelGraph, gradient

_RECORDS_CHECKED = 50


class Liabilities(GibbsStep):
    """Truncated normal liabilities, jointly with any unknown thresholds (Cowles 1996).

    For record i in category j, with mean μ_i and SD σ_i (Kizilkaya & Tempelman 2005, eq. 11, 19)::

        p(τ | μ, σ, y) ∝ p(τ) · Π [Φ((τ_j − μ_i)/σ_i) − Φ((τ_(j−1) − μ_i)/σ_i)]
        L_i | τ, rest ~ N(μ_i, σ²_i), truncated to τ_(j−1) < L_i ≤ τ_j

    The thresholds take a Metropolis step with the liabilities integrated out, and the liabilities
    are drawn after them. In the model, a ``pm.Potential`` holds each liability in the category of
    its record, where its ``initval`` must lie too.

    Parameters
    ----------
    variable
        The vector of normal liabilities.
    thresholds
        All C − 1 thresholds, in order: a variable, numbers, or known ones joined to a variable.
    bounds
        Instead, for censored records, the interval (n × 2) in which each value lies.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> cuts, score = np.array([0.0, 1.0]), records["score"].to_numpy()
    >>> ends = np.r_[-np.inf, cuts, np.inf]
    >>> with pm.Model():
    ...     x = pm.Normal("liability", 0.5, 1, shape=len(score), initval=score - 0.5)
    ...     inside = (x > ends[score]) & (x <= ends[score + 1])
    ...     pm.Potential("score", pm.math.where(inside, 0.0, -np.inf))
    ...     idata = pm.sample(step=hg.steps.Liabilities(x, thresholds=cuts))
    """

    needs = (
        "a vector of independent normal liabilities, which a Potential holds between their "
        "thresholds or bounds, and whose initval lies there"
    )

    def __init__(
        self,
        variable: Array | str,
        *,
        thresholds: Any = None,
        bounds: Any = None,
        model: pm.Model | None = None,
    ) -> None:
        if (thresholds is None) == (bounds is None):
            raise InputError("Liabilities needs either thresholds= or bounds=.")
        graph = ModelGraph(model)
        rv = graph.continuous(variable)
        thresholds = graph.named(thresholds) if isinstance(thresholds, str) else thresholds
        cuts = pt.as_tensor_variable([] if thresholds is None else thresholds).astype("float64")
        free = [graph.continuous(cuts)] if graph.sources(cuts) else []
        slope = gradient(graph.density([rv]), graph.natural[rv])
        super().__init__(graph, [*free, rv], cuts=graph.expression(cuts.ravel()), gradient=slope)

        given, current = self.trial()
        shape = np.shape(current[-1])
        self.bounds = None if bounds is None else np.array(bounds, float)
        if len(shape) != 1 or not (bounds is None or np.shape(bounds) == (*shape, 2)):
            raise self.refusal(
                f"the liabilities have the shape {shape}, not (n,) with n × 2 bounds"
            )
        values = given("cuts", *current)
        if not (np.diff(values) > 0).all():
            raise self.refusal(f"the thresholds {values} are not in increasing order")
        if free and not np.array_equal(values[-np.size(current[0]) :], np.ravel(current[0])):
            raise self.refusal(f"the last of the thresholds are not the values of {free[0]}")
        self._require_intervals(given, current)
        self.require_agreement()

    def _intervals(self, given: Given, values: Values) -> np.ndarray:
        """n × 2. Every point of the chain has each liability in the category of its record."""
        if self.bounds is not None:
            return self.bounds
        cuts = given("cuts", *values)
        return _of_categories(cuts, np.searchsorted(cuts, values[-1]))

    @np.errstate(all="ignore")
    def _require_intervals(self, given: Given, current: Values) -> None:
        """The density must end at each end of an interval, which no difference within it shows."""
        intervals = self._intervals(given, current)
        for i in np.random.default_rng(0).permutation(len(intervals))[:_RECORDS_CHECKED]:
            for end, outward in zip(intervals[i], (-1e-7, 1e-7), strict=True):
                for side in (-1, 1) if math.isfinite(end) else (-1,):
                    moved = current[-1].copy()
                    near = end if math.isfinite(end) else moved[i] + 1e13 * outward
                    moved[i] = near + side * outward * (1 + abs(near))
                    if math.isfinite(log_density(given, [*current[:-1], moved])) != (side < 0):
                        found = f"the model does not confine liability {i} to just {intervals[i]}"
                        raise self.refusal(found)

    def conditional(self, given: Given, *current: Any) -> Conditional:
        *free, old = current
        slope, gap = given("gradient", *current), 1 + np.abs(old)
        precisions = (slope - given("gradient", *free, old + gap)) / gap
        means, sds = old + slope / precisions, precisions**-0.5

        def prior(values: Values) -> float:
            return given("prior", *values, old) if free else 0.0

        def claimed(*values: Any) -> float:
            return prior(values[:-1]) - 0.5 * precisions @ (values[-1] - means) ** 2

        def draw(rng: np.random.Generator) -> tuple[Values, float]:
            if not (precisions > 0).all():
                raise self.refusal("a liability has no normal prior")
            values, accepted, intervals = free, True, self._intervals(given, current)
            if free:
                cuts = np.array(given("cuts", *current))
                categories, fixed = np.searchsorted(cuts, old), len(cuts) - np.size(free[0])
                new = walk_thresholds(rng, cuts, fixed, categories, means, sds)
                proposal = [new[fixed:].reshape(np.shape(free[0]))]
                accepted = (new != cuts).any() and accepts(rng, prior(proposal) - prior(free))
                if accepted:
                    values, intervals = proposal, _of_categories(new, categories)
            return [*values, draw_liabilities(rng, means, sds, intervals)], accepted

        return Conditional(claimed, draw)


def _of_categories(cuts: np.ndarray, categories: Any) -> np.ndarray:
    ends = np.concatenate([[-np.inf], cuts, [np.inf]])
    return np.column_stack([ends[categories], ends[categories + 1]])
