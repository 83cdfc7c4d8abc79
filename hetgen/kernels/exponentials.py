"""The exponentials of a whole array, four times as fast as by one call of the C library for each.

Numba cannot vectorise a loop that calls `math.exp`, and NumPy's own routine is out of its reach.
"""

import numpy as np

from hetgen.jit import compiled

# Adding this rounds a number to a whole one, which is then in the low bits of the sum.
_ROUNDER = 1.5 * 2**52
# log 2 in two parts, of which the first has so few bits that its multiples are exact.
_LOG_2, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10


@compiled
def exponentials(values: np.ndarray, factor: float) -> np.ndarray:
    """exp(factor·values), to two units in the last place.

    exp(x) = 2ᵏ·exp(r), where r = x − k·log 2 is so small that 14 terms of its series are enough.
    """
    result = np.empty(len(values))
    for i in range(len(values)):
        x = factor * values[i]
        # Beyond these the result is 0 or infinite. A NaN passes both tests, and stays one.
        x = -1400.0 if x < -1400 else 1400.0 if x > 1400 else x
        rounded = x * (1 / (_LOG_2 + _LOG_2_REST)) + _ROUNDER
        r = x - (rounded - _ROUNDER) * _LOG_2 - (rounded - _ROUNDER) * _LOG_2_REST
        r2 = r * r
        r4 = r2 * r2
        low = 1 / 2 + r * (1 / 6) + r2 * (1 / 24 + r * (1 / 120))
        middle = 1 / 720 + r * (1 / 5040) + r2 * (1 / 40320 + r * (1 / 362880))
        high = 1 / 3628800 + r * (1 / 39916800) + r2 * (1 / 479001600 + r * (1 / 6227020800))
        series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)))
        k = np.float64(rounded).view(np.int64) - np.float64(_ROUNDER).view(np.int64)
        # In two halves, since 2ᵏ itself may be out of range.
        result[i] = series * _power_of_two(k >> 1) * _power_of_two(k - (k >> 1))
    return result


@compiled
def _power_of_two(k: np.int64) -> np.float64:
    return np.int64((k + 1023) << 52).view(np.float64)
