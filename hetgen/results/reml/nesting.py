"""Whether one model is a special case of another, judged from their arrays and not their names."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hetgen.design.collinearity import independent_columns, with_constant
from hetgen.design.types import CovariancePrior, Design, Effect, Part, Term
from hetgen.errors import InputError
from hetgen.priors import Fixed


def require_same_contrasts(small: Design, large: Design) -> None:
    """Restricted likelihoods are of error contrasts, so both models must have the same ones."""
    pairs = [(small.y, large.y), (small.counts, large.counts), (small.weights, large.weights)]
    pairs.append((small.y_less_offsets, large.y_less_offsets))
    if not all(np.array_equal(first, second, equal_nan=True) for first, second in pairs):
        raise InputError(
            f"The two fits have different data ({small.n:,} and {large.n:,} records), so their "
            "likelihoods cannot be compared. Fit both to the same records, in the same order and "
            "with the same weights and offsets; a column with gaps drops rows only from a model "
            "that uses it."
        )
    for first, second in zip(_written(small).traits, _written(large).traits, strict=True):
        x, y = (t.fixed.matrix[:, np.argsort(t.fixed.columns)] for t in (first, second))
        if not _equal(x, y):
            raise InputError(
                f"The two fits have different fixed effects for {first.name!r}. Restricted "
                "likelihoods can be compared only with the same ones, coded alike."
            )


def added_variances(small: Design, large: Design) -> int:
    """How many terms of ``large`` have a variance that is zero in ``small``.

    Raises unless ``small`` is a special case of ``large``.
    """
    _require_constraints_kept(small.residual, large.residual, range(len(small.traits)), "residual")
    _require_within(_regressors(small, "residual"), _regressors(large, "residual"), "residual")
    shared = _has_random_factor(small) or (large.proportional and "residual" in small.log_linear)
    if large.proportional != small.proportional and shared:
        raise _not_nested("only one of them keeps the heritability constant")
    matched: dict[str, int] = {}
    for term in _written(small).terms:
        rest = [x for x in _written(large).terms if x.name not in matched]
        other, places = _counterpart(term, rest)
        matched[other.name] = len(places)
        _require_constraints_kept(term.prior, other.prior, places, term.name)
        if term.effects[0].target == "mean":
            _require_within(_scaling(small, term), _scaling(large, other), "genetic")
    for factor in small.factors:
        if not any(
            x.part == factor.part
            and np.array_equal(x.index, factor.index)
            and (not isinstance(x.alpha, Fixed) or x.alpha == factor.alpha)
            for x in large.factors
        ):
            raise _not_nested(f"the larger lacks inverse_gamma({factor.column})")

    grown = [x for x in _written(large).terms if matched.get(x.name, 0) < len(x.effects)]
    for term in grown:
        if term.name not in matched and term.scaled and not large.proportional:
            raise InputError(
                f"genetic_variance has no meaning where var_{term.name} is zero, so the statistic "
                "has no χ² distribution. Test the term first, and then its variance formula."
            )
        if sum(isinstance(x, Fixed) for x in term.prior.variances) > matched.get(term.name, 0):
            raise _not_nested(f"the larger fixes a variance of {term.name} that the smaller lacks")
    return len(grown) + len(large.factors) - len(small.factors)


def _written(design: Design) -> Design:
    return design.written or design


def _not_nested(reason: str) -> InputError:
    return InputError(
        f"The first model is not a special case of the second: {reason}. A ratio test needs nested "
        "models, the smaller first; compare others with hg.compare."
    )


def _equal(first: sparse.sparray, second: sparse.sparray) -> bool:
    return first.shape == second.shape and (first != second).nnz == 0


def _counterpart(term: Term, others: list[Term]) -> tuple[Term, list[int]]:
    """The term that has all of this one's effects, and where it has them."""

    def same(first: Effect, second: Effect) -> bool:
        return (
            (first.trait, first.target) == (second.trait, second.target)
            and np.array_equal(first.index, second.index)
            and np.array_equal(first.value, second.value)
        )

    for other in others:
        if _equal(term.structure.inverse, other.structure.inverse):
            places = [j for x in term.effects for j, y in enumerate(other.effects) if same(x, y)]
            if len(places) == len(term.effects):
                return other, places
    raise _not_nested(f"the second lacks the term {term.name}")


def _require_constraints_kept(
    small: CovariancePrior, large: CovariancePrior, places: Sequence[int], name: str
) -> None:
    for own, j in zip(small.variances, places, strict=True):
        if isinstance(large.variances[j], Fixed) and own != large.variances[j]:
            raise _not_nested(f"the second fixes a variance of {name} that the first does not")
    if isinstance(large.joint, np.ndarray) and len(places) > 1:
        known = large.joint[np.ix_(places, places)]
        if not (isinstance(small.joint, np.ndarray) and np.allclose(small.joint, known)):
            raise _not_nested(f"the second fixes a correlation of {name} that the first does not")


def _has_random_factor(design: Design) -> bool:
    """On the residual variance."""
    return any(factor.part == "residual" for factor in design.factors) or any(
        term.effects[0].target == "residual" for term in design.terms
    )


def _regressors(design: Design, part: Part | None) -> sparse.csr_array:
    """A constant, and the fixed regressors of a log variance."""
    x = design.log_linear.get(part) if part else None
    return with_constant(x.matrix if x else sparse.csr_array((design.n, 0)))


def _scaling(design: Design, term: Term) -> sparse.csr_array:
    return _regressors(design, design.genetic_part if term.scaled else None)


def _require_within(small: sparse.csr_array, large: sparse.csr_array, part: Part) -> None:
    both = sparse.hstack([large, small], format="csr")
    if independent_columns(both, np.arange(both.shape[1]))[large.shape[1] :].any():
        raise _not_nested(f"the first has effects on the {part} variance that the second lacks")
