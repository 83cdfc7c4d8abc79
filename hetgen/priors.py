"""Priors, given to ``hg.Model(priors={...})`` by parameter name.

A plain number in that dictionary fixes the parameter. Degrees of freedom and the α of
inverse-gamma factors live above 2, where their variances exist, so a continuous prior on
either is truncated there.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hetgen.errors import InputError

__all__ = [
    "LKJ",
    "Flat",
    "FlatLog",
    "FlatSD",
    "Gamma",
    "Grid",
    "HalfNormal",
    "HalfStudentT",
    "InverseGamma",
    "InverseSquare",
    "InverseWishart",
    "Normal",
    "ScaledInverseChiSquared",
    "Uniform",
]

# Degrees of freedom and α are truncated here, since the variances exist only above it.
SHAPE_FLOOR = 2.0


class Density(NamedTuple):
    """The form shared by every prior on a positive x, which is how compiled code reads them.

    log p(x) = power·log x − inverse/x − rate·x − tail·log(1 + x/knee), for lower ≤ x ≤ upper,
    up to a constant. Equal bounds fix x.
    """

    power: float = 0.0
    inverse: float = 0.0
    rate: float = 0.0
    tail: float = 0.0
    knee: float = 1.0
    lower: float = 0.0
    upper: float = math.inf


@dataclass(frozen=True)
class Prior:
    """The base of all priors."""

    def __post_init__(self) -> None:
        self._require_positive(*vars(self))

    def _require_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if not (isinstance(value, int | float | np.number) and 0 < value < math.inf):
                raise InputError(f"{type(self).__name__}: {name} must be positive, not {value!r}.")


@dataclass(frozen=True)
class Positive(Prior):
    """The base of the priors on one positive number, such as a variance."""

    def density(self) -> Density:
        """The prior as a density of the parameter itself: of σ², for a variance."""
        raise NotImplementedError


@dataclass(frozen=True)
class Fixed(Positive):
    """A known value. Users write the number itself."""

    value: float

    def __post_init__(self) -> None:
        """What a fixed value may be depends on its parameter."""

    def density(self) -> Density:
        return Density(lower=float(self.value), upper=float(self.value))


@dataclass(frozen=True)
class Flat(Positive):
    """Flat on the parameter itself: an effect, a variance or a covariance matrix. Improper.

    Examples
    --------
    >>> model = hg.Model(formula, records, pedigree, priors={"b": hg.priors.Flat()})
    """

    def density(self) -> Density:
        return Density()


@dataclass(frozen=True)
class FlatSD(Positive):
    """Flat on the square root of a variance. Improper.

    Examples
    --------
    >>> model = hg.Model(formula, records, pedigree, priors={"var_additive": hg.priors.FlatSD()})
    """

    def density(self) -> Density:
        return Density(power=-0.5)


@dataclass(frozen=True)
class FlatLog(Positive):
    """Flat on the logarithm of a variance. Improper, and only safe on the residual variance.

    Examples
    --------
    >>> model = hg.Model(formula, records, pedigree, priors={"var_residual": hg.priors.FlatLog()})
    """

    def density(self) -> Density:
        return Density(power=-1.0)


@dataclass(frozen=True)
class Uniform(Positive):
    """Uniform between two bounds (Strandén & Gianola 1999, eq. 8 and 9).

    Parameters
    ----------
    lower, upper
        Finite bounds, with 0 ≤ lower < upper. For a variance they bound σ², not σ.

    Examples
    --------
    >>> priors = {"var_additive": hg.priors.Uniform(0, 10)}
    >>> model = hg.Model(formula, records, pedigree, priors=priors)
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not 0 <= self.lower < self.upper < math.inf:
            raise InputError(f"{self}: the bounds must be finite, with 0 ≤ lower < upper.")

    def density(self) -> Density:
        return Density(lower=float(self.lower), upper=float(self.upper))


@dataclass(frozen=True)
class ScaledInverseChiSquared(Positive):
    """σ² = df·scale/χ²(df) (Strandén & Gianola 1999, eq. 6 and 7).

    Parameters
    ----------
    df
        The degree of belief, which MCMCglmm calls ``nu``. The larger, the narrower the prior.
    scale
        A prior guess at the variance, which MCMCglmm calls ``V``.

    Examples
    --------
    >>> priors = {"var_additive": hg.priors.ScaledInverseChiSquared(df=4, scale=0.375)}
    >>> model = hg.Model(formula, records, pedigree, priors=priors)
    """

    df: float
    scale: float

    def density(self) -> Density:
        return Density(power=-self.df / 2 - 1, inverse=self.df * self.scale / 2)


@dataclass(frozen=True)
class InverseGamma(Positive):
    """The inverse gamma distribution: p(x) ∝ x^(−shape−1)·exp(−scale/x).

    Parameters
    ----------
    shape, scale
        Positive numbers. If the shape is above 1, the mean is scale/(shape − 1).

    Examples
    --------
    >>> priors = {"var_herd": hg.priors.InverseGamma(shape=2, scale=0.5)}
    >>> model = hg.Model(formula, records, pedigree, priors=priors)
    """

    shape: float
    scale: float

    def density(self) -> Density:
        return Density(power=-self.shape - 1.0, inverse=float(self.scale))


