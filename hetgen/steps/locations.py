"""Variables whose conditional is normal: fixed and random effects, and missing records."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from hetgen.design.parameters import Array
from hetgen.mme import TooLarge
from hetgen.steps.base import Conditional, GibbsStep, Given, Values, log_density
from hetgen.steps.graphs import ModelGraph
from hetgen.steps.quadratic import Evaluate, Quadratic, is_quadratic, split

# About a second for one factorisation.
_MAX_FLOPS = 1e9
_SINGULAR = "its equations are singular or indefinite, as when effects with flat priors are aliased"


class LocationEffects(GibbsStep):
    """Fixed and random effects, from the mixed model equations.

    With R the residual covariance and G that of u (Kizilkaya & Tempelman 2005, eq. 15; Strandén &
    Gianola 1999, eq. 15)::

        C = [X′R⁻¹X  X′R⁻¹Z      ]      r = [X′R⁻¹y]      (b, u) | rest ~ N(C⁻¹r, C⁻¹)
            [Z′R⁻¹X  Z′R⁻¹Z + G⁻¹]          [Z′R⁻¹y]

    One effect at a time, that is (Strandén & Gianola, eq. 16; Gorjanc et al. 2010, eq. 8 and 9)::

        a_i | rest ~ N((r_i − Σ_(j≠i) c_ij·a_j)/c_ii, 1/c_ii)

    The equations are read from the model, and are as sparse as it is.

    Parameters
    ----------
    variables
        The fixed and random effects, of any shapes. A draw outside a bounded prior is rejected.
    single_site
        Draw one effect at a time instead of all as one block. That needs no factorisation, and
        mixes more slowly.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> cow = pedigree.locate(records["id"])
    >>> with pm.Model():
    ...     mean = pm.Flat("mean")
    ...     u = hg.blocks.random_effects("u", pedigree, 0.4, centred=True)
    ...     pm.Normal("y", mean + u[cow], 1, observed=records["milk"])
    ...     idata = pm.sample(step=hg.steps.LocationEffects([mean, u]))
    """

    needs = (
        "effects with normal or flat priors that add to the mean of normal variables. "
        "Write a t with gamma weights, and an ordinal trait with liabilities"
    )

    def __init__(
        self,
        variables: Array | str | Sequence[Array | str],
        *,
        single_site: bool = False,
        model: pm.Model | None = None,
    ) -> None:
        graph = ModelGraph(model)
        listed = variables if isinstance(variables, list | tuple) else [variables]
        rvs = [graph.continuous(variable) for variable in listed]
        super().__init__(graph, rvs, **split(graph.density(rvs), [graph.natural[x] for x in rvs]))
        given, current = self.trial()
        self.shapes = [np.shape(value) for value in current]
        self.starts = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        theta = _flat(current)
        if not is_quadratic(self._evaluator(given), theta):
            raise self.refusal("the log density is not quadratic in it")
        self.quadratic = Quadratic(self._evaluator(given), theta)
        self.equations = self.quadratic.equations
        self.single_site = single_site
        if not single_site:
            try:
                self.equations.analyse(_MAX_FLOPS)
            except TooLarge:
                raise self.refusal("the block is too large; use single_site=True") from None
            self._require_regular(given, theta)
        self.require_agreement()

    def _values(self, theta: np.ndarray) -> Values:
        pieces = zip(self.starts, self.starts[1:], self.shapes, strict=False)
        return [theta[start:end].reshape(shape) for start, end, shape in pieces]

    def _evaluator(self, given: Given) -> Evaluate:
        return lambda name, theta: given(name, *self._values(theta))

    @np.errstate(all="ignore")
    def _require_regular(self, given: Given, theta: np.ndarray) -> None:
        """Rounding can make a zero pivot positive, but the factor then fails to undo a product."""
        entries = self._equations(given, theta)[0]
        matrix = self.equations.matrix(entries)
        x, sizes = (
            np.random.default_rng(0).normal(size=len(theta)),
            np.abs(matrix.diagonal()) ** 0.5,
        )
        undone = self.equations.factorise(entries).solve(matrix @ (x / sizes)) * sizes
        if not np.abs(undone - x).max() < 1e-3:
            raise self.refusal(_SINGULAR)

    def _equations(self, given: Given, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.quadratic.assemble(self.quadratic.read(self._evaluator(given), theta))

    def conditional(self, given: Given, *current: Any) -> Conditional:
        theta = _flat(current)
        entries, rhs = self._equations(given, theta)

        def claimed(*values: Any) -> float:
            step = _flat(values) - theta
            return step @ (rhs - 0.5 * (self.equations.matrix(entries) @ step))

        def draw(rng: np.random.Generator) -> tuple[Values, float]:
            if self.single_site:
                step = self.equations.sweep(entries, rhs, rng)
            else:
                step = self.equations.factorise(entries).draw(rhs, rng)
            if not np.isfinite(step).all():
                raise self.refusal(_SINGULAR)
            values = self._values(theta + step)
            return (values, 1.0) if math.isfinite(log_density(given, values)) else (current, 0.0)

        return Conditional(claimed, draw)


class MissingRecords(LocationEffects):
    """Missing records, given the residuals of the traits observed with them (Blasco, 6.3.2).

    With m the missing and o the observed traits of a record, and μ its mean::

        y_m | rest ~ N(μ_m + R_mo·R_oo⁻¹·(y_o − μ_o), R_mm − R_mo·R_oo⁻¹·R_om)

    Parameters
    ----------
    variable
        The variable that fills the gaps, such as the ``y_unobserved`` that PyMC makes where the
        data of ``y`` have NaN.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> with pm.Model():
    ...     gap = pm.Flat("gap")  # the second trait of a record whose first is 1.2
    ...     pair = pm.MvNormal.dist(np.zeros(2), np.array([[1, 0.6], [0.6, 2]]))
    ...     pm.Potential("y", pm.logp(pair, pm.math.stack([1.2, gap])))
    ...     idata = pm.sample(step=hg.steps.MissingRecords(gap))
    """

    needs = "the missing values of normal records"

    def __init__(self, variable: Array | str, *, model: pm.Model | None = None) -> None:
        super().__init__(variable, model=model)


def _flat(values: Values) -> np.ndarray:
    return np.concatenate([np.ravel(value) for value in values])
