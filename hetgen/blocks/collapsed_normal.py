"""A normal likelihood for your own model, with its fixed and random effects integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy import sparse

from hetgen.blocks.effects import as_structure, level_dim
from hetgen.blocks.marginal import Marginal, build_marginal
from hetgen.blocks.marginal_op import draw_locations, log_likelihood, pack
from hetgen.design.collinearity import independent_columns
from hetgen.design.parameters import Array
from hetgen.design.types import (
    Coefficients,
    CovariancePrior,
    Design,
    Effect,
    StatedRecords,
    Term,
    Trait,
)
from hetgen.errors import InputError, some
from hetgen.priors import Flat

# The model holds the priors on the variances, so those of the Design are never read.
_NO_PRIOR = CovariancePrior((), Flat())


@dataclass(frozen=True, eq=False)
class Collapsed:
    """What `collapsed_normal` integrated out. ``coords`` labels each variable's dimensions."""

    model: pm.Model
    marginal: Marginal
    x: Array
    coords: dict[str, dict[str, Any]]

    def draw(self, idata: Any, seed: int | np.random.Generator | None = None) -> xr.Dataset:
        """``b`` and the random effects, drawn jointly for each of the model's posterior draws."""
        rng, posterior, free = np.random.default_rng(seed), idata["posterior"], self.model.free_RVs
        needed = [x for x in free if x in set(pytensor.graph.ancestors([self.x], blockers=free))]
        if absent := [x.name for x in needed if x.name not in posterior]:
            raise InputError(f"To draw the effects, the posterior must hold {some(absent)}.")
        evaluate = pytensor.function(needed, self.x, mode="FAST_COMPILE", on_unused_input="ignore")
        given = [posterior[x.name].transpose("chain", "draw", ...).values for x in needed]
        batch = (posterior.sizes["chain"], posterior.sizes["draw"])
        found = {
            name: np.empty((*batch, *map(len, coords.values())))
            for name, coords in self.coords.items()
        }
        for at in np.ndindex(*batch):
            x = evaluate(*(np.asarray(a[at], v.dtype) for a, v in zip(given, needed, strict=True)))
            b, *effects = draw_locations(self.marginal, np.array(x, float), rng)
            for out, value in zip(
                found.values(), [b, *effects] if len(b) else effects, strict=True
            ):
                out[at] = value.reshape(out.shape[2:])
        labels = {dim: x for coords in self.coords.values() for dim, x in coords.items()}
        return xr.Dataset(
            {name: (("chain", "draw", *self.coords[name]), x) for name, x in found.items()},
            {dim: posterior[dim].values for dim in ("chain", "draw")} | labels,
        )


