"""Results in PyMC's form whose draws are made up, since sampling would first compile."""

import warnings

import numpy as np
import xarray as xr

import hetgen as hg
from hetgen.steps.programs import Program
from tests import cases, twin


def specified(name=None, formula=None, **options):
    """One of the cases, or another model, on 48 records."""
    if name is not None:
        formula, options = cases.CASES[name][0], {**cases.CASES[name][1], **options}
    records, pedigree = cases.population(size=8)
    records, pedigree = options.pop("records", records), options.pop("pedigree", pedigree)
    with warnings.catch_warnings(action="ignore", category=hg.HetgenWarning):
        return hg.Model(formula, records, pedigree, **options)


def result(model, *, length=15, keep=None, recorded=False):
    """Two chains of points near the model's start, with every variable or those to ``keep``."""
    rng, start = np.random.default_rng(1), model.initial_point()
    variables = [x for x in model.free_RVs + model.deterministics if not keep or x.name in keep]
    graphs = {"values": model.replace_rvs_by_values(variables)}
    program = Program(model.value_vars, [], graphs | ({"lp": model.logp()} if recorded else {}))
    points = []
    for _ in range(2 * length):
        jitter = {
            x.name: rng.normal(0, 0.2, start[x.name].shape) for x in model.continuous_value_vars
        }
        points.append(program.bind({k: np.asarray(x + jitter.get(k, 0)) for k, x in start.items()}))
    columns = zip(*(at("values") for at in points), strict=True)
    posterior, coords = {}, {"chain": [0, 1], "draw": np.arange(length)}
    groups = {}
    if recorded:
        lp = np.reshape([at("lp") for at in points], (2, length))
        groups["sample_stats"] = xr.Dataset({"lp": (("chain", "draw"), lp)}, dict(coords))
    for x, column in zip(variables, columns, strict=True):
        dims = model.named_vars_to_dims.get(x.name) or [f"{x.name}_dim_{i}" for i in range(x.ndim)]
        values = np.reshape(column, (2, length, *np.shape(column[0])))
        posterior[x.name] = (("chain", "draw", *dims), values)
        coords |= {dim: list(model.coords[dim]) for dim in dims if dim in model.coords}
    observed = {
        x.name: model.rvs_to_values[x].eval(mode=twin.INTERPRETED) for x in model.observed_RVs
    }
    groups["observed_data"] = xr.Dataset(
        {name: ([f"{name}_{i}" for i in range(x.ndim)], x) for name, x in observed.items()}
    )
    return xr.DataTree.from_dict({"posterior": xr.Dataset(posterior, coords), **groups})
