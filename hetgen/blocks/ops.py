"""The products and probabilities that PyMC lacks, with gradients and Numba implementations."""

import hashlib
import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from scipy import sparse

from hetgen.blocks.intervals import log_intervals
from hetgen.compat import StaticOp
from hetgen.design.parameters import Array
from hetgen.jit import compiled
from hetgen.pedigree.passes import pass_down, pass_up


class KernelOp(StaticOp):
    """An Op whose one output is a compiled function of its inputs."""

    __props__ = ()
    kernel: Any

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = self.kernel(*inputs)


@register_funcify_and_cache_key(KernelOp)
def _to_numba(op: KernelOp, node: Any = None, **_: Any) -> tuple[Any, str]:
    kernel = op.kernel

    @numba_njit
    def call(*inputs: Any) -> Any:
        return kernel(*inputs)

    # PyTensor keeps compiled graphs on disk, so the key must change when the kernel does.
    source = Path(inspect.getfile(kernel.py_func)).read_bytes()
    return call, hashlib.sha256(kernel.__name__.encode() + source).hexdigest()


class PedigreePass(KernelOp):
    """A linear map of x (q × k) through a pedigree, whose gradient is the opposite pass."""

    def make_node(self, *inputs: Any) -> Apply:
        parents, shares, x = map(pt.as_tensor_variable, inputs)
        return Apply(self, [parents, shares, x], [x.type()])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False], [False], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        parents, shares, x = inputs
        opposite = PassUp() if isinstance(self, PassDown) else PassDown()
        gradient = opposite(parents, shares, pt.specify_shape(cotangents[0], x.type.shape))
        return [DisconnectedType()(), DisconnectedType()(), gradient]


class PassDown(PedigreePass):
    """u = x + shares·u[parents], from the founders down."""

    kernel = staticmethod(pass_down)


class PassUp(PedigreePass):
    """The transpose of `PassDown`."""

    kernel = staticmethod(pass_up)


class LogIntervals(KernelOp):
    """`log_intervals`, whose rows after the first are the first's derivatives."""

    kernel = staticmethod(log_intervals)

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        return Apply(self, tensors, [pt.tensor(shape=(4, *tensors[0].type.shape))])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        gradients = [cotangents[0][0] * outputs[0][row] for row in (1, 2, 3)]
        return [*gradients, grad_not_implemented(self, 3, inputs[3])]


class LogDensities(KernelOp):
    """A kernel that returns log densities, and under them their derivatives by each input."""

    __props__ = ("kernel",)  # type: ignore[assignment]

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        return Apply(self, tensors, [pt.tensor(shape=(1 + len(inputs), *tensors[0].type.shape))])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [cotangents[0][0] * outputs[0][1 + j] for j in range(len(inputs))]


@dataclass(frozen=True, eq=False)
class DensityOps:
    """What a family writes its PyMC likelihood with, so that it need not import PyTensor.

    The latent values are t with ``nu`` degrees of freedom, or normal if that is None. ``shape`` is
    that of the log density.
    """

    nu: Array
    shape: tuple[int, ...]

    where = staticmethod(pt.where)
    concatenate = staticmethod(pt.concatenate)

    def log_interval(self, lower: Array, upper: Array) -> Array:
        """log P(lower < x < upper) for a standardised latent value."""
        nu = pt.as_tensor_variable(np.inf if self.nu is None else self.nu)
        flat = map(self._flat, (lower, upper, nu))
        rows: Array = LogIntervals()(*flat, np.array([not isinstance(nu, Constant)]))
        return rows[0].reshape(self.shape)

    def compiled(self, kernel: Any, *inputs: Array) -> Array:
        """The log densities from a kernel of the kind that `LogDensities` takes."""
        rows: Array = LogDensities(kernel)(*map(self._flat, inputs))
        return rows[0].reshape(self.shape)

    def _flat(self, x: Array) -> Array:
        full = pt.broadcast_to(x, self.shape).astype("float64").ravel()
        return pt.specify_shape(full, int(np.prod(self.shape)))


@compiled
def _csr_product(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, x: np.ndarray
) -> np.ndarray:
    result = np.empty((len(indptr) - 1, x.shape[1]))
    for row in range(len(result)):
        for column in range(x.shape[1]):
            total = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                total += data[entry] * x[indices[entry], column]
            result[row, column] = total
    return result


class SparseProduct(KernelOp):
    """`product`, from the three arrays of a CSR matrix.

    PyTensor has a sparse type, but the rewrites of version 3.4 fail on a constant of that type.
    """

    kernel = staticmethod(_csr_product)

    def make_node(self, *inputs: Any) -> Apply:
        *_, indptr, x = tensors = [pt.as_tensor_variable(x) for x in inputs]
        return Apply(self, tensors, [pt.tensor(shape=(indptr.type.shape[0] - 1, x.type.shape[1]))])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False], [False], [False], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        *arrays, x = inputs
        shape = (outputs[0].type.shape[0], x.type.shape[0])
        matrix = sparse.csr_array(tuple(array.data for array in arrays), shape=shape)
        gradient = product(matrix.T, pt.specify_shape(cotangents[0], outputs[0].type.shape))
        return [*(DisconnectedType()() for _ in arrays), gradient]


def product(matrix: Any, x: Array) -> Array:
    """A constant sparse matrix times a vector or a matrix, at the cost of its nonzeros."""
    csr = sparse.csr_array(matrix, dtype=float)
    columns = pt.specify_shape(x if x.ndim == 2 else x[:, None], (csr.shape[1], None))
    # Unsigned positions spare Numba its check for negative ones.
    positions = csr.indices.astype(np.uint32), csr.indptr.astype(np.uint64)
    result: Array = SparseProduct()(csr.data, *positions, columns)
    return result if x.ndim == 2 else result[:, 0]
