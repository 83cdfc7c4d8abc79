"""A density curve from draws."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

_POINTS = 512
# Fewer distinct draws than this near the smallest or the largest one are a tail, and not a bound.
_FEWEST_AT_A_BOUND = 10


def kernel_density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points x and the density there, by a normal kernel with Silverman's bandwidth.

    The curve stops short of a long tail, such as that of ν, which would squeeze the rest into a
    corner. The draws beyond still count, so the curve has its true height where it stops.

    The draws are mirrored only where they crowd against a bound, as a variance does against zero.
    Mirroring a tail, as ArviZ does, doubles its last draws and turns the curve upward.
    """
    draws = draws.ravel()
    low, first, third, high = np.quantile(draws, [0.005, 0.25, 0.75, 0.995])
    width = 0.9 * min(draws.std(), (third - first) / 1.34 or np.inf) * draws.size**-0.2
    start, stop = ends = draws.min(), draws.max()
    if low < high:
        start, stop = max(start, 2 * low - high), min(stop, high + (high - low) / 4)
    mirrored = [2 * end - draws for end in ends if _is_bound(end, draws, width)]

    x, step = np.linspace(start, stop, _POINTS, retstep=True)
    width = min(width, stop - start)
    margin = int(4 * width / step) + 1
    edges = start + step * (np.arange(-margin, _POINTS + margin + 1) - 0.5)
    counts = np.histogram(np.concatenate([draws, *mirrored]), edges)[0]
    density = gaussian_filter1d(counts / (draws.size * step), width / step, mode="constant")
    return x, density[margin:-margin]


def _is_bound(end: float, draws: np.ndarray, width: float) -> bool:
    """Whether the draws stay dense right up to ``end``. A repeated value counts once."""
    near, further = np.histogram(abs(np.unique(draws) - end), [0, width, 2 * width])[0]
    return bool(near >= max(_FEWEST_AT_A_BOUND, further / 2))
