"""What is known about a record's own random effects when the record itself is left out.

Each record has a block of m unknowns: the levels that it loads on and, if animals have one record
each, a shift of its relatives. Given everything else, a change δ from their drawn values has the
log density gᵀδ − δᵀCδ/2, where C is their block of the mixed model equations and g the gradient
there, both summed over the prior and the *other* records.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from hetgen.design.parameters import Parameters, log_variance
from hetgen.design.types import Design, Term
from hetgen.results.likelihoods.one_trait import Tables, own_moments, tabulate
from hetgen.results.likelihoods.slots import Summation, over_others, prior_entries, slots
from hetgen.results.records.residuals import Residuals, sum_by


@dataclass(frozen=True, eq=False)
class OwnEquations:
    """C (m, m, S, n) and g (m, S, n)."""

    precision: np.ndarray
    gradient: np.ndarray

    def plus(self, other: "OwnEquations", factor: np.ndarray | float = 1.0) -> "OwnEquations":
        return OwnEquations(
            self.precision + factor * other.precision, self.gradient + factor * other.gradient
        )

    def solve(self, loading: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and covariance of loadingᵀδ for loading (m, T, S, n), and the log integral."""
        matrix = self.precision.copy()
        sides = np.concatenate([self.gradient[:, None], loading], axis=1)
        products: Any = 0.0
        log_det: Any = 0.0
        for a in range(len(matrix)):
            pivot = matrix[a, a]
            scaled = sides[a] / pivot
            products, log_det = products + sides[a][:, None] * scaled, log_det + np.log(pivot)
            below = matrix[a + 1 :, a][:, None]
            sides[a + 1 :] -= below * scaled
            matrix[a + 1 :, a + 1 :] -= below * (matrix[a, a + 1 :] / pivot)
        return products[0, 1:], products[1:, 1:], (products[0, 0] - log_det) / 2


