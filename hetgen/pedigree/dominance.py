"""Dominance relationships, from a pedigree or from markers."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hetgen.errors import InputError
from hetgen.pedigree import factors
from hetgen.pedigree.genomic import Markers
from hetgen.pedigree.pedigree import Pedigree, pedigree_inverse
from hetgen.tables.source import Source, counted

# D is dense within a family, and the equations hold several copies of its inverse.
MOST_IN_A_FAMILY = 15_000


def pedigree_dominance(pedigree: Pedigree, ids: np.ndarray) -> tuple[sparse.csr_array, float]:
    """D⁻¹ and log|D| for these animals, computed for one connected family at a time.

    D has 1 on its diagonal, and elsewhere (a_ss′·a_dd′ + a_sd′·a_ds′)/4, from the relationships
    of the sires s and the dams d. That holds for animals which are not inbred.
    """
    if pedigree.shares[1] != 0.5:
        raise InputError("dominance() needs a pedigree with dams, not maternal grandsires.")
    small = replace(pedigree.prune(ids), ignores_inbreeding=False)
    at = small.locate(ids)
    links = pedigree_inverse(small.parents, small.shares, np.ones(len(small)))
    family = connected_components(links, directed=False)[1][at]
    # An animal with an unknown parent shares no pair of genes with any other.
    complete = (small.parents[at] >= 0).all(axis=1)
    order, log_det = [np.flatnonzero(~complete)], 0.0
    blocks = [sparse.eye_array(len(order[0]), format="csr")]
    for _, members in pd.Series(np.flatnonzero(complete)).groupby(family[complete]):
        order.append(members.to_numpy())
        block = _family_block(small, at[order[-1]])
        pivots = factors.pivots(block)
        if (pivots < 1e-9).any():
            raise InputError(
                f"D is not positive definite at animal {ids[order[-1]][pivots.argmin()]}"
                ", because of inbreeding. Use markers: hg.Relationship.dominance(genotypes)."
            )
        blocks.append(sparse.csr_array(factors.invert(block)))
        log_det += float(np.log(pivots).sum())
    back = np.argsort(np.concatenate(order))
    inverse = sparse.csr_array(sparse.block_diag(blocks, "csr")[back][:, back])
    inverse.sort_indices()
    return inverse, log_det


def marker_dominance(markers: Markers, source: Source) -> np.ndarray:
    """W·Wᵀ / Σ(2pq)², where W is −2p², 2pq and −2q² for 0, 1 and 2 copies, and 0 if missing."""
    if markers.counts.dtype.kind == "f":
        raise source.error("dominance needs called genotypes of 0, 1 or 2, not dosages.")
    product, scale = np.zeros((len(markers.ids),) * 2), 0.0
    for counts, p in markers.blocks():
        codes = np.stack([-2 * p**2, 2 * p * (1 - p), -2 * (1 - p) ** 2, 0 * p])
        w = codes[counts, np.arange(len(p))]
        product += w @ w.T
        scale += np.square(codes[1])[(counts >= 0).any(axis=0)].sum()
    source.note(f"dominance matrix from {counted(len(markers.names), 'marker')}.")
    return product / scale


def _family_block(pedigree: Pedigree, animals: np.ndarray) -> np.ndarray:
    if len(animals) > MOST_IN_A_FAMILY:
        raise InputError(
            f"dominance() would need a dense matrix for a family of {len(animals):,} recorded "
            f"animals, and takes at most {MOST_IN_A_FAMILY:,}. A term for full-sib families, "
            "(1|sire:dam), holds most of what the records say about it."
        )
    parents, place = np.unique(pedigree.parents[animals], return_inverse=True)
    sire, dam = place.reshape(-1, 2).T
    a = pedigree.matrix(pedigree.ids[parents]).to_numpy()
    crossed = a[np.ix_(sire, dam)]
    block = (a[np.ix_(sire, sire)] * a[np.ix_(dam, dam)] + crossed * crossed.T) / 4
    np.fill_diagonal(block, 1)
    return block
