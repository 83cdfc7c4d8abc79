"""The variances of a stated record, and the genetic parameters that follow from them.

Only indexing and arithmetic are used, so any kind of array serves.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hetgen.design.parameters import Array, Parameters
from hetgen.design.types import GENETIC, Design, Part, StatedRecords, Term

# What is added to each log variance beside its fixed terms: (..., T, records).
Further = Mapping[Part, Array] | None


class DirectMaternal(NamedTuple):
    """Direct and maternal genetic variances, and their covariance."""

    direct: Array
    covariance: Array
    maternal: Array


class RecordVariances(NamedTuple):
    """What makes up the variance of some records of one trait. Each array is (..., records).

    ``terms`` holds what each random term adds to the phenotypic variance, the genetic one too.
    ``genetic`` is on the scale of breeding values, so it is four times a sire variance.
    """

    genetic: DirectMaternal | None
    terms: dict[str, Array]
    residual: Array

    @property
    def phenotypic(self) -> Array:
        return sum(self.terms.values(), self.residual)


def from_sire_and_grandsire(sire: Array, covariance: Array, grandsire: Array) -> DirectMaternal:
    """Invert sire = direct/2 and maternal grandsire = direct/4 + maternal/2."""
    return DirectMaternal(
        4 * sire, 4 * covariance - 2 * sire, sire - 4 * covariance + 4 * grandsire
    )


def variance_of_t(scale2: Array, nu: Array) -> Array:
    """The covariance matrix (..., k, k) of a t with this squared scale; ν is None if normal."""
    return scale2 if nu is None else scale2 * (nu / (nu - 2))[..., None, None]


def relative_variance(
    design: Design,
    values: Parameters,
    part: Part,
    trait: int,
    records: StatedRecords,
    further: Further = None,
) -> Array:
    """exp(η) (..., records): what multiplies the residual variance, or the scaled terms'."""
    own, eta = design.genetic_part if part == "genetic" else part, np.zeros(len(records.labels))
    if own in values.log_linear:
        eta = values.log_linear[own][..., trait, :] @ records.log_linear[own].T
    return math.e ** (eta if further is None else eta + further[part][..., trait, :])


def record_variances(
    design: Design, values: Parameters, trait: int, records: StatedRecords, further: Further = None
) -> RecordVariances:
    """A term adds z′Gz, where z holds what multiplies its effects in the record.

    A direct-maternal covariance counts once, since dam and offspring share half of their genes,
    and a sire-grandsire covariance twice, as in Kizilkaya & Tempelman (2005). The record has a
    weight of 1, and its random variance factors are 1, unless ``further`` holds them.
    """
    return record_covariances(design, values, (trait, trait), records, further)


def record_covariances(
    design: Design,
    values: Parameters,
    traits: tuple[int, int],
    records: StatedRecords,
    further: Further = None,
) -> RecordVariances:
    """The same between two traits of one record. The two direct-maternal covariances are averaged.

    It is NaN for a term that gives the traits their effects by different columns.
    """

    def relative(part: Part) -> Array:
        found = [relative_variance(design, values, part, t, records, further) for t in set(traits)]
        return found[0] if len(found) == 1 else found[0] ** 0.5 * found[1] ** 0.5

    genetic, shares = None, {}
    for term in design.terms:
        (own, parent), (other, other_parent) = (loadings(term, t, records) for t in traits)
        if own is None or other is None:
            continue
        matrix = variance_of_t(values.covariances[term.name], values.term_nu.get(term.name))
        factor = relative("genetic") if term.scaled else 1.0
        if len({next(x.column for x in term.effects if x.trait == t) for t in traits}) > 1:
            factor = np.nan
        first = shares[term.name] = _product(own, matrix, other) * factor
        between = second = None
        if parent is not None or other_parent is not None:
            parent, other_parent = (0 * own if x is None else x for x in (parent, other_parent))
            between = _product(own, matrix, other_parent) + _product(parent, matrix, other)
            between = between * factor / 2
            second = _product(parent, matrix, other_parent) * factor
            shares[term.name] = first + second + (2 if term.kind == "sire" else 1) * between
        if term.kind == "additive":
            genetic = DirectMaternal(first, between, second)
        elif term.kind == "sire" and second is None:
            genetic = DirectMaternal(4 * first, None, None)
        elif term.kind == "sire":
            genetic = from_sire_and_grandsire(first, between, second)
    residual = variance_of_t(values.residual, values.nu)[..., traits[0], traits[1], None]
    return RecordVariances(genetic, shares, residual * relative("residual"))


def genetic_parameters(
    design: Design, values: Parameters, trait: int, records: StatedRecords, further: Further = None
) -> dict[str, Array]:
    """``h2`` (..., records) and, with a maternal or grandsire effect, the maternal parameters."""
    variances = record_variances(design, values, trait, records, further)
    genetic, phenotypic = variances.genetic, variances.phenotypic
    if genetic is None:
        return {}
    result = {"h2": genetic.direct / phenotypic}
    if genetic.maternal is not None:
        result["h2_maternal"] = genetic.maternal / phenotypic
        result["corr_direct_maternal"] = (
            genetic.covariance / (genetic.direct * genetic.maternal) ** 0.5
        )
    return result


def loadings(
    term: Term, trait: int, records: StatedRecords
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """z (records × k) for the effects at a record's own level, and at its dam's or grandsire's."""
    z = records.slopes.get(term.name, np.ones((len(records.labels), len(term.effects))))
    acts = np.array([(x.trait, x.target) == (trait, "mean") for x in term.effects])
    second = np.array([x.name in ("maternal", "mgs") for x in term.effects])
    second &= acts & (term.kind in GENETIC)
    own, parent = np.where(acts & ~second, z, 0.0), np.where(second, z, 0.0)
    return own if acts.any() else None, parent if second.any() else None


def _product(first: np.ndarray, matrix: Array, second: np.ndarray) -> Array:
    """first′·matrix·second for each row of the two: (..., records)."""
    rows, columns = (np.flatnonzero(x.any(axis=0)) for x in (first, second))
    terms = (matrix[..., i, j, None] * (first[:, i] * second[:, j]) for i in rows for j in columns)
    return sum(terms, 0 * matrix[..., 0, 0, None] * first[:, 0])
