"""Which network, if any, a node inside the lesion follows."""

import numpy as np
from scipy.special import betainc

from bids_mrfparc.methods.signals import best_matches, blocks, unit

FALSE_DISCOVERIES = 0.01


def resemblance(
    own: np.ndarray, excess: np.ndarray, references: np.ndarray, dof: float
) -> np.ndarray:
    """Each node's network, or -1.

    `excess` is the node's `own` series less the most that could have leaked in from outside. Both
    must follow the network. What all networks share is removed first, since vessels and breathing
    give that too.
    """
    present = np.isfinite(references).all(axis=1)
    labels = np.full(len(own), -1, np.int32)
    if not len(own) or present.sum() < 2 or dof < 3:
        return labels
    shared = unit(unit(references[present]).mean(axis=0))

    def specific(series: np.ndarray) -> np.ndarray:
        series = unit(np.nan_to_num(series))
        return unit(series - np.outer(series @ shared, shared))

    references, r = specific(references), np.zeros(len(own))
    for rows in blocks(*own.shape):
        labels[rows], first, _ = best_matches(specific(own[rows]), references, present)
        r[rows] = np.minimum(first, np.vecdot(specific(excess[rows]), references[labels[rows]]))

    # One-sided, for the best of all networks, and then Benjamini-Hochberg over the nodes.
    p = present.sum() * betainc((dof - 2) / 2, 0.5, 1 - np.clip(r, 0, 1) ** 2) / 2
    ordered = np.sort(p)
    passing = ordered[ordered <= FALSE_DISCOVERIES * np.arange(1, len(p) + 1) / len(p)]
    return np.where(p <= passing.max(initial=-1), labels, -1)
