"""How well a map tells positive nodes from negative ones."""

import numpy as np

# Shares of the map's peak. Most nodes lie near 0, so the steps are finest there.
THRESHOLDS = np.concatenate([[np.inf], np.linspace(1, 0, 101) ** 2])


def auc(scores: np.ndarray, positive: np.ndarray) -> float:
    """The chance that a positive node outscores a negative one, with ties counting half. NaN without both."""
    negatives = np.sort(scores[~positive])
    if not len(negatives) or not positive.any():
        return np.nan
    below = sum(
        np.searchsorted(negatives, scores[positive], side).mean() for side in ("left", "right")
    )
    return float(below / 2 / len(negatives))


def counts_above(scores: np.ndarray) -> np.ndarray:
    """How many scores reach each of THRESHOLDS. Counts, unlike rates, can be pooled over participants."""
    return len(scores) - np.searchsorted(np.sort(scores), THRESHOLDS)
