"""Undoes the delay of late series, and mends what a plain shift would spoil.

A shift moves the gaps of censored volumes onto kept ones, and leaves a gap at the run's end. It
also moves motion artefacts, which were never late, away from their regressors. Each such fault has
a known course in time. Its size in a series is estimated by generalised least squares, under the
covariance over time of tissue that is not late.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from .delays import delayed
from .denoise import bridge
from .signals import blocks, normalised, unit

# Series whose delays round to the same multiple of this share their faults.
PRECISION_SECONDS = 0.25
# Longer runs are modelled in parts, so that the cost grows only as their length.
_WINDOW_VOLUMES = 320
# Against the weight of one volume. It leaves alone a fault that hardly reaches any kept volume.
_RIDGE = 0.03


@dataclass(frozen=True)
class OnTime:
    """What a run's series are like where they are not late."""

    keep: np.ndarray  # (volumes,)
    tr: float
    motion: np.ndarray  # (parameters, volumes)
    precisions: list[np.ndarray]  # the inverse covariance of each window of kept volumes

    @classmethod
    def of(cls, series: np.ndarray, keep: np.ndarray, motion: np.ndarray, tr: float) -> "OnTime":
        """From (n, volumes) series that are on time, and (volumes, parameters) of motion."""
        kept, precisions = np.flatnonzero(keep), []
        for window in np.array_split(kept, len(kept) // _WINDOW_VOLUMES + 1):
            sample = unit(series[:, window])
            # The identity stands in where series are few. A window's mean is given no weight.
            inverse = np.linalg.inv(sample.T @ sample + np.eye(len(window))) - 1 / len(window)
            precisions.append((inverse / inverse.diagonal().mean()).astype(np.float32))
        return cls(keep, tr, motion.T.astype(np.float32), precisions)

    def weighted(self, series: np.ndarray) -> np.ndarray:
        """(n, kept volumes) times the inverse covariance."""
        ends = np.cumsum([len(precision) for precision in self.precisions])
        parts = zip(np.split(series, ends[:-1], axis=1), self.precisions, strict=True)
        return np.hstack([part @ precision for part, precision in parts])


def advanced(series: np.ndarray, seconds: np.ndarray, keep: np.ndarray, tr: float) -> np.ndarray:
    """(n, volumes) earlier by (n,) or (1,) seconds, not mended. Censored volumes are never read."""
    return delayed(bridge(series[:, keep], keep), -seconds, tr)


def realign(series: np.ndarray, choices: np.ndarray, on_time: OnTime) -> np.ndarray:
    """Undoes the delay of each row of (n, volumes), in place, and returns its seconds.

    Of its (choices, n) delays, a row takes the one that leaves it most like the series on time.
    A row that takes 0 is not touched.
    """
    rows = np.flatnonzero(choices.any(axis=0))
    choices = np.rint(choices[:, rows] / PRECISION_SECONDS) * PRECISION_SECONDS
    shifts = {seconds: _Shift(seconds, on_time) for seconds in np.unique(choices)}

    taken, least_misfit = choices[0].copy(), np.full(len(rows), np.inf)
    in_doubt = np.ptp(choices, axis=0) > 0
    for seconds, shift in shifts.items():
        tried = np.flatnonzero(in_doubt & (choices == seconds).any(axis=0))
        for part in blocks(len(tried), 4 * series.shape[1]):
            own = tried[part]
            misfit = shift.undo(series[rows[own]])[1]
            taken[own[misfit < least_misfit[own]]] = seconds
            least_misfit[own] = np.minimum(misfit, least_misfit[own])

    for seconds in np.unique(taken[taken != 0]):
        late = rows[taken == seconds]
        for part in blocks(len(late), 4 * series.shape[1]):
            series[late[part]] = shifts[seconds].undo(series[late[part]])[0]
    all_seconds = np.zeros(len(series))
    all_seconds[rows] = taken
    return all_seconds


class _Shift:
    """One delay, with the faults that undoing it leaves: first the gaps, and then motion."""

    def __init__(self, seconds: float, on_time: OnTime) -> None:
        self.seconds, self.on_time = np.array([seconds]), on_time
        keep, motion = on_time.keep, on_time.motion
        gaps = _gaps(seconds, keep, on_time.tr)
        moved = advanced(motion, self.seconds, keep, on_time.tr) - motion
        moving = (np.ptp(motion[:, keep], axis=1) > 0) & (seconds != 0)
        faults = np.vstack([gaps[:, keep], normalised(moved[moving][:, keep])])
        products = on_time.weighted(faults) @ faults.T.astype(np.float64)
        root = cholesky(products + _RIDGE * np.eye(len(faults)), lower=True)
        # Orthonormal under the weights, but for the ridge.
        self.faults = solve_triangular(root, faults, lower=True).astype(np.float32)
        self.n_gaps = len(gaps)
        self.dof = max(keep.sum() - np.sum(on_time.weighted(self.faults) * self.faults), 1)

    def undo(self, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mended (n, volumes), and the weighted variance of each beyond the faults."""
        keep = self.on_time.keep
        series = advanced(series, self.seconds, keep, self.on_time.tr)
        kept = series[:, keep]
        centred = kept - kept.mean(axis=1, keepdims=True)
        weighted = self.on_time.weighted(centred)
        sizes = weighted @ self.faults.T
        misfit = (np.vecdot(weighted, centred) - np.vecdot(sizes, sizes)) / self.dof
        # A gap is surely there. Motion is taken only as far as it exceeds chance (James and Stein).
        motion = sizes[:, self.n_gaps :]
        by_chance = motion.shape[1] * misfit / np.maximum(np.vecdot(motion, motion), 1e-20)
        motion *= np.clip(1 - by_chance, 0, 1)[:, None]
        series[:, keep] = kept - sizes @ self.faults
        return series, misfit


def _gaps(seconds: float, keep: np.ndarray, tr: float) -> np.ndarray:
    """(gaps, volumes): where each volume that was censored, or lies beyond the run, ends up."""
    source = np.arange(len(keep)) + seconds / tr
    beyond = np.maximum(source - (len(keep) - 1), -source).clip(0, 1)

    def impulses(chosen: np.ndarray) -> np.ndarray:
        return (np.flatnonzero(chosen)[:, None] == np.arange(len(keep))).astype(np.float32)

    censored = delayed(impulses(~keep), np.array([-seconds]), tr)
    return np.vstack([censored, impulses(beyond > 0) * beyond.astype(np.float32)])