class OwnEffects:
    """Builds the OwnEquations of the ``scored`` records of a Design with its counts written out."""

    def __init__(self, design: Design, known: np.ndarray, scored: Any) -> None:
        self._design, self._scored = design, scored
        self._slots = slots(design, known, scored)
        self._terms = {slot.term.name: slot.term for slot in self._slots}
        self._scaled = any(term.scaled for term in self._terms.values())
        self._inverses = {name: _for_products(term) for name, term in self._terms.items()}
        self._directions = [slot.direction for slot in self._slots]
        self._pairs = list(combinations_with_replacement(range(len(self._slots)), 2))
        self._prior = {
            (a, b): prior_entries(self._slots[a], self._slots[b])
            for a, b in self._pairs
            if self._slots[a].term is self._slots[b].term
        }
        tails = design.tails
        self._sums = self._summations(None)
        self._cluster_sums = {}
        if tails is not None and tails.labels is not None:
            self._cluster_sums = self._summations(tails.index)

    @property
    def shared(self) -> bool:
        """Whether any other record bears on a scored record's unknowns."""
        return bool(self._sums)

    @property
    def shared_in_cluster(self) -> bool:
        """Whether any such record shares its gamma weight too."""
        return bool(self._cluster_sums)

    @property
    def simple(self) -> bool:
        """Whether `moments` applies, which is several times as fast as solving the Equations."""
        normal = all(x.term.tails is None for x in self._slots)
        alone = len(self._design.traits) == 1 and not self._cluster_sums
        return normal and alone and isinstance(self._scored, slice)

    def moments(
        self, batch: Residuals, deviation: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance from `Equations.solve`, for the prior and the other records."""
        values, m = batch.values, len(self._slots)
        loadings = self.loadings(values) if self._scaled else self._constant_loadings
        inverses = np.zeros((m, m, len(values.residual)))
        pulls = np.empty((m, *deviation.shape[1:]))
        for name, term in self._terms.items():
            inverse, (rows, places) = np.linalg.inv(values.covariances[name]), self._own_rows[name]
            pull = _pull(rows, values.effects[name], inverse)
            members = [(a, slot) for a, slot in enumerate(self._slots) if slot.term is term]
            for a, slot in members:
                if slot.relatives is None:
                    # An empty slot has no loading, so it does not matter which level it is given.
                    pull[..., slot.j].take(places[a], axis=1, out=pulls[a], mode="clip")
                else:
                    pulls[a] = (places[a] @ pull[..., slot.j].T).T
                for b, other in members:
                    inverses[a, b] = inverse[:, slot.j, other.j]
        precision = np.ascontiguousarray(weights / batch.covariance[0, 0])
        drawn = inverses, pulls, loadings, precision, np.ascontiguousarray(deviation[0])
        mean, variance = own_moments(self._tables, *drawn)
        return mean[None], variance[None, None]

    @cached_property
    def _own_rows(self) -> dict[str, tuple[Any, dict[int, Any]]]:
        """The rows of each K⁻¹ that its slots touch, and each slot's rows or shares among them."""
        found = {}
        for name, term in self._terms.items():
            own = {a: slot for a, slot in enumerate(self._slots) if slot.term is term}
            levels = np.unique(np.concatenate([[0], *(self._directions[a].indices for a in own)]))
            places = {
                a: np.searchsorted(levels, x.level)
                if x.relatives is None
                else x.relatives[:, levels]
                for a, x in own.items()
            }
            found[name] = self._inverses[name][levels], places
        return found

    @cached_property
    def _constant_loadings(self) -> np.ndarray:
        """The loadings (m, 1, n) before any scale."""
        return np.array([[x.effect.value * (x.effect.index >= 0)] for x in self._slots], float)

    @cached_property
    def _tables(self) -> Tables:
        return tabulate(self._slots, self._prior)

    def loadings(self, values: Parameters) -> np.ndarray:
        """What one unit of each slot's effect adds to each record: (m, S, n)."""
        result = self._constant_loadings.repeat(len(values.residual), axis=1)
        if self._scaled:
            genetic_sd = np.exp(log_variance(self._design, values, "genetic") / 2)
        for loading, slot in zip(result, self._slots, strict=True):
            if slot.term.scaled:
                loading *= genetic_sd[..., slot.effect.trait]
        return result

    def on_scored(self, loadings: np.ndarray) -> np.ndarray:
        """What one unit of each slot adds to each trait of its own record: (m, T, S, scored)."""
        own = loadings[..., self._scored]
        result = np.zeros((len(own), len(self._design.traits), *own.shape[1:]))
        for a, slot in enumerate(self._slots):
            if slot.relatives is None:
                result[a, slot.effect.trait] = own[a]
        return result

    def from_prior(self, values: Parameters, rng: np.random.Generator) -> OwnEquations:
        """The part of K⁻¹ ⊗ G⁻¹, times a level's gamma weight if the term is a t."""
        equations = self._zeros(values)
        for name, term in self._terms.items():
            inverse = np.linalg.inv(values.covariances[name])
            pull, weights = _pull(self._inverses[name], values.effects[name], inverse), None
            if term.tails is not None:
                weights = draw_term_weights(term, values, rng)[:, term.tails.index]
            members = [(a, slot) for a, slot in enumerate(self._slots) if slot.term is term]
            for a, slot in members:
                weight = 1.0 if weights is None else weights[:, slot.level]
                equations.gradient[a] = -(self._directions[a] @ pull[..., slot.j].T).T * weight
                for b, other in members:
                    entry = self._prior[min(a, b), max(a, b)] * inverse[:, slot.j, other.j, None]
                    equations.precision[a, b] = entry * weight
                # An empty slot gets a placeholder, which touches nothing else.
                equations.precision[a, a] += self._prior[a, a] == 0
        return equations

    def from_records(
        self,
        batch: Residuals,
        loadings: np.ndarray,
        deviation: np.ndarray,
        weights: np.ndarray,
        *,
        in_cluster: bool = False,
    ) -> OwnEquations:
        """The part of the other records, or of those in the same cluster, at these weights."""
        weighted, equations = batch.weighted(deviation) * weights, self._zeros(batch.values)
        traits = [slot.effect.trait for slot in self._slots]
        for at, total in (self._cluster_sums if in_cluster else self._sums).items():
            a, b = at[0], at[-1]
            if len(at) == 1:
                equations.gradient[a] = total(loadings[a] * weighted[traits[a]])
            else:
                each = loadings[a] * loadings[b] * batch.precision[traits[a], traits[b]] * weights
                equations.precision[a, b] = equations.precision[b, a] = total(each)
        return equations

    def _summations(self, cluster: np.ndarray | None) -> dict[tuple[int, ...], Summation]:
        """For each entry of g and of C to which other records add."""
        entries = [*((a,) for a in range(len(self._slots))), *self._pairs]
        found = (over_others([self._slots[a] for a in at], self._scored, cluster) for at in entries)
        return {at: total for at, total in zip(entries, found, strict=True) if total is not None}

    def _zeros(self, values: Parameters) -> OwnEquations:
        m, shape = len(self._slots), (len(values.residual), len(self._slots[0].level))
        return OwnEquations(np.zeros((m, m, *shape)), np.zeros((m, *shape)))


def draw_term_weights(term: Term, values: Parameters, rng: np.random.Generator) -> np.ndarray:
    """The gamma weights (S, clusters) of a t-distributed term, given its effects."""
    assert term.tails is not None
    u, nu = values.effects[term.name], values.term_nu[term.name][:, None]
    pull = _pull(term.structure.inverse, u, np.linalg.inv(values.covariances[term.name]))
    members = np.bincount(term.tails.index)
    squares = sum_by((pull * u).sum(axis=2), term.tails.index, len(members))
    return 2 * rng.standard_gamma((nu + u.shape[2] * members) / 2) / (nu + squares)


def _pull(relationship_inverse: Any, u: np.ndarray, covariance_inverse: np.ndarray) -> np.ndarray:
    """K⁻¹uG⁻¹ for each draw (S, q, k), or the part of it for some rows of K⁻¹."""
    size, levels, k = u.shape
    summed = relationship_inverse @ u.transpose(1, 0, 2).reshape(levels, size * k)
    by_draw = summed.reshape(-1, size, k).transpose(1, 0, 2)
    return (
        np.multiply(by_draw, covariance_inverse, order="C")
        if k == 1
        else by_draw @ covariance_inverse
    )


def _for_products(term: Term) -> Any:
    """A genomic matrix's inverse is full, and multiplies much faster as a dense array."""
    inverse = term.structure.inverse
    return inverse.toarray() if inverse.nnz > inverse.shape[0] ** 2 / 2 else inverse


Equations = OwnEquations  # its name in release 0.1.0