@dataclass(frozen=True)
class Gamma(Positive):
    """The gamma distribution: p(x) ∝ x^(shape−1)·exp(−rate·x).

    Parameters
    ----------
    shape, rate
        Positive numbers. The mean is shape/rate.

    Examples
    --------
    >>> priors = {"nu": hg.priors.Gamma(shape=2, rate=0.1)}
    >>> model = hg.Model(formula, records, pedigree, family="student", priors=priors)
    """

    shape: float
    rate: float

    def density(self) -> Density:
        return Density(power=self.shape - 1.0, rate=float(self.rate))


@dataclass(frozen=True)
class HalfNormal(Positive):
    """Half-normal on the square root of a variance.

    Parameters
    ----------
    scale
        The SD of the normal before it is folded, in the units of the trait.

    Examples
    --------
    >>> priors = {"var_herd": hg.priors.HalfNormal(scale=1)}
    >>> model = hg.Model(formula, records, pedigree, priors=priors)
    """

    scale: float

    def density(self) -> Density:
        return Density(power=-0.5, rate=0.5 / self.scale**2)


@dataclass(frozen=True)
class HalfStudentT(Positive):
    """Half-t on the square root of a variance; one degree of freedom gives the half-Cauchy.

    Parameters
    ----------
    df
        The degrees of freedom. The fewer, the heavier the tail.
    scale
        The scale of the t before it is folded, in the units of the trait.

    Examples
    --------
    >>> priors = {"var_additive": hg.priors.HalfStudentT(df=3, scale=1)}
    >>> model = hg.Model(formula, records, pedigree, priors=priors)
    """

    df: float
    scale: float

    def density(self) -> Density:
        return Density(power=-0.5, tail=(self.df + 1) / 2, knee=float(self.df * self.scale**2))


@dataclass(frozen=True)
class InverseSquare(Positive):
    """p(x) ∝ 1/(1 + x)² (Kizilkaya & Tempelman 2005, eq. 10). Proper, but it has no mean.

    Examples
    --------
    >>> priors = {"nu": hg.priors.InverseSquare()}
    >>> model = hg.Model(formula, records, pedigree, family="student", priors=priors)
    """

    def density(self) -> Density:
        return Density(tail=2.0)


@dataclass(frozen=True)
class Grid(Prior):
    """Degrees of freedom on a few values, equally likely (Strandén & Gianola 1999, eq. 10).

    Parameters
    ----------
    values
        Finite numbers above 2.

    Examples
    --------
    >>> priors = {"nu": hg.priors.Grid((4, 10, 100))}
    >>> model = hg.Model(formula, records, pedigree, family="student", priors=priors)
    """

    values: tuple[float, ...]

    def __post_init__(self) -> None:
        values = tuple(sorted({float(value) for value in self.values}))
        if not values or not all(2 < value < math.inf for value in values):
            raise InputError(f"{self}: give finite values above 2, where a t has a variance.")
        object.__setattr__(self, "values", values)


@dataclass(frozen=True)
class Normal(Prior):
    """Normal, for fixed effects, log-variance effects and thresholds.

    Parameters
    ----------
    mean, sd
        The mean and the standard deviation, in the units of the parameter.

    Examples
    --------
    >>> priors = {"b[Intercept]": hg.priors.Normal(mean=8, sd=2)}
    >>> model = hg.Model(formula, records, pedigree, priors=priors)
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._require_positive("sd")
        if not math.isfinite(self.mean):
            raise InputError(f"{self}: the mean must be finite.")


@dataclass(frozen=True)
class InverseWishart(Prior):
    """The inverse Wishart distribution of a k × k covariance matrix G, as in SciPy.

    p(G) ∝ det(G)^(−(df+k+1)/2)·exp(−tr(scale·G⁻¹)/2).

    Parameters
    ----------
    df
        The degrees of freedom, above k − 1. MCMCglmm calls them ``nu``.
    scale
        A positive definite k × k matrix. MCMCglmm's ``V`` is scale/df.

    Examples
    --------
    >>> priors = {"cov_herd": hg.priors.InverseWishart(df=4, scale=np.diag([1, 1e-5]))}
    >>> model = hg.Model("milk ~ dim + (1 + dim|herd)", records, priors=priors)
    """

    df: float
    scale: Any

    def __post_init__(self) -> None:
        scale = np.atleast_2d(np.asarray(self.scale, dtype=float))
        if not is_covariance(scale):
            raise InputError("InverseWishart: scale must be a symmetric, positive definite matrix.")
        if not len(scale) - 1 < self.df < math.inf:
            raise InputError(f"InverseWishart: df must exceed {len(scale) - 1}, not {self.df}.")
        object.__setattr__(self, "scale", tuple(map(tuple, scale.tolist())))


@dataclass(frozen=True)
class LKJ(Prior):
    """A prior on a correlation matrix C: p(C) ∝ det(C)^(eta−1).

    Each variance keeps its own prior.

    Parameters
    ----------
    eta
        A positive number. 1 makes all correlation matrices equally likely, and a larger value
        favours correlations near zero.

    Examples
    --------
    >>> priors = {"cov_herd": hg.priors.LKJ(eta=2)}
    >>> model = hg.Model("milk ~ dim + (1 + dim|herd)", records, priors=priors)
    """

    eta: float = 1.0


def is_covariance(matrix: np.ndarray) -> bool:
    """Whether a small dense matrix is symmetric and positive definite."""
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not (square and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=0)):
        return False
    sd = np.sqrt(np.maximum(np.diag(matrix), 0))
    return bool(sd.all() and np.linalg.eigvalsh(matrix / sd / sd[:, None]).min() > 0)
