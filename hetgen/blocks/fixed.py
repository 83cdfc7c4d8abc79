"""The fixed parts of a Design: effects on the mean and on log variances, and thresholds."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse, stats
from scipy.special import ndtr, ndtri

from hetgen.blocks.labels import Coords, dims_of, shape_of, trait_coords
from hetgen.blocks.ops import product
from hetgen.blocks.positive import improper
from hetgen.blocks.whitening import Whitened, whitening
from hetgen.design.coordinates import WORKING, joint_basis, rescales_liability
from hetgen.design.names import coefficient_labels
from hetgen.design.parameters import Array
from hetgen.design.support import PYMC
from hetgen.design.types import Coefficients, Design, Part, Trait
from hetgen.families.ordinal import standard_thresholds


def fixed_effects(design: Design) -> Array:
    """Add the coefficients ``b`` of the fixed effects to the model, under their priors.

    Parameters
    ----------
    design
        The ``design`` of a `hetgen.Model`.

    Returns
    -------
    TensorVariable
        X·b plus any offset, of shape (n,), or (n, T) with T traits.

    Examples
    --------
    >>> with pm.Model():
    ...     mean = hg.blocks.fixed_effects(model.design)
    """
    return restated_fixed_effects(design, None)


def restated_fixed_effects(design: Design, scale: Array) -> Array:
    """`fixed_effects`. With each trait's `liability_scale`, the user's ``b`` is always free."""
    offset = np.concatenate([trait.known_mean for trait in design.traits])
    parts = [trait.fixed for trait in design.traits]
    if not design.fixed_offsets[-1]:
        return _by_record(design, pt.constant(offset))
    name, own = "b", design
    if not rescales_liability(design):
        scale = None
    elif scale is None:
        name, own = WORKING + "b", design.working()
    else:
        scale = scale[np.repeat(np.arange(len(parts)), np.diff(design.fixed_offsets))]
    coords = {"coefficient": coefficient_labels(design)}
    b = _coefficients(name, [x.fixed for x in own.traits], fixed_transform(own), coords, scale)
    mean = product(sparse.block_diag([x.matrix for x in parts]), b)
    return _by_record(design, mean + offset if offset.any() else mean)


def fixed_transform(design: Design) -> Whitened:
    """The scale on which NUTS sees ``b``."""
    traits = [trait for trait in design.traits if trait.fixed.columns]
    transforms = [_whitening(trait, design.counts, design.weights) for trait in traits]
    return _joined([trait.fixed for trait in traits], transforms)


def log_linear(design: Design, part: Part) -> Array:
    """Add the coefficients ``log_var_{part}`` of a variance formula to the model.

    Parameters
    ----------
    design
        The ``design`` of a `hetgen.Model`.
    part
        ``"residual"`` or ``"genetic"``.

    Returns
    -------
    TensorVariable
        Each record's W·γ, shaped as in `fixed_effects`. It is zero if that formula has no fixed
        terms.

    Examples
    --------
    >>> spec = hg.Model(formula, records, pedigree, residual_variance="~ C(lactation)")
    >>> with pm.Model():
    ...     relative_variance = pm.math.exp(hg.blocks.log_linear(spec.design, "residual"))
    """
    count = len(design.traits)
    if part not in design.log_linear:
        return _by_record(design, pt.zeros(design.n * count))
    x = design.log_linear[part]
    coords = {**trait_coords(design), f"{part}_coefficient": x.columns}
    transform = log_linear_transform(design, part)
    effects = _coefficients(f"log_var_{part}", [x] * count, transform, coords)
    return _by_record(design, product(sparse.block_diag([x.matrix] * count), effects.ravel()))


def log_linear_transform(design: Design, part: Part) -> Whitened:
    """The scale on which NUTS sees ``log_var_{part}``."""
    x, count = design.log_linear[part], len(design.traits)
    # A record carries the information ½ on its log variance.
    transform = whitening(x, np.zeros(design.n), design.counts / 2, level=True)
    return _joined([x] * count, [transform] * count)


def _by_record(design: Design, stacked: Array) -> Array:
    count = len(design.traits)
    return stacked if count == 1 else stacked.reshape((count, design.n)).T


def _whitening(trait: Trait, counts: np.ndarray, weights: np.ndarray) -> Whitened:
    seen = ~np.isnan(trait.y)
    response = np.nan_to_num(trait.y)
    precision = seen * counts * weights / np.median(weights) / trait.unit**2
    if trait.ordinal is None:
        response[seen] = trait.family.rough_values(trait.y[seen], None, trait.unit)
        return whitening(trait.fixed, response - trait.known_mean, precision)
    centre, standard = _liability(trait, counts)
    shares = ndtr(np.r_[-np.inf, standard, np.inf])
    scores = centre + trait.unit * ndtri((shares[:-1] + shares[1:]) / 2)
    return whitening(
        trait.fixed, scores[response.astype(int)], precision, level=not trait.ordinal.fixed
    )


def _liability(trait: Trait, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """The rough mean of the liability, and the thresholds as standard deviations from it."""
    seen = ~np.isnan(trait.y)
    return trait.location_and_unit(counts)[0], standard_thresholds(trait.y[seen], counts[seen])


def _joined(parts: list[Coefficients], transforms: list[Whitened]) -> Whitened:
    """One transform for the user's coefficients, from one for each part's working ones."""
    forth, back = joint_basis(parts), joint_basis(parts, -1)
    return Whitened(
        forth @ np.concatenate([x.centre for x in transforms]),
        forth @ sparse.block_diag([x.root for x in transforms]),
        sparse.block_diag([x.inverse for x in transforms]) @ back,
        sum(x.log_det for x in transforms) + sum(x.basis.log_det for x in parts if x.basis),
    )


def _coefficients(
    name: str, parts: list[Coefficients], transform: Whitened, coords: Coords, scale: Array = None
) -> Array:
    """Add `free_coefficients`, and return them in working coordinates."""
    b = free_coefficients(name, parts, transform, shape_of(coords), dims_of(coords), scale)
    if scale is None and not any(x.basis for x in parts):
        return b
    return pm.Deterministic(WORKING + name, _working(parts, b, shape_of(coords), scale))


def _working(parts: list[Coefficients], b: Array, shape: Any, scale: Array) -> Array:
    b = b if scale is None else b / scale
    if not any(x.basis for x in parts):
        return b
    return product(joint_basis(parts, -1), b.ravel()).reshape(shape)


def free_coefficients(
    name: str,
    parts: list[Coefficients],
    transform: Whitened,
    shape: Any,
    dims: Any = None,
    scale: Array = None,
) -> Array:
    """One variable for the coefficients of all traits, under their normal or flat priors.

    It is in the user's coordinates, and its priors are in the working ones. A ``scale`` takes each
    coefficient to the user's unit, where that depends on other variables.
    """
    mean = np.concatenate([x.prior_mean for x in parts]).reshape(shape)
    sd = np.concatenate([x.prior_sd for x in parts]).reshape(shape)
    forth, scales = joint_basis(parts), [] if scale is None else [pt.specify_shape(scale, shape)]

    def logp(b: Array, scale: Array = None) -> Array:
        density = -0.5 * sd**-2.0 * (_working(parts, b, mean.shape, scale) - mean) ** 2
        return density if scale is None else density - pt.log(scale)

    def random(scale: Any = 1.0, *, rng: np.random.Generator, size: Any) -> np.ndarray:
        if np.isinf(sd).any():
            raise improper(name)
        drawn = rng.normal(mean, sd, size)
        return scale * (forth @ drawn.reshape(-1, mean.size).T).T.reshape(drawn.shape)

    return pm.CustomDist(
        name,
        *scales,
        logp=logp,
        random=random,
        support_point=lambda *_: pt.constant(transform.centre.reshape(shape)),
        default_transform=transform,
        class_name="Flat" if np.isinf(sd).all() else "Normal",
        shape=shape,
        dims=dims,
    )


def thresholds(design: Design, fixed_part: Array, *, centred: bool = False) -> Array:
    """Add the ordered thresholds of an ordinal trait to the model.

    The unknown ones are the variable ``threshold``, or ``free_threshold`` where the first two are
    fixed.

    Parameters
    ----------
    design
        The ``design`` of a `hetgen.Model`.
    fixed_part
        That trait's X·b.
    centred
        Let NUTS work on the thresholds as they are. By default it measures them from the mean of
        X·b. They stand in for an intercept, and this frees them from uncentred covariates.

    Returns
    -------
    TensorVariable or None
        The C − 1 thresholds between C categories, or None if no trait is ordinal.

    Examples
    --------
    >>> spec = hg.Model("score ~ C(lactation)", records, family="ordinal")
    >>> with pm.Model():
    ...     mean = hg.blocks.fixed_effects(spec.design)
    ...     cuts = hg.blocks.thresholds(spec.design, mean)
    ...     hg.blocks.observe("y", records["score"], mean, 1, thresholds=cuts)
    """
    return restated_thresholds(design, fixed_part, centred, None)


def restated_thresholds(design: Design, fixed_part: Array, centred: bool, scale: Array) -> Array:
    """`thresholds`. With each trait's `liability_scale`, the user's are the free variable."""
    trait = next((trait for trait in design.traits if trait.ordinal), None)
    if trait is None or trait.ordinal is None:
        return None
    PYMC.require(design)
    known, labels = np.array(trait.ordinal.fixed, float), trait.ordinal.threshold_labels
    if len(known) == len(labels):
        return pt.constant(known)
    centre, standard = _liability(trait, design.counts)
    start = (centre + trait.unit * standard)[len(known) :]
    mean, sd = trait.ordinal.prior_mean, trait.ordinal.prior_sd
    floor = known[-1] if len(known) else -np.inf
    shares = design.counts / design.counts[~np.isnan(trait.y)].sum()
    level = np.zeros(()) if len(known) else (fixed_part * shares).sum()
    name = "free_threshold" if len(known) else "threshold"
    origin = np.zeros(0) if trait.fixed.basis is None else trait.fixed.basis.origin
    # The user's thresholds are unit·(working − zero).
    unit, zero = pt.ones(()), pt.zeros(())
    restated = bool(rescales_liability(design) or origin.any())
    if restated and scale is None:
        name, restated = WORKING + name, False
    elif restated:
        t = design.traits.index(trait)
        unit = pt.as_tensor_variable(scale[t])
        if origin.any():
            b = pm.modelcontext(None)[WORKING + "b"]
            zero = (b[design.fixed_slice(t)] * origin).sum()

    def logp(value: Array, _: Array, unit: Array, zero: Array, level: Array) -> Array:
        value = value / unit + zero
        ordered = (value[0] > floor) & (value[1:] > value[:-1]).all()
        density = -0.5 * sd**-2.0 * ((value - mean) ** 2).sum() - len(start) * pt.log(unit)
        return pt.where(ordered, density, -np.inf)

    def random(
        _: Any, unit: Any, zero: Any, level: Any, *, rng: np.random.Generator, size: Any
    ) -> np.ndarray:
        if np.isinf(sd):
            raise improper("threshold")
        shape = (*(() if size is None else size), len(start))
        drawn = np.sort(stats.truncnorm((floor - mean) / sd, np.inf, mean, sd).rvs(shape, rng))
        return np.expand_dims(unit, -1) * (drawn - np.expand_dims(zero, -1))

    dims = dims_of({"free_cut" if len(known) else "cut": labels[len(known) :]})
    free = pm.CustomDist(
        name,
        start,
        unit,
        zero,
        unit * (level - zero),
        logp=logp,
        random=random,
        support_point=lambda rv, size, start, unit, zero, level: unit * start + level,
        default_transform=Increasing(floor, shifted=not centred),
        signature="(c),(),(),()->(c)",
        class_name="Ordered",
        dims=dims,
    )
    if restated:
        free = pm.Deterministic(WORKING + name, free / unit + zero, dims=dims)
    return pt.concatenate([known, free]) if len(known) else free


class Increasing(Transform):
    """Thresholds as the logs of their gaps, from a floor or else from a free first one."""

    name = "increasing"
    ndim_supp = 1

    def __init__(self, floor: float, *, shifted: bool) -> None:
        self.floor, self.shifted = np.float64(floor), shifted

    def forward(self, value: Array, *inputs: Any) -> Array:
        if np.isfinite(self.floor):
            first = pt.log(value[:1] - self.floor)
        else:
            first = value[:1] - self._level(inputs)
        return pt.concatenate([first, pt.log(value[1:] - value[:-1])])

    def backward(self, value: Array, *inputs: Any) -> Array:
        if np.isfinite(self.floor):
            return self.floor + pt.cumsum(pt.exp(value))
        return self._level(inputs) + pt.cumsum(pt.exp(value)[0].set(value[0]))

    def log_jac_det(self, value: Array, *inputs: Any) -> Array:
        return value.sum() if np.isfinite(self.floor) else value[1:].sum()

    def _level(self, inputs: Any) -> Array:
        return inputs[-1] if self.shifted else 0.0
