"""Where a chain starts, for PyMC's own distributions.

PyMC's ``initval`` would do the same, but ``pm.compute_log_likelihood``, ``pm.do`` and
``pm.observe`` refuse a model that has one. Here the start is the distribution's support point.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.distribution import _support_point
from pytensor.tensor.random.basic import InvGammaRV

from hetgen.design.parameters import Array


class _Started:
    """A distribution that differs from its parent in its support point alone."""

    def __init__(self, start: tuple[float, ...], **properties: Any) -> None:
        super().__init__(**properties)
        self.start = start


class StartedFlatRV(_Started, FlatRV):
    __props__ = (*FlatRV.__props__, "start")


class StartedHalfFlatRV(_Started, HalfFlatRV):
    __props__ = (*HalfFlatRV.__props__, "start")


class StartedInvGammaRV(_Started, InvGammaRV):
    __props__ = (*InvGammaRV.__props__, "start")


_STARTED = {FlatRV: StartedFlatRV, HalfFlatRV: StartedHalfFlatRV, InvGammaRV: StartedInvGammaRV}


@_support_point.register(_Started)
def _start(op: _Started, rv: Array, *_: Array) -> Array:
    return pt.constant(np.reshape(op.start, rv.type.shape), dtype=rv.dtype)


def start_at(rv: Array, value: Any) -> None:
    """Start a flat or inverse-gamma variable of this value's shape there. Others keep theirs."""
    op = rv.owner.op
    if type(op) in _STARTED and rv.type.shape == np.shape(value):
        rv.owner.op = _STARTED[type(op)](tuple(np.ravel(value).tolist()), **op._props_dict())
