"""An order of elimination that keeps a Cholesky factor sparse, and a quick bound on what any order costs."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu

# From this share of all possible links on, a graph fills whatever its order.
DENSE = 0.2
_HUB = 4  # Times the median degree.
_LANCZOS_STEPS = 30


def graph_of(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    """Return the symmetric graph of some entries, without loops."""
    apart = rows != columns
    ends = rows[apart].astype(np.int32), columns[apart].astype(np.int32)
    links = sparse.csr_array((np.ones(ends[0].size, bool), ends), (size, size))
    return (links + links.T).tocsr()


def peel(
    graph: sparse.csr_array, most_links: int = 16, least_share: float = 0.1
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Eliminate nodes of lower degree than all their neighbours, for as long as there are many.

    Past the default limits on a node's links and on a round's share, this fills more than minimum degree.

    Returns:
        Those nodes in order, the others, and the graph of the others.
    """
    nodes, peeled = np.arange(graph.shape[0]), [np.zeros(0, int)]
    while graph.nnz < DENSE * nodes.size**2:
        degree = np.diff(graph.indptr).astype(np.int64)
        # Ties are broken in a scrambled order: in the natural one, a path would lose one node a round.
        key = (degree << 32) + nodes * 2654435761 % 2**32
        lowest = np.minimum.reduceat(np.append(key[graph.indices], key.max()), graph.indptr[:-1])
        chosen = (degree == 0) | ((key < lowest) & (degree <= most_links))
        if chosen.sum() < least_share * nodes.size:
            break
        rest = graph[~chosen]
        links = rest[:, chosen]
        graph = (rest[:, ~chosen] + links @ links.T).tocsr()
        graph.data[graph.indices == np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))] = False
        graph.eliminate_zeros()
        peeled.append(nodes[chosen])
        nodes = nodes[~chosen]
    return np.concatenate(peeled), nodes, graph


def minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """Order by SuperLU's multiple minimum degree (Liu 1985). Hubs, which slow it down, go last."""
    degree = np.diff(graph.indptr)
    by_degree = np.argsort(degree, kind="stable")
    if graph.nnz >= DENSE * degree.size**2:
        return by_degree
    is_hub = _hubs(degree)
    others = np.flatnonzero(~is_hub)
    matrix = graph[others][:, others].astype(float) + others.size * sparse.eye_array(others.size)
    # SciPy gives the order only with a factor. An incomplete one that drops everything costs nothing.
    factor = spilu(
        matrix.tocsc(),
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        panel_size=1,
        relax=1,
        options={"SymmetricMode": True},
    )
    return np.concatenate([others[np.argsort(factor.perm_c)], by_degree[is_hub[by_degree]]])


def _hubs(degree: np.ndarray) -> np.ndarray:
    """Tell which nodes have so many links that they would end in a dense block of about their number."""
    descending = np.sort(degree)[::-1]
    many = (descending > _HUB * max(np.median(degree), 5)) & (descending > np.arange(degree.size) / 20)
    return degree >= descending[many].min() if many.any() else np.zeros(degree.size, bool)


def least_dense_block(graph: sparse.csr_array) -> int:
    """Return about the least size of the dense block in which any order must end.

    A set that cuts a graph in halves holds at least λ₂/λₙ of its links, with λ the eigenvalues of the
    normalised Laplacian (Haemers 1995). This takes a second where ordering such a graph takes minutes.
    """
    ordinary = np.flatnonzero(~_hubs(np.diff(graph.indptr)))
    graph = graph[ordinary][:, ordinary]
    labels = connected_components(graph, connection="strong")[1]
    largest = np.flatnonzero(labels == np.bincount(labels).argmax())
    if largest.size <= 4 * _LANCZOS_STEPS:
        return 0
    links = graph[largest][:, largest].astype(float)
    degree = np.diff(links.indptr)
    root = np.sqrt(degree)
    basis = np.zeros((_LANCZOS_STEPS + 1, root.size))
    basis[0], images = root / np.linalg.norm(root), np.empty((_LANCZOS_STEPS, root.size))
    vector = np.random.default_rng(0).normal(size=root.size)
    for step in range(_LANCZOS_STEPS):
        for _ in range(2):
            vector = vector - (basis[: step + 1] @ vector) @ basis[: step + 1]
        if (length := np.linalg.norm(vector)) < 1e-8:
            return 0
        basis[step + 1] = vector / length
        vector = images[step] = basis[step + 1] - links @ (basis[step + 1] / root) / root
    values = np.linalg.eigvalsh(basis[1:] @ images.T)
    # So few steps cannot tell a small eigenvalue from zero.
    share = max(values[0] - 0.02, 0) / values[-1]
    return int(np.searchsorted(np.cumsum(np.sort(degree)[::-1]), share * degree.sum()))
