"""Approximate prediction error variances of breeding values, in time linear in the data.

1. Each animal's records give it information, less what goes into the other effects on them.
2. `pedigree_messages` adds what its relatives say.
3. The mean breeding value of the recorded animals cannot be told from the fixed effects, which
   adds an error that all their relatives share.

These are methods, eq. 26 to 28.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, cg

from hetgen import mme
from hetgen.design.types import Design, Structure, Term
from hetgen.engines.reml.pedigree_messages import added, adder, error_variances, inverses, ridge

# The shared error is a small correction, so that two digits of it are enough.
_SHARED_TOLERANCE, _SHARED_ITERATIONS = 3e-3, 40
# A fixed term whose classes all have more records takes next to nothing from any one animal.
_LARGE_CLASS = 2_000


@dataclass(frozen=True, eq=False)
class _Factor:
    """m effects that act on each record through one level, which is −1 for none.

    ``values`` (n × m) multiply them in the means of their ``traits``. Random effects are scaled to
    unit variance, and ``prior`` is their correlation matrix; fixed effects have none.
    """

    index: np.ndarray
    traits: np.ndarray
    values: np.ndarray
    prior: np.ndarray | None = None


def can_approximate(term: Term | None) -> bool:
    """Whether the levels are related by a pedigree or not at all, as the method needs."""
    return term is not None and term.structure.kind in ("pedigree", "identity")


def approximate_errors(
    design: Design, covariances: Mapping[str, np.ndarray], precision: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The error covariances (q × k × k) of the genetic term of a Gaussian model.

    ``precision`` (n × T × T) is that of each record, and ``scale`` (n × T) multiplies the scaled
    terms.
    """
    term = design.genetic
    assert term is not None
    parts = {x.name: list(_parts(x, covariances[x.name], scale)) for x in mme.mean_terms(design)}
    factors = [factor for own in parts.values() for _, factor in own] + list(_fixed(design))
    factors.sort(key=lambda x: (x.prior is None, -np.count_nonzero(np.bincount(x.index + 1))))
    matrix, structure = covariances[term.name], term.structure
    own = np.zeros((len(structure.levels), *matrix.shape))
    for at, part in parts[term.name]:
        others = [x for x in factors if x is not part]
        own[:, at[:, None], at] = _own_information(part, others, precision, len(own))
    sd = np.sqrt(np.diag(matrix))
    root = np.linalg.cholesky(matrix / np.outer(sd, sd))
    own = root.T @ own @ root
    errors = error_variances(structure, own)
    if design.fixed_offsets[-1]:
        errors += _shared_error(structure, own)
    errors = root @ errors @ root.T
    excess = np.einsum("qjj->qj", errors) / structure.diagonal[:, None]
    sd = sd / np.sqrt(np.maximum(excess, 1))
    return errors * sd[:, :, None] * sd[:, None, :]


def _parts(
    term: Term, matrix: np.ndarray, scale: np.ndarray
) -> Iterator[tuple[np.ndarray, _Factor]]:
    """A term's effects by their column, such as the animal's and the dam's, with their places."""
    columns, sd = np.array([x.column for x in term.effects]), np.sqrt(np.diag(matrix))
    for column in dict.fromkeys(columns):
        at = np.flatnonzero(columns == column)
        effects = [term.effects[j] for j in at]
        traits = np.array([x.trait for x in effects])
        values = np.column_stack([x.value * (x.index >= 0) for x in effects]) * sd[at]
        values *= scale[:, traits] if term.scaled else 1.0
        index = np.max([x.index for x in effects], axis=0)
        yield at, _Factor(index, traits, values, (matrix / np.outer(sd, sd))[np.ix_(at, at)])


def _fixed(design: Design) -> Iterator[_Factor]:
    """The fixed terms that sort the records into classes, such as herds."""
    for t, trait in enumerate(design.traits):
        for group in np.unique(trait.fixed.groups):
            x = trait.fixed.matrix[:, trait.fixed.groups == group]
            x.eliminate_zeros()
            if (entries := np.diff(x.indptr)).max() != 1:
                continue
            # The class that has no column of its own has the intercept.
            index, values = np.zeros(design.n, int), np.full(design.n, (x.data == 1).all(), float)
            index[entries > 0], values[entries > 0] = x.indices + 1, x.data
            index[np.isnan(trait.y) | (values == 0)] = -1
            sizes = np.bincount(index + 1)[1:]
            if np.count_nonzero(sizes) > 1 and sizes[sizes > 0].min() < _LARGE_CLASS:
                yield _Factor(index, np.array([t]), values[:, None])


