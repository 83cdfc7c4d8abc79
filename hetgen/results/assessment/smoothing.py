"""Pareto-smoothed importance sampling (Vehtari et al. 2024), for many records at once.

This is ArviZ's estimator, and the tests hold it to its values. ArviZ takes one record at a time and
needs every draw, though only the largest importance ratios are needed one by one.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hetgen.parallel import in_threads

_BLOCK_CELLS = 2**17
_HAIR = 1e-9
# Zhang & Stephens's (2009) prior on the scale, and the weight of a prior shape of a half.
_SCALE_PRIOR, _SHAPE_PRIOR = 3, 10


class Smoothed(NamedTuple):
    """Each record's log density when left out and when fitted, and its Pareto k."""

    elpd: np.ndarray
    fitted: np.ndarray
    pareto_k: np.ndarray


def tail_length(draws: int, efficiency: float) -> int:
    """How many of the largest ratios are smoothed."""
    return int(3 * math.sqrt(draws / efficiency)) if draws * efficiency > 225 else draws // 5


def from_matrix(pointwise: np.ndarray, tail: int) -> Smoothed:
    """From the log likelihood (draws × records)."""
    draws, records = pointwise.shape

    def smooth(at: slice) -> np.ndarray:
        ratios = np.negative(pointwise[:, at].T, order="C")
        fitted = _log_sum(-ratios) - math.log(draws)
        ratios.partition(-tail - 1)
        smoothed, total, shape = _smoothed(np.sort(ratios[:, -tail - 1 :]), draws)
        ratios[:, -tail - 1 :] = smoothed
        return np.array([total - _log_sum(ratios), fitted, shape])

    return Smoothed(*np.concatenate(list(in_threads(smooth, _blocks(records, draws))), axis=1))


def log_weights(pointwise: np.ndarray, tail: int) -> np.ndarray:
    """The normalised log weights (records × draws) behind `from_matrix`."""
    draws, records = pointwise.shape
    result = np.empty((records, draws))
    for at in _blocks(records, draws):
        ratios = np.negative(pointwise[:, at].T, out=result[at])
        places = np.argpartition(ratios, -tail - 1)[:, -tail - 1 :]
        places = np.take_along_axis(places, np.take_along_axis(ratios, places, 1).argsort(), 1)
        smoothed = _smoothed(np.take_along_axis(ratios, places, 1), draws)[0]
        np.put_along_axis(ratios, places, smoothed, 1)
        ratios -= _log_sum(ratios)[:, None]
    return result


def _blocks(records: int, numbers: int) -> list[slice]:
    """Groups of records, with so many numbers each, that stay in the processor's cache."""
    size = max(_BLOCK_CELLS // numbers, 8)
    return [slice(start, start + size) for start in range(0, records, size)]


def numbers_held(tail: int) -> int:
    """What `from_batches` holds for each record: its largest ratios, and the latest draws."""
    return tail + 1 + max(tail // 4, 16)


def from_batches(batches: Iterable[np.ndarray], records: int, tail: int) -> Smoothed:
    """The same from a few draws at a time."""
    held, used, draws = np.empty((numbers_held(tail), records)), 0, 0
    fitted, dropped = np.full((2, records), -np.inf)
    blocks = _blocks(records, len(held))

    def keep_largest(at: slice) -> None:
        ratios = held[:used, at].T.copy()
        ratios.partition(-tail - 1)
        held[: tail + 1, at], rest = ratios[:, -tail - 1 :].T, ratios[:, : -tail - 1].T.copy().T
        dropped[at] = np.logaddexp(dropped[at], _log_sum(rest))
        fitted[at] = np.logaddexp(fitted[at], _log_sum(-rest))

    def smooth(at: slice) -> np.ndarray:
        if used > tail + 1:
            keep_largest(at)
        largest = np.sort(held[: tail + 1, at].T.copy())
        smoothed, total, shape = _smoothed(largest, draws)
        elpd = total - np.logaddexp(dropped[at], _log_sum(smoothed))
        mean = np.logaddexp(fitted[at], _log_sum(-largest)) - math.log(draws)
        return np.array([elpd, mean, shape])

    for draw in (draw for batch in batches for draw in batch):
        if used == len(held):
            list(in_threads(keep_largest, blocks))
            used = tail + 1
        np.negative(draw, out=held[used])
        used, draws = used + 1, draws + 1
    return Smoothed(*np.concatenate(list(in_threads(smooth, blocks)), axis=1))


@np.errstate(all="ignore")
def _smoothed(largest: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row holds a cutoff and the log ratios above it, in order.

    Returns them smoothed; the log of Σ weight·likelihood over all the draws; and Pareto k.
    """
    tail = largest.shape[1] - 1
    # A record that every draw predicts alike has no tail to fit, and needs none.
    flat = largest[:, -1:] - largest[:, :1] < 1e-3 * _HAIR
    spread = largest + flat * np.linspace(0, _HAIR, tail + 1)
    ratios = np.exp(spread - spread[:, -1:])
    shape, scale = _generalised_pareto(ratios[:, 1:] - ratios[:, :1])
    exponential = -np.log1p(-(np.arange(tail) + 0.5) / tail)
    quantiles = np.where(shape == 0, exponential, np.expm1(shape * exponential) / shape)
    new = np.minimum(np.log(ratios[:, :1] + scale * quantiles), 0) + largest[:, -1:]
    smoothed = np.c_[largest[:, :1], np.where(np.isfinite(shape), new, largest[:, 1:])]
    # A ratio that is not smoothed is the reciprocal of its likelihood.
    total = np.logaddexp(math.log(draws - tail), _log_sum((smoothed - largest)[:, 1:]))
    return smoothed, total, shape[:, 0]


def _generalised_pareto(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale (rows × 1) of sorted samples, by Zhang & Stephens's (2009) method."""
    n = x.shape[1]
    points, quartile = 30 + int(math.sqrt(n)), x[:, [int(n / 4 + 0.5) - 1]]
    grid = (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (_SCALE_PRIOR * quartile)
    grid += 1 / x[:, -1:]
    shapes = np.column_stack([np.log1p(-b[:, None] * x).mean(axis=1) for b in grid.T])
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    b = (np.exp(profile - _log_sum(profile)[:, None]) * grid).sum(axis=1, keepdims=True)
    shape = np.log1p(-b * x).mean(axis=1, keepdims=True)
    return (n * shape + _SHAPE_PRIOR / 2) / (n + _SHAPE_PRIOR), -shape / b


def _log_sum(x: np.ndarray) -> np.ndarray:
    """log Σ exp over each row. SciPy's checks would double the time."""
    top = x.max(axis=1)
    return top + np.log(np.exp(x - top[:, None]).sum(axis=1))
