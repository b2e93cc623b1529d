"""The ROC curves of Fox 2016: how well a map tells positive nodes from negative ones."""

import numpy as np

# Shares of the map's peak. Most nodes lie near 0, so the steps are finest there.
THRESHOLDS = np.concatenate([[np.inf], np.linspace(1, 0, 101) ** 2])


def auc(scores: np.ndarray, positive: np.ndarray) -> float:
    """The chance that a positive node outscores a negative one. Ties count half."""
    negatives = np.sort(scores[~positive])
    if not len(negatives) or not positive.any():
        return np.nan
    below = np.searchsorted(negatives, scores[positive], "left").mean()
    below_or_tied = np.searchsorted(negatives, scores[positive], "right").mean()
    return float((below + below_or_tied) / 2 / len(negatives))


def counts_above(scores: np.ndarray) -> np.ndarray:
    """How many scores reach each of THRESHOLDS. Counts, unlike rates, can be pooled."""
    return len(scores) - np.searchsorted(np.sort(scores), THRESHOLDS)
