"""The atlas networks that lie nearest to each node, found in one pass over the graph."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .compiled import kernel
from .graph import adjacency

N_NEARBY = 8
REACH_MM = 40.0
# Of both hemispheres: the default atlas's volume, and the average mid-thickness surface's area.
_CORTEX_MM3, _CORTEX_MM2 = 1_140_000, 135_000
_ISLAND_NODES = 30
_ROUND_MM = 1.0


def is_mesh(graph: csr_array) -> bool:
    """A mesh's nodes have six neighbours, in triangles. A grid has triangles only with more."""
    some = graph[np.arange(0, graph.shape[0], graph.shape[0] // 500 + 1)]
    in_triangles = ((some @ graph) * some).count_nonzero()
    return bool(in_triangles > 0.9 * some.nnz and graph.nnz < 7 * graph.shape[0])


def spacing(graph: csr_array, coords: np.ndarray | None) -> float:
    """The usual distance between neighbours, in mm.

    Without coordinates, it is that of so many nodes when they fill a cortex.
    """
    n_nodes = graph.shape[0]
    if coords is not None and graph.nnz:
        some = np.arange(0, graph.nnz, graph.nnz // 5000 + 1)
        starts = np.searchsorted(graph.indptr, some, side="right") - 1
        steps = coords[starts] - coords[graph.indices[some]]
        return max(float(np.linalg.norm(steps, axis=1).mean()), 0.5)
    if is_mesh(graph):
        # A node has two equilateral triangles to itself.
        return min((2 / 3**0.5 * _CORTEX_MM2 / n_nodes) ** (1 / 2), 6.0)
    return float(np.clip((_CORTEX_MM3 / n_nodes) ** (1 / 3), 2, 4))


def nearby_networks(
    atlas: np.ndarray, graph: csr_array, coords: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, N_NEARBY) networks, the node's own first and -1 to fill up, and distances in mm.

    A network must be reached along edges. On a mesh, and without coordinates, the distance is that
    path's length, so that the far bank of a sulcus is not near. On a grid it is the straight line.
    """
    if coords is None:
        steps = np.full(graph.nnz, spacing(graph, None))
        return _spread(atlas, graph.indptr, graph.indices, np.zeros((0, 3)), steps)
    if is_mesh(graph):
        starts = np.repeat(np.arange(len(atlas)), np.diff(graph.indptr))
        steps = np.linalg.norm(coords[starts] - coords[graph.indices], axis=1).astype(float)
        return _spread(atlas, graph.indptr, graph.indices, np.zeros((0, 3)), steps)
    graph, coords = _with_bridges(graph, coords), np.ascontiguousarray(coords, float)
    return _spread(atlas, graph.indptr, graph.indices, coords, np.zeros(0))


def _with_bridges(graph: csr_array, coords: np.ndarray) -> csr_array:
    """A tight mask on a coarse grid has islands, which would know of no network but their own."""
    part = connected_components(graph, directed=False)[1]
    small = np.bincount(part)[part] < _ISLAND_NODES
    islands, mainland = np.flatnonzero(small), np.flatnonzero(~small)
    if not len(islands) or not len(mainland):
        return graph
    shore = mainland[KDTree(coords[mainland], balanced_tree=False).query(coords[islands])[1]]
    return graph + adjacency(np.column_stack([islands, shore]), np.ones(len(islands)), len(coords))


@kernel
def _spread(
    atlas: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    coords: np.ndarray,
    steps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each node offers its neighbours the atlas nodes that it knows, until none learns of a nearer.

    Distances are between `coords`. If that is empty, they add up the edges' `steps`.
    """
    n = len(atlas)
    networks = np.full((n, N_NEARBY), -1, np.int32)
    distances = np.full((n, N_NEARBY), REACH_MM, np.float32)
    sources, fresh = np.zeros((n, N_NEARBY), np.int32), np.zeros((n, N_NEARBY), np.bool_)
    networks[:, 0], distances[:, 0], sources[:, 0], fresh[:, 0] = atlas, 0, np.arange(n), True
    # The distance of each node's nearest news. Near ones go first, so that few are told twice.
    news, limit = np.zeros(n, np.float32), 0.0
    while news.min() < np.inf:
        limit += _ROUND_MM
        for v in np.flatnonzero(news <= limit):
            news[v] = np.inf
            for j in range(N_NEARBY):
                if not fresh[v, j]:
                    continue
                if distances[v, j] > limit:
                    news[v] = min(news[v], distances[v, j])
                    continue
                k, source, fresh[v, j] = networks[v, j], sources[v, j], False
                for e in range(indptr[v], indptr[v + 1]):
                    u = np.uintp(indices[e])
                    if atlas[u] == k:
                        continue
                    if len(coords):
                        square = 0.0
                        for axis in range(3):
                            square += (coords[u, axis] - coords[source, axis]) ** 2
                        distance = np.sqrt(square)
                    else:
                        distance = distances[v, j] + steps[e]
                    slot = 1  # The one that has this network, or else the farthest.
                    for i in range(1, N_NEARBY):
                        if networks[u, i] == k:
                            slot = i
                            break
                        if distances[u, i] > distances[u, slot]:
                            slot = i
                    if distance < distances[u, slot] - 0.01:
                        networks[u, slot], distances[u, slot] = k, distance
                        sources[u, slot], fresh[u, slot] = source, True
                        news[u] = min(news[u], distance)
    return networks, distances
