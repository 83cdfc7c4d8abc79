"""The likelihood of `hetgen.blocks.marginal` as a PyTensor Op, and the draw of its effects."""

import hashlib
import pickle
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from hetgen.blocks import marginal as kernels
from hetgen.blocks.marginal import Marginal, value_and_gradient
from hetgen.compat import StaticOp
from hetgen.design.parameters import Array
from hetgen.errors import InputError
from hetgen.jit import source_digest


def pack(
    y: Array, factors: Array, scale: Array, matrices: Sequence[Array], xp: ModuleType = pt
) -> Array:
    """The vector x of `hetgen.blocks.marginal`, with ``xp`` either PyTensor's tensors or NumPy."""
    return xp.concatenate([part.ravel() for part in (y, factors, scale, *matrices)])


class MarginalLikelihood(StaticOp):
    """x → (ℓ, ∂ℓ/∂x), from one factorisation of the mixed model equations."""

    __props__ = ("digest",)

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal
        self.digest = hashlib.sha256(pickle.dumps(marginal)).hexdigest()

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        matrices = self.marginal.matrices
        length = int(matrices.first[-1] + matrices.size[-1] ** 2)
        x = pt.specify_shape(pt.as_tensor_variable(inputs[0]).astype("float64"), length)
        return Apply(self, [x], [pt.dscalar(), x.type()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        value, gradient = value_and_gradient(self.marginal, np.array(inputs[0]))
        output_storage[0][0], output_storage[1][0] = np.asarray(value), gradient

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "It has no second derivatives.")]
        return [cotangents[0] * outputs[1]]


@register_funcify_and_cache_key(MarginalLikelihood)
def _to_numba(op: MarginalLikelihood, node: Any = None, **_: Any) -> tuple[Any, str]:
    marginal = op.marginal

    @numba_njit
    def marginal_likelihood(x: np.ndarray) -> Any:
        # The copy has one type whatever x has, so the kernel is compiled once.
        value, gradient = value_and_gradient(marginal, x.copy())
        return np.array(value), gradient

    # PyTensor keeps compiled graphs on disk, so the key must change with the data and the code.
    code = Path(__file__).read_bytes() + source_digest(kernels.__name__).encode()
    return marginal_likelihood, hashlib.sha256(op.digest.encode() + code).hexdigest()


def log_likelihood(marginal: Marginal, x: Array) -> Array:
    """ℓ at a symbolic x."""
    outputs: Array = MarginalLikelihood(marginal)(x)
    return outputs[0]


def draw_locations(marginal: Marginal, x: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """One joint draw, given the data and x, of b and of each term's effects (q, k)."""
    theta = np.empty(marginal.equations.size)
    if not kernels.draw(marginal, x, rng.standard_normal(len(theta)), theta):
        raise InputError(
            "The effects cannot be drawn: in one of the draws a variance is not positive, or the "
            "mixed model equations are singular."
        )
    b, *terms, _ = np.split(theta, marginal.equations.incidence.offsets)
    return [b, *(u.reshape(-1, k) for u, k in zip(terms, marginal.matrices.size, strict=False))]
