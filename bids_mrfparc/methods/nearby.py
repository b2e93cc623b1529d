"""The atlas networks that lie nearest to each node, found in one pass over the graph."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .compiled import kernel
from .graph import adjacency

N_NEARBY = 6
REACH_MM = 25.0
_CORTEX_MM3 = 535_000
_ISLAND_NODES = 30


def spacing(graph: csr_array, coords: np.ndarray | None) -> float:
    """The usual distance between neighbours, in mm. Without coordinates, that of nodes that fill a cortex."""
    if coords is None or not graph.nnz:
        return float(np.clip((_CORTEX_MM3 / graph.shape[0]) ** (1 / 3), 2, 4))
    some = np.arange(0, graph.nnz, graph.nnz // 5000 + 1)
    starts = np.searchsorted(graph.indptr, some, side="right") - 1
    return max(
        float(np.linalg.norm(coords[starts] - coords[graph.indices[some]], axis=1).mean()), 0.5
    )


def nearby_networks(
    atlas: np.ndarray, graph: csr_array, coords: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, N_NEARBY) networks and their distances in mm. The node's own comes first, and -1 fills the rest.

    A network must be reached along edges, so that a mesh's other hemisphere is not near. The distance is
    the straight line, or the number of edges where there are no coordinates.
    """
    if coords is None:
        return _spread(
            atlas, graph.indptr, graph.indices, np.zeros((len(atlas), 3)), spacing(graph, None)
        )
    graph = _with_bridges(graph, coords)
    return _spread(atlas, graph.indptr, graph.indices, np.ascontiguousarray(coords, float), 0.0)


def _with_bridges(graph: csr_array, coords: np.ndarray) -> csr_array:
    """A thin ribbon on a coarse grid has islands, which would otherwise know of no network but their own."""
    part = connected_components(graph, directed=False)[1]
    small = np.bincount(part)[part] < _ISLAND_NODES
    islands, mainland = np.flatnonzero(small), np.flatnonzero(~small)
    if not len(islands) or not len(mainland):
        return graph
    shore = mainland[KDTree(coords[mainland], balanced_tree=False).query(coords[islands])[1]]
    return graph + adjacency(np.column_stack([islands, shore]), np.ones(len(islands)), len(coords))


@kernel
def _spread(
    atlas: np.ndarray, indptr: np.ndarray, indices: np.ndarray, coords: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each node offers its neighbours the atlas nodes that it knows of, until nobody hears of a nearer one."""
    n = len(atlas)
    networks = np.full((n, N_NEARBY), -1, np.int32)
    distances = np.full((n, N_NEARBY), REACH_MM, np.float32)
    sources, fresh = np.zeros((n, N_NEARBY), np.int32), np.zeros((n, N_NEARBY), np.bool_)
    networks[:, 0], distances[:, 0], sources[:, 0], fresh[:, 0] = atlas, 0, np.arange(n), True
    queue, queued, head, tail = np.arange(n), np.ones(n, np.bool_), 0, n
    while head < tail:
        v = queue[head % n]
        queued[v], head = False, head + 1
        for j in range(N_NEARBY):
            if not fresh[v, j]:
                continue
            k, source, fresh[v, j] = networks[v, j], sources[v, j], False
            for e in range(indptr[v], indptr[v + 1]):
                u = indices[e]
                if atlas[u] == k:
                    continue
                slot = 1  # The one that has this network, or else the farthest.
                for i in range(1, N_NEARBY):
                    if networks[u, i] == k:
                        slot = i
                        break
                    if distances[u, i] > distances[u, slot]:
                        slot = i
                square = 0.0
                for axis in range(3):
                    square += (coords[u, axis] - coords[source, axis]) ** 2
                distance = distances[v, j] + step if step else np.sqrt(square)
                if distance < distances[u, slot] - 0.01:
                    networks[u, slot], distances[u, slot], sources[u, slot], fresh[u, slot] = (
                        k,
                        distance,
                        source,
                        True,
                    )
                    if not queued[u]:
                        queue[tail % n], queued[u] = u, True
                        tail += 1
    return networks, distances
