"""A result's draws, matched to the variables of a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from hetgen.errors import InputError, some
from hetgen.results.summaries.idata import SAMPLE_DIMS
from hetgen.steps.programs import Program


def foreign(reason: str) -> InputError:
    """The error for draws that another model made."""
    return InputError(
        f"These draws are not from this model: {reason}. Give from_pymc the model that was "
        "sampled, as it was then."
    )


def in_model_order(posterior: xr.Dataset, model: pm.Model) -> dict[str, np.ndarray]:
    """The draws of the model's variables, with their levels matched to the model's by label."""
    found = {}
    for variable in model.free_RVs + model.deterministics:
        if variable.name not in posterior:
            continue
        x, dims = posterior[variable.name], model.named_vars_to_dims.get(variable.name) or ()
        if x.dims[:2] != SAMPLE_DIMS:
            raise InputError(f"{variable.name} needs the dimensions chain and draw, not {x.dims}.")
        if dims and set(dims) == set(x.dims[2:]):
            x = x.transpose(*SAMPLE_DIMS, *dims)
        for dim in set(dims) & set(x.indexes):
            if model.coords.get(dim) is not None:
                x = _reordered(x, dim, model.coords[dim])
        found[variable.name] = x.to_numpy()
    return found


def _reordered(x: xr.DataArray, dim: str, labels: Any) -> xr.DataArray:
    ours, theirs = (xr.IndexVariable(dim, list(y)).to_index() for y in (labels, x.indexes[dim]))
    ours, theirs = ours.astype(str), theirs.astype(str)
    if ours.equals(theirs):
        return x
    if not (theirs.is_unique and ours.sort_values().equals(theirs.sort_values())):
        raise foreign(f"the two have different labels on {dim}")
    return x.isel({dim: theirs.get_indexer(ours)})


def completed(
    draws: dict[str, np.ndarray], model: pm.Model, names: list[str], batch: tuple[int, int]
) -> dict[str, np.ndarray]:
    """The draws of these variables. Those that were not kept are computed from those that were."""
    found = {name: np.array(draws[name], float) for name in names if name in draws}
    wanted = [model[name] for name in names if name not in draws]
    if not wanted:
        return found
    known = {model[x]: model[x].type(name=x) for x in draws if model[x].owner is not None}
    known |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    unkept = set(model.free_RVs).difference(known)
    if lost := [x for x in wanted if unkept & set(ancestors([x], blockers=known))]:
        raise InputError(
            f"The posterior has no draws of {some(lost)}, nor of the variables behind them. If it "
            "is this model's, sample again with them among var_names."
        )
    upstream = set(ancestors(wanted, blockers=known))
    known = {x: value for x, value in known.items() if x in upstream}
    outputs = graph_replace([x.copy() for x in wanted], known, strict=False)
    given = [value for x, value in known.items() if x not in model.observed_RVs]
    program = Program(given, [], {"values": outputs})
    for at in np.ndindex(batch):
        values = program.bind({x.name: np.asarray(draws[x.name][at]) for x in given})("values")
        for x, value in zip(wanted, values, strict=True):
            if x.name not in found:
                found[x.name] = np.empty((*batch, *np.shape(value)))
            found[x.name][at] = value
    return found
