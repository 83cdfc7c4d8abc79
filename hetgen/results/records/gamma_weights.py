"""Averages over the gamma weight that turns a normal residual into a t."""

from collections.abc import Iterator

import numpy as np

from hetgen.design.parameters import Array

# log w in units of its rough SD. Its density falls slowly on the left, and very fast on the right.
_NODES = np.arange(-14, 6.1, 0.4)


def weight_rule(nu: Array) -> Iterator[tuple[Array, Array]]:
    """Values of w ~ Gamma(ν/2, ν/2) with their chances, by the trapezoidal rule in log w.

    With no ν the residual is normal, and w is 1.
    """
    if nu is None:
        yield 1.0, 1.0
        return
    shape = np.asarray(nu) / 2
    log_weights = np.multiply.outer(_NODES, shape**-0.5)
    chances = np.exp(shape * (log_weights - np.expm1(log_weights)))
    yield from zip(np.exp(log_weights), chances / chances.sum(axis=0), strict=True)