def collapsed_normal(
    name: str,
    y: Any,
    variance: Array,
    effects: Mapping[str, tuple[Any, ...]],
    *,
    fixed: Any = None,
    mean: Array = 0.0,
) -> Collapsed:
    """The likelihood of n records y ~ N(mean + X·b + Σ Z·u, variance), with b and u integrated out.

    NUTS then samples only the variances and whatever else the model has.

    Parameters
    ----------
    name
        The name of the ``pm.Potential`` that holds the likelihood.
    y
        The records of one trait, with none missing.
    variance, mean
        The residual variance and the rest of the mean: one value, or one for each record.
    effects
        By name, ``(levels, index, variance)`` as in `random_effects` and `lookup`. For k correlated
        effects, the index is n × k and the variance a k × k matrix. A fourth item, shaped like the
        index, holds covariates that multiply the effects.
    fixed
        X (n × p): an array, a sparse matrix or a DataFrame. Its coefficients have flat priors.

    Returns
    -------
    Collapsed
        After sampling, its ``draw(idata, seed)`` gives an ``xarray.Dataset`` with a draw of b and
        of the random effects for each posterior draw.

    Examples
    --------
    >>> cow, X = pedigree.locate(records["id"]), pd.get_dummies(records["lactation"])
    >>> with pm.Model():
    ...     var_a, var_e = pm.Exponential("var_a", 1), pm.Exponential("var_e", 1)
    ...     effects = {"u": (pedigree, cow, var_a)}
    ...     likelihood = hg.blocks.collapsed_normal("y", records["milk"], var_e, effects, fixed=X)
    ...     idata = pm.sample(random_seed=1)
    >>> likelihood.draw(idata, seed=1)["u"].mean(["chain", "draw"])
    """
    y = np.asarray(y, float)
    if y.ndim != 1 or not np.isfinite(y).all():
        raise InputError(f"{name} needs a number for each record. Leave missing records out.")
    n, x = len(y), _regressors(name, fixed, len(y))
    coords: dict[str, dict[str, Any]] = {"b": {"coefficient": list(x.columns)}} if x.columns else {}
    terms, matrices = [], []
    for label, given in effects.items():
        if label in coords or not isinstance(given, tuple | list) or len(given) not in (3, 4):
            raise InputError(
                f"Give {label} as (levels, index, variance), under a name that is not 'b'."
            )
        matrix = pt.as_tensor_variable(given[2]).astype("float64")
        term = _term(label, n, given[0], given[1], *given[3:])
        k = len(term.effects)
        if matrix.ndim not in ((0, 2) if k == 1 else (2,)) or set(matrix.type.shape) - {None, k}:
            wanted = "one variance" if k == 1 else f"a {k} × {k} covariance matrix"
            raise InputError(f"The index of {label} has {k} per record, so it needs {wanted}.")
        coords[label] = {level_dim(label): term.structure.levels}
        if matrix.ndim:
            coords[label][f"{label}_effect"] = np.arange(k)
        terms.append(term)
        matrices.append(matrix)
    design = Design(
        traits=(Trait(name, y, x, 1.0),),
        terms=tuple(terms),
        residual=_NO_PRIOR,
        log_linear={},
        factors=(),
        proportional=False,
        tails=None,
        weights=np.ones(n),
        counts=np.ones(n, int),
        rows=np.arange(n),
        reference=StatedRecords(),
        classes=StatedRecords(),
        options={},
        notes=(),
    )
    mean, variance = _by_record(name, "mean", mean, n), _by_record(name, "variance", variance, n)
    packed = pack(y - mean, variance, np.ones(n), [*matrices, np.ones(1)])
    marginal = build_marginal(design)
    pm.Potential(name, log_likelihood(marginal, packed))
    return Collapsed(pm.modelcontext(None), marginal, packed, coords)


def _by_record(name: str, what: str, value: Array, n: int) -> Array:
    value = pt.as_tensor_variable(value)
    if value.type.shape not in [(), (1,), (None,), (n,)]:
        raise InputError(f"The {what} of {name} must be one value, or one for each of {n} records.")
    return value * np.ones(n)


def _regressors(name: str, fixed: Any, n: int) -> Coefficients:
    x = np.empty((n, 0)) if fixed is None else fixed
    try:
        x = x if sparse.issparse(x) else np.asarray(x, float)
    except (TypeError, ValueError):
        raise InputError("fixed takes only numbers. Code a factor with pd.get_dummies.") from None
    if x.ndim != 2 or x.shape[0] != n:
        raise InputError(f"fixed must be a matrix with a row for each of {name}'s {n} records.")
    matrix, p = sparse.csr_array(x, dtype=float), x.shape[1]
    if not np.isfinite(matrix.data).all():
        raise InputError("fixed has missing or infinite values. Leave those records out.")
    columns: tuple[Any, ...] = tuple(getattr(fixed, "columns", range(p)))
    groups = np.zeros(p, int)
    if aliased := [columns[j] for j in np.flatnonzero(~independent_columns(matrix, groups))]:
        raise InputError(
            f"These columns of fixed are combinations of the others: {some(aliased)}. Drop them."
        )
    return Coefficients(matrix, columns, groups, np.zeros(p), np.full(p, np.inf))


def _term(name: str, n: int, levels: Any, index: Any, covariates: Any = None) -> Term:
    structure, index = as_structure(levels), np.asarray(index)
    q = len(structure.levels)
    shaped = index.dtype.kind in "iu" and index.ndim in (1, 2) and len(index) == n and index.size
    if not (shaped and index.min() >= -1 and index.max() < q):
        raise InputError(
            f"The index of {name} must give each of the {n} records' positions among its levels: "
            f"whole numbers from 0 to {q - 1}, or −1 for none."
        )
    value = np.ones(index.shape) if covariates is None else np.asarray(covariates, float)
    if value.shape != index.shape or not np.isfinite(value).all():
        raise InputError(f"The covariates of {name} must be numbers, in the shape of its index.")
    columns = zip(index.reshape(n, -1).T, value.reshape(n, -1).T, strict=True)
    effects = tuple(Effect(name, 0, "mean", at, x, name) for at, x in columns)
    return Term(name, "group", structure, effects, _NO_PRIOR)
