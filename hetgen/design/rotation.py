"""A genomic model in the basis of eigenvectors, where its equations are diagonal.

Let Z be the incidence of the one random term and W the records' weights. The vectors V solve
ZᵀWZ·V = K⁻¹·V·Λ with VᵀK⁻¹V = I. Then u = V·α for independent α, and an orthogonal rotation of the
weighted records gives each α at most one record, with the regressor √λ. The residuals stay
independent, so the rotated model has the same likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from hetgen.design.structures import independent
from hetgen.design.support import features
from hetgen.design.types import Design

# Fewer levels gain nothing, and more would need several GB and a quarter of an hour.
_FEWEST, _MOST = 100, 10_000
# Rotated fixed effects are dense. These bound the products of a record's pairs of them: for each
# entry of K⁻¹, which a single-site sweep reads once, and in all.
_PAIRS_AN_ENTRY, _MOST_PAIRS = 10, 1e8
# Eigenvectors of smaller relative eigenvalues would not give an orthogonal rotation.
_SMALLEST = 1e-9


@dataclass(frozen=True, eq=False)
class Rotation:
    """The rotated ``design``, whose effects α give those of the term ``name`` as vectors·α."""

    design: Design
    name: str
    vectors: np.ndarray


def rotate(design: Design) -> Rotation | None:
    """None unless the model is Gaussian, with one term whose K⁻¹ is dense, and with no gaps."""
    if not _suits(design):
        return None
    design = design.expanded()
    (term,), typical = design.terms, float(np.median(design.weights))
    index, root = term.effects[0].index, np.sqrt(design.weights / typical)
    loading, size = root * term.effects[0].value, len(term.structure.levels)
    information = np.bincount(index, loading**2, size)
    levels, first = np.unique(index, return_index=True)
    values, vectors = linalg.eigh(
        np.diag(information), term.structure.inverse.toarray(), overwrite_a=True, overwrite_b=True
    )
    # There is one positive eigenvalue for each level with a record, and those come last.
    seen = np.arange(size - len(levels), size)
    if not values[seen[0]] > _SMALLEST * values[-1]:
        return None

    def rotated(columns: np.ndarray) -> np.ndarray:
        x = _gathered(root[:, None] * columns, index, loading / np.sqrt(information[index]), first)
        sums = np.zeros((size, x.shape[1]))
        sums[levels] = np.sqrt(information[levels, None]) * x[first]
        x[first] = (vectors.T @ sums)[seen] / np.sqrt(values[seen, None])
        return x

    traits = []
    for trait, y in zip(design.traits, rotated(design.y_less_offsets).T, strict=True):
        matrix = sparse.csr_array(rotated(trait.fixed.matrix.toarray()))
        traits.append(replace(trait, y=y, fixed=replace(trait.fixed, matrix=matrix), offset=None))
    level, value = np.full(design.n, -1), np.zeros(design.n)
    level[first], value[first] = seen, np.sqrt(values[seen])
    effects = tuple(replace(x, index=level, value=value) for x in term.effects)
    term = replace(term, structure=independent(term.structure.levels), effects=effects)
    weights = np.full(design.n, typical)
    found = replace(design, traits=tuple(traits), terms=(term,), weights=weights, written=None)
    return Rotation(found, term.name, vectors)


def _suits(design: Design) -> bool:
    if len(design.terms) != 1 or design.log_linear or design.factors or any(features(design)):
        return False
    (term,), size = design.terms, len(design.terms[0].structure.levels)
    first, entries = term.effects[0], term.structure.inverse.nnz
    pairs = int(design.counts.sum()) * int(design.fixed_offsets[-1]) ** 2
    return bool(
        _FEWEST <= size <= _MOST
        and entries > size**2 / 4
        and pairs <= min(_PAIRS_AN_ENTRY * entries, _MOST_PAIRS)
        and not np.isnan(design.y).any()
        and (first.index >= 0).all()
        and first.value.all()
        and all(
            x.target == "mean"
            and np.array_equal(x.index, first.index)
            and np.array_equal(x.value, first.value)
            for x in term.effects
        )
    )


def _gathered(x: np.ndarray, index: np.ndarray, unit: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Reflect each level's rows of x, so that the ``first`` holds unitᵀx and the rest contrasts."""
    sign, mirror = np.sign(unit[first]), unit.copy()
    mirror[first] += sign
    mirror /= np.sqrt(np.bincount(index, mirror**2)[index])
    mirrors = sparse.csr_array((mirror, (np.arange(len(index)), index)))
    result = x - 2 * (mirrors @ (mirrors.T @ x))
    result[first] *= -sign[:, None]
    return result
