"""Draws as the labelled groups that ArviZ reads."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from hetgen.design.draws import Draws
from hetgen.design.names import named
from hetgen.design.types import Design
from hetgen.results.likelihoods.likelihood import is_scorable
from hetgen.results.records.batches import require_memory

SAMPLE_DIMS = ("chain", "draw")


def stored_name(name: str) -> str:
    """A name as a tree can hold it: xarray and NetCDF read a slash as a path."""
    return name.replace("/", "\N{DIVISION SLASH}")


def tree(design: Design, draws: Draws, pointwise: Callable[[], np.ndarray]) -> xr.DataTree:
    """Every group. ``pointwise`` is called only when the log likelihood's values are first read."""
    rows = np.repeat(np.arange(design.n), design.counts)
    records = {"record": record_labels(design)}
    observed = {stored_name(trait.name): ("record", trait.y[rows]) for trait in design.traits}
    groups = {
        "posterior": posterior(design, draws),
        "sample_stats": sample_stats(draws),
        "observed_data": xr.Dataset(observed, records),
    }
    if not draws.moments and is_scorable(design):
        shape = (*draws.values.residual.shape[:2], len(rows))
        lazy = lazily(shape, partial(_read_likelihood, pointwise, rows))
        groups["log_likelihood"] = xr.Dataset(
            {", ".join(observed): xr.Variable((*SAMPLE_DIMS, "record"), lazy)},
            {**_sample_coords(draws), **records},
        )
    return xr.DataTree.from_dict(groups)


def record_labels(design: Design) -> np.ndarray:
    """Each record's position in the user's table, or its number if rows have counts."""
    return design.rows if (design.counts == 1).all() else np.arange(design.counts.sum())


def posterior(design: Design, draws: Draws) -> xr.Dataset:
    """Every parameter under its public name, labelled with the user's ids and levels."""
    variables, coords = {}, _sample_coords(draws)
    for quantity in named(design, draws.values):
        own = {stored_name(dim): np.asarray(x, dtype=object) for dim, x in quantity.coords.items()}
        variables[stored_name(quantity.name)] = ((*SAMPLE_DIMS, *own), quantity.value)
        coords.update(own)
    for quantity in draws.added:
        dims = []
        for dim, labels in quantity.coords.items():
            # A PyMC model may use the name of one of our dimensions for other labels.
            taken = dim in coords and list(map(str, coords[dim])) != list(map(str, labels))
            dims.append(stored_name(f"{quantity.name}_{dim}" if taken else dim))
            coords.setdefault(dims[-1], np.asarray(labels))
        variables[stored_name(quantity.name)] = ((*SAMPLE_DIMS, *dims), quantity.value)
    attrs = {name: _attribute(value) for name, value in draws.info.items()}
    return xr.Dataset(variables, coords, attrs={"inference_library": "hetgen", **attrs})


def sample_stats(draws: Draws) -> xr.Dataset:
    """The sampler's statistics, such as divergences."""
    variables = {name: (SAMPLE_DIMS, value) for name, value in draws.stats.items()}
    return xr.Dataset(variables, _sample_coords(draws))


def _sample_coords(draws: Draws) -> dict[str, np.ndarray]:
    sizes = draws.values.residual.shape[:2]
    return {dim: np.arange(size) for dim, size in zip(SAMPLE_DIMS, sizes, strict=True)}


def _attribute(value: Any) -> Any:
    """NetCDF holds neither truth values nor integers as long as a seed may be."""
    storable = isinstance(value, float) or (type(value) is int and abs(value) < 2**63)
    return value if storable else str(value)


def lazily(shape: tuple[int, ...], read: Callable[[tuple[Any, ...]], np.ndarray]) -> Any:
    """Data for xarray, which ``read`` computes from a tuple of slices and integers when asked.

    Once it is read whole it is kept, and can be changed as any array can.
    """
    lazy: Any = indexing.LazilyIndexedArray(_Lazy(shape, read))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


class _Lazy(xr.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], read: Callable[[Any], np.ndarray]) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(float), read

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)


def _read_likelihood(
    pointwise: Callable[[], np.ndarray], rows: np.ndarray, key: tuple[Any, ...]
) -> np.ndarray:
    """The pointwise log likelihood, with a counted row repeated."""
    values = pointwise()[key[:2]]
    if values.shape[-1] == len(rows):
        return values[..., key[2]]
    purpose = "Writing out the likelihood of every counted record, which fit.loo() avoids,"
    require_memory(4.0 * values[..., 0].size * rows[key[2]].size, purpose)
    return values[..., rows[key[2]]]
