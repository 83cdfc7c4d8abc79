"""Answers from a posterior, draw by draw."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetgen.design.coordinates import user_effects, user_latent
from hetgen.design.draws import Draws
from hetgen.design.group_values import weighted_with_groups
from hetgen.design.heritability import variance_of_t
from hetgen.design.names import Named, named
from hetgen.design.types import Design
from hetgen.errors import InputError, some, warn
from hetgen.results.questions.derived import Function, evaluate
from hetgen.results.questions.index import Combination, GeneticValues, stacked
from hetgen.results.questions.means import Means
from hetgen.results.records.batches import require_memory
from hetgen.results.reml.delta_method import Quantities
from hetgen.results.summaries import ranking, summary
from hetgen.results.summaries.breeding_values import reliabilities
from hetgen.results.summaries.medians import without_mean
from hetgen.results.summaries.tables import genetic_term, with_notes


@dataclass(frozen=True, eq=False)
class ByDraws:
    """Each table has the columns of the summary, and its doubts in ``attrs["notes"]``."""

    design: Design
    draws: Draws

    def table(self, quantities: Quantities, prob: float) -> pd.DataFrame:
        """Functions of the parameters, written in arithmetic alone."""
        with np.errstate(invalid="ignore", divide="ignore"):
            found = list(quantities(self.draws.values))
        lacking = [x for x in without_mean(self.design, self.draws.values) if x.startswith("var_")]
        lacking = [x for x in lacking if not x.startswith("var_log_")]
        medians = dict.fromkeys(["var_phenotypic"] if lacking else [], f", like {some(lacking)}")
        term = self.design.genetic
        if term is not None and (own := [x for x in lacking if x == f"var_{term.effects[0].name}"]):
            medians["var_genetic"] = f", like {own[0]}"
        return summary.summarise(found, prob, medians)

    def derived(self, functions: Mapping[str, Function], prob: float) -> pd.DataFrame:
        """The user's functions of the summary's rows."""
        design, values = self.design, replace(self.draws.values, effects={})
        shape, lacking = values.residual.shape[:2], without_mean(design, values)
        quantities = (*named(design, values), *self.draws.added)
        shown = summary.by_label(quantities, "fixed", "dispersion", "derived", "factor")
        known = {label: draws.ravel() for label, draws in shown.items()}
        found, notes = [], []
        for name, function in functions.items():
            draws, used = evaluate(name, function, known, shape[0] * shape[1])
            found.append(Named(name, draws.reshape(shape), {}, "derived"))
            if doubtful := [x for x in used if x.partition("[")[0] in lacking]:
                notes.append(
                    f"{name} uses {some(doubtful)}, which may have no posterior mean. Unless "
                    f"{name} is bounded, read its lower and upper, and not its estimate and sd."
                )
        return with_notes(summary.summarise(found, prob), *notes)

    def means(self, means: Means, prob: float) -> pd.DataFrame:
        """Combinations of one trait's fixed effects."""
        values = self.draws.values
        shape = values.residual.shape[:2]
        require_memory(4.0 * shape[0] * shape[1] * max(means.pick.shape), "This table of means")
        b = values.b[..., self.design.fixed_slice(means.trait)].reshape(shape[0] * shape[1], -1)
        latent = (means.rows @ b.T).T.reshape(*shape, -1) + means.offset
        latent = user_latent(self.design, values, means.trait, latent).reshape(len(b), -1)
        draws = (means.pick @ latent.T).T.reshape(*shape, -1)
        return summary.summarise([Named("mean", draws, {"row": means.labels}, "derived")], prob)

    def genetic_values(self, combinations: list[Combination]) -> GeneticValues:
        """Combinations of each animal's genetic effects."""
        design, values, term = self.design, self.draws.values, genetic_term(self.design)
        weights, notes = stacked(combinations, values), list[str]()
        if term.name in self.draws.moments:
            self._require_one_scale(combinations)
            mean, sd = self._from_moments(weights, notes)
        else:
            mean, sd = summary.mean_and_sd(values.effects[term.name], self._totals(combinations))

        def variances() -> np.ndarray:
            matrix = variance_of_t(values.covariances[term.name], values.term_nu.get(term.name))
            return ((weights @ matrix) * weights).sum(axis=-1).mean(axis=(0, 1))

        average = weights.mean(axis=(0, 1))
        return GeneticValues(
            mean, sd, reliabilities(design, self.draws, average, sd, variances, notes), notes
        )

    def genetic_draws(self, combination: Combination, animals: np.ndarray) -> Iterator[np.ndarray]:
        """Joint draws (S, animals) of one such combination, some at a time."""
        values, name = self.draws.values, genetic_term(self.design).name
        if name not in self.draws.moments:
            totals = self._totals([combination])
            return (totals(at)[:, animals, 0] for at in summary.parts(values.effects[name]))
        self._require_one_scale([combination])
        moments = self.draws.moments[name]
        weights = self._for_reported(stacked([combination], values)).swapaxes(-1, -2)
        animals = ranking.among_kept(moments, animals)
        return (
            (moments.draws[at] @ weights[at])[:, animals, 0] for at in summary.parts(moments.draws)
        )

    def _totals(self, combinations: list[Combination]) -> Callable[[tuple[int, slice]], np.ndarray]:
        """A function for some draws of the combinations, with the parent groups included."""
        values, name = self.draws.values, genetic_term(self.design).name
        own, groups = (stacked(combinations, values, of_groups=x) for x in (False, True))

        def totals(at: tuple[int, slice]) -> np.ndarray:
            log_linear = {part: x[at] for part, x in values.log_linear.items()}
            effects, b = values.effects[name][at], values.b[at]
            return weighted_with_groups(self.design, effects, b, log_linear, own[at], groups[at])

        return totals

    def _require_one_scale(self, combinations: list[Combination]) -> None:
        """Running moments are those of u + Q·g, which cannot be taken apart again."""
        own, groups = (stacked(combinations, self.draws.values, of_groups=x) for x in (False, True))
        if self.design.parent_groups is not None and not np.allclose(own, groups, atol=0):
            raise InputError(
                "With unknown-parent groups and a formula for the genetic variance, at= needs the "
                "draws of all animals, and this fit kept only their means and SDs. Keep fewer "
                "draws, with a larger thin."
            )

    def _for_reported(self, weights: np.ndarray) -> np.ndarray:
        """The same combinations, of the effects in the user's coordinates."""
        term = genetic_term(self.design)
        identity = np.eye(len(term.effects))
        change = user_effects(self.design, term, identity, self.draws.values.log_linear)
        return np.linalg.solve(change, weights.swapaxes(-1, -2)).swapaxes(-1, -2)

    def _from_moments(self, weights: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The fit has each effect's mean and SD, but no covariance between two of them."""
        moments = self.draws.moments[genetic_term(self.design).name]
        weights = self._for_reported(weights)
        average, size = weights.mean(axis=(0, 1)), abs(weights).max(axis=(0, 1, 3))[:, None]
        if (weights.std(axis=(0, 1)) > 1e-9 * size).any():
            notes.append(
                "This fit kept only the means and SDs of its effects, so the scale of these values "
                "is taken at its posterior mean, and sd leaves out the doubt about it."
            )
        mean, sd = moments.mean @ average.T, moments.sd @ abs(average).T
        several = (abs(average) > 1e-9 * size).sum(axis=1) > 1
        sd[:, several] = np.nan
        if len(moments.kept):
            mean[moments.kept], sd[moments.kept] = summary.mean_and_sd(
                moments.draws, lambda at: moments.draws[at] @ weights[at].swapaxes(-1, -2)
            )
        if several.any() and len(moments.kept) < len(mean):
            notes.append(
                "To save memory this fit kept no covariances between an animal's effects, so sd "
                "is NaN for their sum. It is given for the animals in fit(animals=[...])."
            )
            warn(notes[-1])
        return mean, sd
