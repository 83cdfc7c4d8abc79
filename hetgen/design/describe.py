"""A Design in words: its equations, sizes, priors and notes."""

import re
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from hetgen.design.names import each_entry, nu_name, threshold_owner
from hetgen.design.types import PARTS, Coefficients, Design, Part, Tails, Term
from hetgen.priors import LKJ, Fixed, HalfNormal, HalfStudentT, InverseWishart, Prior

_MATRIX = {"identity": "I", "pedigree": "A", "matrix": "K"}


def describe(design: Design, *, priors: bool = True) -> str:
    """The text that a model prints. REML and BLUP use no ``priors`` but those that fix a value."""
    sections = {
        "Model": [f"{k}: {v}".replace("\n", "\n    ") for k, v in design.options.items()],
        "Equations": list(equations(design.written or design)),
        "Sizes": list(_sizes(design)),
        "Priors": [*_priors(design), *_coordinates(design)],
        "Notes": list(design.notes),
    }
    if not priors:
        sections["Priors"] = [
            x for x in sections["Priors"] if re.search(": (correlations )?fixed at ", x)
        ]
    return "\n".join("\n  ".join([title, *lines]) for title, lines in sections.items() if lines)


def equations(design: Design) -> Iterator[str]:
    """The model's equations, in the names of its summary."""
    for t, trait in enumerate(design.traits):
        parts = ["X·b"] if trait.fixed.columns else []
        if trait.offset is not None:
            parts.insert(0, "offset")
        for term in design.terms:
            for effect in (term.effects[j] for j in term.on_mean(t)):
                scale = "√g·" if term.scaled else ""
                slope = f"{effect.slope}·" if effect.slope else ""
                parts.append(f"{scale}{slope}u_{effect.name}[{effect.column}]")
        yield from trait.family.equations(trait.name, " + ".join([*parts, "e"]))
    for term in design.terms:
        names = ", ".join(dict.fromkeys(f"u_{effect.name}" for effect in term.effects))
        matrix = f"{_MATRIX[term.structure.kind]}{'·' if len(term.effects) == 1 else ' ⊗ '}"
        yield f"{names} ~ {_law(term, term.tails, matrix + _size(design, term))}"
    variance = _size(design, None) + ("·r" if _log_variance(design, "residual") else "")
    if "weights" in design.options:
        variance += f"/{design.options['weights']}"
    yield f"e ~ {_law(None, design.tails, variance)}"
    for part in PARTS:
        if _log_variance(design, part):
            yield f"log {part[0]} = {' + '.join(_log_variance(design, part))}"
    if design.proportional and any(term.scaled for term in design.terms):
        yield "g = r"
    for factor in design.factors:
        alpha = f"alpha_{factor.name}"
        yield f"factor_{factor.name} ~ InverseGamma({alpha}, {alpha} − 1)"


def _size(design: Design, term: Term | None) -> str:
    prior, tails = (design.residual, design.tails) if term is None else (term.prior, term.tails)
    prefix = "cov" if len(prior.variances) > 1 else "var" if tails is None else "scale2"
    return f"{prefix}_{'residual' if term is None else term.name}"


def _law(term: Term | None, tails: Tails | None, variance: str) -> str:
    if tails is None:
        return f"Normal(0, {variance})"
    clusters = "" if tails.labels is None else f" in {len(tails.labels):,} clusters"
    return f"StudentT({nu_name(term)}, 0, {variance}){clusters}"


def _log_variance(design: Design, part: Part) -> list[str]:
    pieces = [f"W·log_var_{part}"] if part in design.log_linear else []
    if re.search(r"\boffset\s*\(", design.options.get(f"{part}_variance", "")):
        pieces.insert(0, "offset")
    pieces += [f"log factor_{x.name}[{x.column}]" for x in design.factors if x.part == part]
    effects = [effect for term in design.terms for effect in term.effects if effect.target == part]
    return pieces + list(dict.fromkeys(f"u_{effect.name}[{effect.column}]" for effect in effects))


def _sizes(design: Design) -> Iterator[str]:
    for trait in design.traits:
        records = design.counts[~np.isnan(trait.y)].sum()
        line = f"{trait.name}: {records:,} records, {len(trait.fixed.columns):,} fixed effects"
        if trait.bounds is not None:
            line += f", {design.counts[trait.family.hidden(trait.y)].sum():,} censored"
        yield line
    for term in design.terms:
        used = np.unique(np.concatenate([effect.index for effect in term.effects]))
        yield (
            f"{term.name}: {len(term.structure.levels):,} levels, "
            f"{(used >= 0).sum():,} with records"
        )
    for factor in design.factors:
        yield f"factor_{factor.name}: {len(factor.levels):,} levels"


def _priors(design: Design) -> Iterator[str]:
    for trait in design.traits:
        if trait.fixed.columns:
            name = "b" if len(design.traits) == 1 else f"b[{trait.name}]"
            yield f"{name}: {_normals(trait.fixed)}"
        if trait.ordinal:
            mean, sd = trait.ordinal.prior_mean, trait.ordinal.prior_sd
            prior = "Flat" if np.isinf(sd) else f"Normal({mean:.4g}, {sd:.4g})"
            owner = threshold_owner(design, trait)
            yield f"threshold{f'[{owner}]' if owner else ''}: {prior}, ordered"
    for term in (*design.terms, None):
        yield from _covariance(design, term)
    for part, x in design.log_linear.items():
        yield f"log_var_{part}: {_normals(x)}"
    for factor in design.factors:
        yield f"alpha_{factor.name}: {_text(factor.alpha)}"


def _coordinates(design: Design) -> Iterator[str]:
    parts: list[Any] = [
        *(x.fixed for x in design.traits),
        *design.log_linear.values(),
        *design.terms,
    ]
    if any(x.basis is not None for x in parts):
        yield "(defaults are for centred covariates, and for factors from their largest level)"


def _covariance(design: Design, term: Term | None) -> Iterator[str]:
    prior, tails = (design.residual, design.tails) if term is None else (term.prior, term.tails)
    separate = isinstance(prior.joint, LKJ | np.ndarray)
    for x in each_entry(design, term):
        if x.row == x.column and (separate or isinstance(prior.variances[x.row], Fixed)):
            name = x.name("var" if tails is None else "scale2")
            yield f"{name}: {_text(prior.variances[x.row])}"
    if isinstance(prior.joint, np.ndarray):
        yield f"{_size(design, term)}: correlations fixed at {prior.joint.round(4).tolist()}"
    elif len(prior.variances) > 1:
        yield f"{_size(design, term)}: {_text(prior.joint)}"
    if tails is not None:
        yield f"{nu_name(term)}: {_text(tails.nu)}"


def _normals(x: Coefficients) -> str:
    sd = x.prior_sd[np.isfinite(x.prior_sd)]
    if not len(sd):
        return "Flat"
    spread = f"{sd[0]:.4g}" if np.ptp(sd) == 0 else f"from {sd.min():.4g} to {sd.max():.4g}"
    return f"Normal, SD {spread}" + (", and Flat" if len(sd) < len(x.prior_sd) else "")


def _text(prior: Prior) -> str:
    if isinstance(prior, Fixed):
        return f"fixed at {prior.value:.6g}"
    if isinstance(prior, InverseWishart):
        return repr(prior)
    values = np.hstack([[], *(getattr(prior, field.name) for field in fields(prior))])
    arguments = f"({', '.join(f'{value:.4g}' for value in values)})" if len(values) else ""
    on = " on its square root" if isinstance(prior, HalfNormal | HalfStudentT) else ""
    return f"{type(prior).__name__}{arguments}{on}"
