"""The signal to noise of each approach in Fox 2016, from a region's mean series."""

from typing import NamedTuple

import numpy as np

from bids_mrfparc.methods.signals import unit


class Variances(NamedTuple):
    """Of a region's series, after drift, motion and the other conditions."""

    total: float
    task: float
    spontaneous: float  # what the rest shares with the opposite region


def signal_variances(
    region: np.ndarray, opposite: np.ndarray | None, design: np.ndarray, column: int
) -> Variances:
    """The series are (time,). The `column` of the (time, n) design is the task; the rest, noise."""
    total = _residual(region, np.delete(design, column, axis=1)).var()
    rest = _residual(region, design)
    r = np.nan if opposite is None else unit(rest) @ unit(_residual(opposite, design))
    return Variances(total, total - rest.var(), rest.var() * r**2)


def signal_and_noise(variances: Variances) -> dict[str, tuple[float, float]]:
    """For each map, the variance that it uses and the variance that it leaves."""
    total, task, spontaneous = variances
    signals = {"task": task, "spontaneous": spontaneous, "combo": task + spontaneous}
    return {name: (signal, total - signal) for name, signal in signals.items()}


def _residual(signal: np.ndarray, model: np.ndarray) -> np.ndarray:
    return signal - model @ np.linalg.lstsq(model, signal)[0]
