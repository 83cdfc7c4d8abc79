"""The names that users see, for the Parameters that engines hold. Every engine shares them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, repeat
from typing import Any, Literal, NamedTuple

import numpy as np

from hetgen.design.coordinates import to_user, to_working
from hetgen.design.heritability import genetic_parameters, variance_of_t
from hetgen.design.parameters import Array, Parameters
from hetgen.design.types import Design, Term, Trait

Role = Literal["fixed", "dispersion", "derived", "factor", "effect"]

GROUP_EFFECT = "group_effect"


@dataclass(frozen=True, eq=False)
class Named:
    """A reported quantity, with the labels of each of its dimensions.

    A summary shows every role but "effect", which has a value for each level of a random term.
    """

    name: str
    value: Array
    coords: dict[str, Any]
    role: Role

    @property
    def labels(self) -> list[str]:
        """Its rows in a summary, such as ``cov_additive[t1, t2]``, in C order."""
        if not self.coords:
            return [self.name]
        if self.name == "b":
            return [coefficient_name(label) for label in self.coords["coefficient"]]
        shape = [len(labels) for labels in self.coords.values()]
        return [
            f"{self.name}[{', '.join(x[i] for x, i in zip(self.coords.values(), at, strict=True))}]"
            for at in np.ndindex(*shape)
        ]


@dataclass(frozen=True)
class Entries:
    """Entries of a covariance matrix that share a name: ``var_{suffix}`` or ``cov_{suffix}``.

    ``labels`` is None with one trait, where there is one entry and the name needs no brackets.
    """

    suffix: str
    rows: list[int]
    columns: list[int]
    labels: list[str] | None

    @property
    def diagonal(self) -> bool:
        return self.rows == self.columns

    @property
    def name(self) -> str:
        return f"{'var' if self.diagonal else 'cov'}_{self.suffix}"

    @property
    def coords(self) -> dict[str, Any]:
        dim = f"{self.suffix}_{'trait' if self.diagonal else 'pair'}"
        return {} if self.labels is None else {dim: self.labels}

    @property
    def brackets(self) -> Sequence[str | None]:
        """What stands in each entry's brackets, if anything."""
        return [None] if self.labels is None else self.labels

    def pick(self, matrix: Array) -> Array:
        if self.labels is None:
            return matrix[..., self.rows[0], self.columns[0]]
        return matrix[..., self.rows, self.columns]


def entries(design: Design, term: Term | None) -> list[Entries]:
    """How the covariance matrix of a term, or of the residual, is named: variances first."""
    traits = [trait.name for trait in design.traits]
    if term is None:
        members = [("residual", trait) for trait in traits]
    else:
        members = [(effect.name, traits[effect.trait]) for effect in term.effects]
    groups: dict[tuple[bool, str], list[tuple[int, int, str]]] = {}
    for i, j in combinations_with_replacement(range(len(members)), 2):
        (first, first_trait), (second, second_trait) = members[i], members[j]
        suffix = first if first == second else f"{first}_{second}"
        label = first_trait if i == j else f"{first_trait}, {second_trait}"
        groups.setdefault((i != j, suffix), []).append((i, j, label))
    result = []
    for (_, suffix), found in sorted(groups.items(), key=lambda item: item[0][0]):
        rows, columns, labels = map(list, zip(*found, strict=True))
        result.append(Entries(suffix, rows, columns, labels if len(traits) > 1 else None))
    return result


class Entry(NamedTuple):
    """One of some `Entries`, with the ``label`` that stands in its brackets, if any."""

    row: int
    column: int
    suffix: str
    label: str | None

    def name(self, kind: str) -> str:
        """Its row in a summary, for a ``kind`` such as "var" or "corr"."""
        return f"{kind}_{self.suffix}" + (f"[{self.label}]" if self.label else "")


def each_entry(design: Design, term: Term | None) -> Iterator[Entry]:
    """The `entries` one by one."""
    for x in entries(design, term):
        yield from map(Entry, x.rows, x.columns, repeat(x.suffix), x.brackets)


def coefficient_labels(design: Design) -> list[str]:
    """The labels of ``b``: formulaic's column names, after the trait's if there are several."""
    several = len(design.traits) > 1
    return [
        f"{trait.name}, {column}" if several else column
        for trait in design.traits
        for column in trait.fixed.columns
    ]


def coefficient_name(label: str) -> str:
    """A coefficient's row in a summary: ``b[x]``, or ``group_effect[G2]`` for a parent group."""
    trait, found, group = label.partition(f"{GROUP_EFFECT}[")
    is_group = found and (not trait or trait.endswith(", "))
    return f"{found}{trait}{group}" if is_group else f"b[{label}]"


def threshold_labels(design: Design) -> list[str]:
    """Such as ``easy|hard``, after the trait's name if several traits have thresholds."""
    return [
        f"{owner}, {label}" if (owner := threshold_owner(design, trait)) else label
        for trait in design.traits
        for label in trait.family.threshold_labels
    ]


def threshold_owner(design: Design, trait: Trait) -> str | None:
    """What stands in ``threshold[...]`` for all of one trait's, which a lone one does not need."""
    return trait.name if len(set(design.threshold_traits)) > 1 else None


