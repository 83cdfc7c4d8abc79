"""Measure a genetic variance from its largest class, where the reference class has hardly any.

A log variance of −∞ is one coefficient's limit in any other class. In the reference class it is
the limit of all of them at once, which Newton's method approaches too slowly.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hetgen.design.collinearity import is_indicator
from hetgen.design.coordinates import to_user, user_effects
from hetgen.design.parameters import Parameters
from hetgen.design.types import Basis, Design
from hetgen.engines.reml.point import Estimates
from hetgen.priors import Fixed

# The reference class is replaced if its log variance is this far below the largest.
_LOW = 3.0


@dataclass(frozen=True, eq=False)
class Rebased:
    """A ``design`` with another reference class, and the ``basis`` that leads back."""

    design: Design
    basis: Basis

    def restated(self, hypothesis: np.ndarray | None) -> np.ndarray | None:
        """H for the new coefficients, of which the genetic ones stand last."""
        if hypothesis is None:
            return None
        own = [self.basis.to_user] * len(self.design.traits)
        before = sparse.eye_array(hypothesis.shape[1] - len(own) * len(self.basis.origin))
        return hypothesis @ sparse.block_diag([before, *own], "csr")

    def restored(self, found: Estimates) -> Estimates:
        """Estimates for ``design``, as those for the Design that it came from."""
        design, solved = self.design.working(), found.predictions
        genetic = replace(design.log_linear["genetic"], basis=self.basis)
        design = replace(design, log_linear={**design.log_linear, "genetic": genetic})
        errors = dict(solved.effect_errors)
        for term in (term for term in design.terms if term.scaled):
            scale = user_effects(design, term, np.eye(len(term.effects)), solved.values.log_linear)
            errors[term.name] = scale @ errors[term.name] @ scale
        solved = replace(solved, values=to_user(design, solved.values), effect_errors=errors)
        return replace(found, predictions=solved, nudged=to_user(design, found.nudged))


def can_rebase(design: Design) -> bool:
    """Whether the genetic variance has classes, and no value is fixed in the reference one."""
    variances = [x for term in design.terms if term.scaled for x in term.prior.variances]
    return (
        "genetic" in design.log_linear
        and bool(is_indicator(design.log_linear["genetic"].matrix).any())
        and not any(isinstance(x, Fixed) for x in variances)
    )


def rebased(design: Design, values: Parameters) -> Rebased | None:
    """With the class that has the most variance as the reference, if that has much more."""
    x = design.log_linear["genetic"]
    indicator, m = is_indicator(x.matrix), len(x.columns)
    eta = x.matrix @ (values.log_linear["genetic"] * indicator).T
    if eta.max() < _LOW:
        return None
    # With several traits, take the class in which the poorest trait is nearest to its largest.
    best = (eta - eta.max(axis=0)).min(axis=1).argmax()
    forth, origin = sparse.lil_array(sparse.eye_array(m)), np.zeros(m)
    for j in np.flatnonzero(indicator & (x.matrix[[best]].toarray()[0] == 1)):
        levels = indicator & (x.groups == x.groups[j])
        if (x.matrix @ (1.0 * levels)).max() == 1:
            forth[np.flatnonzero(levels), j], origin[j] = -1.0, 1.0
    change = sparse.csr_array(forth)
    ones = sparse.csr_array(np.ones((design.n, 1)))
    matrix = sparse.csr_array(x.matrix @ change + ones @ sparse.csr_array(origin[None]))
    matrix.eliminate_zeros()
    # Exchanging two levels twice restores them, so the change is its own inverse.
    basis = Basis(change, change, 0.0, origin, origin, x.groups, np.zeros(m, int))
    log_linear = {**design.log_linear, "genetic": replace(x, matrix=matrix, basis=None)}
    return Rebased(replace(design, log_linear=log_linear), basis)
