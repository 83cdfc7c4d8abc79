"""Saved fits. The layout is in docs/results.md."""

import errno
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import hetgen
from hetgen.design.draws import Draws
from hetgen.design.encoder import Encoder
from hetgen.design.types import Design
from hetgen.engines.reml.point import Estimates, Predictions
from hetgen.errors import InputError
from hetgen.results.saving import netcdf, stored_design, stored_draws, stored_estimates
from hetgen.tables import atomic_path

FORMAT, FORMAT_VERSION = "hetgen fit", 2

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Fields that follow from the columns, by rules that may change, and that no prediction uses.
_DERIVED = ("prior_mean", "prior_sd")

# What an engine returned: a posterior, the estimates of REML, or the solutions of BLUP.
Outcome = Draws | Estimates | Predictions
_KINDS = {Draws: "fit", Estimates: "reml", Predictions: "blup"}


def save(design: Design, draws: Outcome, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write a fit, whole or not at all."""
    arrays: dict[str, np.ndarray] = {}
    model = stored_design.encode(design, "", arrays)
    if isinstance(draws, Draws):
        groups, own = stored_draws.encode(design, draws)
    else:
        groups, own = stored_estimates.encode(draws)
    groups["design"] = netcdf.unlabelled(arrays)
    variables = {name: list(group.data_vars) for name, group in groups.items()}
    contents = {"variables": variables, "design": model, **own}
    text = json.dumps(contents, default=np.generic.item)
    groups["contents"] = netcdf.unlabelled({"json": np.array([text], dtype=object)})
    attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "hetgen": hetgen.__version__}
    attributes["kind"] = _KINDS[type(draws)]
    with atomic_path(path, overwrite=overwrite) as temporary:
        netcdf.write(temporary, attributes, groups)


def read(path: str | os.PathLike[str], model: Any) -> tuple[Design, Outcome, Encoder | None]:
    """What `save` wrote, and the formulas of ``model`` if it is the one that was fitted."""
    source = Path(path).expanduser()
    if not source.is_file():
        hint = " It is a folder: give the fit.nc inside it." if source.is_dir() else ""
        raise InputError(f"There is no file {source}.{hint}")
    with _failure_explained(source), source.open("rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
    if not _HDF5_SIGNATURE.startswith(start):
        raise _foreign(source)
    with _failure_explained(source), netcdf.opened(source) as reader:
        version = _format_version(reader, source)
        contents = json.loads(reader.array("contents", "json")[0])
        found = {name: reader.arrays(name, names) for name, names in contents["variables"].items()}
        design = stored_design.restore(contents["design"], found["design"], version)
        draws: Outcome
        if "solutions" in contents:
            draws = stored_estimates.restore(design, found["estimates"], contents)
        else:
            draws = stored_draws.restore(design, found, contents, version)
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


def kind_of(path: Path) -> str:
    """Whether a file holds a "fit", "reml" or "blup". One that does not say counts as a fit."""
    try:
        with netcdf.opened(path) as reader:
            kind = reader.attribute("kind")
    except (OSError, KeyError, RuntimeError, OverflowError, ValueError):
        return "fit"
    return kind if kind in _KINDS.values() else "fit"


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
def _failure_explained(source: Path) -> Iterator[None]:
    """Damage can show as any exception, from HDF5 or from a value of the wrong kind."""
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except netcdf.Rewritten as error:
        raise InputError(
            f"{source} was rewritten by another program: {error}. Load the file that hetgen wrote."
        ) from error
    except Exception as error:
        # The system's own errors have a number. EINVAL comes from a seek to a damaged address.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(f"Cannot read {source}: {error.strerror}.") from error
        cause = f" ({error})" if type(error) is ValueError else ""
        raise InputError(
            f"{source} is truncated or damaged{cause}. Copy it again, or repeat the fit."
        ) from error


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
