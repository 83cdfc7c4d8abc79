"""Draws of the values on the normal scale that records hide: liabilities and censored values.

Traits take turns, each given the latent values of the others.
"""

import math

import numpy as np

from hetgen.engines.gibbs.state import ChainState, LatentState, RecordState
from hetgen.jit import compiled
from hetgen.kernels.thresholds import draw_liability, interval, stretch_thresholds


@compiled
def conditional_normals(records: RecordState, latent: LatentState) -> tuple[np.ndarray, np.ndarray]:
    """The mean and precision of each latent value, given all but its outcome (methods, eq. 12)."""
    t, size = latent.trait, len(latent.records)
    means, precisions = np.empty(size), np.empty(size)
    for m in range(size):
        i, weighted = latent.records[m], 0.0
        for s in range(records.y.shape[1]):
            weighted += records.precision[i, t, s] * records.residual[i, s]
        precisions[m] = records.precision[i, t, t]
        means[m] = records.y[i, t] - weighted / precisions[m]
    return means, precisions


@compiled
def set_latent_values(records: RecordState, latent: LatentState, values: np.ndarray) -> None:
    """Replace the latent values, and let their residuals follow."""
    for m in range(len(values)):
        i = latent.records[m]
        records.residual[i, latent.trait] += values[m] - records.y[i, latent.trait]
        records.y[i, latent.trait] = values[m]


@compiled
def draw_censored_values(chain: ChainState, latent_index: int) -> None:
    """Draw each censored value from a normal that is truncated to its bounds."""
    latent, rng = chain.latents[latent_index], chain.rng
    values, precisions = conditional_normals(chain.records, latent)
    for m in range(len(values)):
        lower, upper = latent.bounds[m, 0], latent.bounds[m, 1]
        values[m] = draw_liability(rng, values[m], 1 / math.sqrt(precisions[m]), lower, upper)
    set_latent_values(chain.records, latent, values)


@compiled
def draw_liabilities(chain: ChainState, latent_index: int, move_thresholds: bool) -> None:
    """Draw each liability within its category, and then the thresholds (methods, eq. 14)."""
    latent, rng = chain.latents[latent_index], chain.rng
    means, precisions = conditional_normals(chain.records, latent)
    values = np.empty(len(means))
    for m in range(len(values)):
        lower, upper = interval(latent.thresholds, latent.outcomes[m])
        values[m] = draw_liability(rng, means[m], 1 / math.sqrt(precisions[m]), lower, upper)
    if move_thresholds:
        stretch_thresholds(
            rng,
            latent.thresholds,
            latent.fixed_thresholds,
            latent.prior_mean,
            latent.prior_precision,
            latent.outcomes,
            values,
            means,
            precisions,
        )
    set_latent_values(chain.records, latent, values)
