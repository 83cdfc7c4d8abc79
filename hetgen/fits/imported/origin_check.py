"""Refuse draws that another model made, by every trace that a sampler leaves of its model."""

import re
from typing import Any

import numpy as np

from hetgen.errors import some
from hetgen.fits.imported import groups
from hetgen.fits.imported.posterior import foreign
from hetgen.fits.imported.unknowns import Point, Unknowns

# Names that only a larger model has; and pairs of which the first needs the second beside it.
_OWN_NAMES = re.compile(r"nu|threshold|weight_residual|log_var_(residual|genetic)")
_PAIRS = (("u_", "var_"), ("u_", "scale2_"), ("factor_", "alpha_"), ("nu_", "scale2_"))


def require_variables(unknowns: Unknowns, result: Any, draws: dict[str, np.ndarray]) -> None:
    """The same variables, shapes and data."""
    model, kept = unknowns.model, set(map(str, groups.group(result, "posterior").data_vars))
    extra = kept - set(model.named_vars)
    telling = {x for x in extra if _OWN_NAMES.fullmatch(x)}
    for first, second in _PAIRS:
        telling |= {x for x in extra if x.startswith(first) and second + x[len(first) :] in kept}
    if telling:
        raise foreign(f"they hold {some(sorted(telling))}, which it lacks")

    point, _ = unknowns.scattered(np.random.default_rng(0))
    for name, value in (point | unknowns.at(point)).items():
        if name in draws and draws[name].shape[2:] != value.shape:
            raise foreign(f"{name} has the shape {draws[name].shape[2:]}, not {value.shape}")

    observed = groups.group(result, "observed_data")
    ours = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    if observed and (odd := set(observed.data_vars) - set(model.named_vars)):
        raise foreign(f"they were fitted to {some(sorted(map(str, odd)))}, which it lacks")
    ours |= {x.name: x for x in model.data_vars}
    theirs = {**groups.group(result, "constant_data").data_vars, **observed.data_vars}
    shared = [name for name in ours if name in theirs]
    values = unknowns.program(data=[ours[x] for x in shared]).bind(point)("data")
    for name, value in zip(shared, values, strict=True):
        if not _same(np.ravel(value), theirs[name].to_numpy().ravel()):
            raise foreign(f"they were fitted to other values of {name}")


def require_relations(
    unknowns: Unknowns, result: Any, draws: dict[str, np.ndarray], chosen: list[tuple[int, int]]
) -> None:
    """The Deterministics and the log density that the sampler recorded are the model's."""
    model = unknowns.model
    start, stored = unknowns.scattered(np.random.default_rng(0))
    points = [overlaid(start, draws, at) for at in chosen]
    found = [unknowns.at(point) for point in points]
    for name in unknowns.names:
        if name in draws and all(rv.name in draws for rv in unknowns.sources([name])):
            kept = np.array([draws[name][at] for at in chosen])
            if not _same(np.array([x[name] for x in found]), kept):
                raise foreign(f"their {name} is not what it computes from their other variables")

    recorded = groups.sample_stats(result).get("lp")
    # Beside a discrete step, NUTS may record its density before the draw is complete.
    if recorded is None or model.discrete_value_vars or not start.keys() <= draws.keys():
        return
    entries = unknowns.graph.stored_with(model.free_RVs)
    program = unknowns.program(total=_sampled_density(unknowns), stored=list(entries.values()))
    back = program.bind(start)("stored")
    # With ν summed out, the sampler's coordinate cannot be had back from the draw.
    if all(_same(x, stored[name]) for name, x in zip(entries, back, strict=True)):
        ours = np.array([program.bind(point)("total") for point in points])
        theirs = np.array([recorded[at] for at in chosen])
        # Some samplers record the energy, which has the other sign.
        gaps = [np.median(np.abs(x - np.median(x))) for x in (ours - theirs, ours + theirs)]
        if min(gaps) > 1e-4 + 1e-7 * np.abs(theirs).max():
            raise foreign("the log density that the sampler recorded is not its log density")


def overlaid(point: Point, draws: dict[str, np.ndarray], at: tuple[int, int]) -> Point:
    """One draw, with this point's values for the variables that were not kept."""
    return {
        name: np.asarray(draws[name][at], x.dtype) if name in draws else x
        for name, x in point.items()
    }


def _sampled_density(unknowns: Unknowns) -> Any:
    """The log density with the Jacobians of the model's transforms."""
    model, graph = unknowns.model, unknowns.graph
    total = graph.total(model.basic_RVs + model.potentials)
    for rv, natural in graph.natural.items():
        if (transform := model.rvs_to_transforms[rv]) is not None:
            value = transform.forward(natural, *rv.owner.inputs)
            total += graph.expression(transform.log_jac_det(value, *rv.owner.inputs)).sum()
    return total


def _same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if np.shape(ours) != np.shape(theirs):
        return False
    size = np.abs(ours[np.isfinite(ours)]).max(initial=0) if np.ndim(ours) else 0
    return np.allclose(ours, theirs, rtol=1e-7, atol=1e-9 * size, equal_nan=True)
