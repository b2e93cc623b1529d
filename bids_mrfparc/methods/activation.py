"""When a task map counts as active."""

import numpy as np
from scipy.special import ndtri

# The least cluster that counts as an activation.
MIN_SEED_ML = 0.2
ALPHA = 0.05


def seed_threshold(z: np.ndarray) -> float:
    """The z of a one-sided test at ALPHA, Bonferroni-corrected.

    AR(1) understates slow spontaneous activity. So where the bulk of the map is wider than a
    standard normal, the threshold rises with it.
    """
    spread = np.median(np.abs(z - np.median(z))) / ndtri(0.75)
    return float(-ndtri(ALPHA / len(z)) * max(spread, 1))