def _own_information(
    part: _Factor, others: list[_Factor], precision: np.ndarray, q: int
) -> np.ndarray:
    """What its records say about each level. Each other factor adds noise to their estimate."""
    everywhere = slice(None)
    plain = added(adder(part.index, q + 1), _products(part, part, precision, everywhere))[:q]
    padded = plain + ridge(plain)
    alone, noise = inverses(padded), np.zeros_like(plain)
    for other in others:
        doubt = inverses(part.prior + noise)
        noise += inverses(padded - _absorbed(part, other, precision, plain + doubt)) - alone
    return inverses(alone + noise) * plain.any(axis=(1, 2), keepdims=True)


def _absorbed(
    part: _Factor, other: _Factor, precision: np.ndarray, whole: np.ndarray
) -> np.ndarray | float:
    """The information that each level loses to the classes of another factor, such as its herds.

    A cell holds the records of one level in one class. What is known of the class comes from its
    other cells, as far as their own levels, whose precision is ``whole``, leave any information.
    """
    records = np.flatnonzero(other.index >= 0)
    if not len(records):
        return 0.0
    q, classes = len(whole), int(other.index.max()) + 1
    cell, codes = pd.factorize(
        part.index[records].astype(np.int64) * classes + other.index[records]
    )
    level, group = np.divmod(codes, classes)
    by_cell = adder(cell, len(codes))
    cross = added(by_cell, _products(part, other, precision, records))
    inside = added(by_cell, _products(other, other, precision, records))
    explained = cross.swapaxes(1, 2) @ inverses(whole)[level] @ cross
    known = added(adder(group, classes), inside - explained)[group] + explained
    known += ridge(known) if other.prior is None else np.linalg.inv(other.prior)
    return added(adder(level, q + 1), cross @ inverses(known) @ cross.swapaxes(1, 2))[:q]


def _products(
    left: _Factor, right: _Factor, precision: np.ndarray, records: np.ndarray | slice
) -> np.ndarray:
    """ZᵀR⁻¹W of each record, for the regressors Z and W of two factors."""
    weights = precision[:, left.traits[:, None], right.traits][records]
    return left.values[records, :, None] * weights * right.values[records, None, :]


def _shared_error(structure: Structure, own: np.ndarray) -> np.ndarray:
    """t·S⁻¹·tᵀ, where t is the BLUP of a unit shift in all records, and S what the shift leaves."""
    q, k = own.shape[:2]
    blocks = inverses(own + structure.inverse.diagonal()[:, None, None] * np.eye(k))

    def times(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.einsum("qij,qj->qi", matrices, x.reshape(q, k)).ravel()

    def product(x: np.ndarray) -> np.ndarray:
        return (structure.inverse @ x.reshape(q, k)).ravel() + times(own, x)

    system = LinearOperator((q * k, q * k), product, dtype=float)
    jacobi = LinearOperator((q * k, q * k), lambda x: times(blocks, x), dtype=float)
    t = np.empty_like(own)
    for j in range(k):
        shift = own[:, :, j].ravel()
        found, _ = cg(system, shift, rtol=_SHARED_TOLERANCE, maxiter=_SHARED_ITERATIONS, M=jacobi)
        t[:, :, j] = found.reshape(q, k)
    # As a sum of squares, S is positive however early the iterations stop.
    rest, pulled = np.eye(k) - t, structure.inverse @ t.reshape(q, -1)
    left = np.tensordot(rest, own @ rest, ([0, 1], [0, 1]))
    left += np.tensordot(t, pulled.reshape(t.shape), ([0, 1], [0, 1]))
    return t @ np.linalg.pinv(left, hermitian=True) @ t.swapaxes(1, 2)
