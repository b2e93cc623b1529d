"""What drives the vessels in a breath-hold or gas run, and the shapes of their response."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gamma

_STEP = 0.25
_MARGIN_SECONDS = 120.0
# Shape and scale in seconds of gamma densities: from a brisk response to the slow rise under gas.
_DISPERSIONS = (1, 0.25), (1, 4), (6, 1), (1, 8), (2, 5), (1, 15), (1, 30)
# The canonical shape and the first of those come first.
N_BRISK = 2


@dataclass(frozen=True)
class Stimulus:
    times: np.ndarray  # seconds from the first volume, evenly spaced
    values: np.ndarray
    in_mmhg: bool  # or else 1 during a block, and 0 outside


def from_blocks(blocks: np.ndarray, run_seconds: float) -> Stimulus:
    """`blocks` are (n, 2) starts and ends in seconds."""
    times = _times(run_seconds)
    during = ((times[:, None] >= blocks[:, 0]) & (times[:, None] < blocks[:, 1])).any(axis=1)
    return Stimulus(times, during.astype(float), in_mmhg=False)


def from_trace(seconds: np.ndarray, mmhg: np.ndarray, run_seconds: float) -> Stimulus:
    """From the end-tidal CO2 at these times."""
    times = _times(run_seconds)
    return Stimulus(times, np.interp(times, seconds, mmhg), in_mmhg=True)


def response_shapes(stimulus: Stimulus) -> list[np.ndarray]:
    """Responses at `stimulus.times`: of 1 for each lasting mmHg, or else with a peak of 1."""
    seconds = np.arange(_STEP / 2, _MARGIN_SECONDS, _STEP)

    def density(shape: float, scale: float) -> np.ndarray:
        return (seconds / scale) ** (shape - 1) * np.exp(-seconds / scale) / (scale * gamma(shape))

    canonical = density(6, 1) - density(16, 1) / 6
    change, shapes = stimulus.values - stimulus.values[0], []
    for kernel in (canonical, *(density(*pair) for pair in _DISPERSIONS)):
        response = np.convolve(change, kernel / kernel.sum())[: len(change)]
        shapes.append(response if stimulus.in_mmhg else response / max(response.max(), 1e-9))
    return shapes


def _times(run_seconds: float) -> np.ndarray:
    return np.arange(-_MARGIN_SECONDS, run_seconds + _MARGIN_SECONDS, _STEP)
