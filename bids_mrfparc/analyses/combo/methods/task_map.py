"""The task map of Fox 2016, and how robust it is."""

import numpy as np
from scipy.special import log_ndtr


def task_map(z: np.ndarray) -> np.ndarray:
    """(nodes,) -log10 p of a positive response. Taken as a logarithm, p cannot underflow."""
    return -log_ndtr(-z.astype(np.float64)) / np.log(10)


def robustness(task: np.ndarray) -> float:
    """The mean of the values more than two standard deviations above the mean."""
    top = task[task > task.mean() + 2 * task.std()]
    return float(top.mean() if len(top) else task.max())
