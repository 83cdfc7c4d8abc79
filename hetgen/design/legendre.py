"""Legendre polynomials for formulas, as test-day models use them."""

from numbers import Integral
from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from hetgen.errors import InputError

_HIGHEST_DEGREE = 30


@stateful_transform
def legendre(
    x: Any,
    degree: int = 1,
    lower: float | None = None,
    upper: float | None = None,
    _state: Any = None,
) -> dict[int, np.ndarray]:
    """φ_k = √(k + ½)·P_k(t) for k = 1 to ``degree``, where t runs from −1 to 1 over the range.

    The range is that of the fitted records unless it is given, and is remembered for new ones.
    """
    if not (isinstance(degree, Integral) and 1 <= degree <= _HIGHEST_DEGREE):
        raise InputError(f"legendre() takes a degree from 1 to {_HIGHEST_DEGREE}, not {degree!r}.")
    if getattr(x, "dtype", None) == "category":
        raise InputError(f"legendre() needs numbers, and column {x.name!r} holds text.")
    x = np.asarray(x, float)
    if "range" not in _state:
        seen = x[np.isfinite(x)]
        ends = (
            float(seen.min() if lower is None else lower),
            float(seen.max() if upper is None else upper),
        )
        if not (ends[0] <= seen.min() and seen.max() <= ends[1] and 0 < np.ptp(ends) < np.inf):
            raise InputError(
                f"legendre() needs a range that holds the covariate, which runs from "
                f"{seen.min():g} to {seen.max():g}, and is wider than a point. It has "
                f"{ends[0]:g} to {ends[1]:g}."
            )
        _state["range"] = ends
    first, last = _state["range"]
    values = np.polynomial.legendre.legvander(2 * (x - first) / (last - first) - 1, degree)
    return {k: np.sqrt(k + 0.5) * values[:, k] for k in range(1, degree + 1)}
