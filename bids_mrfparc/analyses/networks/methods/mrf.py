"""Algorithm 1 of Nandakumar 2018."""

import numpy as np

from bids_mrfparc.methods.compiled import kernel
from bids_mrfparc.methods.fit import MAX_ITERATIONS, Fit, Problem
from bids_mrfparc.methods.signals import best_matches, lengths, sum_by_label, unit


def mrf(problem: Problem, beta: float, sweeps: int, retention: float) -> Fit:
    series, labels, graph = problem.series, problem.atlas, problem.graph
    length = lengths(series)
    for iteration in range(1, MAX_ITERATIONS + 1):
        references = unit(sum_by_label(series, labels, problem.n_networks))
        best, _, _ = best_matches(
            series, references, np.bincount(labels, minlength=problem.n_networks) > 0
        )
        changes = _sweep(
            labels,
            best,
            series,
            length,
            references,
            graph.indptr,
            graph.indices,
            graph.data,
            beta,
            sweeps,
        )
        previous, labels = labels, _vote(labels, changes, problem.n_networks, sweeps)
        if np.mean(labels == previous) >= retention:
            return Fit(labels, iteration, converged=True)
    return Fit(labels, MAX_ITERATIONS, converged=False)


@kernel
def _sweep(
    start: np.ndarray,
    best: np.ndarray,
    series: np.ndarray,
    length: np.ndarray,
    references: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    beta: float,
    sweeps: int,
) -> np.ndarray:
    """Lines 8 to 10, as rows of (node, old label, new label, votes that move between the two).

    Field i depends only on field i - 1. So a node whose neighbourhood is as it was two sweeps ago
    repeats its label of two sweeps ago. Keeping the odd and the even field, we revisit only the
    other nodes, and stop when there are none: from there the two fields alternate, and the
    remaining votes are known.
    """
    n = len(start)
    fields = np.stack((start, start))
    changes = np.empty((n, 4), np.int64)
    n_changes = 0
    active, n_active = np.arange(n), n
    queued = np.zeros(n, np.int64)
    support = np.zeros(len(references))
    listed = np.zeros(len(references), np.bool_)
    candidates = np.empty(len(references), np.int32)

    for i in range(1, sweeps):
        before, after = fields[(i + 1) % 2], fields[i % 2]
        first_change = n_changes
        if n_changes + n_active > len(changes):
            changes = np.concatenate((changes, np.empty_like(changes)))
        for v in active[:n_active]:
            # Of the labels that no neighbour has, only the best correlated can win or tie.
            own = before[v]
            candidates[0], listed[own], count = own, True, 1
            if best[v] != own:
                candidates[1], listed[best[v]], count = best[v], True, 2
            for e in range(indptr[v], indptr[v + 1]):
                k = before[indices[e]]
                support[k] += weights[e]
                if not listed[k]:
                    candidates[count], listed[k] = k, True
                    count += 1

            winner, top = own, -np.inf
            for c in range(count):
                k = candidates[c]
                if count > 1:
                    product = np.float32(0)
                    for t in range(series.shape[1]):
                        product += series[v, t] * references[k, t]
                    posterior = (np.float64(product) / length[v] + 1) / (
                        1 + np.exp(-(beta + support[k]))
                    )
                    if posterior > top or (posterior == top and winner != own and k < winner):
                        winner, top = k, posterior
                support[k], listed[k] = 0.0, False

            if winner != after[v]:
                changes[n_changes, 0], changes[n_changes, 1] = v, after[v]
                changes[n_changes, 2], changes[n_changes, 3] = winner, (sweeps - 1 - i) // 2 + 1
                n_changes += 1
                after[v] = winner

        for v in changes[first_change:n_changes, 0]:
            queued[v] = i
            for e in range(indptr[v], indptr[v + 1]):
                queued[indices[e]] = i
        n_active = 0
        for v in range(n):  # In node order, which reads the series from front to back.
            active[n_active] = v
            n_active += queued[v] == i
        if n_active == 0:
            break
    return changes[:n_changes]


@kernel
def _vote(start: np.ndarray, changes: np.ndarray, n_networks: int, sweeps: int) -> np.ndarray:
    """Line 11: each node's most frequent label. A tie goes to its first, else to the lowest."""
    latest = np.full(len(start), -1)
    earlier = np.empty(len(changes), np.int64)
    for c in range(len(changes)):
        earlier[c], latest[changes[c, 0]] = latest[changes[c, 0]], c

    labels = start.copy()
    votes = np.zeros(n_networks, np.int64)
    for v in np.flatnonzero(latest >= 0):
        votes[start[v]] = sweeps
        c = latest[v]
        while c >= 0:
            votes[changes[c, 1]] -= changes[c, 3]
            votes[changes[c, 2]] += changes[c, 3]
            c = earlier[c]
        most, votes[start[v]] = votes[start[v]], 0
        c = latest[v]
        while c >= 0:
            k = changes[c, 2]
            if votes[k] > most or (votes[k] == most and labels[v] != start[v] and k < labels[v]):
                labels[v], most = k, votes[k]
            votes[k] = 0
            c = earlier[c]
    return labels
