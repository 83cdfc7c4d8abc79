"""Sums of products with twice the usual digits (Ogita, Rump & Oishi 2005).

Centring year⁴ subtracts numbers near 10¹³ to leave one near 10. Here a number is the sum of a
*high* and a *low* float, and the rounding error of every step is kept, so nothing is lost.
"""

from typing import Any

import numpy as np
from scipy import sparse

_SPLIT = 2.0**27 + 1
# What is left of an exact cancellation, as a share of the terms that cancelled.
_CANCELLED = 1e-29


def two_product(a: np.ndarray, b: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """a·b as it is rounded, and the error of that rounding."""
    product = a * b
    a_high, b_high = _leading_half(a), _leading_half(b)
    a_low, b_low = a - a_high, b - b_high
    return product, a_low * b_low - (
        ((product - a_high * b_high) - a_low * b_high) - a_high * b_low
    )


def dot(high: np.ndarray, low: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """(high + low)·coefficients, for dense matrices."""
    total, error = np.zeros(len(high)), low @ coefficients
    for j in np.flatnonzero(coefficients):
        total, lost = _add(total, high[:, j], coefficients[j])
        error += lost
    return total + error


def product(high: sparse.sparray, low: sparse.sparray, factor: sparse.sparray) -> sparse.csc_array:
    """(high + low)·factor, for sparse matrices."""
    high, factor = sparse.csc_array(high), sparse.csc_array(factor)
    sums = np.diff(factor.indptr) > 1
    if not sums.any():
        return sparse.csc_array(high @ factor)
    total, error, size = np.zeros((3, high.shape[0]))
    values, places = [], []
    for j in np.flatnonzero(sums):
        own = slice(factor.indptr[j], factor.indptr[j + 1])
        touched = []
        for k, coefficient in zip(factor.indices[own], factor.data[own], strict=True):
            entries = slice(high.indptr[k], high.indptr[k + 1])
            rows = high.indices[entries]
            total[rows], lost = _add(total[rows], high.data[entries], coefficient)
            touched.append(rows[size[rows] == 0])
            error[rows] += lost
            size[rows] += abs(coefficient * high.data[entries])
        rows = np.concatenate(touched)
        found = total[rows] + error[rows]
        left = abs(found) > _CANCELLED * size[rows]
        values.append(found[left])
        places.append(np.stack([rows[left], np.full(left.sum(), j)]))
        total[rows] = error[rows] = size[rows] = 0
    shape = (high.shape[0], factor.shape[1])
    summed = sparse.csc_array((np.concatenate(values), tuple(np.hstack(places))), shape=shape)
    result = summed + high @ (factor @ sparse.diags_array(1.0 - sums))
    # The low parts matter only where the high ones left something.
    return sparse.csc_array(result + (low @ factor).multiply(summed != 0))


def _leading_half(x: Any) -> Any:
    scaled = _SPLIT * x
    return scaled - (scaled - x)


def _add(total: np.ndarray, x: np.ndarray, coefficient: float) -> tuple[np.ndarray, np.ndarray]:
    """total + coefficient·x as it is rounded, and the error."""
    term, error = two_product(x, coefficient)
    result = total + term
    part = result - total
    return result, error + ((total - (result - part)) + (term - part))
