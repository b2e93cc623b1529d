"""The combo map of Fox 2016: a weighted mean of the task map and the spontaneous map."""

import numpy as np

from .seeds import LEFT, RIGHT

# From this robustness on, in -log10 p, the task map makes up half of the combo map.
ROBUST = 6.0


def task_weight(robustness: float) -> float:
    """The task map's share, from 0 to 0.5."""
    return min(robustness, ROBUST) / (2 * ROBUST)


def to_peak(values: np.ndarray, healthy: np.ndarray) -> np.ndarray:
    """Scaled so that the largest value outside the lesion is 1. None inside it is larger."""
    return np.minimum(values / (values[healthy].max(initial=0) or 1), 1)


def to_each_sides_peak(values: np.ndarray, healthy: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Like `to_peak`, for each hemisphere alone. The midline gets the lower value."""
    left = to_peak(values, healthy & (side != RIGHT))
    right = to_peak(values, healthy & (side != LEFT))
    return np.select([side == LEFT, side == RIGHT], [left, right], np.minimum(left, right))


def combo_map(
    task: np.ndarray, spontaneous: np.ndarray, weight: float, healthy: np.ndarray
) -> np.ndarray:
    """(nodes,) from 0 to 1. `healthy` is True outside the lesion."""
    return weight * to_peak(task, healthy) + (1 - weight) * to_peak(spontaneous, healthy)
