"""Give every parameter of a Design its prior: the user's, a flat one or the default."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from hetgen import priors
from hetgen.design.default_priors import default_variance, with_normal_defaults
from hetgen.design.names import coefficient_labels, each_entry, nu_name, threshold_owner
from hetgen.design.types import (
    Coefficients,
    CovariancePrior,
    Design,
    Tails,
    Term,
    Trait,
)
from hetgen.errors import InputError, suggest
from hetgen.priors import (
    LKJ,
    SHAPE_FLOOR,
    Fixed,
    Flat,
    FlatLog,
    Grid,
    InverseWishart,
    Normal,
    Positive,
)

_SHAPES = (Fixed, priors.Uniform, priors.Gamma, priors.InverseGamma, priors.InverseSquare)

# Whether a parameter has the default prior, a flat one, or one that the user named.
Stance = Literal["default", "flat", "named"]


class Choices:
    """The user's dictionary, which remembers the names asked for so that it can report the rest."""

    def __init__(self, given: str | Mapping[str, Any] | None) -> None:
        chosen = dict(given) if isinstance(given, Mapping) else {"default": given}
        base = chosen.pop("default", None)
        if base is not None and not (isinstance(base, str) and base == "flat"):
            raise InputError(f"Unknown priors {base!r}: give None, 'flat' or a dict by parameter.")
        self.flat = base is not None
        self.given = chosen
        self.asked: dict[str, None] = {}

    def get(self, name: str, label: str | None = None) -> Any:
        """The prior for ``name[label]``, or else for all of ``name``."""
        if not self.given:
            return None
        keys = [name] if label is None else [f"{name}[{label}]", name]
        self.asked.update(dict.fromkeys(keys))
        value = next((self.given[key] for key in keys if key in self.given), None)
        if isinstance(value, str) and value == "flat":
            return Flat()
        return Fixed(float(value)) if isinstance(value, Real) else value

    def stance(self, name: str, label: str | None = None) -> Stance:
        """That of a coefficient."""
        prior = self.get(name, label)
        if isinstance(prior, Flat) or (prior is None and self.flat):
            return "flat"
        return "default" if prior is None else "named"

    def variance_stances(
        self, design: Design, term: Term | None, *, mixed: bool = False
    ) -> list[Stance]:
        """Those of a matrix's variances, for rescaling them or, if ``mixed``, combining them."""
        joint = (design.residual if term is None else term.prior).joint
        given = self.given.get(f"cov_{'residual' if term is None else term.name}")
        whole = isinstance(joint, InverseWishart) or (isinstance(joint, Flat) and given is not None)
        if mixed:
            whole = isinstance(joint, InverseWishart | np.ndarray) or isinstance(given, LKJ)
        stances: list[Stance] = []
        for x in (x for x in each_entry(design, term) if x.row == x.column):
            keys = {f"var_{x.suffix}", f"scale2_{x.suffix}", x.name("var"), x.name("scale2")}
            own = [self.given[key] for key in keys if key in self.given]
            # A flat prior on a logarithm is the same on every scale.
            named = whole or any(mixed or not isinstance(y, FlatLog) for y in own)
            stances.append("named" if named else "flat" if self.flat else "default")
        return stances

    def has_units(self) -> bool:
        """Whether any prior but the defaults is in the units of a trait."""
        names = [x for x in map(str, self.given) if not x.startswith("var_log_")]
        return self.flat or any(
            x.startswith(("b", "thr", "var_", "cov_", "scale2_")) for x in names
        )

    def check_used(self) -> None:
        for name in self.given:
            if name not in self.asked:
                hint = suggest(str(name), self.asked)
                raise InputError(
                    f"priors names {name!r}, which takes no prior in this model. {hint}"
                )


