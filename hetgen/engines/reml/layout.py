"""The variance parameters as one vector θ: free entries of covariance matrices, and then γ.

γ holds, for each part, a row for each trait of the effects on its log variance: the fixed ones
and then the levels of the random factors.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hetgen import mme
from hetgen.design.parameters import Parameters
from hetgen.design.types import PARTS, CovariancePrior, Design, Factor, Part, Term
from hetgen.errors import InputError
from hetgen.priors import Fixed

# The equations need inverses, so a variance stops just short of zero. Their rounding errors grow
# faster as the residual's nears it.
FLOOR, _RESIDUAL_FLOOR = 1e-8, 1e-6


@dataclass(frozen=True, eq=False)
class CovarianceBlock:
    """A k × k covariance matrix, of which some entries are estimated.

    ``fixed`` is NaN for each free variance, and ``correlation`` is None unless it is known.
    ``unit`` is the rough size of each variance, and ``traits`` the trait of each. ``part`` names
    the log variance that multiplies the matrix, if any. ``floor`` is the least variance, in units.
    """

    fixed: np.ndarray
    correlation: np.ndarray | None
    unit: np.ndarray
    traits: np.ndarray
    part: Part | None = None
    floor: float = FLOOR

    @classmethod
    def of(
        cls, prior: CovariancePrior, unit: np.ndarray, traits: Sequence[int], part: Part | None
    ) -> "CovarianceBlock":
        fixed = np.array([x.value if isinstance(x, Fixed) else np.nan for x in prior.variances])
        correlation = prior.joint if isinstance(prior.joint, np.ndarray) else None
        return cls(fixed, correlation, unit, np.array(traits), part)

    @cached_property
    def free(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries that are estimated."""
        rows, columns = np.triu_indices(len(self.fixed))
        keep = np.where(rows == columns, np.isnan(self.fixed[rows]), self.correlation is None)
        return rows[keep], columns[keep]

    @property
    def size(self) -> int:
        return len(self.free[0])

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """The matrix (..., k, k) with the free entries x (..., size)."""
        rows, columns = self.free
        matrix = np.tile(np.diag(self.fixed).astype(x.dtype), (*x.shape[:-1], 1, 1))
        matrix[..., rows, columns] = matrix[..., columns, rows] = x
        if self.correlation is None:
            return matrix
        sd = np.sqrt(np.einsum("...jj->...j", matrix))
        return matrix + (self.correlation - np.eye(len(self.fixed))) * outer(sd)

    def directions(self, x: np.ndarray) -> np.ndarray:
        """The derivative of the matrix by each free entry: (size, k, k)."""
        rows, columns = self.free
        half = np.zeros((self.size, len(self.fixed), len(self.fixed)))
        if self.correlation is None:
            half[np.arange(self.size), rows, columns] = np.where(rows == columns, 0.5, 1.0)
        else:
            half[np.arange(self.size), rows] = self.matrix(x)[rows] / (2 * x[:, None])
        return half + half.swapaxes(1, 2)

    def start(self, share: float) -> np.ndarray:
        rows, columns = self.free
        return share * self.unit[rows] * (rows == columns)


@dataclass(frozen=True, eq=False)
class RandomFactor:
    """A random factor in a variance formula. Its levels are at ``places`` (T × levels) in θ."""

    source: Term | Factor
    part: Part
    places: np.ndarray


