"""The estimates of REML and the solutions of BLUP as the arrays of a saved fit, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hetgen import mme
from hetgen.design.parameters import Parameters
from hetgen.design.types import Design
from hetgen.engines.reml.point import Estimates, Predictions
from hetgen.results.saving import netcdf, stored_design


def encode(found: Estimates | Predictions) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups, and what goes into the file's contents beside them."""
    solved = found.predictions if isinstance(found, Estimates) else found
    own = {"values": vars(solved.values.map(np.asarray)), "effect_errors": {**solved.effect_errors}}
    parts = {"solutions": vars(solved) | own}
    if isinstance(found, Estimates):
        parts["reml"] = {
            # NetCDF has no complex numbers, and JSON no key for the residual's None.
            "real": vars(found.nudged.map(np.real)),
            "imaginary": vars(found.nudged.map(np.imag)),
            "ranks": list(found.ranks.items()),
            "lost": found.lost,
            "log_likelihood": found.log_likelihood,
            "parameters": found.parameters,
        }
    arrays: dict[str, np.ndarray] = {}
    contents = {name: stored_design.encode(part, name, arrays) for name, part in parts.items()}
    return {"estimates": netcdf.unlabelled(arrays)}, contents


def restore(
    design: Design, arrays: dict[str, np.ndarray], contents: dict[str, Any]
) -> Estimates | Predictions:
    """The inverse of `encode`. It raises ValueError unless every shape fits the Design."""
    _require(all(x.dtype == float for x in arrays.values()))
    own = stored_design.decode(contents["solutions"], arrays)
    solved = Predictions(**{**own, "values": Parameters(**own["values"])})
    _require_matching(design, solved, "reml" in contents)
    if "reml" not in contents:
        return solved
    own = stored_design.decode(contents["reml"], arrays)
    real, imaginary = Parameters(**own["real"]), Parameters(**own["imaginary"])
    directions, lost = real.residual.shape[1], int(own["lost"])
    values = replace(solved.values, b=None, effects=_on_variances(design, solved.values))
    expected = values.map(lambda x: (1, directions, *x.shape))
    _require(vars(real.map(np.shape)) == vars(imaginary.map(np.shape)) == vars(expected))
    _require(0 <= lost < directions)
    parts: list[np.ndarray] = []
    imaginary.map(parts.append)
    nudged = real.map(lambda x: x + 1j * parts.pop(0))
    numbers = float(own["log_likelihood"]), int(own["parameters"])
    return Estimates(solved, nudged, lost, {name: int(x) for name, x in own["ranks"]}, *numbers)


def _require_matching(design: Design, solved: Predictions, estimated: bool) -> None:
    """Only REML has the spread of a variance factor, or of a random effect on a log variance."""
    traits, on_mean = len(design.traits), mme.mean_terms(design)
    sizes = {x.name: (len(x.structure.levels), len(x.effects)) for x in design.terms}
    expected = Parameters(
        residual=(traits, traits),
        b=(design.fixed_offsets[-1],),
        covariances={
            x.name: (len(x.effects),) * 2 for x in (design.terms if estimated else on_mean)
        },
        effects=sizes,
        log_linear={part: (traits, len(x.columns)) for part, x in design.log_linear.items()},
        factors={x.name: (traits, len(x.levels)) for x in design.factors},
        alphas={x.name: (traits,) for x in design.factors if estimated},
        nu=design.tails and (),
    )
    _require(vars(solved.values.map(np.shape)) == vars(expected))
    errors = {x.name: (*sizes[x.name], len(x.effects)) for x in on_mean}
    _require({name: x.shape for name, x in solved.effect_errors.items()} == errors)
    _require(solved.b_sd.shape == expected.b)
    _require(getattr(solved.weights, "shape", None) == (design.tails and (design.n,)))
    kinds = solved.method, solved.iterations, solved.converged
    _require(all(map(isinstance, kinds, (str, int, bool))))


def _on_variances(design: Design, values: Parameters) -> dict[str, np.ndarray]:
    on_mean = {x.name for x in mme.mean_terms(design)}
    return {name: x for name, x in values.effects.items() if name not in on_mean}


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("its estimates do not match its model")
