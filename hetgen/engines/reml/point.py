"""What REML and BLUP return."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hetgen.design.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Predictions:
    """The solutions of the equations, in ``values`` beside the variances behind them.

    ``b_sd`` holds the standard errors of the fixed effects, in the user's coordinates.
    ``effect_errors`` holds each level's prediction error covariances (q × k × k for each term).
    Both are NaN where they were left out. ``weights`` holds each record's weight under a t.
    """

    values: Parameters
    b_sd: np.ndarray
    effect_errors: Mapping[str, np.ndarray]
    method: str
    iterations: int
    converged: bool
    weights: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Estimates:
    """A REML fit.

    ``nudged`` is a batch of shape (1, directions) of complex Parameters, each moved by i·`NUDGE`
    along one direction of independent error. Any function of them therefore carries its own
    derivatives, and their squares add up to its variance by the delta method. The data say
    nothing about the last ``lost`` directions. ``ranks`` holds the rank of each covariance matrix
    that is on the boundary, by the name of its term or factor; the residual's key is None.
    """

    predictions: Predictions
    nudged: Parameters
    lost: int
    ranks: dict[str | None, int]
    log_likelihood: float
    parameters: int

    def __post_init__(self) -> None:
        # A sum's rounding depends on the order in memory, and a loaded result's is C's.
        object.__setattr__(self, "nudged", self.nudged.map(np.ascontiguousarray))


NUDGE = 1e-30
