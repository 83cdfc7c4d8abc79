"""The user's options, checked and parsed."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from hetgen.design.expansion import warn_of_vanishing
from hetgen.design.formula import Formula, names_a_parent, parse, without_factor
from hetgen.design.records import Records
from hetgen.design.regressors import variables
from hetgen.design.types import Part
from hetgen.errors import InputError, suggest
from hetgen.families import FAMILIES, Censored, Family, Gaussian, Ordinal


@dataclass(frozen=True, eq=False)
class TraitOptions:
    """One trait's family, and the options that the family reads."""

    family: type[Family]
    categories: Sequence[object] | None
    thresholds: tuple[float, ...]
    censored: str | None
    censored_upper: str | None


@dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of `hetgen.Model`."""

    formulas: tuple[Formula, ...]
    families: tuple[str, ...]
    variances: dict[Part, Formula]
    proportional: bool
    cluster: str | None
    weights: str | None
    counts: str | None
    traits: tuple[TraitOptions, ...]

    @property
    def student(self) -> bool:
        return FAMILIES[self.families[0]][1]

    def predictors(self, trait: int, records: Records) -> list[str]:
        """The columns, other than the response, without which a record of the trait is unusable."""
        formulas = [self.formulas[trait], *self.variances.values()]
        # An unknown dam contributes no effect, to (1|dam) as to the maternal effect itself.
        optional = {part.second for part in self.formulas[trait].random}
        needed: list[str] = []
        for formula in formulas:
            needed += variables(formula.fixed, records)
            if formula.offset:
                needed += variables(f"I({formula.offset})", records)
            for part in formula.random:
                if part.column not in optional or formula.response == "":
                    needed.append(part.column)
                needed += variables(part.slopes, records)
        needed += [name for name in (self.cluster, self.weights, self.counts) if name]
        return list(dict.fromkeys(needed))

    def parents(self, trait: int) -> list[str]:
        """The columns of parents whose genes a record of the trait needs, as in ``sire(sire)``."""
        return [
            part.column
            for formula in (self.formulas[trait], *self.variances.values())
            for part in formula.random
            if part.kind == "sire" or (part.kind == "additive" and names_a_parent(part.column))
        ]

    def as_text(self) -> dict[str, str]:
        """The options that differ from their defaults, for display."""
        shown = {
            "formula": "\n".join(formula.text for formula in self.formulas),
            "family": ", ".join(
                self.families if len(set(self.families)) > 1 else self.families[:1]
            ),
            **{f"{part}_variance": formula.text for part, formula in self.variances.items()},
            "cluster": self.cluster,
            "weights": self.weights,
            "counts": self.counts,
            "censored": ", ".join(x.censored for x in self.traits if x.censored),
            "censored_upper": ", ".join(x.censored_upper for x in self.traits if x.censored_upper),
        }
        if self.proportional:
            shown["genetic_variance"] = "proportional"
        return {name: text for name, text in shown.items() if text}


def specify(
    formula: str | Sequence[str],
    records: Records,
    *,
    family: str | Sequence[str] = "gaussian",
    residual_variance: str = "~ 1",
    genetic_variance: str = "~ 1",
    cluster: str | None = None,
    weights: str | None = None,
    counts: str | None = None,
    categories: Sequence[object] | None = None,
    thresholds: Sequence[Any] | None = None,
    censored: str | Sequence[str | None] | None = None,
    censored_upper: str | Sequence[str | None] | None = None,
) -> Specification:
    """Check that the options make sense together."""
    texts = list(formula) if isinstance(formula, list | tuple) else [formula]
    columns = list(records.frame.columns)
    formulas = tuple(parse(text, columns, two_sided=True) for text in texts)  # type: ignore[arg-type]
    if not formulas or len({f.response for f in formulas}) < len(formulas):
        raise InputError("Give one formula for each trait, and each trait once.")
    families = _families(family, len(formulas))
    kinds = [FAMILIES[name][0] for name in families]
    formulas = tuple(
        replace(f, response=without_factor(f.response)) if kind is Ordinal else f
        for f, kind in zip(formulas, kinds, strict=True)
    )

    proportional = genetic_variance == "proportional"
    written: dict[Part, str] = {"residual": residual_variance}
    if not proportional:
        written["genetic"] = genetic_variance
    parsed = {part: parse(text, columns, two_sided=False) for part, text in written.items()}
    variances = {part: f for part, f in parsed.items() if f.fixed != "1" or f.random or f.offset}
    for f in (*formulas, *variances.values()):
        for terms in (f.fixed, *(part.slopes for part in f.random)):
            # An error in the terms comes before any warning about them.
            variables(terms, records)
            warn_of_vanishing(terms)

    if isinstance(censored, str) and len(formulas) > 1:
        raise InputError("With several traits, censored= is a list: a column or None for each.")
    status = _for_each("censored", censored, [True] * len(kinds), isinstance(censored, str))
    ordinal = [kind is Ordinal for kind in kinds]
    for written_as, name, column in zip(formulas, families, status, strict=True):
        if column and FAMILIES[name][0] is not Gaussian:
            raise InputError(
                f"censored= needs a continuous trait, and {written_as.response} is {name}."
            )

    for name, value, applies, needs in (
        ("cluster", cluster, FAMILIES[families[0]][1], "a t family"),
        ("categories", categories, any(ordinal), "an ordinal family"),
        ("thresholds", thresholds, any(ordinal), "an ordinal family"),
        ("censored_upper", censored_upper, any(status), "censored="),
    ):
        if value is not None and not applies:
            raise InputError(f"{name}= has no meaning without {needs}.")
    for name, column in (("cluster", cluster), ("weights", weights), ("counts", counts)):
        if column is not None and not isinstance(column, str):
            raise InputError(f"{name}= takes the name of a column, not {type(column).__name__}.")
    traits = map(
        _trait_options,
        kinds,
        _for_each("categories", categories, ordinal, _is_flat(categories)),
        _for_each("thresholds", thresholds, ordinal, _is_flat(thresholds)),
        status,
        _for_each("censored_upper", censored_upper, status, isinstance(censored_upper, str)),
    )
    return Specification(
        formulas, families, variances, proportional, cluster, weights, counts, tuple(traits)
    )


def _for_each(name: str, value: Any, applies: Sequence[object], shared: bool) -> list[Any]:
    """An option by trait: one ``shared`` value wherever it applies, or else an entry for each."""
    if shared or value is None:
        return [value if x else None for x in applies]
    if len(value) != len(applies):
        raise InputError(f"{name}= has {len(value)} entries for {len(applies)} traits.")
    for t, (entry, wanted) in enumerate(zip(value, applies, strict=True), 1):
        if entry is not None and not wanted:
            raise InputError(f"{name}= has no meaning for trait {t}. Give None in its place.")
    return list(value)


def _is_flat(value: Any) -> bool:
    """Whether this is one list, rather than a list or None for each trait."""
    if isinstance(value, Mapping) or not isinstance(value, Iterable | None):
        raise InputError(f"Give a list, or a list of lists with one for each trait, not {value!r}.")
    return not isinstance(value, list | tuple) or not any(
        x is None or is_list_like(x) for x in value
    )


def _trait_options(
    family: type[Family], categories: Any, thresholds: Any, censored: Any, upper: Any
) -> TraitOptions:
    fixed = () if thresholds is None else tuple(float(value) for value in thresholds)
    if thresholds is not None and not (len(fixed) == 2 and 0 < np.diff(fixed)[0] < np.inf):
        raise InputError(f"thresholds= takes the first two thresholds, in order, not {fixed}.")
    return TraitOptions(Censored if censored else family, categories, fixed, censored, upper)


def _families(family: str | Sequence[str], traits: int) -> tuple[str, ...]:
    families: Any = tuple(family) if isinstance(family, list | tuple) else (family,) * traits
    for name in families:
        if not isinstance(name, str) or name not in FAMILIES:
            raise InputError(f"Unknown family {name!r}. {suggest(str(name), FAMILIES)}")
    if len(families) != traits:
        raise InputError(f"family= has {len(families)} entries for {traits} traits.")
    if len({FAMILIES[name][1] for name in families}) > 1:
        raise InputError(
            "A record's traits share one gamma weight, so all must have t residuals "
            "('student', 'ordinal_t') or none."
        )
    return families
