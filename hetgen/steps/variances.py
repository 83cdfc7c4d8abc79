"""Variances and covariance matrices of normal variables."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from hetgen.design.parameters import Array
from hetgen.kernels.prior_densities import log_density
from hetgen.kernels.variances import draw_inverse_wishart, draw_variance
from hetgen.steps.base import Conditional, GibbsStep, Given, Values, accepts
from hetgen.steps.forms import FORMS, LOG, log_normal, read_density, read_squares, slice_positive
from hetgen.steps.graphs import ModelGraph, gradient

# Effects that are all zero, as at PyMC's start, would draw a variance of zero, where it would stay.
# A mean square below these shares of the variance is zero but for the rounding of its reading.
_NO_SQUARES, _NO_SCATTER = 1e-16, 1e-12


class Variance(GibbsStep):
    """σ² from its scaled inverse chi-square conditional (Strandén & Gianola 1999, eq. 21 to 25).

    For N normal values with the sum of squares S, under the prior τ·T/χ²(τ) or a uniform one::

        σ² | rest ~ (τ·T + S)/χ²(τ + N)      eq. 21 and 24
        σ² | rest ~ S/χ²(N − 2)              eq. 22 and 25

    For the residual, S = Σ s²_i·e_i′e_i, with s²_i the weight of cluster i. For q breeding values,
    N = q and S = s²u·u′A⁻¹u. Gorjanc et al. (2010, eq. 11) have S = e′e. Kizilkaya & Tempelman
    (2005, eq. 16) have S = Σ e_kl′e_kl/(γ_k·ν_l), and the same form for each γ_k.

    The draw is truncated under a bounded prior. A prior that is not conjugate gets a slice step
    on the same sum of squares.

    Parameters
    ----------
    variable
        A variance, an SD, a precision or a log variance; or a vector of them, each for its own
        records. A fixed factor γ of Kizilkaya & Tempelman (2005) is one too.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> with pm.Model():
    ...     var_e = pm.InverseGamma("var_e", 2, 1)
    ...     pm.Normal("y", 8, var_e**0.5, observed=records["milk"])
    ...     idata = pm.sample(step=hg.steps.Variance(var_e))
    """

    needs = (
        "the variance, SD, precision or log variance of normal variables. "
        "For σ in a = σ·u, use TruncatedNormalScale"
    )

    def __init__(self, variable: Array | str, *, model: pm.Model | None = None) -> None:
        graph = ModelGraph(model)
        rv = graph.continuous(variable)
        super().__init__(graph, [rv], gradient=gradient(graph.likelihood([rv]), graph.natural[rv]))
        self.require_agreement(self._attempts(graph.has_constant_prior(rv)))

    def _attempts(self, constant_prior: bool) -> Iterator[None]:
        """Try each form with its prior as a formula, and then as the model gives it."""
        given, (value,) = self.trial()
        for form in FORMS if self.is_positive() else [LOG]:
            self.form = form
            self.densities: np.ndarray | None = None
            if constant_prior:
                with np.errstate(all="ignore"):
                    variances = self.form.variance(np.array(value))
                    found = [
                        read_density(partial(self._log_prior, given, variances, j), variance)
                        for j, variance in enumerate(np.ravel(variances))
                    ]
                if None not in found:
                    self.densities = np.array(found)
                    yield
                    self.densities = None
            yield

    def _log_prior(self, given: Given, variances: np.ndarray, j: int, variance: float) -> float:
        """The log prior density of the variances, with this one in place j."""
        variances = np.array(variances)
        variances.flat[j] = variance
        return given("prior", self.form.value(variances)) + self.form.log_jacobian(variance)

    def conditional(self, given: Given, *current: Any) -> Conditional:
        form, densities = self.form, self.densities
        count, squares = read_squares(partial(given, "gradient"), form, current[0])

        def claimed(value: Any) -> float:
            variances = np.ravel(form.variance(value))
            if densities is None:
                return log_normal(variances, count, squares) + given("prior", value)
            prior = sum(map(log_density, variances, densities)) - form.log_jacobian(variances).sum()
            return log_normal(variances, count, squares) + prior

        def draw(rng: np.random.Generator) -> tuple[Values, float]:
            variances = np.array(form.variance(current[0]))

            def own(j: int, v: float) -> float:
                return self._log_prior(given, variances, j, v) + log_normal(v, count[j], squares[j])

            stuck = (count > 0.5) & (squares < _NO_SQUARES * count * variances.ravel())
            for j in np.flatnonzero(~stuck).tolist():
                old = variances.flat[j]
                if densities is None:
                    new = slice_positive(
                        rng, partial(own, j), old, 4 / math.sqrt(abs(count[j]) + 1)
                    )
                else:
                    new = draw_variance(rng, old, squares[j], count[j], densities[j])
                variances.flat[j] = new
            return [form.value(variances)], 1 - stuck.mean()

        return Conditional(claimed, draw)


class Covariance(GibbsStep):
    """A covariance matrix from its inverse-Wishart conditional (Blasco, 6.3).

    For the q × k effects U with vec(U′) ~ N(0, A ⊗ G), under an InverseWishart(n₀, S₀) prior::

        G | rest ~ InverseWishart(n₀ + q, S₀ + U′A⁻¹U)

    A flat prior has n₀ = −k − 1 and S₀ = 0. For R, U holds the residuals and A = I.

    Under any prior but a flat or an inverse-Wishart one, such as LKJ, the draw is a proposal that
    is accepted by the ratio of the priors.

    Parameters
    ----------
    variable
        A k × k matrix, or the packed Cholesky factor of ``pm.LKJCholeskyCov``.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> pairs = records.pivot(index="id", columns="lactation", values="milk")[[1, 2]]
    >>> with pm.Model():
    ...     transform = hg.blocks.positive_definite(2)
    ...     R = pm.Flat("R", shape=(2, 2), transform=transform, initval=np.eye(2))
    ...     pm.MvNormal("y", pairs.mean().to_numpy(), R, observed=pairs.to_numpy())
    ...     idata = pm.sample(step=hg.steps.Covariance(R))
    """

    needs = "the whole covariance matrix of normal vectors with no gaps, or its packed factor"

    def __init__(self, variable: Array | str, *, model: pm.Model | None = None) -> None:
        graph = ModelGraph(model)
        rv = graph.continuous(variable)
        super().__init__(graph, [rv], likelihood=graph.likelihood([rv]))
        shape = np.shape(self.trial()[1][0])
        self.packed = len(shape) == 1
        self.k = k = math.isqrt(2 * shape[0]) if self.packed else max(shape, default=0)
        if shape not in [(k, k), (k * (k + 1) // 2,)]:
            raise self.refusal(f"its shape is {shape}")
        if self.trials[0][self.vars[0].name].size < k * (k + 1) // 2:
            raise self.refusal("its transform holds part of it fixed")
        self.count, self.scatter = self._read_prior()
        self.require_agreement()

    @np.errstate(all="ignore")
    def _read_prior(self) -> tuple[float, np.ndarray]:
        """The prior as a count and a scatter matrix, if it is one; else |G|^(−(k+1)/2)."""
        first, second = (
            _read_scatter(partial(self._log_prior, given), self._matrix(value))
            for given, (value,) in map(self.trial, (0, 1))
        )
        if np.allclose(np.append(*first), np.append(*second), rtol=1e-6, atol=1e-9):
            return first
        return self.k + 1.0, np.zeros((self.k, self.k))

    def _matrix(self, value: np.ndarray) -> np.ndarray:
        if not self.packed:
            return value
        root = np.zeros((self.k, self.k))
        root[np.tril_indices(self.k)] = value
        return root @ root.T

    def _value(self, matrix: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(matrix)[np.tril_indices(self.k)] if self.packed else matrix

    def _log_prior(self, given: Given, matrix: np.ndarray) -> float:
        """As a density of the matrix."""
        prior = given("prior", self._value(matrix))
        if self.packed:
            prior = prior - np.arange(self.k, 0, -1) @ np.log(np.linalg.cholesky(matrix).diagonal())
        return prior

    def conditional(self, given: Given, *current: Any) -> Conditional:
        old = self._matrix(current[0])
        count, scatter = _read_scatter(lambda x: given("likelihood", self._value(x)), old)

        def claimed(value: np.ndarray) -> float:
            return _log_normal(self._matrix(value), count, scatter) + given("prior", value)

        def remainder(matrix: np.ndarray) -> float:
            return self._log_prior(given, matrix) - _log_normal(matrix, self.count, self.scatter)

        def draw(rng: np.random.Generator) -> tuple[Values, float]:
            df, scale = count + self.count - self.k - 1, scatter + self.scatter
            if df < self.k - 1 + 1e-6:
                raise self.refusal(f"{count:.0f} vectors are too few for it under this prior")
            if np.trace(np.linalg.solve(old, scale)) > _NO_SCATTER * count:
                new = draw_inverse_wishart(rng, df, scale)
                if np.isfinite(new).all() and accepts(rng, remainder(new) - remainder(old)):
                    return [self._value((new + new.T) / 2)], 1.0
            return current, 0.0

        return Conditional(claimed, draw)


def _log_normal(matrix: np.ndarray, count: float, scatter: np.ndarray) -> float:
    """The log density of so many normal vectors with this Σ x·xᵀ, up to a constant."""
    return -0.5 * (
        count * np.linalg.slogdet(matrix)[1] + np.trace(np.linalg.solve(matrix, scatter))
    )


def _read_scatter(
    function: Callable[[np.ndarray], float], matrix: np.ndarray
) -> tuple[float, np.ndarray]:
    """The count and the scatter of a `_log_normal`, from its values around a matrix L·Lᵀ.

    At L·W⁻¹·Lᵀ it is ½·(count·log|W| − tr(W·S)), with S the scatter in units of L.
    """
    k, root = len(matrix), np.linalg.cholesky(matrix)
    base, unit = function(matrix), np.eye(k)

    def drop(e: np.ndarray) -> float:
        """eᵀ·S·e − count·log(1 + eᵀ·e), from W = I + e·eᵀ."""
        return 2 * (base - function(matrix - np.outer(root @ e, root @ e) / (1 + e @ e)))

    singles = np.array([drop(e) for e in unit])
    count = (drop(2 * unit[0]) - 4 * singles[0]) / math.log(16 / 5)
    white = np.diag(singles + count * math.log(2))
    for i, j in zip(*np.tril_indices(k, -1), strict=True):
        both = drop(unit[i] + unit[j]) + count * math.log(3)
        white[i, j] = white[j, i] = (both - white[i, i] - white[j, j]) / 2
    return count, root @ white @ root.T
