"""From the working coordinates that Parameters hold to the user's, and back.

Fixed effects and slopes change by a fixed matrix. A variance that has a formula is the average
record's in working coordinates, and is reported at the formula's origin: the first level of each
factor, and covariates of zero. Only arithmetic is used, so this serves NumPy and PyTensor alike.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from scipy import sparse

from hetgen.design.parameters import Array, Parameters
from hetgen.design.types import Coefficients, Design, Part, Term

Direction = Literal[1, -1]

# Starts the name of a PyMC variable that is in working coordinates.
WORKING = "working_"


def to_user(design: Design, values: Parameters) -> Parameters:
    """The same values in the coordinates of the formulas as they are written."""
    log_linear = {p: _changed(design.log_linear[p], x, 1) for p, x in values.log_linear.items()}
    return replace(_converted(design, values, values.log_linear, 1), log_linear=log_linear)


def to_working(design: Design, values: Parameters) -> Parameters:
    """The inverse of `to_user`."""
    log_linear = {p: _changed(design.log_linear[p], x, -1) for p, x in values.log_linear.items()}
    return replace(_converted(design, values, log_linear, -1), log_linear=log_linear)


def user_effects(
    design: Design, term: Term, effects: Array, log_linear: dict[Part, Array], way: Direction = 1
) -> Array:
    """A term's effects (..., levels, k) in the user's coordinates; or with −1, back."""
    if term.basis is not None:
        effects = effects @ (term.basis if way == 1 else np.linalg.inv(term.basis)).T
    log_sd = _effect_log_sd(design, term, log_linear, "scale")
    return effects if log_sd is None else effects * math.e ** (way * log_sd[..., None, :])


working_effects = partial(user_effects, way=-1)


def log_sd_ratio(design: Design, term: Term | None, log_linear: dict[Part, Array]) -> Array:
    """The logs (..., k) of the user's SDs over the working ones, for a term or the residual.

    They apply after any change of basis, and are None if they are all zero.
    """
    if term is not None:
        return _effect_log_sd(design, term, log_linear, "origin")
    if not _moves(design, "residual"):
        return None
    return _log_sd(design, log_linear, "residual", "origin") * ~_unit_liabilities(design)


def liability_scale(design: Design, log_linear: dict[Part, Array]) -> Array:
    """What takes each trait's working latent value (..., T) to the user's unit; mostly 1."""
    if not rescales_liability(design):
        return np.ones(len(design.traits))
    return math.e ** _liability_log_sd(design, log_linear)


def user_latent(design: Design, values: Parameters, trait: int, latent: Array) -> Array:
    """Working latent values (..., records) on the scale of the thresholds that are reported."""
    basis = design.traits[trait].fixed.basis
    if basis is not None and basis.origin.any():
        latent = latent - (values.b[..., design.fixed_slice(trait)] @ basis.origin)[..., None]
    return latent * liability_scale(design, values.log_linear)[..., trait, None]


def joint_basis(parts: Sequence[Coefficients], way: Direction = 1) -> sparse.csr_array:
    """The matrix that takes these coefficients, end to end, to the user's; or with −1, back."""
    blocks = [
        sparse.eye_array(len(x.columns))
        if x.basis is None
        else (x.basis.to_user if way == 1 else x.basis.from_user)
        for x in parts
    ]
    return sparse.block_diag(blocks, "csr")


def with_user_effects(design: Design, values: Parameters) -> Parameters:
    """Only the effects in the user's coordinates, which is what running moments are kept of."""
    return replace(values, effects=_converted_effects(design, values, values.log_linear, 1))


def changes(design: Design, term: Term | None) -> bool:
    """Whether the variances of a term, or of the residual, differ between the two."""
    if term is None:
        return _moves(design, "residual")
    scaled = term.scaled and _moves(design, design.genetic_part)
    return term.basis is not None or scaled or rescales_liability(design)


def rescales_liability(design: Design) -> bool:
    """Whether an ordinal trait's residual variance is 1 for different records in the two."""
    return _moves(design, "residual") and bool(_unit_liabilities(design).any())


def written_factors(x: Coefficients) -> sparse.csr_array:
    """The columns as the formula has them, of which only those of factors are exact."""
    if x.basis is None:
        return x.matrix
    result = x.matrix @ x.basis.from_user
    if (offset := x.basis.origin @ x.basis.from_user).any():
        ones = sparse.csr_array(np.ones((result.shape[0], 1)))
        result = result - ones @ sparse.csr_array(offset[None])
    result.eliminate_zeros()
    return sparse.csr_array(result)


