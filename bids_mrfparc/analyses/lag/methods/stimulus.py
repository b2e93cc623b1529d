"""What drives the vessels in a breath-hold or gas run, and the shapes of their response."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gamma

_STEP = 0.25
_MARGIN_SECONDS = 120.0
# The slow responses are gamma densities of these shapes and standard deviations in seconds. The
# widest is the rise under gas. The steps are small, since a wrong width gives a wrong size.
_SHAPES, _WIDTHS = (1, 2, 6), np.geomspace(2, 30, 11)
# The canonical response and an instant one come before them.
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
    slow = [density(shape, width / shape**0.5) for shape in _SHAPES for width in _WIDTHS]
    change, shapes = stimulus.values - stimulus.values[0], []
    for kernel in (canonical, density(1, _STEP), *slow):
        response = np.convolve(change, kernel / kernel.sum())[: len(change)]
        shapes.append(response if stimulus.in_mmhg else response / max(response.max(), 1e-9))
    return shapes


def _times(run_seconds: float) -> np.ndarray:
    return np.arange(-_MARGIN_SECONDS, run_seconds + _MARGIN_SECONDS, _STEP)
