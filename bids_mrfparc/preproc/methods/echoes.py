"""Combines echoes with the weights that give the most BOLD contrast (Posse 1999)."""

import numpy as np

_LONGEST_T2STAR_S = 0.3
# An echo this dark, as a share of its median in the head, is mostly noise and decays no further.
_NOISE = 0.1


def decay_rate(means: np.ndarray, times: np.ndarray) -> np.ndarray:
    """1 / T2* in each voxel of (echoes, x, y, z), by a line through the logarithms.

    `times` ascend, in seconds. The first two echoes always count.
    """
    head = means[0] > means[0].mean()
    floors = _NOISE * np.median(means[:, head], axis=1)
    has_signal = np.logical_and.accumulate(means > floors[:, None, None, None])
    has_signal[:2] = True
    signal = np.maximum(means, 1e-3 * floors[0])
    # The noise of a logarithm falls as the signal grows.
    weights = has_signal * (signal / signal[0]) ** 2
    weights /= weights.sum(axis=0)
    offsets = times[:, None, None, None] - np.tensordot(times, weights, 1)
    slope = (weights * offsets * np.log(signal)).sum(axis=0) / (weights * offsets**2).sum(axis=0)
    return np.maximum(-slope, 1 / _LONGEST_T2STAR_S).astype(np.float32)


def combine_echoes(echoes: np.ndarray, times: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The mean of (echoes, x, y, z), weighted by TE exp(−TE / T2*)."""
    times = times.astype(np.float32)[:, None, None, None]
    weights = times * np.exp((times[0] - times) * rate)
    return (weights * echoes).sum(axis=0) / weights.sum(axis=0)
