"""Read a sampler's result: an ``InferenceData`` of ArviZ 0, or a ``DataTree`` of ArviZ 1."""

from typing import Any

import numpy as np
import xarray as xr

from hetgen.results.summaries.idata import SAMPLE_DIMS

# nutpie's names for ArviZ's.
_STATS = {
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}


def is_result(result: Any) -> bool:
    """Whether this is what ``pm.sample`` returns, on either line."""
    kinds = {kind.__name__ for kind in type(result).__mro__}
    return isinstance(result, xr.DataTree) or "InferenceData" in kinds


def group(result: Any, name: str) -> xr.Dataset:
    """One group, with chain and draw first. It is empty if the result lacks it."""
    if name not in result:
        return xr.Dataset()
    found = result[name].to_dataset() if isinstance(result, xr.DataTree) else result[name]
    return found.transpose(*SAMPLE_DIMS, ..., missing_dims="ignore")


def sample_stats(result: Any) -> dict[str, np.ndarray]:
    """The statistics that have one number for each draw of the posterior, by ArviZ's names."""
    stats, posterior = group(result, "sample_stats"), group(result, "posterior")
    if not all(dim in stats.indexes and dim in posterior.indexes for dim in SAMPLE_DIMS):
        return {}
    if not all(stats.indexes[dim].equals(posterior.indexes[dim]) for dim in SAMPLE_DIMS):
        try:  # The user has thinned the posterior alone.
            stats = stats.sel({dim: posterior[dim] for dim in SAMPLE_DIMS})
        except (KeyError, ValueError):
            return {}
    found = {}
    for name, x in stats.data_vars.items():
        values = x.to_numpy()
        if name == "diverging":  # with a column for each NUTS, if there are several
            values = values.reshape(*values.shape[:2], -1).max(axis=-1) > 0
        if x.dims[:2] == SAMPLE_DIMS and values.ndim == 2 and values.dtype.kind in "bfiu":
            found[_STATS.get(str(name), str(name))] = values.copy()
    return found


def provenance(result: Any) -> dict[str, str | int | float]:
    """What the result records of how it was made, under the names of `Fit.info`."""
    attrs = {**group(result, "sample_stats").attrs, **group(result, "posterior").attrs}
    info: dict[str, str | int | float] = {"engine": "pymc"}
    if "inference_library" in attrs:
        info["sampler"] = str(attrs["inference_library"])
    if "tuning_steps" in attrs:
        info["tune"] = int(attrs["tuning_steps"])
    if "sampling_time" in attrs:
        info["sampling_seconds"] = float(attrs["sampling_time"])
    return info
