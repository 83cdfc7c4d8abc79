"""Coordinates around one θ, in which to take a step.

A step z is in units of each parameter's rough size, so that nothing depends on the units of the
data. A step in γ keeps the average record's variance where it is, and not that of the reference
level, which may lie far from the data or be sinking to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, null_space

from hetgen.design.types import Part
from hetgen.engines.reml.layout import CovarianceBlock, ParameterLayout, outer, split

# A correlation stops this far from ±1, and a slack below the second figure is on the boundary.
_MARGIN, _EDGE = 1e-5, 1e-7


@dataclass(frozen=True, eq=False)
class LocalCoordinates:
    """To first order, a step z changes θ by ``tangent @ z``.

    The first entries of z belong to the blocks. All their matrices are admissible where
    ``slack + Σ z[m]·slopes[m]`` is positive semi-definite, as it is for the step ``inward``.
    ``pull`` (entries × γ) is the fall in the log of each entry that balances a rise in γ.
    """

    theta: np.ndarray
    blocks: Sequence[CovarianceBlock]
    tangent: sparse.csr_array
    units: np.ndarray
    pull: np.ndarray
    slack: np.ndarray
    slopes: np.ndarray
    inward: np.ndarray

    def moved(self, z: np.ndarray) -> np.ndarray:
        entries = len(self.units)
        change = (self.tangent @ z)[entries:]
        own = (self.theta[:entries] + self.units * z[:entries]) * np.exp(-self.pull @ change)
        return np.concatenate([own, self.theta[entries:] + change])

    def edges(self) -> list[np.ndarray]:
        """For each block, the combinations (k × r) of its effects that have no variance left."""
        found, first = [], 0
        for block in self.blocks:
            own = slice(first, first := first + len(block.fixed))
            sizes, vectors = np.linalg.eigh(self.slack[own, own])
            found.append(vectors[:, sizes < _EDGE])
        return found

    def snapped(self) -> np.ndarray:
        """θ with an exact zero for each variance on its floor, and for its covariances."""
        theta = self.theta.copy()
        pieces = split(self.blocks, theta), split(self.blocks, self.units)
        for block, x, unit in zip(self.blocks, *pieces, strict=True):
            rows, columns = block.free
            empty = rows[(rows == columns) & (x < (block.floor + _EDGE) * unit)]
            x[np.isin(rows, empty) | np.isin(columns, empty)] = 0
        return theta

    def along_edges(self) -> sparse.csr_array:
        """A basis for the steps that leave on the boundary whatever is on it."""
        edges = block_diag(*self.edges())
        entries = len(self.units)
        normals = (edges.T @ self.slopes @ edges).reshape(entries, edges.shape[1] ** 2)
        basis = null_space(normals.T, rcond=1e-6) if normals.size else np.eye(entries)
        rest = sparse.eye_array(self.tangent.shape[1] - entries)
        return sparse.block_diag([sparse.coo_array(basis), rest], format="csr")


def plain_coordinates(blocks: Sequence[CovarianceBlock], theta: np.ndarray) -> LocalCoordinates:
    """For covariance matrices alone."""
    levels = [np.ones(len(block.fixed)) for block in blocks]
    return _coordinates(blocks, theta, levels, np.empty((len(theta), 0)), sparse.csr_array((0, 0)))


def layout_coordinates(
    layout: ParameterLayout, theta: np.ndarray, restriction: np.ndarray | None
) -> LocalCoordinates:
    """For a whole layout. Steps keep ``restriction @ θ`` as it is, which may involve only γ."""
    entries, traits = sum(block.size for block in layout.blocks), len(layout.design.traits)
    ranges = np.ones(layout.size)
    mean: dict[Part | None, np.ndarray] = {None: np.ones(traits)}
    centre: dict[Part | None, np.ndarray] = {None: np.zeros((traits, layout.size))}
    for part, x in layout.regressors.items():
        places = layout.places[part]
        variances = np.exp(x @ theta[places].T)
        mean[part], centre[part] = variances.mean(axis=0), np.zeros((traits, layout.size))
        np.put_along_axis(centre[part], places, (x.T @ (variances / variances.sum(axis=0))).T, 1)
        spread = (x.max(axis=0) - x.min(axis=0)).toarray().ravel()
        ranges[places] = np.where(spread > 0, spread, 1)

    levels, pulls = [], []
    for block in layout.blocks:
        scaling = block.part if block.part in mean else None
        levels.append(mean[scaling][block.traits])
        # A fixed variance belongs to the reference level, which must then stay where it is.
        pull = centre[scaling if np.isnan(block.fixed).all() else None][block.traits, entries:]
        pulls.append((pull[block.free[0]] + pull[block.free[1]]) / 2)

    steps = sparse.diags_array(1 / ranges[entries:], format="csr")
    if restriction is not None:
        tied = restriction[:, entries:] @ steps
        involved = tied.any(axis=0)
        allowed = steps[:, involved] @ sparse.csr_array(null_space(tied[:, involved]))
        steps = sparse.hstack([allowed, steps[:, ~involved]], format="csr")
    return _coordinates(layout.blocks, theta, levels, np.vstack(pulls), steps)


def _coordinates(
    blocks: Sequence[CovarianceBlock],
    theta: np.ndarray,
    levels: Sequence[np.ndarray],
    pull: np.ndarray,
    steps: sparse.csr_array,
) -> LocalCoordinates:
    units, slacks, inward = [], [], []
    entries, size = len(pull), sum(len(block.fixed) for block in blocks)
    slopes, first, m = np.zeros((entries, size, size)), 0, 0
    for block, x, level in zip(blocks, split(blocks, theta), levels, strict=True):
        rows, columns = block.free
        unit = outer(np.sqrt(np.where(np.isnan(block.fixed), block.unit / level, block.fixed)))
        identity = np.eye(len(unit))
        mask = 1 - _MARGIN * identity if block.correlation is None else identity
        units.append(unit[rows, columns])
        slacks.append(mask * block.matrix(x) / unit - block.floor * identity)
        inward.append(np.where(rows == columns, 0.1, -0.5 * x / units[-1]))
        own = slice(first, first := first + len(unit))
        slopes[m : (m := m + block.size), own, own] = mask * (block.directions(x) != 0)
    scale = np.concatenate(units)
    tangent = sparse.block_array(
        [
            [sparse.diags_array(scale), sparse.csr_array(-theta[:entries, None] * pull) @ steps],
            [None, steps],
        ],
        format="csr",
    )
    slack = block_diag(*slacks)
    return LocalCoordinates(
        theta, blocks, tangent, scale, pull, slack, slopes, np.concatenate(inward)
    )
