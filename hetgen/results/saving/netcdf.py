"""Groups of arrays in a NetCDF-4 file: written with checksums, and read without trust."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from hetgen.results.records.batches import require_memory


def write(path: Path, attributes: dict[str, Any], groups: dict[str, xr.Dataset]) -> None:
    """Write the groups, each variable with the attribute ``crc32``."""
    for group in groups.values():
        for variable in group.data_vars.values():
            variable.attrs["crc32"] = checksum(variable.to_numpy())
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    tree.to_netcdf(path, engine="h5netcdf")


def unlabelled(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    """Arrays whose axes need no names. Each is named for its length."""
    return xr.Dataset(
        {
            name: ([f"{'ijkl'[a]}{n}" for a, n in enumerate(x.shape)], x)
            for name, x in arrays.items()
        }
    )


def checksum(values: np.ndarray) -> int:
    """CRC-32 of the little-endian bytes in C order, or of the texts joined by NUL in UTF-8."""
    if values.dtype.kind in "OUT":
        return zlib.crc32("\0".join(values.ravel()).encode())
    total = 0
    for part in values if values.ndim > 2 else [values]:
        total = zlib.crc32(np.ascontiguousarray(part, part.dtype.newbyteorder("<")).data, total)
    return total


class Rewritten(ValueError):
    """A variable is stored in a way that is sound, but that hetgen neither writes nor follows."""


class Reader:
    """Reads plain arrays of numbers or text, and raises ValueError for anything else.

    HDF5 can link to other files, load filter plug-ins and declare arrays far larger than the file.
    hetgen writes none of these, so it follows none.
    """

    def __init__(self, file: h5py.File) -> None:
        self._file, self._unread = file, file.id.get_filesize()

    def attribute(self, name: str) -> Any:
        """An attribute of the root as a Python value, or None."""
        values = np.ravel(self._file.attrs.get(name, ())).tolist()
        value = values[0] if len(values) == 1 else None
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def arrays(self, group: str, names: list[str]) -> dict[str, np.ndarray]:
        return {name: self.array(group, name) for name in names}

    def array(self, group: str, name: str) -> np.ndarray:
        stored = _child(_child(self._file, group), name)
        if stored.is_virtual or stored.external or stored.id.get_create_plist().get_nfilters():
            raise Rewritten(f"{name} is compressed or stored elsewhere")
        self._unread -= stored.nbytes
        if self._unread < 0:
            raise ValueError(f"{name} is larger than the file")
        require_memory(stored.nbytes / 8, "Loading this fit")
        if h5py.check_string_dtype(stored.dtype):
            values = np.asarray(stored.asstr("utf-8")[()], dtype=object)
        elif stored.dtype.kind in "fiu":
            values = np.asarray(stored[()])
        else:
            raise ValueError(f"{name} holds neither numbers nor text")
        if not np.array_equal(np.ravel(stored.attrs["crc32"]), [checksum(values)]):
            raise ValueError(f"{name} fails its checksum")
        # NetCDF has no truth values, so xarray marks the bytes that stand for them.
        return values.astype(bool) if stored.attrs.get("dtype") in ("bool", b"bool") else values


@contextmanager
def opened(path: Path) -> Iterator[Reader]:
    """HDF5 is given a stream: by name, it would clash with whatever else has the file open."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield Reader(file)


def _child(group: h5py.Group, name: str) -> Any:
    if "/" in name or not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing")
    return group[name]
