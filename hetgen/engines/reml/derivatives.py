"""The score of the restricted likelihood in θ, and two measures of its curvature.

The score is the expectation, over the effects given the data, of the score that known effects
would give (San Cristobal et al. 1993, A.2). That takes only the entries of C⁻¹ where C has one.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from hetgen.design.types import Part
from hetgen.engines.reml.layout import CovarianceBlock, ParameterLayout, outer, split
from hetgen.engines.reml.system import Solution
from hetgen.jit import compiled
from hetgen.mme import Equations

# Entries in one dense slab of working variates.
_SLAB = 4_000_000


class Derivatives:
    """At one solution. In the formulas, e is a record's residual and g its scaled effects."""

    def __init__(self, layout: ParameterLayout, theta: np.ndarray, solution: Solution) -> None:
        self.layout, self.solution = layout, solution
        self.system, self.dispersion = solution.system, solution.dispersion
        self.counts, self.traits = layout.design.counts, len(layout.design.traits)
        self.directions = [
            *map(CovarianceBlock.directions, layout.blocks, split(layout.blocks, theta))
        ]
        self.weighted = self.dispersion.weigh(solution.residuals)
        scaled = (self.system.scaled @ solution.unknowns).reshape(-1, self.traits)
        self.g = scaled * self.dispersion.scale

    def score(self) -> np.ndarray:
        """∂ℓ/∂θ."""
        e, sd, inverse = self.solution.residuals, self.dispersion.sd, self.dispersion.inverse
        squares = outer(e) + self._errors.sum(axis=(1, 3))
        excess = inverse @ (squares / outer(sd))
        by_residual = np.tensordot(self.counts, excess @ inverse - inverse, 1) / 2
        by_matrix = [*self._term_scores(), by_residual]
        pieces = [np.tensordot(d, s, 2) for d, s in zip(self.directions, by_matrix, strict=True)]

        # A.8 and A.9: the scores of each record's two log variances.
        residual = self.counts[:, None] * (np.einsum("itt->it", excess) - self.system.observed) / 2
        traces = (self.dispersion.precision * self._errors[:, 1].sum(axis=2)).sum(axis=2)
        genetic = (self.g * self.weighted - traces) / 2
        for part, x in self.layout.regressors.items():
            pieces.append((x.T @ self._of_part(part, residual, genetic)).T.ravel())
        return np.concatenate(pieces)

    def average_information(self) -> np.ndarray:
        """½·FᵀPF with the working variates F = ∂V/∂θ·P·y (Gilmour, Thompson & Cullis 1995)."""
        slabs = [np.column_stack([np.empty((self.g.size, 0)), *self._matrix_variates()])]
        slabs += self._log_linear_variates()
        w, width = self.solution.incidence, max(1, _SLAB // max(self.solution.incidence.shape))

        def weigh(x: np.ndarray) -> np.ndarray:
            return self.dispersion.weigh(x.reshape(*self.g.shape, -1)).reshape(x.shape)

        columns = [np.empty((self.layout.size, 0))]
        for slab in slabs:
            for first in range(0, slab.shape[1], width):
                f = slab[:, first : first + width]
                f = f if isinstance(f, np.ndarray) else f.toarray()
                projected = weigh(f - w @ self.solution.cholesky.solve(w.T @ weigh(f)))
                columns.append(np.vstack([other.T @ projected for other in slabs]))
        information = np.hstack(columns)
        return (information + information.T) / 4

    def complete_information(self) -> np.ndarray:
        """The information if the effects were known, with which a scoring step is an EM step.

        For γ it is the paper's WᵀQ_E·W (A.10 to A.12), with e² and g·e at their expectations.
        """
        pieces = []
        for term, g, directions in zip(
            self.system.terms, self.dispersion.g_inverses, self.directions, strict=False
        ):
            turned = g @ directions
            pieces.append(len(term.structure.levels) / 2 * np.einsum("aij,bji->ab", turned, turned))
        inverse, counts = self.dispersion.inverse, self.counts[:, None, None]
        turned = inverse[:, None] @ self.directions[-1]
        pieces.append(np.einsum("i,iast,ibts->ab", self.counts / 2, turned, turned, optimize=True))
        first = sum(map(len, pieces))
        own = slice(first - len(pieces[-1]), first)

        seen = self.system.observed[:, :, None] * np.eye(self.traits)
        residual = counts * (seen + inverse * self.dispersion.values.residual) / 4
        genetic = self.dispersion.precision * (outer(self.g) + self._errors[:, 1, :, 1]) / 4
        for part, x in self.layout.regressors.items():
            q = self._of_part(part, residual, genetic).transpose(1, 2, 0)
            pieces.append(np.block([[((x.T * d) @ x).toarray() for d in row] for row in q]))
        information = block_diag(*pieces)
        if "residual" in self.layout.regressors:
            x, shared = self.layout.regressors["residual"], counts * np.einsum("iatt->iat", turned)
            for t, places in enumerate(self.layout.places["residual"]):
                information[places, own] = x.T @ shared[:, :, t] / 2
                information[own, places] = information[places, own].T
        return information

    def _of_part(self, part: Part, residual: np.ndarray, genetic: np.ndarray) -> np.ndarray:
        if part == "genetic":
            return genetic
        return residual + genetic if self.layout.design.proportional else residual

    @cached_property
    def _errors(self) -> np.ndarray:
        """The covariance of each record's two fitted parts, plain and scaled: (n, 2, T, 2, T)."""
        errors = np.zeros((len(self.g), 2 * self.traits, 2 * self.traits))
        solution = self.solution
        _half_covariances(
            solution.equations, solution.inverse.values, self.dispersion.scale, errors
        )
        return (errors + errors.swapaxes(1, 2)).reshape(-1, 2, self.traits, 2, self.traits)

    def _term_scores(self) -> Iterator[np.ndarray]:
        """∂ℓ/∂G = ½·G⁻¹·(E[uᵀK⁻¹u] − q·G)·G⁻¹ for each term."""
        equations, inverse = self.solution.equations, self.solution.inverse
        products = equations.prior_values * inverse.values[equations.prior_positions]
        variances = self.system.split(inverse.diagonal())
        for t, term in enumerate(self.system.terms):
            g = self.dispersion.g_inverses[t]
            lower = np.zeros_like(g)
            for _, a, b, first, stop in equations.blocks[equations.blocks[:, 0] == t]:
                lower[a, b] = products[first:stop].sum()
            twice = np.diag(term.structure.inverse.diagonal() @ variances[t])
            expected = self.solution.squares[t] + lower + lower.T - twice
            yield (g @ expected @ g - len(term.structure.levels) * g) / 2

    def _matrix_variates(self) -> Iterator[np.ndarray]:
        solution, sd = self.solution, self.dispersion.sd
        for t, g in enumerate(self.dispersion.g_inverses):
            for direction in self.directions[t]:
                moved = np.zeros(len(solution.unknowns))
                self.system.split(moved)[t][:] = solution.effects[t] @ g @ direction
                yield solution.incidence @ moved
        for direction in self.directions[-1]:
            yield (sd * (self.weighted * sd / self.counts[:, None] @ direction)).ravel()

    def _log_linear_variates(self) -> Iterator[np.ndarray | sparse.csc_array]:
        """A log variance scales rows and columns of a covariance S, so ∂S = ½(D·S + S·D)."""
        sd, residual = self.dispersion.sd, self.dispersion.values.residual
        for part, x in self.layout.regressors.items():
            for t, unit in enumerate(np.eye(self.traits)):
                rows = sparse.kron(x, np.ones((self.traits, 1)), format="csr")
                variates = None
                if part == "residual":
                    pulled = (self.weighted[:, t] * sd[:, t] / self.counts)[:, None]
                    both = self.solution.residuals * unit + sd * residual[t] * pulled
                    variates = sparse.csc_array(rows * both.reshape(-1, 1) / 2)
                if part == "genetic" or self.layout.design.proportional:
                    genetic = self._genetic_variates(rows, unit)
                    variates = genetic if variates is None else genetic + variates
                yield variates

    def _genetic_variates(self, rows: sparse.csr_array, unit: np.ndarray) -> np.ndarray:
        z = self.system.scaled * self.dispersion.scale.reshape(-1, 1)
        effects = (z.T @ (rows * (self.weighted * unit).reshape(-1, 1))).toarray(order="C")
        for term, own in zip(
            self.system.terms, np.split(effects, self.system.offsets)[1:], strict=False
        ):
            if term.scaled:
                q, g = len(term.structure.levels), self.dispersion.values.covariances[term.name]
                related = self.system.relationships[term.name].solve(own.reshape(q, -1))
                own[:] = (g @ related.reshape(q, len(g), -1)).reshape(own.shape)
        return (z @ effects + rows * (self.g * unit).reshape(-1, 1)) / 2


@compiled
def _half_covariances(
    equations: Equations, inverse: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> None:
    """One triangle of W_i·C⁻¹·W_iᵀ, with the scaled terms in rows of their own."""
    start, _, trait, value, scaled, _ = equations.incidence
    w, row = np.empty(equations.widest), np.empty(equations.widest, np.uint32)
    at = 0
    for i in range(len(start) - 1):
        for a in range(np.int64(start[i + 1]) - start[i]):
            p = start[i] + a
            w[a] = value[p] * (scale[i, trait[p]] if scaled[p] else 1.0)
            row[a] = trait[p] + scale.shape[1] * scaled[p]
            for b in range(a + 1):
                share = 0.5 if a == b else 1.0
                out[i, row[a], row[b]] += (
                    share * w[a] * w[b] * inverse[equations.record_positions[at]]
                )
                at += 1
