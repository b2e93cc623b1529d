"""What every parcellation method takes and gives."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

MAX_ITERATIONS = 100
# With more networks than this, nothing is kept for every pair of a node and a network.
MAX_DENSE_NETWORKS = 64


@dataclass(frozen=True)
class Displacement:
    """What a lesion's mass effect means for each node."""

    vectors: np.ndarray  # (nodes, 3), from where the tissue was to where it is, in RAS mm
    atlas: np.ndarray  # (nodes,), the atlas's label at the place that the tissue came from
    error: np.ndarray  # (nodes,), how far off that place may be, in mm
    shares: np.ndarray  # (nodes,), how many of the atlas's nodes it stands for: 1 if it is unmoved

    @classmethod
    def none(cls, atlas: np.ndarray) -> "Displacement":
        n = len(atlas)
        return cls(np.broadcast_to(0.0, (n, 3)), atlas, np.zeros(n), np.ones(n))

    def of(self, rows: np.ndarray) -> "Displacement":
        return Displacement(
            self.vectors[rows], self.atlas[rows], self.error[rows], self.shares[rows]
        )


@dataclass(frozen=True)
class Problem:
    """The nodes to label: those in the atlas, with signal, outside the lesion."""

    series: np.ndarray  # (nodes, time), float32, each row centred and not flat
    atlas: np.ndarray  # (nodes,), int32, from 0 to n_networks - 1
    n_networks: int
    graph: csr_array
    coords: np.ndarray | None = None  # (nodes, 3), RAS mm
    displacement: Displacement | None = None  # only softmrf reads it


@dataclass(frozen=True)
class Fit:
    """A method's result, with networks numbered as in its problem."""

    labels: np.ndarray  # (nodes,)
    n_iterations: int
    converged: bool
    probabilities: csr_array | None = None  # (nodes, networks)