def with_priors(design: Design, choices: Choices) -> Design:
    """The Design with its priors chosen."""
    design = with_normal_defaults(design)
    labels = coefficient_labels(design)
    traits = tuple(
        _trait(trait, labels[design.fixed_slice(t)], threshold_owner(design, trait), choices)
        for t, trait in enumerate(design.traits)
    )
    terms = []
    for term in design.terms:
        tails = _tails(term, term.tails, choices)
        terms.append(replace(term, tails=tails, prior=_covariance(design, term, tails, choices)))
    tails = _tails(None, design.tails, choices)
    result = replace(
        design,
        traits=traits,
        terms=tuple(terms),
        tails=tails,
        residual=_covariance(design, None, tails, choices),
        log_linear={
            part: _normal(f"log_var_{part}", list(x.columns), x, choices)
            for part, x in design.log_linear.items()
        },
        factors=tuple(
            replace(x, alpha=_shape(f"alpha_{x.name}", priors.InverseSquare(), _SHAPES, choices))
            for x in design.factors
        ),
    )
    choices.check_used()
    return result


def _refuse(name: str, prior: Any, allowed: str) -> InputError:
    shown = prior.value if isinstance(prior, Fixed) else prior
    return InputError(f"{shown!r} cannot be the prior of {name}, which takes {allowed}.")


def _mean_and_sd(
    name: str, label: str | None, default: tuple[float, float], choices: Choices
) -> tuple[float, float]:
    prior = choices.get(name, label)
    if isinstance(prior, Flat) or (prior is None and choices.flat):
        return default[0], math.inf
    if prior is not None and not isinstance(prior, Normal):
        raise _refuse(name, prior, "hg.priors.Normal or hg.priors.Flat")
    return default if prior is None else (prior.mean, prior.sd)


def _normal(name: str, labels: list[str], x: Coefficients, choices: Choices) -> Coefficients:
    defaults = zip(x.prior_mean, x.prior_sd, strict=True)
    pairs = [_mean_and_sd(name, *pair, choices) for pair in zip(labels, defaults, strict=True)]
    mean, sd = np.array(pairs, float).reshape(-1, 2).T.copy()
    return replace(x, prior_mean=mean, prior_sd=sd)


def _trait(trait: Trait, labels: list[str], owner: str | None, choices: Choices) -> Trait:
    if (ordinal := trait.ordinal) is not None:
        mean, sd = _mean_and_sd("threshold", owner, (ordinal.prior_mean, ordinal.prior_sd), choices)
        trait = replace(trait, family=replace(ordinal, prior_mean=mean, prior_sd=sd))
    return replace(trait, fixed=_normal("b", labels, trait.fixed, choices))


def _shape(name: str, default: Positive, allowed: tuple[type, ...], choices: Choices) -> Any:
    """ν and α keep a proper prior under "flat": their likelihoods level off at infinity."""
    prior = choices.get(name)
    if isinstance(prior, list | tuple | range | np.ndarray) and Grid in allowed:
        prior = Grid(tuple(prior))
    if prior is None:
        return default
    if not isinstance(prior, allowed):
        kinds = ", ".join(kind.__name__ for kind in allowed[1:])
        raise _refuse(name, prior, f"a number or a proper prior ({kinds})")
    if isinstance(prior, Fixed) and not math.isfinite(prior.value):
        raise _refuse(name, prior, "a finite number")
    if isinstance(prior, Positive) and prior.density().upper <= SHAPE_FLOOR:
        raise _refuse(name, prior, "values above 2, where the variance exists")
    return prior


def _tails(term: Term | None, tails: Tails | None, choices: Choices) -> Tails | None:
    if tails is None:
        return None
    return replace(tails, nu=_shape(nu_name(term), priors.Gamma(2, 0.1), (*_SHAPES, Grid), choices))


