"""``offset(expression)``: a term whose coefficient is 1.

On a mean it is kept with the trait. On a log variance it is the same as known multipliers: of the
records' weights, and of what the scaled terms give each record. So engines need no more for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from hetgen.design.formula import Formula
from hetgen.design.records import Records
from hetgen.design.regressors import Regressors, regressors, variables
from hetgen.design.specification import Specification
from hetgen.design.types import Design, Part, Term
from hetgen.errors import InputError

# The exponential of a larger offset on a log variance would leave too few digits for the rest.
_LARGEST = 50


@dataclass(frozen=True, eq=False)
class Offsets:
    """How to compute the offsets of each trait's mean, and of each log variance."""

    means: tuple[Regressors | None, ...]
    variances: dict[Part, Regressors]

    @classmethod
    def of(cls, spec: Specification, records: Records, observed: np.ndarray) -> "Offsets":
        means = (_column(x, records.take(observed[:, t])) for t, x in enumerate(spec.formulas))
        variances = {part: _column(x, records) for part, x in spec.variances.items()}
        return cls(tuple(means), {part: x for part, x in variances.items() if x})

    def on_mean(self, trait: int, records: Records) -> np.ndarray | None:
        made = self.means[trait]
        return None if made is None else made.matrix(records).toarray()[:, 0]

    def applied(self, design: Design, records: Records) -> Design:
        """The Design of these records, with the offsets of its log variances."""
        eta = {part: x.matrix(records).toarray()[:, 0] for part, x in self.variances.items()}
        for part, values in eta.items():
            records.refuse(
                abs(values) > _LARGEST,
                f"the offset in {part}_variance, which is on the log scale, is beyond ±{_LARGEST}",
            )
        if "residual" in eta:
            design = replace(design, weights=design.weights * np.exp(-eta["residual"]))
        if design.genetic_part in eta:
            sd = np.exp(eta[design.genetic_part] / 2)
            design = replace(design, terms=tuple(_scaled(term, sd) for term in design.terms))
        return design


def _column(formula: Formula, records: Records) -> Regressors | None:
    if not formula.offset:
        return None
    if not variables(f"I({formula.offset})", records):
        raise InputError(f"offset({formula.offset}) names no column. Make it one of the records.")
    made = regressors(f"0 + I({formula.offset})", records)[0]
    if len(made.columns) != 1 or made.columns[0].endswith("]"):
        raise InputError(f"offset({formula.offset}) is not one column of numbers.")
    return made


def _scaled(term: Term, sd: np.ndarray) -> Term:
    effects = (replace(x, value=x.value * sd) if x.target == "mean" else x for x in term.effects)
    return replace(term, effects=tuple(effects)) if term.scaled else term
