"""Arguments that were given, and that have no effect on the model."""

from collections.abc import Iterator

from hetgen.design.records import Records
from hetgen.design.specification import Specification
from hetgen.design.structures import Relatives, pedigree_of
from hetgen.design.terms import GENETIC
from hetgen.pedigree import Pedigree


def unused_arguments(
    spec: Specification, records: Records, relatives: Relatives | None, add_founders: bool
) -> Iterator[str]:
    """A warning for each."""
    formulas = (*spec.formulas, *spec.variances.values())
    if relatives is not None and not any(
        x.kind in GENETIC or x.matrix == "dominance" for f in formulas for x in f.random
    ):
        kind = "pedigree" if isinstance(relatives, Pedigree) else "relationship matrix"
        yield (
            f"The {kind} is not used, since no formula has additive(id) or sire(sire). Unlike in "
            "pedigreemm, the levels of a term such as (1|sire) are unrelated."
        )
    if add_founders and pedigree_of(relatives) is None:
        yield "add_founders=True is not used, since there is no pedigree to add animals to."
    if spec.proportional and not spec.variances:
        yield "genetic_variance='proportional' is not used, since residual_variance has no terms."
    status: dict[str, set[str]] = {}
    for x in spec.traits:
        if x.censored and x.censored_upper:
            status[x.censored] = {str(label).lower() for label in records.levels(x.censored)[0]}
    if status and not any("interval" in labels for labels in status.values()):
        columns = " or ".join(map(repr, status))
        yield f"censored_upper= is not used, since {columns} is never 'interval'."
