"""What a sampling engine returns."""

from dataclasses import dataclass, field

import numpy as np

from hetgen.design.names import Named
from hetgen.design.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Moments:
    """The posterior mean and SD (q × k) of a term's effects, where not all draws were kept.

    ``draws`` (chain, draw, len(kept), k) holds those of the levels at the positions ``kept``.
    ``trend`` (chain, draw, generations, k) holds those of each generation's mean, for a pedigree.
    Unlike Parameters, all are in the user's coordinates.
    """

    mean: np.ndarray
    sd: np.ndarray
    kept: np.ndarray
    draws: np.ndarray
    trend: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws with the leading axes (chain, draw), and how they were made.

    A term is in ``values.effects`` or in ``moments``, never both. ``stats`` holds sampler
    statistics (chain, draw) under ArviZ's names. ``info`` holds ``engine``, ``sampler``, ``seed``,
    ``tune``, ``compile_seconds``, ``sampling_seconds`` and whatever else the engine records.
    ``record_weights`` holds the posterior mean gamma weight of each cluster, beside ``moments``.
    ``added`` holds the variables of a PyMC model that are not among the Design's.
    ``saved_format`` is that of the file that they were read from, if it is an older one.
    """

    values: Parameters
    info: dict[str, str | int | float]
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    moments: dict[str, Moments] = field(default_factory=dict)
    record_weights: np.ndarray | None = None
    added: tuple[Named, ...] = ()
    saved_format: int | None = None
