"""A digest of a Design's contents, to tell whether two are the same model of the same data."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

# Text for display: a formula may be respelt without changing the model.
_IGNORED = ("notes", "options", "reference", "classes", "written")


def digest(value: Any) -> str:
    """SHA-256 over any nesting of dataclasses, containers, arrays and plain values."""
    total = hashlib.sha256()
    for piece in _pieces(value):
        total.update(piece)
    return total.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if is_dataclass(value):
        yield type(value).__name__.encode()
        value = [getattr(value, x.name) for x in fields(value) if x.name not in _IGNORED]
    elif sparse.issparse(value):
        value = [value.shape, value.indptr, value.indices, value.data]
    elif isinstance(value, dict):
        value = sorted(value.items(), key=lambda item: item[0])
    if isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, np.ndarray):
        yield str(value.shape).encode()
        text = value.dtype == object
        yield "\0".join(value).encode() if text else value.astype(float).tobytes()
    else:
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()
