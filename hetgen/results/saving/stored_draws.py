"""A posterior's draws as the groups of a saved fit, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hetgen.design.draws import Draws, Moments
from hetgen.design.names import Named, entries, named, unnamed
from hetgen.design.types import Design
from hetgen.pedigree.graph import generations
from hetgen.results.saving import netcdf
from hetgen.results.summaries import idata

_MOMENTS = ("mean", "sd", "kept", "draws", "trend")


def encode(design: Design, draws: Draws) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups, and what goes into the file's contents beside them."""
    running = {
        f"{m}.{name}": getattr(draws.moments[term.name], name)
        for m, term in enumerate(design.terms)
        if term.name in draws.moments
        for name in _MOMENTS
        if getattr(draws.moments[term.name], name) is not None
    }
    if draws.record_weights is not None:
        running["record_weights"] = draws.record_weights
    groups = {
        "posterior": idata.posterior(design, draws),
        "sample_stats": idata.sample_stats(draws),
        "working": netcdf.unlabelled(_working(design, draws)),
        "moments": netcdf.unlabelled(running),
    }
    added = {x.name: {dim: list(y) for dim, y in x.coords.items()} for x in draws.added}
    return groups, {"info": draws.info, "added": added}


def restore(
    design: Design, found: dict[str, dict[str, np.ndarray]], contents: dict[str, Any], version: int
) -> Draws:
    """The draws in a file of this format, checked."""
    added = tuple(
        Named(name, found["posterior"].pop(idata.stored_name(name)), dict(coords), "derived")
        for name, coords in contents.get("added", {}).items()
    )
    draws = _draws(design.working(), found, dict(contents["info"]))
    batch = draws.values.residual.shape[:2]
    for x in added:
        shape = batch + sum(map(np.shape, x.coords.values()), ())
        if x.value.shape != shape or x.value.ndim != 2 + len(x.coords) or x.value.dtype == object:
            raise ValueError("its draws do not match their labels")
    return replace(draws, added=added, saved_format=1 if version == 1 else None)


def _working(design: Design, draws: Draws) -> dict[str, np.ndarray]:
    """The draws that differ in working coordinates. The user's may not have the digits for them."""
    pairs = zip(named(design.working(), draws.values), named(design, draws.values), strict=True)
    return {
        idata.stored_name(ours.name): ours.value
        for ours, theirs in pairs
        if ours.role != "derived" and not np.array_equal(ours.value, theirs.value)
    }


def _draws(design: Design, found: dict[str, dict[str, np.ndarray]], info: dict[str, Any]) -> Draws:
    working, running = found.get("working", {}), found["moments"]
    if any(x.shape != found["posterior"][name].shape for name, x in working.items()):
        raise ValueError("its draws do not match its model")
    posterior = _ByStoredName(found["posterior"] | working)
    batch = posterior["var_residual"].shape[:2]
    values = unnamed(design, posterior, batch)
    for term in (None, *design.terms):
        # A t's squared scale comes back from its variance a bit out, which can reorder tied ranks.
        matrix = values.residual if term is None else values.covariances[term.name]
        for group in entries(design, term):
            if group.diagonal and (name := f"scale2_{group.suffix}") in posterior:
                matrix[..., group.rows, group.rows] = posterior[name].reshape(*batch, -1)
    moments = {
        x.name: Moments(
            **{part: running[key] for part in _MOMENTS if (key := f"{m}.{part}") in running}
        )
        for m, x in enumerate(design.terms)
        if x.name not in values.effects
    }
    draws = Draws(values, info, found["sample_stats"], moments, running.get("record_weights"))
    _require_matching(design, draws)
    return draws


def _require_matching(design: Design, draws: Draws) -> None:
    values, moments, batch = draws.values, draws.moments, draws.values.residual.shape[:2]
    shapes = [(x, batch) for x in draws.stats.values()]
    shapes += [(x.value, (*batch, *map(len, x.coords.values()))) for x in named(design, values)]
    shapes.append((values.b, (*batch, design.fixed_offsets[-1])))
    for term in design.terms:
        if term.name in moments:
            x, size, k = moments[term.name], len(term.structure.levels), len(term.effects)
            shapes += [(x.mean, (size, k)), (x.sd, (size, k)), (x.draws, (*batch, len(x.kept), k))]
            if x.trend is not None and term.structure.parents is not None:
                shapes.append((x.trend, (*batch, generations(term.structure.parents).max() + 1, k)))
    if draws.record_weights is not None and design.tails is not None:
        labels = design.tails.labels
        shapes.append((draws.record_weights, (design.n if labels is None else len(labels),)))
    tails = [
        (design.tails, values.nu),
        *((x.tails, values.term_nu.get(x.name)) for x in design.terms),
    ]
    if (
        any(x.shape != shape or x.dtype.kind == "O" for x, shape in shapes)
        or any((x is None) != (nu is None) for x, nu in tails)
        or min(batch) < 1
        or not all(np.isin(x.kept, range(len(x.mean))).all() for x in moments.values())
        or any(x.kept.dtype.kind != "i" or x.kept.ndim != 1 for x in moments.values())
        or not isinstance(draws.info.get("engine"), str)
    ):
        raise ValueError("its draws do not match its model")


class _ByStoredName(dict[str, np.ndarray]):
    """Finds a parameter under the name that the file can hold."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(idata.stored_name(str(name)))

    def __getitem__(self, name: str) -> np.ndarray:
        return super().__getitem__(idata.stored_name(name))
