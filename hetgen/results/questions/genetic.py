"""Genetic parameters of stated records. Only arithmetic is used, so complex steps pass through."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from hetgen.design.coordinates import liability_scale
from hetgen.design.formula import names_a_parent
from hetgen.design.heritability import (
    RecordVariances,
    genetic_parameters,
    loadings,
    record_covariances,
    record_variances,
)
from hetgen.design.names import Named
from hetgen.design.parameters import Array, Parameters
from hetgen.design.types import GENETIC, Design, Term
from hetgen.results.questions.points import Points
from hetgen.results.summaries import summary
from hetgen.results.summaries.summary import labelled
from hetgen.tables.columns import role


def heritabilities(design: Design, points: Points, values: Parameters) -> Iterator[Named]:
    """The rows of `heritability`."""
    return summary.heritabilities(design, values, points.records, points.further(design, values))


def parameters(design: Design, points: Points, values: Parameters) -> Iterator[Named]:
    """The rows of `genetic_parameters`, but for those on the observed scale."""
    records, further = points.records, points.further(design, values)
    scale = liability_scale(design, values.log_linear)
    traits = range(len(design.traits))
    variances = [record_variances(design, values, t, records, further) for t in traits]
    for t, own in enumerate(variances):
        total, unit = own.phenotypic, scale[..., t, None] ** 2
        found = {"var_phenotypic": total * unit}
        if own.genetic is not None:
            found["var_genetic"] = own.genetic.direct * unit
        found |= genetic_parameters(design, values, t, records, further)
        if lasting := lasting_terms(design, t):
            found["repeatability"] = sum(own.terms[name] for name in lasting) / total
        for term in design.terms:
            if term.kind not in GENETIC and term.name in own.terms:
                found[f"c2_{term.name}"] = own.terms[term.name] / total
        yield from (labelled(design, records, name, x, t) for name, x in found.items())
    for s, t in combinations(traits, 2):
        between = record_covariances(design, values, (s, t), records, further)
        for name, x in _correlations(design, s, t, variances, between).items():
            yield labelled(design, records, name, x, s, t)


def correlations_between(design: Design, points: Points, values: Parameters) -> Iterator[Named]:
    """The genetic correlation of each trait with itself, for each pair of the records."""
    term, labels = design.genetic, points.records.labels
    assert term is not None
    first, second = np.triu_indices(len(labels), 1)
    pairs = [f"{labels[i]}; {labels[j]}" for i, j in zip(first, second, strict=True)]
    for t, trait in enumerate(design.traits):
        z = loadings(term, t, points.records)[0]
        if z is not None:
            weighted = z @ values.covariances[term.name]
            sd = (weighted * z).sum(axis=-1) ** 0.5
            between = (weighted[..., first, :] * z[second]).sum(axis=-1)
            coords = {"trait": [trait.name]} if len(design.traits) > 1 else {}
            value = between / (sd[..., first] * sd[..., second])
            yield Named("corr_genetic", value, {**coords, "pair": pairs}, "derived")


def lasting_terms(design: Design, trait: int) -> list[str]:
    """The terms that all records of one animal share; none if no animal has a second record."""
    acting = ((term, term.on_mean(trait)) for term in design.terms)
    effects = {term: term.effects[own[0]] for term, own in acting if own}
    animals = {x.column for term, x in effects.items() if _holds_animals(term, x.column)}
    own = {term: x.index for term, x in effects.items() if x.column in animals}
    if not any((np.bincount(index + 1, design.counts)[1:] > 1).any() for index in own.values()):
        return []
    return [term.name for term in effects if term in own or term.kind in GENETIC]


def repeatability_notes(design: Design) -> list[str]:
    notes = []
    for t, trait in enumerate(design.traits):
        if lasting := lasting_terms(design, t):
            notes.append(
                f"The repeatability of {trait.name} is the share of {' + '.join(lasting)}."
            )
    return notes


def _holds_animals(term: Term, column: str) -> bool:
    named = term.kind in ("additive", "permanent") and not names_a_parent(column)
    return named or role(column) == "id"


def _correlations(
    design: Design, s: int, t: int, variances: list[RecordVariances], between: RecordVariances
) -> dict[str, Array]:
    first, second = variances[s], variances[t]
    found = {"corr_phenotypic": between.phenotypic / (first.phenotypic * second.phenotypic) ** 0.5}
    together = (~np.isnan(design.y[:, [s, t]])).all(axis=1).any()
    if not (together or isinstance(design.residual.joint, np.ndarray)):
        # The residual covariance is then whatever the prior or the starting value made it.
        found["corr_phenotypic"] = found["corr_phenotypic"] * np.nan
    if first.genetic and second.genetic and between.genetic:
        product = first.genetic.direct * second.genetic.direct
        found["corr_genetic"] = between.genetic.direct / product**0.5
    return found
