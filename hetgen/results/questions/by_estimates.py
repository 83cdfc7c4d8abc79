"""Answers from REML and BLUP: exact at the variances, and by the delta method in them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from hetgen.design.coordinates import joint_basis, to_user
from hetgen.design.group_values import as_working_effects, group_rows, weighted_with_groups
from hetgen.design.names import Named, coefficient_labels, coefficient_name, named
from hetgen.design.parameters import Parameters
from hetgen.design.types import Term
from hetgen.engines.reml.point import NUDGE
from hetgen.engines.reml.prediction import invertible
from hetgen.errors import InputError
from hetgen.results.questions.derived import Function, evaluate
from hetgen.results.questions.index import Combination, GeneticValues, stacked
from hetgen.results.questions.means import Means
from hetgen.results.records.batches import require_memory
from hetgen.results.reml.delta_method import Quantities, delta_sd, estimate_table, with_intervals
from hetgen.results.reml.errors import Errors
from hetgen.results.reml.estimate_notes import left_out_notes, on_boundary
from hetgen.results.summaries import reliability
from hetgen.results.summaries.tables import genetic_term, with_notes

# The step of a central difference, in standard errors; and along a direction that has none.
_STEP, _LOST_STEP = 1e-4, 1e-9
# A probability from so many draws has a standard error of at most 0.008.
_DRAWS = 4_000


@dataclass(frozen=True, eq=False)
class ByEstimates(Errors):
    """The `Source` of a BlupFit or a RemlFit. ``boundary`` names the parameters that are on it."""

    boundary: Collection[str]

    def point_table(self, quantities: Quantities) -> pd.DataFrame:
        """``estimate`` and ``sd`` alone."""
        table = estimate_table(quantities, self.solved.values, self.estimates)
        return table.assign(sd=table["sd"].mask(on_boundary(table["estimate"], self.boundary)))

    def table(self, quantities: Quantities, prob: float) -> pd.DataFrame:
        return self._finished(self.point_table(quantities), prob, ranges=True)

    def derived(self, functions: Mapping[str, Function], prob: float) -> pd.DataFrame:
        design, values = self.design, self.solved.values
        centre = dict(zip(self._fixed_labels, to_user(design, values).b, strict=True))
        variances = estimate_table(self._variances, values, None)["estimate"]
        centre |= zip(variances.index, variances.to_numpy(), strict=True)
        slopes, lost = self._slopes(), self.estimates.lost if self.estimates else 0
        rows, steps = {}, np.where(np.arange(len(slopes)) < len(slopes) - lost, _STEP, _LOST_STEP)
        for name, function in functions.items():
            at_centre = {label: np.array([x]) for label, x in centre.items()}
            estimate, used = evaluate(name, function, at_centre, 1)
            fixed = self._fixed_directions([x for x in used if x not in slopes])
            sizes = np.r_[np.full(len(fixed), _STEP), steps]
            moves = pd.concat([fixed, slopes[[x for x in used if x in slopes]]], ignore_index=True)
            moves = moves.fillna(0.0).mul(sizes, axis=0)
            moved = {label: np.broadcast_to(x, 2 * len(sizes)) for label, x in centre.items()}
            moved |= {x: centre[x] + np.r_[moves[x], -moves[x]] for x in used}
            up, down = np.split(evaluate(name, function, moved, 2 * len(sizes))[0], 2)
            sd = delta_sd((up - down) / (2 * sizes), lost)
            edges = on_boundary(pd.Series({x: centre[x] for x in used}, dtype=float), self.boundary)
            stuck = edges.any() and (not sd or edges.all())
            unsolved = not self.known and any(x not in slopes for x in used)
            rows[name] = estimate[0], np.nan if stuck or unsolved else float(sd)
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "sd"])
        note = (
            "sd is by the delta method, with the fixed effects independent of the variances"
            f"{'' if self.estimates else ', which are taken as known'}. The interval is normal."
        )
        return with_notes(self._finished(table.rename_axis("parameter"), prob), note)

    def means(self, means: Means, prob: float) -> pd.DataFrame:
        start, end = self.design.fixed_offsets[means.trait :][:2]
        rows = means.rows @ sparse.eye_array(end, format="csr")[start:]
        estimate = means.pick @ (rows @ self.solved.values.b[:end] + means.offset)
        if means.pick.shape[0] <= rows.shape[0]:
            variances = self.variances(sparse.csr_array(means.pick @ rows))
        else:
            require_memory(2.0 * np.prod(means.pick.shape), "This table of contrasts")
            variances = means.pick.multiply(means.pick @ self.covariance(rows)).sum(axis=1)
        table = pd.DataFrame({"estimate": estimate, "sd": np.sqrt(np.maximum(variances, 0))})
        note = "The intervals are normal, and take the variances as known."
        return with_notes(self._finished(table, prob), note)

    def genetic_values(self, combinations: list[Combination]) -> GeneticValues:
        term, solved = genetic_term(self.design), self.solved
        weights = stacked(combinations, solved.values)
        groups = stacked(combinations, solved.values, of_groups=True)
        errors = np.einsum("mi,qij,mj->qm", weights, solved.effect_errors[term.name], weights)
        return GeneticValues(
            self._totals(solved.values.effects[term.name], solved.values.b, weights, groups),
            np.sqrt(np.maximum(errors + self._group_errors(weights, groups), 0)),
            self._reliability(term, weights),
            [*self.notes, *left_out_notes(solved)],
        )

    def _reliability(self, term: Term, combinations: np.ndarray) -> np.ndarray:
        solved, tails = self.solved, self.design.tails
        matrix = solved.values.covariances[term.name]
        found = reliability.from_errors(term, solved.effect_errors[term.name], matrix, combinations)
        if tails is None or np.isnan(found).all():
            return found
        # A record's own weight falls as its residual grows, so its expectation is used instead.
        weights = None if tails.labels is None else solved.weights
        values, exact = invertible(self.design, solved.values), self.known
        expected = reliability.reliability_at(self.design, values, weights, combinations, exact)
        return expected * (found > 0)

    def genetic_draws(self, combination: Combination, animals: np.ndarray) -> Iterator[np.ndarray]:
        if not self.known:
            raise InputError(
                "The probability of being in the top cannot handle method='pcg', which gives no "
                "joint errors. Use model.blup(..., method='direct')."
            )
        term, solution = genetic_term(self.design), self.solution
        values, rng = self.solved.values, np.random.default_rng(0)
        weights = [stacked([combination], values, of_groups=x) for x in (False, True)]
        mean = self._totals(values.effects[term.name], values.b, *weights)[animals, 0]
        zeros = np.zeros(len(solution.unknowns))
        for _ in range(_DRAWS // 2):
            draw = solution.cholesky.draw(zeros, rng)
            error = self._totals(solution.system.own(draw, term), draw[: len(values.b)], *weights)
            yield mean + np.outer([1, -1], error[animals, 0])

    def _totals(self, effects: np.ndarray, b: np.ndarray, *weights: np.ndarray) -> np.ndarray:
        return weighted_with_groups(
            self.design, effects, b, self.solved.values.log_linear, *weights
        )

    def _group_errors(self, weights: np.ndarray, of_groups: np.ndarray) -> np.ndarray | float:
        """What parent groups add to the error variances (q × m): Var(Q·ĝ) + 2·Cov(û, Q·ĝ)."""
        design, groups = self.design, self.design.parent_groups
        if groups is None or not groups.labels:
            return 0.0
        if not self.known:
            return np.nan
        solution, term, count = self.solution, genetic_term(design), len(groups.labels)
        change = as_working_effects(design, self.solved.values.log_linear)
        added = np.zeros((len(groups.shares), len(weights)))
        for m, own in enumerate(weights):
            mix = sparse.kron((change @ of_groups[m])[None], sparse.eye_array(count), "csr")
            rows = mix @ group_rows(design)
            for g in range(count):
                column = solution.solve_row(rows, g)
                between = groups.shares @ (rows @ column[: rows.shape[1]])
                with_own = solution.system.own(column, term) @ own
                added[:, m] += groups.shares[:, g] * (between + 2 * with_own)
        return added

    def fixed_covariance(self) -> pd.DataFrame:
        labels = self._fixed_labels
        require_memory(3.0 * len(labels) ** 2, "The covariance matrix of the fixed effects")
        basis = joint_basis([trait.fixed for trait in self.design.traits])
        return self._square(self.covariance(basis), labels, "takes the variances as known")

    def variance_covariance(self) -> pd.DataFrame:
        assert self.estimates is not None
        slopes = self._slopes(("dispersion",))
        known = slopes.to_numpy()[: len(slopes) - self.estimates.lost]
        sd = self.table(lambda x: self._variances(x, ("dispersion",)), 0.95)["sd"]
        known = known * np.where(sd.isna(), np.nan, 1.0)
        note = "is the inverse of the average information, in the summary's parameters"
        return self._square(known.T @ known + 0 * np.outer(sd, sd), list(slopes.columns), note)

    @property
    def _fixed_labels(self) -> list[str]:
        return [coefficient_name(label) for label in coefficient_labels(self.design)]

    def _variances(
        self, values: Parameters, roles: Collection[str] = ("dispersion", "derived", "factor")
    ) -> Iterator[Named]:
        return (x for x in named(self.design, replace(values, effects={})) if x.role in roles)

    def _slopes(self, roles: Collection[str] = ("dispersion", "derived", "factor")) -> pd.DataFrame:
        """How each parameter (a column) moves along each direction of independent error."""
        if self.estimates is None:
            labels = estimate_table(self._variances, self.solved.values, None).index
            return pd.DataFrame(np.empty((0, len(labels))), columns=labels)
        with np.errstate(all="ignore"):
            found = list(self._variances(self.estimates.nudged, roles))
        moves = [np.imag(x.value[0]).reshape(-1, len(x.labels)) / NUDGE for x in found]
        slopes = pd.DataFrame(np.hstack(moves), columns=[y for x in found for y in x.labels])
        slopes.loc[:, slopes.columns.isin(self.boundary)] = 0.0
        return slopes

    def _fixed_directions(self, labels: list[str]) -> pd.DataFrame:
        """The same for some fixed effects. Their own covariance matrix may be nearly singular."""
        if not (labels and self.known):
            return pd.DataFrame(np.empty((0, len(labels))), columns=labels)
        basis = joint_basis([trait.fixed for trait in self.design.traits])
        rows = basis[pd.Index(self._fixed_labels).get_indexer(pd.Index(labels))]
        orthogonal, triangle = np.linalg.qr(rows.toarray().T)
        root = linalg.cholesky(self.covariance(orthogonal.T))
        return pd.DataFrame(root @ triangle, columns=labels)

    def _square(self, matrix: np.ndarray, labels: list[str], note: str) -> pd.DataFrame:
        index = pd.Index(labels, name="parameter")
        table = pd.DataFrame(matrix if self.solved.converged else matrix * np.nan, index, labels)
        return with_notes(table, *self.notes, f"This matrix {note}.")

    def _finished(self, table: pd.DataFrame, prob: float, ranges: bool = False) -> pd.DataFrame:
        """With ``ranges`` the labels are hetgen's own, and so tell each quantity's range."""
        table["sd"] = table["sd"].where(np.isfinite(table["estimate"]) & self.solved.converged)
        found = with_intervals(table if ranges else table.reset_index(drop=True), prob)
        return with_notes(found.set_axis(table.index), *self.notes)
