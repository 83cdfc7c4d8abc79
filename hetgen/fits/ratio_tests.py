"""Tests of variance parameters by the ratio of restricted likelihoods.

λ = 2·(ℓ_large − ℓ_small) is χ² under the smaller model (San Cristobal et al. 1993, eq. 17).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import comb

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hetgen.design.coordinates import joint_basis
from hetgen.engines.reml.estimation import estimate
from hetgen.errors import InputError, suggest, warn
from hetgen.fits.estimates import RemlFit
from hetgen.results.reml import nesting

Contrast = Mapping[str, float] | str

# Two fits that reach the same maximum differ by less than this in λ.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class RatioTest:
    """λ, the number of parameters that it tests, and its p-value.

    ``boundary`` counts the terms with a variance that is tested against zero. λ is then a mixture
    of χ² with ``df``, ``df`` − 1, ... degrees of freedom and binomial weights: half and half for
    one such variance (Self & Liang 1987), and an approximation for more.
    """

    statistic: float
    df: int
    p_value: float
    boundary: int = 0


def likelihood_ratio_test(small: RemlFit, large: RemlFit) -> RatioTest:
    """Test a REML fit against one with more variance parameters.

    Parameters
    ----------
    small, large
        Two results of `Model.reml`. Both must have converged, on the same data and fixed effects,
        and ``small`` must be a special case of ``large``.

    Returns
    -------
    RatioTest
        It has the ``statistic``, its ``df`` and its ``p_value``. ``boundary`` counts the terms with
        a variance that is tested against zero. For those, the p-value is from a mixture of χ²
        distributions.

    Examples
    --------
    >>> test = hg.likelihood_ratio_test(reml, unequal)
    >>> test.df
    2
    """
    for fit in (small, large):
        _require_converged(fit)
    nesting.require_same_contrasts(small.design, large.design)
    if large.parameters <= small.parameters:
        raise InputError(
            f"The first fit has {small.parameters} variance parameters and the second has "
            f"{large.parameters}. A ratio test needs nested models, the smaller first."
        )
    boundary = nesting.added_variances(small.design, large.design)
    gain = large.log_likelihood - small.log_likelihood
    # Laplace's approximation is not what empirical Bayes maximises, so it may fall a little.
    if gain < -0.01 and large.variance_factors().empty:
        warn("The larger model fits worse than the smaller, so it stopped at a local maximum.")
    return _test(gain, large.parameters - small.parameters, boundary)


def linear_hypothesis_test(
    fit: RemlFit, hypothesis: Contrast | Sequence[Contrast] | pd.DataFrame
) -> RatioTest:
    """Test Hγ = 0 for the effects γ on the log variances, by refitting under that restriction.

    Parameters
    ----------
    fit
        A result of `Model.reml` with fixed terms in a variance formula.
    hypothesis
        A row of H, or a list of rows. A row is a name from the summary, such as
        ``"log_var_residual[sex[T.M]]"``, or a dict of names and coefficients. A DataFrame with
        names for columns is H itself.

    Returns
    -------
    RatioTest
        As from `likelihood_ratio_test`.

    Examples
    --------
    >>> second, third = (f"log_var_residual[C(lactation)[T.{n}]]" for n in (2, 3))
    >>> hg.linear_hypothesis_test(unequal, {second: 1, third: -1}).p_value
    """
    _require_converged(fit)
    prefixes = tuple(f"log_var_{part}[" for part in fit.design.log_linear)
    labels = [label for label in fit.summary().index if label.startswith(prefixes)]
    if not labels:
        raise InputError("This model has no fixed terms in a variance formula to test.")
    parts = [x for x in fit.design.log_linear.values() for _ in fit.design.traits]
    matrix = _contrasts(hypothesis, labels) @ joint_basis(parts)
    matrix /= np.maximum(abs(matrix).max(axis=1, keepdims=True), 1e-300)
    restricted = RemlFit(fit.design, estimate(fit.design, hypothesis=matrix))
    if not restricted.converged:
        raise InputError("REML does not converge under this hypothesis, so it cannot be tested.")
    gain = fit.log_likelihood - restricted.log_likelihood
    return _test(gain, fit.parameters - restricted.parameters, 0)


def _require_converged(fit: RemlFit) -> None:
    if not isinstance(fit, RemlFit):
        raise InputError(f"A ratio test takes results of model.reml(), not {type(fit).__name__}.")
    if not fit.converged:
        raise InputError("A fit did not converge, so its likelihood is not the maximum to compare.")


def _contrasts(
    hypothesis: Contrast | Sequence[Contrast] | pd.DataFrame, labels: list[str]
) -> np.ndarray:
    given = hypothesis.to_dict("records") if isinstance(hypothesis, pd.DataFrame) else hypothesis
    rows = given if isinstance(given, list | tuple) else [given]
    matrix = np.zeros((len(rows), len(labels)))
    for coefficients, row in zip(matrix, rows, strict=True):
        if not isinstance(row, str | Mapping | pd.Series):
            raise InputError(f"A row of H is a name or a dict such as {{{labels[0]!r}: 1}}.")
        for label, value in ({row: 1.0} if isinstance(row, str) else row).items():
            if label not in labels:
                hint = suggest(str(label), labels)
                raise InputError(f"{label!r} is not an effect on a log variance. {hint}")
            coefficients[labels.index(label)] = pd.to_numeric(value, errors="coerce")
    if not (np.isfinite(matrix).all() and matrix.any()):
        raise InputError("The coefficients of a hypothesis must be numbers, and not all zero.")
    return matrix


def _test(gain: float, df: int, boundary: int) -> RatioTest:
    if 2 * gain < _ROUNDING:
        return RatioTest(0.0, df, 1.0, boundary)
    tails = [comb(boundary, j) * chdtrc(df - j, 2 * gain) for j in range(min(boundary + 1, df))]
    return RatioTest(float(2 * gain), df, float(sum(tails) / 2**boundary), boundary)
