"""The baseline as its authors released it (Wang 2015), less the bonus from a variability map."""

import numpy as np
from scipy.sparse import csr_array, eye_array

from bids_mrfparc.methods.fit import Fit, Problem
from bids_mrfparc.methods.signals import lengths, sum_by_label, top_two, unit

from .liu import confidence, confident_labels

N_ITERATIONS = 10
THRESHOLD = 3.0
_NETWORKS_AT_ONCE = 32


def wang(problem: Problem) -> Fit:
    assert problem.coords is not None
    right, n = problem.coords[:, 0] > 0, problem.n_networks
    sides = [_Hemisphere(problem, np.flatnonzero(right == side)) for side in (False, True)]
    references = [side.atlas_signal for side in sides]
    labels = problem.atlas.copy()
    for t in range(1, N_ITERATIONS + 1):
        blended = [
            own + other / (t + 2) for own, other in zip(references, references[::-1], strict=True)
        ]
        for i, side in enumerate(sides):
            if len(side.nodes):
                labels[side.nodes], first, second = side.best_matches(unit(blended[i]))
                trusted = confident_labels(labels[side.nodes], confidence(first, second), THRESHOLD)
                references[i] = sum_by_label(side.series, trusted, n) + side.atlas_signal / t
    return Fit(labels, N_ITERATIONS, converged=True)


class _Hemisphere:
    def __init__(self, problem: Problem, nodes: np.ndarray) -> None:
        self.nodes, self.series = nodes, problem.series[nodes]
        self.length = np.maximum(lengths(self.series), 1e-30)[:, None]
        self.atlas_signal = sum_by_label(self.series, problem.atlas[nodes], problem.n_networks)
        # A parcel of the other hemisphere alone must not be chosen here.
        self.networks = np.unique(problem.atlas[nodes])
        touching = csr_array(problem.graph[nodes][:, nodes] != 0) + eye_array(
            len(nodes), dtype=bool
        )
        self.average = csr_array(touching / touching.sum(axis=1)[:, None], dtype=np.float32)

    def best_matches(self, references: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each node's network with the largest local mean of Fisher's z, that z, and the next."""
        labels = np.zeros(len(self.nodes), np.int32)
        first = second = np.full(len(self.nodes), -np.inf, np.float32)
        for start in range(0, len(self.networks), _NETWORKS_AT_ONCE):
            some = self.networks[start : start + _NETWORKS_AT_ONCE]
            r = np.clip(self.series @ references[some].T / self.length, -0.999999, 0.999999)
            best, high, low = top_two(self.average @ np.arctanh(r))
            labels = np.where(high > first, some[best], labels)
            first, second = (
                np.maximum(first, high),
                np.maximum(np.maximum(second, low), np.minimum(first, high)),
            )
        return labels, first, second
