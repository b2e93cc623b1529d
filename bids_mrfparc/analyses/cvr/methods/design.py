"""The design of an ASL run under CO2: X, W and P of eq. 1 in Vincent 2013."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from bids_mrfparc.methods.glm import Events, responses

STEP_SECONDS = 2.0
RESPONSE_SECONDS = 60.0
# A response shape is 0 at both ends, which are left out.
LAGS = np.arange(STEP_SECONDS, RESPONSE_SECONDS, STEP_SECONDS)
# The columns of every array of levels: the paper's a, c and alpha.
BOLD, PERFUSION, BASELINE = range(3)

_SECONDS_PER_DRIFT_TERM = 300
_MAX_DRIFT_ORDER = 5


@dataclass(frozen=True)
class Design:
    """When each control and label scan was taken, and when CO2 was given. All in seconds."""

    times: np.ndarray  # (scans,) Scans may be missing.
    w: np.ndarray  # (scans,) 1/2 for control and -1/2 for label
    blocks: np.ndarray  # (n, 2) start and end of the CO2 blocks, which do not overlap
    span: float = 0.0  # A scan of several shots is a mean over this long, centred on its time.

    def stimulus(self, lags: np.ndarray = LAGS) -> np.ndarray:
        """X, (scans, lags): the share of the time around each lag before each scan that had CO2."""
        centres, width = (self.times[:, None] - lags)[..., None], max(self.span, STEP_SECONDS)
        start = np.maximum(centres - width / 2, self.blocks[:, 0])
        end = np.minimum(centres + width / 2, self.blocks[:, 1])
        return np.maximum(end - start, 0).sum(axis=2) / width

    @property
    def drift_order(self) -> int:
        return min(1 + int(np.ptp(self.times) // _SECONDS_PER_DRIFT_TERM), _MAX_DRIFT_ORDER)

    def drift(self) -> np.ndarray:
        """P, (scans, order + 1): orthonormal polynomials, the constant among them."""
        position = 2 * (self.times - self.times[0]) / np.ptp(self.times) - 1
        return np.linalg.qr(np.polynomial.legendre.legvander(position, self.drift_order))[0]

    def canonical(self, delay: float = 0.0) -> np.ndarray:
        """(scans,) the blocks convolved with SPM's response, whose plateau is 1."""
        start, end = self.blocks.T
        seconds = np.arange(0, self.times[-1] + self.span + 2)  # Nilearn wants even steps.
        events = Events(start + delay, end - start, ("co2",) * len(start))
        course = uniform_filter1d(responses(events, seconds)[:, 0], 2 * int(self.span / 2) + 1)
        return np.interp(self.times, seconds, course)

    def regressors(self, bold: np.ndarray, perfusion: np.ndarray) -> np.ndarray:
        """(scans, 3) what each level multiplies, given the time courses of the two responses."""
        return np.column_stack([bold, self.w * perfusion, self.w])


def without_drift(series: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """(..., scans) less its least-squares fit by the orthonormal columns of `drift`."""
    return series - (series @ drift) @ drift.T
