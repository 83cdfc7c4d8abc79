"""Saved fits. The layout is in docs/results.md."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import hetgen
from hetgen.design.draws import Draws, Moments
from hetgen.design.encoder import Encoder
from hetgen.design.names import Named, entries, named, unnamed
from hetgen.design.types import Design
from hetgen.errors import InputError
from hetgen.pedigree.graph import generations
from hetgen.results.saving import netcdf, stored_design
from hetgen.results.summaries import idata
from hetgen.tables import atomic_path

FORMAT, FORMAT_VERSION = "hetgen fit", 2

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Fields that follow from the columns, by rules that may change, and that no prediction uses.
_DERIVED = ("prior_mean", "prior_sd")
_MOMENTS = ("mean", "sd", "kept", "draws", "trend")


def save(design: Design, draws: Draws, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write a fit, whole or not at all."""
    arrays: dict[str, np.ndarray] = {}
    running = {
        f"{m}.{name}": getattr(draws.moments[term.name], name)
        for m, term in enumerate(design.terms)
        if term.name in draws.moments
        for name in _MOMENTS
        if getattr(draws.moments[term.name], name) is not None
    }
    if draws.record_weights is not None:
        running["record_weights"] = draws.record_weights
    model = stored_design.encode(design, "", arrays)
    groups = {
        "posterior": idata.posterior(design, draws),
        "sample_stats": idata.sample_stats(draws),
        "working": netcdf.unlabelled(_working(design, draws)),
        "design": netcdf.unlabelled(arrays),
        "moments": netcdf.unlabelled(running),
    }
    contents = {
        "variables": {name: list(group.data_vars) for name, group in groups.items()},
        "info": draws.info,
        "design": model,
        "added": {x.name: {dim: list(y) for dim, y in x.coords.items()} for x in draws.added},
    }
    text = json.dumps(contents, default=np.generic.item)
    groups["contents"] = netcdf.unlabelled({"json": np.array([text], dtype=object)})
    attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "hetgen": hetgen.__version__}
    with atomic_path(path, overwrite=overwrite) as temporary:
        netcdf.write(temporary, attributes, groups)


def _working(design: Design, draws: Draws) -> dict[str, np.ndarray]:
    """The draws that differ in working coordinates. The user's may not have the digits for them."""
    pairs = zip(named(design.working(), draws.values), named(design, draws.values), strict=True)
    return {
        idata.stored_name(ours.name): ours.value
        for ours, theirs in pairs
        if ours.role != "derived" and not np.array_equal(ours.value, theirs.value)
    }


def read(path: str | os.PathLike[str], model: Any) -> tuple[Design, Draws, Encoder | None]:
    """What `save` wrote, and the formulas of ``model`` if it is the one that was fitted."""
    source = Path(path).expanduser()
    if not source.is_file():
        hint = " It is a folder: give the fit.nc inside it." if source.is_dir() else ""
        raise InputError(f"There is no file {source}.{hint}")
    with source.open("rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
    if not _HDF5_SIGNATURE.startswith(start):
        raise _foreign(source)
    with _damage_reported(source), h5py.File(source, "r", locking=False) as file:
        reader = netcdf.Reader(file)
        version = _format_version(reader, source)
        contents = json.loads(reader.array("contents", "json")[0])
        found = {name: reader.arrays(name, names) for name, names in contents["variables"].items()}
        design = stored_design.restore(contents["design"], found["design"], version)
        added = tuple(
            Named(name, found["posterior"].pop(idata.stored_name(name)), dict(coords), "derived")
            for name, coords in contents.get("added", {}).items()
        )
        draws = _draws(design.working(), found, dict(contents["info"]))
        draws = replace(draws, added=added, saved_format=1 if version == 1 else None)
    if model is None:
        return design, draws, None
    if not isinstance(getattr(model, "design", None), Design):
        raise InputError(f"model must be the hg.Model that was fitted, not {type(model).__name__}.")
    # Format 1 holds the columns as they are written, and so may a fit that was read from it.
    encoders = (model.encoder, model.encoder.written)
    parts = [_first_difference(design, encoder.design) for encoder in encoders]
    if all(parts):
        part = parts[version == 1]
        raise InputError(
            f"{source} is not a fit of this model: the two differ in their {part}. Build the model "
            "from the same formulas, options, records and pedigree."
        )
    return design, draws, encoders[parts.index(None)]


def _foreign(source: Path) -> InputError:
    return InputError(f"{source} is not a saved hetgen fit. Those are written by fit.save(path).")


def _format_version(reader: netcdf.Reader, source: Path) -> int:
    if reader.attribute("format") != FORMAT:
        raise _foreign(source)
    version = int(reader.attribute("format_version"))
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} is in format {version}, from a newer hetgen. This one reads formats up to "
            f"{FORMAT_VERSION}: upgrade it to open the file."
        )
    if version < 1:
        raise ValueError(f"there is no format {version}")
    return version


@contextmanager
def _damage_reported(source: Path) -> Iterator[None]:
    """Damage can show as any exception, from HDF5 or from a value of the wrong kind."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = f" ({error})" if type(error) is ValueError else ""
        raise InputError(
            f"{source} is truncated or damaged{cause}. Copy it again, or repeat the fit."
        ) from error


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
        or "engine" not in draws.info
    ):
        raise ValueError("its draws do not match its model")


class _ByStoredName(dict[str, np.ndarray]):
    """Finds a parameter under the name that the file can hold."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(idata.stored_name(str(name)))

    def __getitem__(self, name: str) -> np.ndarray:
        return super().__getitem__(idata.stored_name(name))


def _first_difference(saved: Design, given: Design) -> str | None:
    """The first part in which two designs differ by more than another machine's rounding."""
    ours: dict[str, np.ndarray] = {}
    theirs: dict[str, np.ndarray] = {}

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys():
            if a.get("type") == "array":
                return same(ours[a["name"]], theirs[b["name"]])
            return all(same(a[key], b[key]) for key in a if key not in _DERIVED)
        if isinstance(a, list) and isinstance(b, list):
            return len(a) == len(b) and all(map(same, a, b))
        if np.shape(a) == np.shape(b) and np.asarray(a).dtype == np.asarray(b).dtype == float:
            return np.allclose(a, b, rtol=1e-7, atol=1e-12, equal_nan=True)
        return np.array_equal(a, b)

    first = stored_design.encode(saved, "", ours)
    # What is only displayed may differ: a later release may word a note differently.
    given = replace(given, options=saved.options, notes=saved.notes)
    given = replace(given, reference=saved.reference, classes=saved.classes)
    second = stored_design.encode(replace(given, rows=saved.rows), "", theirs)
    parts = {"traits": "records or fixed effects", "terms": "random terms or their priors"}
    differing = (key for key in first if not same(first[key], second[key]))
    return next((parts.get(key, "residuals") for key in differing), None)
