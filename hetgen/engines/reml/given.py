"""Known variances, given under the names of a summary, as Parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd

from hetgen import mme
from hetgen.design.coordinates import to_working
from hetgen.design.names import Named, each_entry, named
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design, Term
from hetgen.errors import InputError, some, suggest
from hetgen.priors import SHAPE_FLOOR, Fixed, is_covariance


@dataclass
class _Given:
    """The user's numbers, which remember what was needed and absent."""

    numbers: dict[str, float]
    missing: list[str] = field(default_factory=list)

    def get(self, label: str, otherwise: float | None = None) -> float:
        value = self.numbers.get(label, otherwise)
        if value is None:
            self.missing.append(label)
            return math.nan
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{label} must be a finite number, not {value!r}.")
        return float(value)

    def array(self, quantity: Named) -> np.ndarray:
        return np.array([self.get(label) for label in quantity.labels])


def given_values(design: Design, variances: Mapping[str, float] | pd.Series) -> Parameters:
    """Read every variance parameter. A number fixed in the priors stands in for an absent one.

    Other rows of a summary, such as ``b[...]`` and ``h2``, may be present and are not used.
    """
    if not isinstance(variances, Mapping | pd.Series):
        raise InputError(
            "Give the variances by name, such as {'var_additive': 20, 'var_residual': 40}, or as "
            f"fit.summary()['estimate'], not as {type(variances).__name__}."
        )
    given, quantities = _Given({str(k): v for k, v in variances.items()}), _quantities(design)
    known = dict.fromkeys(label for quantity in quantities.values() for label in quantity.labels)
    for label in given.numbers:
        if label not in known:
            raise InputError(f"This model has no parameter {label!r}. {suggest(label, known)}")

    traits, nu = len(design.traits), None
    if design.tails is not None:
        nu = given.get("nu", design.tails.nu.value if isinstance(design.tails.nu, Fixed) else None)
        if nu <= SHAPE_FLOOR:
            raise InputError(f"nu must be above 2, where a t has a variance, not {nu:g}.")

    def levels(term: Term) -> np.ndarray:
        return given.array(quantities[f"u_{term.effects[0].name}"]).reshape(-1, traits)

    on_mean = mme.mean_terms(design)
    values = Parameters(
        covariances={term.name: _matrix(design, term, given, None) for term in on_mean},
        residual=_matrix(design, None, given, nu),
        log_linear={
            part: given.array(quantities[f"log_var_{part}"]).reshape(traits, -1)
            for part in design.log_linear
        },
        factors={
            x.name: given.array(quantities[f"factor_{x.name}"]).reshape(traits, -1)
            for x in design.factors
        },
        effects={term.name: levels(term) for term in design.terms if term not in on_mean},
        nu=None if nu is None else np.float64(nu),
    )
    if given.missing:
        raise InputError(f"BLUP needs a value for {some(given.missing, 12)}.")
    for name, factors in values.factors.items():
        if (factors <= 0).any():
            raise InputError(f"Every factor_{name} must be positive.")
    working = to_working(design, values)
    for term in on_mean:
        if term.basis is not None:
            _require_digits(term, values.covariances[term.name], working.covariances[term.name])
    return working


def _require_digits(term: Term, given: np.ndarray, working: np.ndarray) -> None:
    """Variances at a distant origin nearly cancel within the records. Clear what rounding left."""
    assert term.basis is not None
    back = np.linalg.inv(term.basis)
    variances, sizes = np.diag(back @ given @ back.T), np.diag(abs(back) @ abs(given) @ abs(back.T))
    lost = variances < 1e-12 * sizes
    if (lost & (sizes > 1e6 * variances.max())).any() or not (sizes < np.inf).all():
        raise InputError(
            f"The variances of {term.name} are given at covariates of zero, so far from the "
            "records that their digits cannot hold the variances there. Write center() round the "
            "covariate, and give the variances of that model."
        )
    working[lost] = working[:, lost] = 0


def _quantities(design: Design) -> dict[str, Named]:
    """All that a summary of this Design can name, and the levels of its log-variance effects."""
    traits, on_mean = len(design.traits), mme.mean_terms(design)
    values = Parameters(
        residual=np.eye(traits),
        b=np.zeros(design.fixed_offsets[-1]),
        covariances={term.name: np.eye(len(term.effects)) for term in design.terms},
        effects={x.name: np.zeros((1, traits)) for x in design.terms if x not in on_mean},
        log_linear={p: np.zeros((traits, len(x.columns))) for p, x in design.log_linear.items()},
        factors={x.name: np.ones((traits, 1)) for x in design.factors},
        alphas={x.name: np.ones(traits) for x in design.factors},
        nu=None if design.tails is None else np.float64(4),
    )
    return {quantity.name: quantity for quantity in named(design.working(), values)}


def _matrix(design: Design, term: Term | None, given: _Given, nu: float | None) -> np.ndarray:
    """A term's covariance matrix, or the residual's, which is a squared scale under a t."""
    prior = design.residual if term is None else term.prior
    to_scale = 1.0 if nu is None else (nu - 2) / nu
    matrix = np.zeros((len(prior.variances),) * 2)
    for x in each_entry(design, term):
        i, j = x.row, x.column
        if i == j:
            variance = prior.variances[i]
            label, other, unit = x.name("var"), x.name("scale2"), 1.0
            fixed = variance.value if isinstance(variance, Fixed) else None
        else:
            label, other = x.name("cov"), x.name("corr")
            unit = math.sqrt(matrix[i, i] * matrix[j, j])
            fixed = prior.joint[i, j] if isinstance(prior.joint, np.ndarray) else None
        if label in given.numbers or (other not in given.numbers and fixed is None):
            value = given.get(label) * to_scale
        else:
            value = given.get(other, fixed) * unit
        if i == j and (value < 0 or (value == 0 and term is None)):
            raise InputError(f"{label} must be positive, not {value / to_scale:g}.")
        matrix[i, j] = matrix[j, i] = value
    varies = matrix.any(axis=0)
    if not given.missing and varies.any() and not is_covariance(matrix[np.ix_(varies, varies)]):
        raise InputError(
            f"The variances and covariances of {'the residual' if term is None else term.name} "
            "do not make a positive definite matrix."
        )
    return matrix
