"""A Design's mixed model equations at given variances, solved, and the restricted likelihood.

    −2ℓ = (N − p)·log 2π + log|R| + log|Σ| + log|C| + êᵀR⁻¹ê + ûᵀΣ⁻¹û

for N values, p fixed effects and Σ = Var(u) (San Cristobal et al. 1993, eq. 18). Fixed effects
have flat priors here, whatever the Design says.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hetgen import mme
from hetgen.design.gaps import Gaps
from hetgen.design.parameters import Parameters, log_variance
from hetgen.design.types import Design, Term
from hetgen.mme.cholesky import decompose, solve_lower, solve_upper
from hetgen.mme.equations import Incidence


@dataclass(frozen=True, eq=False)
class Dispersion:
    """What the variances mean for each record.

    Record i has the residual covariance R·sd[i]·sd[i]ᵀ. ``inverse`` (n × T × T) inverts R over its
    observed traits, and ``log_det`` is log|R| over them. ``precision`` is that of the row with
    all its counts. ``scale`` (n × T) multiplies the scaled terms.
    """

    values: Parameters
    sd: np.ndarray
    inverse: np.ndarray
    log_det: np.ndarray
    precision: np.ndarray
    scale: np.ndarray
    g_inverses: list[np.ndarray]

    def weigh(self, x: np.ndarray) -> np.ndarray:
        """Each record's precision times its rows of x, which is (n, T) or (n, T, m)."""
        return np.einsum("its,is...->it...", self.precision, x)

    def reweighted(self, weights: np.ndarray) -> "Dispersion":
        """The same with each record's residual variance divided by its weight."""
        precision = self.precision * weights[:, None, None]
        return replace(self, sd=self.sd / np.sqrt(weights)[:, None], precision=precision)


class System:
    """The parts of the equations that no variance changes.

    ``plain`` and ``scaled`` add up to the incidence matrix, with a row for each record and trait.
    """

    def __init__(self, design: Design, incidence: Incidence) -> None:
        self.design, self.terms, self.offsets = design, mme.mean_terms(design), incidence.offsets
        self.observed, self.y = ~np.isnan(design.y), design.y_less_offsets
        traits = len(design.traits)
        self._gaps = Gaps.of(self.observed)
        rows = traits * np.repeat(np.arange(design.n), np.diff(incidence.start)) + incidence.trait
        self.plain, self.scaled = (
            sparse.csr_array(
                (incidence.value[own], (rows[own], incidence.column[own])),
                shape=(self.y.size, self.offsets[-1]),
            )
            for own in (~incidence.scaled, incidence.scaled)
        )

    @cached_property
    def relationships(self) -> dict[str, mme.Cholesky]:
        """K⁻¹ of each scaled term, factorised, so that solving multiplies by K."""
        scaled = (term for term in self.terms if term.scaled)
        return {term.name: mme.factorise_matrix(term.structure.inverse) for term in scaled}

    def dispersion(self, values: Parameters) -> Dispersion:
        design = self.design
        sd = np.exp(log_variance(design, values, "residual") / 2) / np.sqrt(design.weights)[:, None]
        return Dispersion(
            values=values,
            sd=sd,
            inverse=self._gaps.inverses(values.residual),
            log_det=self._gaps.log_dets(values.residual),
            precision=self._gaps.precisions(values.residual, sd) * design.counts[:, None, None],
            scale=np.exp(log_variance(design, values, "genetic") / 2),
            g_inverses=[np.linalg.inv(values.covariances[term.name]) for term in self.terms],
        )

    def incidence(self, dispersion: Dispersion) -> sparse.csr_array:
        if not self.scaled.nnz:
            return self.plain
        return self.plain + sparse.diags_array(dispersion.scale.ravel()) @ self.scaled

    def split(self, unknowns: np.ndarray) -> list[np.ndarray]:
        """Each term's part of a vector over the unknowns, as a view of shape (q, k)."""
        pieces = np.split(unknowns, self.offsets)[1:-1]
        return [
            x.reshape(-1, len(term.effects)) for x, term in zip(pieces, self.terms, strict=True)
        ]

    def own(self, unknowns: np.ndarray, term: Term) -> np.ndarray:
        """One term's part of them."""
        return self.split(unknowns)[self.terms.index(term)]