def _covariance(
    design: Design, term: Term | None, tails: Tails | None, choices: Choices
) -> CovariancePrior:
    name = "residual" if term is None else term.name
    variances = (x for x in each_entry(design, term) if x.row == x.column)
    given = [_variance(x.suffix, x.label, tails, choices) for x in variances]
    for t, trait in enumerate(design.traits if term is None else ()):
        if trait.family.standardised:
            if given[t] not in (None, Fixed(1.0)):
                raise InputError(
                    f"The residual variance of the ordinal trait {trait.name!r} is fixed at 1. "
                    "To estimate it, fix two thresholds with thresholds=(a, b)."
                )
            given[t] = Fixed(1.0)

    size = len(given)
    on_mean = term is None or all(effect.target == "mean" for effect in term.effects)
    joint = choices.get(f"cov_{name}") if size > 1 else LKJ()
    if term is not None and isinstance(term.prior.joint, np.ndarray):
        if joint is not None:
            raise InputError(f"The formula makes cov_{name} diagonal, so it takes no prior.")
        joint = term.prior.joint
    elif not isinstance(joint, LKJ | Flat | InverseWishart):
        # With several traits that name is also the entries', which a number may fix.
        fixes_entries = isinstance(joint, Fixed) and len(design.traits) > 1
        if joint is not None and not fixes_entries:
            raise _refuse(f"cov_{name}", joint, "LKJ, InverseWishart or Flat")
        joint = _known_correlations(design, term, given, choices)
    if joint is None:
        own = any(prior is not None and not isinstance(prior, Fixed | Flat) for prior in given)
        joint = Flat() if choices.flat and on_mean and not own else LKJ()
    if isinstance(joint, Flat | InverseWishart):
        if isinstance(joint, InverseWishart) and len(joint.scale) != size:
            raise _refuse(f"cov_{name}", joint, f"a {size} × {size} scale")
        if any(not isinstance(prior, Fixed | Flat | None) for prior in given):
            raise InputError(f"{joint} on cov_{name} is the prior of its variances too. Use LKJ.")
        return CovariancePrior(tuple(prior or Flat() for prior in given), joint)

    def default(j: int) -> Positive:
        effect = None if term is None else term.effects[j]
        if choices.flat and (effect is None or effect.target == "mean"):
            return Flat()
        return default_variance(design, j if effect is None else effect.trait, effect)

    return CovariancePrior(tuple(given[j] or default(j) for j in range(size)), joint)


def _variance(suffix: str, label: str | None, tails: Tails | None, choices: Choices) -> Any:
    name = f"var_{suffix}"
    prior = choices.get(name, label)
    if tails is not None:
        if isinstance(prior, Fixed) and isinstance(tails.nu, Fixed):
            prior = Fixed(prior.value * (tails.nu.value - 2) / tails.nu.value)
        elif prior is not None:
            raise InputError(
                f"Under a t, the prior goes on the squared scale: name scale2_{suffix}, not {name}."
            )
        name = f"scale2_{suffix}"
        on_scale = choices.get(name, label)
        prior = prior if on_scale is None else on_scale
    if prior is not None and not isinstance(prior, Positive):
        raise _refuse(name, prior, "a number, or a prior such as HalfStudentT or Uniform")
    if isinstance(prior, Fixed) and not 0 < prior.value < math.inf:
        raise _refuse(name, prior, "a positive number; remove the term to fix it at zero")
    return prior


def _known_correlations(
    design: Design, term: Term | None, variances: list[Any], choices: Choices
) -> np.ndarray | None:
    """From numbers given for every ``corr_...`` or ``cov_...`` entry."""
    matrix, free = np.eye(len(variances)), []
    for x in list(each_entry(design, term))[len(variances) :]:
        i, j, name = x.row, x.column, x.name("cov")
        value = choices.get(f"corr_{x.suffix}", x.label)
        covariance = choices.get(f"cov_{x.suffix}", x.label)
        if isinstance(covariance, Fixed) and covariance.value != 0:
            if not all(isinstance(variances[m], Fixed) for m in (i, j)):
                raise InputError(f"Fixing {name} needs both of its variances fixed too.")
            value = Fixed(covariance.value / math.sqrt(variances[i].value * variances[j].value))
        value = covariance if value is None else value
        if value is None:
            free.append(name)
        elif isinstance(value, Fixed):
            matrix[i, j] = matrix[j, i] = value.value
        else:
            whole = "residual" if term is None else term.name
            raise _refuse(name, value, f"a number; cov_{whole} takes LKJ, InverseWishart or Flat")
    if len(free) == len(matrix) * (len(matrix) - 1) // 2:
        return None
    if free:
        raise InputError(f"Fix all correlations of a matrix or none: {', '.join(free)} is free.")
    if not priors.is_covariance(matrix):
        raise InputError("The fixed correlations do not make a positive definite matrix.")
    return matrix
