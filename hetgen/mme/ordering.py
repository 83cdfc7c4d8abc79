"""Orders in which to eliminate unknowns, so that the factor stays sparse.

On pedigrees, minimum degree needs about half the multiply-adds of nested dissection, but the
time to find it grows with the square of the size, so it is for the smaller systems,
and for the platforms on which pymetis is not installed.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu


def minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SuperLU's order of a symmetric pattern, with hubs such as the intercept last."""
    degree, hub = np.diff(graph.indptr), _hubs(graph)
    if len(degree) > 10_000:
        # Nearly all of the time would go on sires and herds, only to put them last.
        hub |= degree > 8 * degree.mean()
    rest, hubs = np.flatnonzero(~hub), np.flatnonzero(hub)
    if len(rest) > 1:
        # SciPy gives the order only with a factor. An incomplete one that drops every entry
        # costs next to nothing.
        inner = graph[rest][:, rest].astype(float) + 1e12 * sparse.eye_array(len(rest))
        incomplete = spilu(
            inner.tocsc(),
            drop_tol=0.5,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
        )
        rest = rest[np.argsort(incomplete.perm_c)]
    return np.concatenate([rest, hubs[np.argsort(degree[hubs], kind="stable")]])


def nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    """METIS's order of a symmetric pattern, with hubs last; without METIS, minimum degree."""
    try:
        import pymetis
    except ImportError:
        return minimum_degree(graph)

    hub = _hubs(graph)
    rest = np.flatnonzero(~hub)
    above = sparse.triu(graph[rest][:, rest], k=1, format="csr")
    if above.nnz:
        edges = above + above.T
        adjacency = pymetis.CSRAdjacency(edges.indptr.astype(int), edges.indices.astype(int))
        rest = rest[np.asarray(pymetis.nested_dissection(adjacency)[0])]
    return np.concatenate([rest, np.flatnonzero(hub)])


def contracted(graph: sparse.csr_array, size: int) -> sparse.csr_array:
    """A minor of the graph: every node is merged into the nearest of the best connected ones."""
    rest = np.flatnonzero(~_hubs(graph))
    graph = graph[rest][:, rest]
    centres = np.sort(np.argsort(-np.diff(graph.indptr), kind="stable")[:size])
    *_, nearest = csgraph.dijkstra(
        graph, indices=centres, unweighted=True, min_only=True, return_predecessors=True
    )
    reached = np.flatnonzero(nearest >= 0)
    cells = np.searchsorted(centres, nearest[reached])
    merge = sparse.csr_array((np.ones(len(cells), bool), (reached, cells)), (len(rest), size))
    return sparse.csr_array(merge.T @ graph @ merge)


def _hubs(graph: sparse.csr_array) -> np.ndarray:
    return np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])
