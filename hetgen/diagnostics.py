"""R-hat, effective sample sizes and Monte Carlo errors (Vehtari et al. 2021).

These are ArviZ's estimators, and the tests hold them to its values. They are repeated here, for
many parameters at once, because every fit checks its convergence and importing ArviZ takes
longer than a small fit does. Every function takes an array (parameter, chain, draw).
"""

import numpy as np
from scipy import fft, special

# Each half of a split chain needs a variance.
FEWEST_DRAWS = 4
# So many lags cost a fraction of a Fourier transform, and suffice where draws are independent.
_FIRST_LAGS = 12


def varies(x: np.ndarray) -> np.ndarray:
    """Which parameters change from draw to draw by more than rounding, and stay finite."""
    with np.errstate(invalid="ignore"):
        width = np.ptp(x, axis=(1, 2))
    return (width > 1e-13 * np.abs(x[:, 0, 0])) & (width < np.inf)


def r_hat(x: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat: the larger of those of location and of spread."""
    halves = _split(x)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_r_hat(_normal_scores(halves)), _r_hat(_normal_scores(folded)))


def ess_bulk(x: np.ndarray) -> np.ndarray:
    """The effective sample size of the normal scores."""
    return _ess(_normal_scores(_split(x)))


def ess_mean(x: np.ndarray) -> np.ndarray:
    """The effective sample size of the mean."""
    return _ess(_split(x))


def ess_tail(x: np.ndarray) -> np.ndarray:
    """The smaller effective sample size of the 5% and 95% quantiles."""
    return np.minimum(_ess_quantile(x, 0.05), _ess_quantile(x, 0.95))


def mcse_mean(x: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean."""
    return x.std(axis=(1, 2), ddof=1) / np.sqrt(ess_mean(x))


def mcse_median(x: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the median: half of its 68% interval."""
    shape = _ess_quantile(x, 0.5) / 2 + 1
    ends = special.betaincinv(shape, shape, special.ndtr([[-1.0], [1.0]])).T
    return np.array([np.ptp(np.quantile(row, p)) / 2 for row, p in zip(x, ends, strict=True)])


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    size = x.shape[1] * x.shape[2]
    # Ties share their mean rank, so ranks come in steps of a half.
    scores = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    result = np.empty((len(x), size))
    for row, values in zip(result, x.reshape(len(x), size), strict=True):
        _, position, ties = np.unique(values, return_inverse=True, return_counts=True)
        row[:] = scores[2 * np.cumsum(ties) - ties - 1][position]
    return result.reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    n = x.shape[2]
    between, within = x.mean(axis=2).var(axis=1, ddof=1), x.var(axis=2, ddof=1).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(between / within + (n - 1) / n)


def _ess_quantile(x: np.ndarray, probability: float) -> np.ndarray:
    below = x <= np.quantile(x, probability, axis=(1, 2), keepdims=True)
    return _ess(_split(below.astype(float)))


def _ess(x: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence, over autocorrelations pooled across chains."""
    _, chains, n = x.shape
    means, moving, size = x.mean(axis=2), varies(x), chains * n
    centred, between = x - means[..., None], means.var(axis=1, ddof=1)
    time, left = np.ones(len(x)), moving
    if n > 2 * _FIRST_LAGS:
        lagged = ((centred[..., lag:], centred[..., : n - lag]) for lag in range(_FIRST_LAGS))
        sums = np.column_stack([(a[..., None, :] @ b[..., None]).sum((1, 2, 3)) for a, b in lagged])
        time[moving], ended = _geyer(sums[moving] / size, between[moving], n)
        left = moving.copy()
        left[moving] = ~ended
    if left.any():
        length = fft.next_fast_len(2 * n, real=True)
        spectrum = fft.rfft(centred[left], length)
        power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
        time[left] = _geyer(fft.irfft(power, length)[:, :n] / n, between[left], n)[0]
    return np.where(moving, size / np.maximum(time, 1 / np.log10(size)), size)


def _geyer(
    autocovariance: np.ndarray, between: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelation time of chains of n draws, and whether these lags reach its end."""
    variance = autocovariance[:, :1]
    rho = 1 - (variance * n / (n - 1) - autocovariance) / (variance + between[:, None])
    rho[:, 0] = 1.0
    count = min(max((n - 1) // 2, 1), rho.shape[1] // 2)
    pairs = rho[:, : 2 * count].reshape(len(rho), count, 2).sum(axis=2)
    ended = pairs <= 0
    rows, reached = np.arange(len(rho)), ended.any(axis=1)
    last = np.where(reached, ended.argmax(axis=1), count - 1)
    monotone = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last[:, None])
    even = rho[rows, 2 * last]
    return -1 + 2 * monotone.sum(axis=1) + even * ((even > 0) | (pairs[rows, last] >= 0)), reached
