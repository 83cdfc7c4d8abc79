"""Random effects on unrelated levels, a pedigree or a given relationship matrix."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hetgen.blocks.labels import dims_of
from hetgen.blocks.matrices import whiten
from hetgen.blocks.ops import PassDown, PassUp, product
from hetgen.blocks.single_step import with_genotypes
from hetgen.design.parameters import Array
from hetgen.design.structures import Relatives, independent, related
from hetgen.design.types import Structure
from hetgen.errors import InputError
from hetgen.pedigree.passes import pass_down, pass_up


def random_effects(
    name: str,
    levels: Relatives | Structure | Sequence[Any] | np.ndarray,
    variance: Array,
    *,
    weights: Array = None,
    centred: bool = False,
    dim: str | None = None,
    labels: Sequence[str] | None = None,
) -> Array:
    """Normal effects on q levels, which may be related: u ~ N(0, K·σ²).

    With a k × k matrix G in place of σ², each level has k effects, and vec(u) ~ N(0, K ⊗ G).

    Parameters
    ----------
    name
        The name of the variable in the PyMC model.
    levels
        A pedigree or relationship matrix, which gives K; or the labels of unrelated levels.
    variance
        The variance σ², or the matrix G.
    weights
        A gamma weight for each level, the same for relatives, which divides its variance.
    centred
        Make u the free variable. By default it is computed from standard normals ``{name}_z``, for
        a pedigree in one pass: u = ½(sire + dam) + σ·√d·z, with d the Mendelian variance.
    dim, labels
        The name of the levels' dimension, and the names of the k effects.

    Returns
    -------
    TensorVariable
        The effects, of shape (q,) or (q, k), in the order of the levels.

    Examples
    --------
    >>> with pm.Model():
    ...     u = hg.blocks.random_effects("u_additive", pedigree, pm.Exponential("var_additive", 1))
    ...     mean = 8 + u[pedigree.locate(records["id"])]
    """
    structure = as_structure(levels)
    variance = pt.as_tensor_variable(variance).astype("float64")
    q = len(structure.levels)
    coords: dict[str, Any] = {dim or level_dim(name): structure.levels}
    if variance.ndim:
        if variance.ndim != 2 or (k := len(labels or ()) or variance.type.shape[0]) is None:
            raise InputError(f"{name} needs a variance, or a k × k matrix and its k labels.")
        variance = pt.specify_shape(variance, (k, k))
        coords[f"{name}_effect"] = labels or range(k)
    shape, dims = (q, *variance.type.shape[:1]), dims_of(coords)

    if not centred:
        z = pm.Normal(f"{name}_z", shape=shape, dims=dims)
        u = _relate(structure, z if variance.ndim else z[:, None], (PassDown(), PassUp(), product))
        u = u @ pt.linalg.cholesky(variance).T if variance.ndim else u[:, 0] * pt.sqrt(variance)
        return pm.Deterministic(
            name, u if weights is None else (u.T / pt.sqrt(weights)).T, dims=dims
        )
    weights = pt.ones(q) if weights is None else pt.specify_shape(weights, q)
    if structure.kind == "identity" and not variance.ndim:
        return pm.Normal(name, 0, pt.sqrt(variance / weights), shape=shape, dims=dims)
    return pm.CustomDist(
        name,
        variance,
        weights,
        logp=lambda *values: _log_density(structure, *values),
        random=lambda variance, weights, *, rng, size: _draw(structure, variance, weights, rng),
        support_point=lambda *_: pt.zeros(shape),
        signature="(k,k),(q)->(q,k)" if variance.ndim else "(),(q)->(q)",
        class_name="Related",
        dims=dims,
    )


def lookup(effects: Array, index: np.ndarray) -> Array:
    """Each record's effect, which is Z·u. An unknown level has no effect.

    Parameters
    ----------
    effects
        The effects u, with a row for each level.
    index
        Each record's position among the levels, or −1 where its level is unknown. A plain index
        would read −1 as the last level.

    Returns
    -------
    TensorVariable
        The effect of each record, and zero where the index is −1.

    Examples
    --------
    >>> hg.blocks.lookup(np.array([1.5, 2.5]), [1, -1, 0]).tolist()
    [2.5, 0.0, 1.5]
    """
    index = np.asarray(index)
    if (index >= 0).all():
        return effects[index]
    return (effects[np.maximum(index, 0)].T * (index >= 0).astype(float)).T


def level_dim(name: str) -> str:
    """The levels of ``u_sire`` are ``sire_level``, as in a Fit."""
    return f"{name.removeprefix('u_').removeprefix('effects_')}_level"


def as_structure(levels: Any) -> Structure:
    """The levels and relationships of a pedigree, a given matrix or plain labels."""
    if isinstance(levels, Structure):
        return levels
    return related(levels) if isinstance(levels, Relatives) else independent(np.asarray(levels))


def _relate(structure: Structure, z: Array, passes: Any) -> Array:
    """K^½·z, for z of shape (q, k), with the symbolic or the numerical ``passes``."""
    if structure.kind == "matrix" and structure.genotyped is None:
        # With K⁻¹ = L·Lᵀ, L⁻ᵀ is a square root of K.
        return np.linalg.inv(np.linalg.cholesky(structure.inverse.toarray())).T @ z
    if structure.mendelian is not None:
        mendelian = np.sqrt(structure.mendelian)[:, None] * z
        u = passes[0](structure.parents, np.array(structure.shares), mendelian)
        return u if structure.genotyped is None else with_genotypes(structure, u, passes)
    return z


def _log_density(structure: Structure, u: Array, variance: Array, weights: Array) -> Array:
    q = len(structure.levels)
    if u.ndim == 1:
        k, white, log_det = 1, u[:, None] / pt.sqrt(variance), pt.log(variance)
    else:
        k = u.type.shape[1]
        inverse_root, log_det = whiten(variance, np.eye(k))
        white = u @ inverse_root.T
    white = pt.specify_shape(white * pt.sqrt(weights)[:, None], (q, k))
    log_det = q * log_det + k * (structure.log_det + q * np.log(2 * np.pi) - pt.log(weights).sum())
    return -(log_det + (white * product(structure.inverse, white)).sum()) / 2


def _draw(
    structure: Structure, variance: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    root = np.linalg.cholesky(np.atleast_2d(variance))
    z = rng.standard_normal((len(structure.levels), len(root)))
    u = (
        _relate(structure, z, (pass_down, pass_up, operator.matmul))
        @ root.T
        / np.sqrt(weights)[:, None]
    )
    return u if np.ndim(variance) else u[:, 0]
