"""Unknown-parent groups, as regressions on each animal's shares Q of their genes.

A breeding value is Q·g + u, where u has the usual covariances. The records' rows of Q become
columns of the fixed part, so no engine knows of groups; results add Q·g to u.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hetgen.design.formula import RandomPart
from hetgen.design.names import GROUP_EFFECT, coefficient_labels, coefficient_name
from hetgen.design.records import Records
from hetgen.design.specification import Specification
from hetgen.design.structures import Relatives, pedigree_of, with_new_animals
from hetgen.design.terms import GENETIC, Gathered
from hetgen.design.types import Design, ParentGroups
from hetgen.errors import InputError
from hetgen.priors import Normal


@dataclass(frozen=True, eq=False)
class GroupColumns:
    """How records get their shares of the groups that have an effect.

    ``kept`` are those groups' positions in the pedigree, and ``base`` says what they are measured
    from. ``column`` names the records' animals, and ``parts`` are the terms with their genes.
    """

    labels: tuple[str, ...]
    kept: np.ndarray
    base: str
    column: str
    traits: tuple[int, ...]
    parts: tuple[RandomPart, ...]

    @classmethod
    def of(
        cls, gathered: Sequence[Gathered], records: Records, relatives: Relatives | None
    ) -> "GroupColumns | None":
        pedigree = pedigree_of(relatives)
        members = [m for x in gathered if x.kind in GENETIC for m in x.members]
        on_mean = [m for m in members if m.target == "mean"]
        if pedigree is None or not pedigree.groups or not on_mean:
            return None
        column, names = on_mean[0].part.column, pedigree.groups
        if any(m.part.column != column for m in on_mean):
            raise InputError("With unknown-parent groups, all traits need one column of animals.")
        if any("`" in name or ", " in name for name in names):
            raise InputError("The name of an unknown-parent group cannot hold '`' or ', '.")
        at = pedigree.locate(records.labels(column))
        shares = pedigree.group_shares[at] * (at >= 0)[:, None]
        kept, base = np.arange(len(names)), "the unknown parents that have no group"
        if (shares.sum(axis=1) > 1 - 1e-9).all():
            first = int(shares.any(axis=0).argmax())
            kept, base = np.delete(kept, first), f"the group {names[first]}"
        labels, traits = tuple(names[j] for j in kept), tuple(m.trait for m in on_mean)
        return cls(labels, kept, base, column, traits, tuple(m.part for m in members))

    @property
    def names(self) -> list[str]:
        return [f"{GROUP_EFFECT}[{label}]" for label in self.labels]

    def in_formulas(self, spec: Specification) -> Specification:
        """The same model with the groups at the end of each fixed part that has genes."""
        terms = "".join(f" + `{name}`" for name in self.names)
        formulas = (
            replace(x, fixed=x.fixed + terms * (t in self.traits))
            for t, x in enumerate(spec.formulas)
        )
        return replace(spec, formulas=tuple(formulas))

    def added(self, records: Records, relatives: Relatives | None, *, new: bool) -> Records:
        """The records with a column for each group. ``new`` ones may bring their own shares."""
        pedigree = pedigree_of(relatives)
        assert pedigree is not None
        if new and all(name in records.frame for name in self.names):
            return records
        labels = records.labels(self.column)
        if new:
            records.refuse(records.missing(self.column), f"column {self.column!r} is empty")
            pedigree = with_new_animals(pedigree, labels, records, self.parts)
        at = pedigree.locate(labels)
        shares = pedigree.group_shares[np.ix_(at, self.kept)] * (at >= 0)[:, None]
        frame = records.frame.assign(**dict(zip(self.names, shares.T, strict=True)))
        return replace(records, frame=frame)

    def applied(self, design: Design, relatives: Relatives | None) -> Design:
        """The Design with every animal's shares, and the effects to which they are added."""
        pedigree, term = pedigree_of(relatives), design.genetic
        assert pedigree is not None
        assert term is not None
        direct = [
            j
            for j, x in enumerate(term.effects)
            if x.target == "mean" and x.slope is None and x.name not in ("maternal", "mgs")
        ]
        if len(direct) < len(self.traits):
            raise InputError(
                f"Unknown-parent groups need an intercept in {term.kind}(), as in "
                f"{term.kind}(1 + x|{self.column})."
            )
        shares = pedigree.group_shares[:, self.kept]
        groups = ParentGroups(self.labels, shares, tuple(direct), self.base)
        return replace(design, parent_groups=groups)


def class_warnings(design: Design) -> list[str]:
    """That the choice of a reference class changes the ranking of the animals, where it does."""
    term, part = design.genetic, design.genetic_part
    if not (design.parent_groups and term and term.scaled and part in design.log_linear):
        return []
    return [
        "The formula for the genetic variance scales an animal's own effect and not its "
        "unknown-parent groups, so each class ranks the animals differently. breeding_values() is "
        "for the reference class; name another with breeding_values(at=...)."
    ]


def with_group_priors(design: Design, priors: str | Mapping[str, Any] | None) -> Any:
    """The user's priors, with each group's under the name of its coefficient.

    By default a group differs from the base by about as much as one record from the mean.
    """
    if design.parent_groups is None or not isinstance(priors, Mapping | None):
        return priors
    given = dict(priors or {})
    common = given.pop(GROUP_EFFECT, "flat" if given.get("default") else None)
    units = [trait.unit for trait in design.traits for _ in trait.fixed.columns]
    for label, unit in zip(coefficient_labels(design), units, strict=True):
        if (name := coefficient_name(label)).startswith(GROUP_EFFECT):
            prior = given.pop(name, common)
            given.setdefault(f"b[{label}]", Normal(0, unit) if prior is None else prior)
    return given
