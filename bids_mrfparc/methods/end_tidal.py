"""The change in end-tidal CO2 that a challenge made."""

import numpy as np
from scipy.ndimage import maximum_filter1d

_BREATH_SECONDS = 10.0
_RECOVERY_SECONDS = 30.0


def end_tidal_levels(co2: np.ndarray, times: np.ndarray, blocks: np.ndarray) -> tuple[float, float]:
    """The median end-tidal value on air, and in the second half of the blocks. NaN where the trace has neither.

    The trace is evenly sampled, and may have gaps of NaN. Its upper envelope is the end-tidal value, whether it
    holds whole breaths or only their peaks.
    """
    width = max(1, round(_BREATH_SECONDS * (len(times) - 1) / np.ptp(times)))
    envelope = maximum_filter1d(np.nan_to_num(co2, nan=-np.inf), width)
    air, gas = np.isfinite(co2), np.zeros(len(co2), bool)
    for start, end in blocks:
        air &= (times < start - _BREATH_SECONDS / 2) | (times > end + _RECOVERY_SECONDS)
        gas |= (times > (start + end) / 2) & (times < end) & np.isfinite(co2)
    if not (air.any() and gas.any()):
        return np.nan, np.nan
    return float(np.median(envelope[air])), float(np.median(envelope[gas]))