class ParameterLayout:
    """Where each variance parameter of a Design lies in θ.

    ``blocks`` are the terms on the mean and then the residual. ``regressors[part]`` (n × m) maps
    ``θ[places[part]]`` (T × m) to the log variances.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.terms = design, mme.mean_terms(design)
        traits = range(len(design.traits))
        units = np.array([_least_squares_variance(design, t) for t in traits])
        self.blocks = [
            CovarianceBlock.of(
                term.prior,
                _term_units(term, units / np.median(design.weights)),
                [effect.trait for effect in term.effects],
                design.genetic_part if term.scaled else None,
            )
            for term in self.terms
        ] + [
            replace(
                CovarianceBlock.of(design.residual, units, traits, "residual"),
                floor=_RESIDUAL_FLOOR,
            )
        ]

        self.size = sum(block.size for block in self.blocks)
        self.regressors: dict[Part, sparse.csr_array] = {}
        self.places: dict[Part, np.ndarray] = {}
        self.random: list[RandomFactor] = []
        for part in PARTS:
            sources = _variance_formula(design, part)
            if matrices := list(sources.values()):
                self.regressors[part] = sparse.hstack(matrices, format="csr")
                count = len(traits) * self.regressors[part].shape[1]
                self.places[part] = self.size + np.arange(count).reshape(len(traits), -1)
                self.size += count
                ends = np.cumsum([x.shape[1] for x in matrices])[:-1]
                for source, places in zip(sources, np.hsplit(self.places[part], ends), strict=True):
                    if source is not None:
                        self.random.append(RandomFactor(source, part, places))

    def start(self) -> np.ndarray:
        """Half of the variance to the residual, the rest shared equally, and no heterogeneity."""
        shares = [0.5 / len(self.terms) for _ in self.terms] + [0.5 if self.terms else 1.0]
        entries = np.concatenate([*map(CovarianceBlock.start, self.blocks, shares)])
        return np.pad(entries, (0, self.size - len(entries)))

    def with_genetic_floor(self, floor: float) -> "ParameterLayout":
        raised = copy(self)
        raised.blocks = [replace(x, floor=floor) if x.part == "genetic" else x for x in self.blocks]
        return raised

    def fixed_places(self, part: Part) -> np.ndarray:
        """Where ``log_var_{part}`` lies in θ: (T × columns)."""
        return self.places[part][:, : len(self.design.log_linear[part].columns)]

    def values(self, theta: np.ndarray) -> Parameters:
        """θ (..., size) as Parameters."""
        *matrices, residual = map(CovarianceBlock.matrix, self.blocks, split(self.blocks, theta))
        levels = [(x.source, theta[..., x.places]) for x in self.random]
        return Parameters(
            residual=residual,
            covariances={term.name: x for term, x in zip(self.terms, matrices, strict=True)},
            log_linear={p: theta[..., self.fixed_places(p)] for p in self.design.log_linear},
            effects={x.name: v.swapaxes(-1, -2) for x, v in levels if isinstance(x, Term)},
            factors={x.name: np.exp(v) for x, v in levels if isinstance(x, Factor)},
        )


def split(blocks: Sequence[CovarianceBlock], theta: np.ndarray) -> list[np.ndarray]:
    """Each block's free entries, from the start of the last axis."""
    return np.split(theta, np.cumsum([block.size for block in blocks]), axis=-1)[:-1]


def outer(x: np.ndarray) -> np.ndarray:
    """x·xᵀ along the last axis."""
    return x[..., :, None] * x[..., None, :]


def _variance_formula(design: Design, part: Part) -> dict[Term | Factor | None, sparse.csr_array]:
    """The regressors of the fixed terms, under None, and of each random factor."""
    found: dict[Term | Factor | None, sparse.csr_array] = {}
    if part in design.log_linear:
        found[None] = design.log_linear[part].matrix
    for term in design.terms:
        if term.effects[0].target == part:
            # A record has its level under each trait that it has, and −1 under the others.
            index = np.max([effect.index for effect in term.effects], 0)
            found[term] = sparse.eye_array(len(term.structure.levels), format="csr")[index]
    for factor in design.factors:
        if factor.part == part:
            found[factor] = sparse.eye_array(len(factor.levels), format="csr")[factor.index]
    return found


def _least_squares_variance(design: Design, t: int) -> float:
    """The residual variance of a trait under its fixed effects alone."""
    trait = design.traits[t]
    x, y = trait.fixed.matrix, design.y_less_offsets[:, t]
    counts = design.counts * ~np.isnan(trait.y)
    weights, df = counts * design.weights, counts.sum() - x.shape[1]
    if x.shape[1]:
        weighted = x.T @ sparse.diags_array(weights)
        y = y - x @ mme.factorise_matrix(weighted @ x).solve(weighted @ y)
    variance = float(weights @ y**2 / max(df, 1))
    if df < 1 or not variance > 1e-20 * trait.unit**2 * np.median(design.weights):
        raise InputError(
            f"The {x.shape[1]:,} fixed effects fit the {counts.sum():,} records of {trait.name!r} "
            "exactly, so nothing is left from which to estimate a variance."
        )
    return variance


def _term_units(term: Term, units: np.ndarray) -> np.ndarray:
    """The variance at which each effect would explain all that the fixed effects leave."""
    sizes = []
    for effect in term.effects:
        known = effect.index >= 0
        squares = effect.value[known] ** 2 * term.structure.diagonal[effect.index[known]]
        sizes.append(units[effect.trait] / (squares.mean() if squares.any() else 1.0))
    return np.array(sizes)
