"""Whether independent terms are crossed so evenly that they can be drawn one at a time."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hetgen.design.types import Design, Term
from hetgen.engines.gibbs.forests import has_few_records, is_independent

# Past this many unknowns, the check would cost more than it can save.
_MOST_UNKNOWNS = 2000
# The largest squared canonical correlation is about the autocorrelation of the slowest contrast.
_MOST_OVERLAP = 0.5
_POWER_STEPS = 12


def is_well_crossed(design: Design) -> bool:
    """Whether all terms have many records a level, and none is nearly nested with other effects."""
    terms, unknowns = design.terms, int(design.fixed_offsets[-1])
    unknowns += sum(len(term.structure.levels) for term in terms)
    if len(design.traits) > 1 or not terms or unknowns > _MOST_UNKNOWNS:
        return False
    if any(x.scaled or not is_independent(x) or has_few_records(design, x) for x in terms):
        return False
    if any(x.effects[0].slope is not None or (x.effects[0].index < 0).any() for x in terms):
        return False
    blocks = [*(_incidence(term) for term in terms), design.traits[0].fixed.matrix]
    columns = sparse.hstack(blocks, format="csr")
    products = sparse.csc_array(columns.T @ columns)
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    return all(overlap(products, owner == m) < _MOST_OVERLAP for m in range(len(terms)))


def _incidence(term: Term) -> sparse.csr_array:
    index = term.effects[0].index
    shape = len(index), len(term.structure.levels)
    return sparse.csr_array((np.ones(len(index)), index, np.arange(len(index) + 1)), shape)


def overlap(products: sparse.csc_array, own: np.ndarray) -> float:
    """The largest R² of a contrast among a factor's levels on all the other columns.

    ``products`` is WᵀW, and ``own`` marks the factor's columns. The power method approaches the
    answer from below, and quickly where one contrast stands out.
    """
    diagonal = products.diagonal()
    own, other = own & (diagonal > 0), ~own & (diagonal > 0)
    if own.sum() < 2 or not other.any():
        return 0.0
    counts, cross = diagonal[own], products[other][:, own]
    # The ridge lets the other columns be collinear among themselves.
    ridged = products[other][:, other] + sparse.diags_array(1e-8 * diagonal[other])
    solve = splu(sparse.csc_array(ridged)).solve
    x, found = np.random.default_rng(0).standard_normal(len(counts)), 0.0
    for _ in range(_POWER_STEPS):
        x -= counts @ x / counts.sum()
        if not (norm := np.sqrt(counts @ x**2)) > 1e-9:
            break
        sums = cross @ (x / norm)
        fitted = solve(sums)
        x, found = cross.T @ fitted / counts, float(sums @ fitted)
    return found