@np.errstate(over="ignore", under="ignore", invalid="ignore")
def _converted(
    design: Design, values: Parameters, log_linear: dict[Part, Array], way: Direction
) -> Parameters:
    terms = {term.name: term for term in design.terms}
    b, thresholds = _locations(design, values, log_linear, way)
    residual = values.residual
    if (log_sd := log_sd_ratio(design, None, log_linear)) is not None:
        residual = _rescaled(residual, way * log_sd)
    return replace(
        values,
        b=b,
        thresholds=thresholds,
        residual=residual,
        covariances={
            name: _covariance(design, terms[name], x, log_linear, way)
            for name, x in values.covariances.items()
        },
        effects=_converted_effects(design, values, log_linear, way),
    )


def _converted_effects(
    design: Design, values: Parameters, log_linear: dict[Part, Array], way: Direction
) -> dict[str, Array]:
    return {
        term.name: user_effects(design, term, values.effects[term.name], log_linear, way)
        for term in design.terms
        if term.name in values.effects
    }


def _locations(
    design: Design, values: Parameters, log_linear: dict[Part, Array], way: Direction
) -> tuple[Array, Array]:
    """The fixed effects, and the thresholds, which stand in for an intercept."""
    b, thresholds, offsets = values.b, values.thresholds, design.fixed_offsets
    if b is None or (isinstance(b, np.ndarray) and not b.shape[-1]):
        b = None
    if rescales_liability(design):
        factor = math.e ** (way * _liability_log_sd(design, log_linear))
        if b is not None:
            b = b * factor[..., np.repeat(np.arange(len(design.traits)), np.diff(offsets))]
        if thresholds is not None:
            thresholds = thresholds * factor[..., design.threshold_traits]
    if b is None or not any(trait.fixed.basis for trait in design.traits):
        return values.b if b is None else b, thresholds
    changed = _times(b, joint_basis([x.fixed for x in design.traits], way))
    for t, trait in enumerate(design.traits):
        if trait.fixed.basis and trait.fixed.basis.origin.any() and thresholds is not None:
            working = (b if way == 1 else changed)[..., offsets[t] : offsets[t + 1]]
            level = (working @ trait.fixed.basis.origin)[..., None]
            thresholds = thresholds - way * level * (design.threshold_traits == t)
    return changed, thresholds


def _covariance(
    design: Design, term: Term, matrix: Array, log_linear: dict[Part, Array], way: Direction
) -> Array:
    if term.basis is not None:
        basis = term.basis if way == 1 else np.linalg.inv(term.basis)
        matrix = basis @ matrix @ basis.T
    log_sd = _effect_log_sd(design, term, log_linear, "origin")
    return matrix if log_sd is None else _rescaled(matrix, way * log_sd)


def _effect_log_sd(
    design: Design, term: Term, log_linear: dict[Part, Array], at: Literal["origin", "scale"]
) -> Array:
    """The log of what multiplies each effect (..., k), or None if nothing does."""
    parts = [_liability_log_sd(design, log_linear)] if rescales_liability(design) else []
    if term.scaled and _moves(design, design.genetic_part):
        parts.append(_log_sd(design, log_linear, design.genetic_part, at))
    if not parts:
        return None
    on_mean = np.array([effect.target == "mean" for effect in term.effects])
    return sum(parts)[..., [effect.trait for effect in term.effects]] * on_mean  # type: ignore[index]


def _log_sd(
    design: Design, log_linear: dict[Part, Array], part: Part, at: Literal["origin", "scale"]
) -> Array:
    """Half of each trait's η (..., T). A liability has its origin where its scale is set."""
    basis = design.log_linear[part].basis
    assert basis is not None
    rows = np.where(_unit_liabilities(design)[:, None], basis.scale, getattr(basis, at))
    return (log_linear[part] * rows).sum(axis=-1) / 2


def _liability_log_sd(design: Design, log_linear: dict[Part, Array]) -> Array:
    return -_log_sd(design, log_linear, "residual", "scale") * _unit_liabilities(design)


def _unit_liabilities(design: Design) -> np.ndarray:
    return np.array([x.family.standardised for x in design.traits])


def _moves(design: Design, part: Part) -> bool:
    basis = design.log_linear[part].basis if part in design.log_linear else None
    return basis is not None and bool(basis.origin.any() or basis.scale.any())


def _rescaled(matrix: Array, log_sd: Array) -> Array:
    return matrix * math.e ** (log_sd[..., :, None] + log_sd[..., None, :])


def _changed(x: Coefficients, values: Array, way: Direction) -> Array:
    return values if x.basis is None else _times(values, joint_basis([x], way))


def _times(values: Array, matrix: sparse.csr_array) -> Array:
    """matrix·values along the last axis."""
    if isinstance(values, np.ndarray):
        return (matrix @ values.reshape(-1, matrix.shape[1]).T).T.reshape(values.shape)
    moved = abs(matrix - sparse.eye_array(matrix.shape[0])).sum(axis=0) > 0
    return values * ~moved + values[..., np.flatnonzero(moved)] @ matrix[:, moved].toarray().T
