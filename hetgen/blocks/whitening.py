"""A scale on which regression coefficients are nearly independent, with unit variances."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from hetgen.blocks.ops import product
from hetgen.design.parameters import Array
from hetgen.design.types import Coefficients

# So many columns are whitened together. Larger terms are only scaled, to stay sparse.
DENSE_COLUMNS = 128
RIDGE = 1e-13


class Whitened(Transform):
    """b = centre + W·x, where W·Wᵀ is about the covariance of b in a regression without shrinkage.

    NUTS then sees x near N(0, I), whatever the units and means of the trait and covariates.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, centre: np.ndarray, root: Any, inverse: Any, log_det: float) -> None:
        self.centre, self.root, self.inverse, self.log_det = centre, root, inverse, log_det

    def forward(self, value: Array, *inputs: Any) -> Array:
        return product(self.inverse, value.ravel() - self.centre).reshape(value.type.shape)

    def backward(self, value: Array, *inputs: Any) -> Array:
        return (self.centre + product(self.root, value.ravel())).reshape(value.type.shape)

    def log_jac_det(self, value: Array, *inputs: Any) -> Array:
        return pt.constant(np.float64(self.log_det))


def whitening(
    x: Coefficients, response: np.ndarray, precision: np.ndarray, *, level: bool = False
) -> Whitened:
    """The transform for a regression of ``response`` on x, with a precision for each record.

    ``level`` says that something else, such as the thresholds, plays the part of an intercept.
    """
    matrix, groups = sparse.csc_array(x.matrix), x.groups
    prior, pull = x.prior_sd**-2.0, x.prior_mean * x.prior_sd**-2.0
    if level:
        matrix = sparse.hstack([np.ones((len(response), 1)), matrix], format="csc")
        groups, prior, pull = np.r_[-1, groups], np.r_[0.0, prior], np.r_[0.0, pull]
    gram = matrix.T @ sparse.diags_array(precision) @ matrix + sparse.diags_array(prior)
    scale = sparse.diags_array(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0) ** -0.5)
    gram = sparse.csc_array(scale @ gram @ scale + RIDGE * sparse.eye_array(len(groups)))
    centre = scale @ _solve(gram, scale @ (matrix.T @ (precision * response) + pull))
    root, inverse = _inverse_root(gram, groups)
    keep = slice(int(level), None)
    root = sparse.csr_array(scale @ root)[keep, keep]
    inverse = sparse.csr_array(inverse @ scale.power(-1))[keep, keep]
    return Whitened(centre[keep], root, inverse, np.log(root.diagonal()).sum())


def _inverse_root(gram: Any, groups: np.ndarray) -> tuple[Any, Any]:
    """W and W⁻¹, with Wᵀ·gram·W near I: absorb the large terms, then factorise the small ones."""
    _, term, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order = np.argsort(sizes, kind="stable")
    dense = np.isin(term, order[np.cumsum(sizes[order]) <= DENSE_COLUMNS])
    if not dense.any():
        return sparse.eye_array(len(groups)), sparse.eye_array(len(groups))
    small, large = (sparse.eye_array(len(groups), format="csc")[:, x] for x in (dense, ~dense))
    cross = (large.T @ gram @ small).toarray()
    slopes = _solve(large.T @ gram @ large, cross) if len(cross) else cross
    upper = linalg.cholesky((small.T @ gram @ small).toarray() - cross.T @ slopes)
    absorbed = large @ sparse.csr_array(slopes)
    root = large @ large.T + (small - absorbed) @ sparse.csr_array(linalg.inv(upper)) @ small.T
    return root, large @ large.T + (absorbed + small @ sparse.csr_array(upper)) @ small.T


def _solve(gram: Any, right: np.ndarray) -> np.ndarray:
    return splu(sparse.csc_array(gram), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(right)
