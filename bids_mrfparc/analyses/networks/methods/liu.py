"""The baseline of Nandakumar 2018, section 2.3: reassignment by correlation alone."""

import numpy as np

from bids_mrfparc.methods.fit import MAX_ITERATIONS, Fit, Problem
from bids_mrfparc.methods.signals import best_matches, sum_by_label, unit


def liu(problem: Problem, threshold: float, retention: float) -> Fit:
    series, labels, n_networks = problem.series, problem.atlas, problem.n_networks
    present = np.bincount(labels, minlength=n_networks) > 0
    references = atlas_signal = sum_by_label(series, labels, n_networks)
    for iteration in range(1, MAX_ITERATIONS + 1):
        previous = labels
        labels, first, second = best_matches(series, unit(references), present)
        if np.mean(labels == previous) >= retention:
            return Fit(labels, iteration, converged=True)
        trusted = confident_labels(labels, confidence(first, second), threshold)
        references = sum_by_label(series, trusted, n_networks) + atlas_signal / iteration
    return Fit(labels, MAX_ITERATIONS, converged=False)


def confidence(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The best score over the second: infinite if only the best is positive, and 0 if none is."""
    return np.divide(first, second, out=np.where(first > 0, np.inf, 0.0), where=second > 0)


def confident_labels(labels: np.ndarray, confidence: np.ndarray, threshold: float) -> np.ndarray:
    """The labels, with -1 for doubtful nodes. Every network keeps its most confident node."""
    trusted = np.where(confidence > threshold, labels, -1).astype(np.int32)
    for k in np.setdiff1d(labels, trusted):
        members = np.flatnonzero(labels == k)
        trusted[members[confidence[members].argmax()]] = k
    return trusted
