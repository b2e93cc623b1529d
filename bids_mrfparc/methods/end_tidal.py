"""The end-tidal values in a recording of CO2."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

_BREATH_SECONDS = 10.0
_RECOVERY_SECONDS = 30.0


def end_tidal_trace(co2: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and the end-tidal values of an evenly sampled trace, which may have gaps of NaN.

    It may hold whole breaths, which fall to nearly 0 with each breath of air, or only their peaks.
    Nothing is breathed out in a breath-hold, so that leaves a gap.
    """
    from scipy.signal import find_peaks  # Its import takes half a second.

    width = max(3, round(_BREATH_SECONDS / (times[1] - times[0])))
    times, co2 = times[np.isfinite(co2)], co2[np.isfinite(co2)]
    if len(co2) < 2:
        return times, co2
    usual = np.percentile(maximum_filter1d(co2, width), 75)
    breathing = minimum_filter1d(co2, width) < usual / 3
    if (breathing & (co2 > usual / 2)).sum() < (co2 > usual / 2).sum() / 4:
        # Only peaks. Monitors write 0 when they find no breath.
        return times[co2 > usual / 3], co2[co2 > usual / 3]
    # Under gas a breath in holds CO2 too, so a breath may stand out by very little.
    peaks = find_peaks(co2, usual / 2, distance=max(1, width // 6), prominence=usual / 20)[0]
    # A shallow breath does not empty the airways.
    full = peaks[co2[peaks] > 0.85 * median_filter(co2[peaks], 5, mode="nearest")]
    return times[full], co2[full]


def end_tidal_levels(co2: np.ndarray, times: np.ndarray, blocks: np.ndarray) -> tuple[float, float]:
    """The median end-tidal value on air, and in the second half of the blocks. Else NaN.

    The trace is evenly sampled, and may have gaps of NaN. Its upper envelope is the end-tidal
    value, whether it holds whole breaths or only their peaks.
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
