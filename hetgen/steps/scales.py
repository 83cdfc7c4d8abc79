"""The scale σ of effects written as a = σ·u (Gorjanc et al. 2010)."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pymc as pm

from hetgen.design.parameters import Array
from hetgen.errors import InputError, suggest
from hetgen.priors import Density
from hetgen.steps import alternation
from hetgen.steps.base import Conditional, GibbsStep, Given, Values, accepts, log_density
from hetgen.steps.forms import FORMS, LOG, read_density, slice_positive
from hetgen.steps.graphs import ModelGraph
from hetgen.steps.quadratic import Evaluate, Quadratic, is_quadratic, linear_part, split

Method = Literal["gibbs", "metropolis"]


class TruncatedNormalScale(GibbsStep):
    """σ in a = σ·u, from the truncated normal of Gorjanc et al. (2010), eq. 13::

        σ | b, u, σ²e, y ~ TN(τ, ρ, 0)      τ = u′Z′(y − Xb)/(u′Z′Zu)      ρ = σ²e/(u′Z′Zu)

    That is a normal with mean τ and variance ρ, cut off below zero. The paper's Metropolis step
    uses the same two numbers in eq. 15::

        ln p(σ² | b, u, σ²e, y) = −(σ² − 2τσ)/(2ρ) + constant

    Equation 13 is the conditional under a flat prior on σ. Under the prior that the model declares,
    the draw is a proposal, accepted by the ratio of the priors: σ′/σ if it is flat on σ². A prior
    that is not a power of σ may be far narrower than the proposal, and gets a slice step as well.

    Parameters
    ----------
    variable
        σ, σ², 1/σ² or log σ².
    method
        ``"metropolis"`` takes ten steps of the paper's random walk on eq. 15 instead.
    effects
        In a centred model, the variable a. It is rescaled with σ, so that u = a/σ stays as it is.
        Beside `Variance`, this interweaves the two parameterisations.
    standardised
        In a model that is not centred, the variable u. The step then draws u (eq. 9) and σ in turn,
        16 times, on the equations of eq. 10. That costs little, and σ mixes far faster.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> herd, herds = pd.factorize(records["herd"])
    >>> with pm.Model():
    ...     sigma, u = pm.HalfFlat("sigma"), pm.Normal("u", shape=len(herds))
    ...     pm.Normal("y", 8 + sigma * u[herd], 1, observed=records["milk"])
    ...     idata = pm.sample(step=hg.steps.TruncatedNormalScale(sigma, standardised=u))
    """

    needs = (
        "one positive σ, or σ², that multiplies effects in the mean of normal records. "
        "If the effects have the variance σ² themselves, use Variance, or name them in effects="
    )

    def __init__(
        self,
        variable: Array | str,
        *,
        method: Method = "gibbs",
        effects: Array | str | None = None,
        standardised: Array | str | None = None,
        model: pm.Model | None = None,
    ) -> None:
        if method not in get_args(Method):
            raise InputError(f"Unknown method {method!r}. {suggest(str(method), get_args(Method))}")
        if effects is not None and standardised is not None:
            raise InputError("Give effects= in a centred model, or else standardised=, not both.")
        graph, self.walk = ModelGraph(model), method == "metropolis"
        rvs = [graph.continuous(x) for x in (variable, effects, standardised) if x is not None]
        density, self.alternates = graph.density(rvs), standardised is not None
        parts = split(density, [graph.natural[rvs[1]]]) if self.alternates else {}
        super().__init__(graph, rvs, likelihood=density - graph.prior(rvs[0]), **parts)
        if np.size(self.trial()[1][0]) != 1:
            raise self.refusal("it holds several values")
        if self.alternates:
            self._find_equations(*self.trial())
        self.require_agreement(self._attempts())

    def _find_equations(self, given: Given, current: Values) -> None:
        u, evaluate = np.ravel(current[1]), _evaluator(given, *current)
        if not is_quadratic(evaluate, u):
            raise self.refusal("the log density is not quadratic in the standardised effects")
        self.quadratic = Quadratic(evaluate, u)
        here, there = (
            self.quadratic.residuals.read(linear_part(x, "residuals", u)[1])
            for x in (evaluate, _evaluator(given, 2 * current[0], current[1]))
        )
        self.scaled = abs(there - here).sum(axis=1) > 1e-6 * abs(here).sum(axis=1)

    def _attempts(self) -> Iterator[None]:
        given, current = self.trial()
        for form in FORMS if self.is_positive() else [LOG]:
            self.form = form
            with np.errstate(all="ignore"):
                prior = partial(self._log_prior, given, current)
                density = read_density(prior, self._sd(current[0]))
            self.power = 0.0 if density is None else density.power
            self.narrow = density != Density(power=self.power)
            yield

    def _sd(self, value: Any) -> float:
        return np.sqrt(self.form.variance(value)).item()

    def _values(self, current: Values, sd: float) -> Values:
        value = np.full(np.shape(current[0]), self.form.value(np.float64(sd) ** 2))
        if self.alternates:
            return [value, current[1]]
        return [value, *(a * (sd / self._sd(current[0])) for a in current[1:])]

    def _log_prior(self, given: Given, current: Values, sd: float) -> float:
        """As a density of σ."""
        prior = given("prior", *self._values(current, sd))
        return prior + self.form.log_jacobian(sd**2) + np.log(sd)

    def comparable(self, current: Values, values: Values) -> Values:
        return values if self.alternates else self._values(current, self._sd(values[0]))

    def conditional(self, given: Given, *current: Any) -> Conditional:
        if self.alternates:
            return self._joint_conditional(given, current)
        old, rescaled = self._sd(current[0]), sum(np.size(a) for a in current[1:])
        prior = partial(self._log_prior, given, current)
        sums = _read_parabola(
            lambda sd: given("likelihood", *self._values(current, sd)) + rescaled * math.log(sd),
            old,
        )

        def claimed(*values: Any) -> float:
            sd = self._sd(values[0])
            return _likelihood(sd, *sums) - rescaled * np.log(sd) + given("prior", *values)

        def draw(rng: np.random.Generator) -> tuple[Values, float]:
            if not sums[1] > 0:  # u is zero, as at PyMC's start
                return current, 0.0
            new = alternation.move_scale(rng, old, *sums, self.power, self.walk)
            accepted = new != old and self._accepts(rng, prior, old, new)
            new = self._sliced(rng, prior, new if accepted else old, sums)
            return self._values(current, new), accepted

        return Conditional(claimed, draw)

    def _joint_conditional(self, given: Given, current: Values) -> Conditional:
        old, start = self._sd(current[0]), np.array(current[1], float).ravel()
        prior = partial(self._log_prior, given, current)
        reading = self.quadratic.read(_evaluator(given, *current), start)
        equations = alternation.scaled_equations(self.quadratic, reading, self.scaled, old, start)

        def claimed(value: Any, u: Any) -> float:
            flat = np.array(u, float).ravel()
            total = _likelihood(self._sd(value), *alternation.parabola(equations, flat))
            return total + alternation.log_prior(equations, flat) + given("prior", value, u)

        def draw(rng: np.random.Generator) -> tuple[Values, float]:
            new, u = alternation.alternate(rng, equations, old, start, self.power, self.walk)
            if not (accepted := self._accepts(rng, prior, old, new)):
                new, u = old, start
            new = self._sliced(rng, prior, new, alternation.parabola(equations, u))
            values = [self._values(current, new)[0], u.reshape(np.shape(current[1]))]
            inside = math.isfinite(log_density(given, values))
            return (values, accepted) if inside else (current, 0.0)

        return Conditional(claimed, draw)

    def _accepts(self, rng: np.random.Generator, prior: Callable, old: float, new: float) -> bool:
        """The move was made under the prior σ^power. This corrects it to the model's."""
        return accepts(rng, prior(new) - prior(old) - self.power * np.log(new / old))

    def _sliced(
        self, rng: np.random.Generator, prior: Callable, sd: float, sums: tuple[float, float]
    ) -> float:
        if not self.narrow:
            return sd
        return slice_positive(rng, lambda x: _likelihood(x, *sums) + prior(x), sd, 1.0)


def _evaluator(given: Given, value: Any, u: Any) -> Evaluate:
    return lambda name, flat: given(name, value, flat.reshape(np.shape(u)))


def _likelihood(sd: float, linear: float, precision: float) -> float:
    return sd * (linear - 0.5 * precision * sd)


def _read_parabola(function: Callable[[float], float], start: float) -> tuple[float, float]:
    """b and c of a + b·x − ½·c·x², from points far enough apart for c to stand above rounding."""
    first, gap = function(start), start
    for _ in range(5):
        second, third = function(start + gap), function(start + 2 * gap)
        bend = 2 * second - first - third
        if abs(bend) > 1e-4 * (1 + abs(first)):
            precision = bend / gap**2
            return (second - first) / gap + precision * (start + gap / 2), precision
        gap *= 100
    return 0.0, 0.0
