"""The degrees of freedom ν of a t (Strandén & Gianola 1999)."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

from hetgen.design.parameters import Array
from hetgen.errors import InputError
from hetgen.kernels.weights import draw_category, draw_weights, log_t_likelihood
from hetgen.steps.base import Conditional, GibbsStep, Given, Values
from hetgen.steps.forms import PRECISION, read_squares, slice_positive
from hetgen.steps.graphs import ModelGraph, gradient

_MAX_STATES = 1000


class _Joint(GibbsStep):
    """ν with the weights integrated out (eq. 3), and then the weights (eq. 18)."""

    def __init__(self, graph: ModelGraph, rv: Array, weights: Array | str | None) -> None:
        if weights is None:
            super().__init__(graph, [rv])
        else:
            w = graph.continuous(weights)
            if not isinstance(w.owner.op, pm.Gamma):
                raise InputError(f"The weights of a t are pm.Gamma(ν/2, ν/2), and {w} is not.")
            nu = 2 * graph.expression(w.owner.op.dist_params(w.owner)[0]).astype("float64").max()
            slope = gradient(graph.likelihood([rv, w]), graph.natural[w])
            super().__init__(graph, [rv, w], nu=nu, gradient=slope)
        if np.ndim(self.trial()[1][0]):
            raise self.refusal("it is not a scalar")

    @abstractmethod
    def _draw(self, rng: np.random.Generator, marginal: Callable[[Any], float], *old: Any) -> Any:
        """The variable's next value, given its log density."""

    def conditional(self, given: Given, *current: Any) -> Conditional:
        x, weights = current
        counts, squares = read_squares(partial(given, "gradient", x), PRECISION, weights)
        counts = counts.round(6)  # the kernel is quick where they are equal

        def marginal(x: Any) -> float:
            prior = given("prior", x, weights)
            if not math.isfinite(prior):
                return -math.inf
            return prior + log_t_likelihood(float(given("nu", x, weights)), 0.0, counts, squares)

        def claimed(x: Any, w: Any) -> float:
            nu = given("nu", x, w)
            law = stats.gamma.logpdf(np.ravel(w), (nu + counts) / 2, scale=2 / (nu + squares))
            return marginal(x) + law.sum()

        def draw(rng: np.random.Generator) -> tuple[Values, float]:
            new, drawn = self._draw(rng, marginal, *current), np.empty(len(counts))
            draw_weights(rng, float(given("nu", new, weights)), counts, squares, drawn)
            return [new, drawn.reshape(np.shape(weights))], 1.0

        return Conditional(claimed, draw)


class DiscreteDegreesOfFreedom(_Joint):
    """ν on a few values, from its conditional (Strandén & Gianola 1999, eq. 26).

    Given m weights s²_i, whose geometric mean is P, and equally likely values of ν::

        p(ν | rest) ∝ (ν·P/2)^(mν/2) · Γ(ν/2)^(−m) · exp(−ν/2 · Σ s²_i)

    With ``weights``, ν is drawn from the t likelihood of eq. 3 instead, as in `DegreesOfFreedom`.

    Parameters
    ----------
    variable
        ν itself if it is a whole number, or the categorical variable that picks it from a grid, or
        the Deterministic ``grid[index]``.
    weights
        The gamma weights. Given thousands of them ν barely moves, so name them here: ν is then
        drawn with the weights integrated out, and they are drawn after it.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> with pm.Model():
    ...     nu = pm.DiscreteUniform("nu", 3, 20)
    ...     w = pm.Gamma("w", nu / 2, nu / 2, shape=len(records))
    ...     pm.Normal("y", 8, tau=w, observed=records["milk"])
    ...     idata = pm.sample(step=hg.steps.DiscreteDegreesOfFreedom(nu, weights=w))
    """

    needs = (
        "one discrete variable that sets ν; and any weights must be Gamma(ν/2, ν/2) and divide "
        "the variance of normal variables"
    )

    def __init__(
        self,
        variable: Array | str,
        *,
        weights: Array | str | None = None,
        model: pm.Model | None = None,
    ) -> None:
        graph = ModelGraph(model)
        rv = graph.find(variable)
        if not rv.dtype.startswith("int"):
            raise InputError(f"{rv} is continuous. For a continuous ν, use DegreesOfFreedom.")
        super().__init__(graph, rv, weights)
        if not graph.has_constant_prior(rv):
            raise self.refusal("its prior depends on other variables")
        given, (start, *rest) = self.trial()
        nearby = np.asarray(start + np.arange(-_MAX_STATES, _MAX_STATES + 1), rv.dtype)
        with np.errstate(all="ignore"):
            self.states = nearby[np.isfinite([given("prior", x, *rest) for x in nearby])]
        if nearby[0] in self.states or nearby[-1] in self.states:
            raise self.refusal(f"it has more than {_MAX_STATES:,} possible values")
        self.require_agreement()

    def comparable(self, current: Values, values: Values) -> Values:
        return [self.states[-1 if current[0] == self.states[0] else 0], *values[1:]]

    def _draw(self, rng: np.random.Generator, marginal: Callable[[Any], float], *old: Any) -> Any:
        return self.states[draw_category(rng, np.array([marginal(x) for x in self.states], float))]

    def conditional(self, given: Given, *current: Any) -> Conditional:
        if len(current) > 1:
            return super().conditional(given, *current)
        density = partial(given, "density")
        return Conditional(density, lambda rng: ([self._draw(rng, density)], 1.0))


class DegreesOfFreedom(_Joint):
    """A continuous ν by a slice step with the weights integrated out, and then the weights.

    For clusters of n_i residuals e_i, with Q_i = e_i′e_i/σ²e (Strandén & Gianola 1999, eq. 3, 18)::

        p(ν | e, σ²e) ∝ p(ν) · Π Γ((ν + n_i)/2)/(Γ(ν/2)·ν^(n_i/2)) · (1 + Q_i/ν)^(−(ν + n_i)/2)
        s²_i | ν, rest ~ χ²(ν + n_i)/(ν + Q_i)

    Parameters
    ----------
    variable
        ν, under any prior, or a positive variable that gives it, such as ν − 2.
    weights
        The gamma weights.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> with pm.Model():
    ...     nu = pm.Gamma("nu", 2, 0.1)
    ...     w = pm.Gamma("w", nu / 2, nu / 2, shape=len(records))
    ...     pm.Normal("y", 8, tau=w, observed=records["milk"])
    ...     idata = pm.sample(step=hg.steps.DegreesOfFreedom(nu, weights=w))
    """

    needs = (
        "one positive variable that sets ν, and weights that are Gamma(ν/2, ν/2) and divide the "
        "variance of normal variables"
    )

    def __init__(
        self, variable: Array | str, *, weights: Array | str, model: pm.Model | None = None
    ) -> None:
        graph = ModelGraph(model)
        super().__init__(graph, graph.continuous(variable), graph.continuous(weights))
        if not self.is_positive():
            raise self.refusal("it may be negative")
        self.require_agreement()

    def _draw(self, rng: np.random.Generator, marginal: Callable[[Any], float], *old: Any) -> Any:
        width = min(2.0, 30 / math.sqrt(np.size(old[1])))
        return np.float64(slice_positive(rng, marginal, old[0], width))