def named(
    design: Design, values: Parameters, stack: Callable[..., Array] = np.stack
) -> Iterator[Named]:
    """Every reported quantity that ``values`` allows, in the order of a summary and in the user's
    coordinates.

    Only indexing and arithmetic are used, so with ``stack=pytensor.tensor.stack`` this names the
    variables of a PyMC model as well.
    """
    traits = [trait.name for trait in design.traits]
    working, values = values, to_user(design, values)

    def by_trait(name: str, value: Array, coords: dict[str, Any], role: Role) -> Named:
        if len(traits) > 1:
            return Named(name, value, {"trait": traits, **coords}, role)
        return Named(name, value[..., 0, :] if coords else value[..., 0], coords, role)

    if values.b is not None and design.fixed_offsets[-1]:
        yield Named("b", values.b, {"coefficient": coefficient_labels(design)}, "fixed")
    if labels := threshold_labels(design):
        yield Named("threshold", values.thresholds, {"cut": labels}, "dispersion")
    for term in design.terms:
        if term.name in values.covariances:
            nu = values.term_nu.get(term.name)
            yield from _covariances(design, term, values.covariances[term.name], nu)
    yield from _covariances(design, None, values.residual, values.nu)
    for part, value in values.log_linear.items():
        coords: dict[str, Any] = {f"{part}_coefficient": design.log_linear[part].columns}
        yield by_trait(f"log_var_{part}", value, coords, "dispersion")
    for name, value in values.alphas.items():
        yield by_trait(f"alpha_{name}", value, {}, "dispersion")
    yield from _heritabilities(design, working, stack)
    for factor in design.factors:
        if factor.name in values.factors:
            coords = {f"factor_{factor.name}_level": factor.levels}
            yield by_trait(f"factor_{factor.name}", values.factors[factor.name], coords, "factor")
    for term in design.terms:
        yield from _effects(design, term, values)


def _covariances(design: Design, term: Term | None, scale2: Array, nu: Array) -> Iterator[Named]:
    matrix = variance_of_t(scale2, nu)
    for group in entries(design, term):
        value, suffix = group.pick(matrix), group.suffix
        yield Named(group.name, value, group.coords, "dispersion")
        if group.diagonal and nu is not None:
            yield Named(f"scale2_{suffix}", group.pick(scale2), group.coords, "dispersion")
        elif not group.diagonal:
            first = replace(group, columns=group.rows).pick(matrix)
            second = replace(group, rows=group.columns).pick(matrix)
            with np.errstate(invalid="ignore", divide="ignore"):
                correlation = value / (first**0.5 * second**0.5)
            yield Named(f"corr_{suffix}", correlation, group.coords, "derived")
    if nu is not None:
        yield Named(nu_name(term), nu, {}, "dispersion")


def nu_name(term: Term | None) -> str:
    """The name of the degrees of freedom of a term, or of the residual."""
    return "nu" if term is None else f"nu_{term.name}"


def _heritabilities(
    design: Design, values: Parameters, stack: Callable[..., Array]
) -> Iterator[Named]:
    found: dict[str, dict[str, Array]] = {}
    for t, trait in enumerate(design.traits):
        for name, value in genetic_parameters(design, values, t, design.reference).items():
            found.setdefault(name, {})[trait.name] = value[..., 0]
    for name, by_trait in found.items():
        arrays = list(by_trait.values())
        if len(design.traits) == 1:
            yield Named(name, arrays[0], {}, "derived")
        else:
            yield Named(name, stack(arrays, axis=-1), {f"{name}_trait": list(by_trait)}, "derived")


def _effects(design: Design, term: Term, values: Parameters) -> Iterator[Named]:
    if term.name in values.effects:
        for group in entries(design, term):
            if group.diagonal:
                which = group.rows[0] if group.labels is None else group.rows
                coords = {term.dim: term.structure.levels, **group.coords}
                value = values.effects[term.name][..., which]
                yield Named(f"u_{group.suffix}", value, coords, "effect")
    if term.tails is not None and term.name in values.term_weights:
        labels = term.tails.labels
        coords = {term.dim: term.structure.levels}
        if labels is not None:
            coords = {f"{term.name}_cluster": labels}
        yield Named(f"weight_{term.name}", values.term_weights[term.name], coords, "effect")


def unnamed(design: Design, draws: Mapping[Any, Any], batch: Sequence[int]) -> Parameters:
    """The inverse of `named`: Parameters from arrays by name, such as a posterior Dataset.

    ``batch`` is the shape of the leading axes.
    """
    count = len(design.traits)

    def get(name: str, *shape: int) -> Any:
        return np.asarray(draws[name]).reshape((*batch, *shape)) if name in draws else None

    def present(found: dict[Any, Any]) -> dict[Any, Any]:
        return {key: value for key, value in found.items() if value is not None}

    def matrix(term: Term | None) -> np.ndarray:
        size = count if term is None else len(term.effects)
        result = np.empty((*batch, size, size))
        for group in entries(design, term):
            value = get(group.name, len(group.rows))
            result[..., group.rows, group.columns] = result[..., group.columns, group.rows] = value
        nu = get(nu_name(term), 1, 1)
        return result if nu is None else result * (nu - 2) / nu

    def effects(term: Term) -> np.ndarray | None:
        size = len(term.structure.levels)
        groups = [group for group in entries(design, term) if group.diagonal]
        arrays = [get(f"u_{group.suffix}", size, len(group.rows)) for group in groups]
        if arrays[0] is None:
            return None
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)

    values = Parameters(
        residual=matrix(None),
        b=get("b", -1) if "b" in draws else np.empty((*batch, 0)),
        covariances={term.name: matrix(term) for term in design.terms},
        effects=present({term.name: effects(term) for term in design.terms}),
        log_linear={part: get(f"log_var_{part}", count, -1) for part in design.log_linear},
        factors=present({x.name: get(f"factor_{x.name}", count, -1) for x in design.factors}),
        alphas=present({x.name: get(f"alpha_{x.name}", count) for x in design.factors}),
        thresholds=get("threshold", -1),
        nu=get("nu"),
        term_nu=present({term.name: get(nu_name(term)) for term in design.terms}),
        term_weights=present({x.name: get(f"weight_{x.name}", -1) for x in design.terms}),
    )
    return to_working(design, values)