def equations_with_room(design: Design, max_flops: float, copies: int = 1) -> mme.Equations:
    """Raises `TooLarge` unless the factor and so many ``copies`` of it fit in memory."""
    equations = mme.build_equations(design, max_flops=max_flops)
    mme.require_room(equations.flops, equations.factor_size, 8 * copies * equations.factor_size)
    return equations


def factorised(
    equations: mme.Equations,
    y: np.ndarray,
    precision: np.ndarray,
    scale: np.ndarray,
    prior: np.ndarray,
    g_inverses: list[np.ndarray],
) -> tuple[mme.Cholesky, np.ndarray]:
    """C and the right-hand side, where b has a mean of zero and the ``prior`` precision."""
    width = max(map(len, g_inverses), default=1)
    padded = np.zeros((len(g_inverses), width, width))
    for square, g in zip(padded, g_inverses, strict=True):
        square[: len(g), : len(g)] = g
    factor, rhs = np.empty(equations.factor_size), np.empty(equations.size)
    mme.assemble_records(equations, y, precision, scale, factor, rhs)
    # No level has a gamma weight, and there are no more levels than unknowns.
    mme.add_priors(
        equations, prior, np.zeros_like(prior), padded, np.ones(equations.size), factor, rhs
    )
    return mme.Cholesky(equations.pattern, factor, decompose(equations.pattern, factor)), rhs


class Solution:
    """The equations at one set of variances, factorised and solved."""

    def __init__(self, system: System, equations: mme.Equations, dispersion: Dispersion) -> None:
        self.system, self.equations, self.dispersion = system, equations, dispersion
        records, flat = (dispersion.precision, dispersion.scale), np.zeros(system.offsets[0])
        self.cholesky, rhs = factorised(equations, system.y, *records, flat, dispersion.g_inverses)
        self.unknowns = np.empty(equations.size)
        solve_lower(equations.pattern, self.cholesky.factor, rhs)
        solve_upper(equations.pattern, self.cholesky.factor, rhs, self.unknowns)
        self.effects = system.split(self.unknowns)
        self.incidence = system.incidence(dispersion)
        self.residuals = system.y - (self.incidence @ self.unknowns).reshape(system.y.shape)

    def solve_row(self, rows: sparse.csr_array, i: int) -> np.ndarray:
        """C⁻¹·rows[i], where the columns of ``rows`` stand for the first unknowns."""
        own = slice(*rows.indptr[i : i + 2])
        rhs = np.bincount(rows.indices[own], rows.data[own], len(self.unknowns))
        return self.cholesky.solve(rhs)

    @cached_property
    def inverse(self) -> mme.SelectedInverse:
        """C⁻¹, which is the covariance of the errors of prediction."""
        return self.cholesky.selected_inverse()

    @cached_property
    def squares(self) -> list[np.ndarray]:
        """ûᵀK⁻¹û (k × k) of each term."""
        pairs = zip(self.system.terms, self.effects, strict=True)
        return [u.T @ (term.structure.inverse @ u) for term, u in pairs]

    @cached_property
    def log_likelihood(self) -> float:
        """ℓ, or NaN where the equations could not be factorised."""
        system, dispersion = self.system, self.dispersion
        counts = system.design.counts
        contrasts = counts @ system.observed.sum(axis=1) - system.offsets[0]
        log_sd = (np.log(dispersion.sd) * system.observed).sum(axis=1)
        total = contrasts * math.log(2 * math.pi) + self.cholesky.log_det
        total += counts @ (dispersion.log_det + 2 * log_sd)
        total += np.vdot(self.residuals, dispersion.weigh(self.residuals))
        for term, g, square in zip(system.terms, dispersion.g_inverses, self.squares, strict=True):
            total += len(g) * term.structure.log_det + np.vdot(g, square)
            total -= len(term.structure.levels) * np.linalg.slogdet(g)[1]
        return float(-total / 2)
