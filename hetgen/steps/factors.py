"""Factors on a variance: the gamma weights of a t, and inverse-gamma factors with their α."""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import digamma

from hetgen.design.parameters import Array
from hetgen.kernels.log_variances import log_factor_density
from hetgen.kernels.metropolis import walk_alpha
from hetgen.kernels.weights import draw_weights
from hetgen.steps.base import Conditional, GibbsStep, Given, Values, accepts
from hetgen.steps.forms import PRECISION, VARIANCE, Form, log_normal, read_squares
from hetgen.steps.graphs import ModelGraph, gradient

_WALKS = 4


class _Conjugate(GibbsStep):
    """Many variances or precisions at once, whose priors count as further normal values."""

    form: Form

    def __init__(self, variable: Array | str, *, model: pm.Model | None = None) -> None:
        graph = ModelGraph(model)
        rv = graph.continuous(variable)
        super().__init__(graph, [rv], gradient=gradient(graph.density([rv]), graph.natural[rv]))
        if not self.is_positive():
            raise self.refusal("it may be negative")
        self.require_agreement()

    def conditional(self, given: Given, *current: Any) -> Conditional:
        form = self.form
        count, squares = read_squares(partial(given, "gradient"), form, current[0])

        def draw(rng: np.random.Generator) -> tuple[Values, float]:
            # The density is one of x, which differs by x² from that of 1/x.
            df, precisions = count - 2 * form.power, np.empty(len(count))
            if not (df.min() > 0 and squares.min() > 0):
                raise self.refusal("the conditional of one of its elements is not proper")
            draw_weights(rng, 0.0, df, squares, precisions)
            return [form.value(1 / precisions).reshape(np.shape(current[0]))], 1.0

        return Conditional(lambda x: log_normal(form.variance(x), count, squares), draw)


class GammaWeights(_Conjugate):
    """The weights of a t, from their gamma conditionals (Strandén & Gianola 1999).

    For cluster i with n_i residuals e_i, and for q breeding values u::

        s²_i | rest ~ χ²(νe + n_i)/(νe + e_i′e_i/σ²e)      eq. 18
        s²_u | rest ~ χ²(νu + q)/(νu + u′A⁻¹u/σ²u)         eq. 19

    Parameters
    ----------
    variable
        The weights, of single records, of clusters or of genetic effects.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> with pm.Model():
    ...     w = pm.Gamma("w", 2, 2, shape=len(records))  # a t with ν = 4
    ...     pm.Normal("y", 8, tau=w, observed=records["milk"])
    ...     idata = pm.sample(step=hg.steps.GammaWeights(w))
    """

    needs = "weights with a gamma prior, each of which divides the variance of normal variables"
    form = PRECISION


class VarianceFactors(_Conjugate):
    """Inverse-gamma factors on a variance (Kizilkaya & Tempelman 2005, after eq. 16).

    For herd l, with n_kl residuals e_kl in each sex k::

        ν_l | rest ~ InverseGamma(α + Σ_k n_kl/2, α − 1 + Σ_k e_kl′e_kl/(2σ²e·γ_k))

    Parameters
    ----------
    variable
        The factors, one for each herd or other level.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> herd, herds = pd.factorize(records["herd"])
    >>> with pm.Model():
    ...     factor = pm.InverseGamma("factor", 4, 3, shape=len(herds))
    ...     pm.Normal("y", 8, factor[herd] ** 0.5, observed=records["milk"])
    ...     idata = pm.sample(step=hg.steps.VarianceFactors(factor))
    """

    needs = (
        "factors with an inverse-gamma prior, each of which multiplies the variance of normal "
        "variables. For another prior, use Variance"
    )
    form = VARIANCE


class FactorShape(GibbsStep):
    """α of InverseGamma(α, α − 1) factors, by Metropolis on log α.

    For t factors ν_l (Kizilkaya & Tempelman 2005, eq. 17)::

        p(α | rest) ∝ (α − 1)^(αt)/Γ(α)^t · exp(−(α − 1)·Σ 1/ν_l) · Π ν_l^(−α−1) · p(α)

    Parameters
    ----------
    variable
        α, or a vector with an α for each set of factors. It may have any prior.
    model
        The PyMC model. By default, the one whose ``with`` block is open.

    Examples
    --------
    >>> with pm.Model():
    ...     alpha = pm.Pareto("alpha", 1, 2)
    ...     pm.InverseGamma("factor", alpha, alpha - 1, observed=[0.5, 0.8, 1.1, 2.0])
    ...     idata = pm.sample(step=hg.steps.FactorShape(alpha))
    """

    needs = "the α of factors that are InverseGamma(α, α − 1)"

    def __init__(self, variable: Array | str, *, model: pm.Model | None = None) -> None:
        graph = ModelGraph(model)
        rv = graph.continuous(variable)
        super().__init__(graph, [rv], gradient=gradient(graph.likelihood([rv]), graph.natural[rv]))
        self.require_agreement()

    def conditional(self, given: Given, *current: Any) -> Conditional:
        # The gradient is levels·c′(α) − excess, with c the constant of `log_factor_density`.
        at = np.array([3.0, 30.0])
        slopes = np.log(at - 1) + 1 / (at - 1) - digamma(at)
        first, second = (np.ravel(given("gradient", np.full(np.shape(current[0]), x))) for x in at)
        counted = np.nan_to_num((first - second) / (slopes[0] - slopes[1])).clip(1, 1e9)
        levels = counted.round().astype(int)
        excess = levels * slopes[1] - second

        def claimed(alphas: Any) -> float:
            rows = zip(np.ravel(alphas), levels, excess, strict=True)
            return sum(log_factor_density(*row, 0.0) for row in rows) + given("prior", alphas)

        def draw(rng: np.random.Generator) -> tuple[Values, float]:
            alphas, accepted = np.array(current[0]), 0
            prior = given("prior", alphas)
            for j in [*range(alphas.size)] * _WALKS:
                old, proposal = alphas.flat[j], alphas.copy()
                proposal.flat[j] = new = walk_alpha(rng, old, levels[j], excess[j])
                if new != old:
                    proposed = given("prior", proposal)
                    if accepts(rng, proposed - prior + math.log(new / old)):
                        alphas, prior, accepted = proposal, proposed, accepted + 1
            return [alphas], accepted / (_WALKS * alphas.size)

        return Conditional(claimed, draw)
