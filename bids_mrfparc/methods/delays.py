"""When the slow whole-brain signal reaches each cell (Lv 2013; Siegel 2016)."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct, irfft, rfft, rfftfreq
from scipy.sparse import csr_array

from .cells import Cells, join_cells, on_cells
from .signals import lengths, normalised, sum_by_label, without
from .spectra import Spectra

STEP = 0.5
LAGS = np.arange(-10, 15 + STEP, STEP)
POOL_MM = 16.0
PASSES = 3
# Log-likelihood ratios of a peak: against noise, against any other peak, and against no delay.
SIGNIFICANT, _CLEAR, _SURE = 5.5, 2.0, 6.0
# A territory is SURE_ML or more of cortex that is surely over LARGE seconds off. It reaches out to
# where the delay falls to SLIGHT, since its edge is gradual.
LARGE, SLIGHT, SURE_ML = 1.75, 1.0, 8.0
# Healthy veins and networks have delays too, but alike in both hemispheres.
LARGE_ON_BOTH_SIDES = 3.0
# Where the shared signal is weaker than this, networks are timed against each other instead.
LEAST_FIT, LEAST_VALID_SHARE = 0.45, 0.6
# Delays that differ by less than this are taken to be of one territory.
_ALIKE = 1.5
# An edge is steep where cells next to one node differ by more than this.
_STEEP = 2.0
# Blood does not come this much before its usual time. Such a peak is an echo of a periodic task.
_EARLIEST = -5.0
BRAIN_HEIGHT_MM = 140.0


@dataclass(frozen=True)
class Delays:
    """One value for each cell."""

    cells: Cells
    seconds: np.ndarray  # positive is late; 0 is the usual time of the earlier hemisphere
    fit: np.ndarray  # correlation with the reference at that delay
    valid: np.ndarray  # where the delay can be trusted
    shift: np.ndarray  # the delay within late or early territories, and 0 elsewhere
    slice_ramp: float = 0.0  # seconds from the brain's bottom to its top that were taken out

    @property
    def valid_share(self) -> float:
        """Of the cortex."""
        cortex_ml = self.cells.ml * self.cells.cortex
        return float(cortex_ml[self.valid].sum() / max(cortex_ml.sum(), 1e-9))

    @property
    def typical_fit(self) -> float:
        return float(np.median(self.fit[self.cells.cortex])) if self.cells.cortex.any() else 0.0

    @property
    def is_measured(self) -> bool:
        """Whether the runs share enough signal for any of this to be believed."""
        return self.valid_share >= LEAST_VALID_SHARE and self.typical_fit >= LEAST_FIT

    @property
    def late_cortex(self) -> np.ndarray:
        return self.cells.cortex & (self.shift > 0)

    def at(self, coords: np.ndarray, in_lesion: np.ndarray) -> tuple[np.ndarray, ...]:
        """The seconds, the fit, and whether they are valid, at (nodes, 3) points in mm.

        Where the delay is not valid it is 0, or that of the territory around it.
        """
        return self.interpolated(self.cells.interpolation(coords, in_lesion))

    def interpolated(self, weights: csr_array) -> tuple[np.ndarray, ...]:
        """As `at`, with the (nodes, cells) weights of `Cells.interpolation`."""
        valid = weights @ self.valid > 0.5
        seconds = np.where(
            valid, mean_among(self.valid, self.seconds, weights), weights @ self.shift
        )
        return seconds, weights @ self.fit, valid

    def shifts(self, coords: np.ndarray, in_lesion: np.ndarray) -> np.ndarray:
        """The seconds by which to advance the series of nodes at (nodes, 3) points in mm."""
        return self.choices(coords, in_lesion)[0]

    def choices(self, coords: np.ndarray, in_lesion: np.ndarray) -> np.ndarray:
        """(3, nodes): `shifts`, and at a steep edge the least and the greatest of the cells around.

        The cells place such an edge only to within their own size.
        """
        choices, near = np.zeros((3, len(coords))), self.cells.near(self.shift != 0, coords)
        if not near.any():
            return choices
        weights = self.cells.interpolation(coords[near], in_lesion[near])
        seconds, pairs = weights @ self.shift, weights.tocoo()
        least, greatest = seconds.copy(), seconds.copy()
        np.minimum.at(least, pairs.row, self.shift[pairs.col])
        np.maximum.at(greatest, pairs.row, self.shift[pairs.col])
        steep = (greatest - least > _STEEP) & ~in_lesion[near]
        choices[:, near] = np.where(steep, [seconds, least, greatest], seconds)
        return np.where(abs(choices) >= STEP / 2, choices, 0)


def delayed(series: np.ndarray, seconds: np.ndarray, tr: float) -> np.ndarray:
    """The rows of (n, volumes) later by (n,) or (1,) seconds. The ends are mirrored."""
    n_volumes = series.shape[1]
    turn = np.outer(seconds, -2 * np.pi * rfftfreq(2 * n_volumes, tr)).astype(np.float32)
    terms = rfft(np.hstack([series, series[:, ::-1]])) * (np.cos(turn) + 1j * np.sin(turn))
    return irfft(terms)[:, :n_volumes]


def estimate_delays(runs: list[Spectra], slice_span: float = 0.0) -> Delays:
    """Times every cell against the mean of the cortex, which is realigned in each pass.

    `slice_span` is the most, in seconds, by which slice timing may differ from bottom to top.
    """
    cells, dof = join_cells([run.cells for run in runs]), sum(run.dof for run in runs)

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        weights = (np.float32(run.dof / dof) ** 0.5 for run in runs)
        return np.hstack([weight * part for weight, part in zip(weights, parts, strict=True)])

    terms = joined([on_cells(run.terms, run.cells, cells) for run in runs])
    pooling = cells.pooling(POOL_MM)
    pooled = normalised(pooling @ terms)
    seconds, trusted = np.zeros(len(terms)), _steadier_hemisphere(terms, cells)
    for _ in range(PASSES):
        reference = joined([reference_copies(run, cells, seconds, trusted) for run in runs])
        curves = pooled @ reference.T
        seconds, fit = find_peaks(curves, LAGS)
        trusted = cells.cortex & _is_clear(curves, seconds, fit, dof)
        seconds -= usual_time(seconds, trusted, cells)

    curves = normalised(within_territories(pooling, seconds) @ terms) @ reference.T
    lag, fit = find_peaks(curves, LAGS)
    valid = _is_clear(curves, lag, fit, dof)
    ramp = slice_ramp(lag, cells.cortex & valid, cells, slice_span)
    seconds = without_ramp(lag, ramp, cells.cortex & valid, cells)
    valid &= seconds > _EARLIEST

    on_time = curves[np.arange(len(curves)), nearest_lag(lag - seconds, LAGS)]
    sure = (fit > LEAST_FIT) & (evidence(fit, dof) - evidence(on_time, dof) > _SURE)
    return Delays(cells, seconds, fit, valid, territory_shifts(seconds, valid, sure, cells), ramp)


def find_peaks(curves: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lag, between the steps, and the height of the peak of each of the (n, lags) curves."""
    top = curves.argmax(axis=1).clip(1, len(lags) - 2)
    before, height, after = (curves[np.arange(len(top)), top + step] for step in (-1, 0, 1))
    vertex = (before - after) / (2 * np.minimum(before - 2 * height + after, -1e-9))
    return lags[top] + STEP * vertex.clip(-1, 1), height


def evidence(r: np.ndarray, dof: float) -> np.ndarray:
    """The log-likelihood ratio of a positive correlation against none."""
    return -dof / 2 * np.log1p(-(np.clip(r, 0, 0.9999) ** 2))


def nearest_lag(seconds: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Indices into `lags`."""
    return np.rint((seconds - lags[0]) / STEP).astype(np.int32).clip(0, len(lags) - 1)


def within_territories(pooling: csr_array, seconds: np.ndarray) -> csr_array:
    """`pooling` among cells of like delay only, so that a territory keeps its edge."""
    pairs = pooling.tocoo()
    alike = np.exp(-0.5 * ((seconds[pairs.row] - seconds[pairs.col]) / _ALIKE) ** 2)
    return csr_array((pairs.data * alike.astype(np.float32), pooling.indices, pooling.indptr))


def territory_shifts(
    seconds: np.ndarray, valid: np.ndarray, sure: np.ndarray, cells: Cells
) -> np.ndarray:
    """The delay of each cell that lies in a late or an early territory, and 0 elsewhere."""
    # White matter and veins are late in health too.
    sure = sure & valid & (cells.cortex | cells.in_lesion)
    opposite = cells.mirrored(seconds * valid)
    inside = np.zeros(len(seconds), bool)
    for sign in (1, -1):
        off, one_sided = sign * seconds, sign * (seconds - opposite) > SLIGHT
        core = sure & (off > np.where(one_sided, LARGE, LARGE_ON_BOTH_SIDES))
        around = valid & (off > np.where(one_sided, SLIGHT, LARGE))
        inside |= cells.grown(core, around, SURE_ML)
    if not inside.any():
        return np.zeros(len(seconds))
    # A cell that could not be timed goes with most of its neighbours.
    pooling = cells.pooling(POOL_MM)
    enclosed = ~valid & (pooling @ inside > np.maximum(pooling @ valid, pooling @ ~valid / 2) / 2)
    return np.where(enclosed, mean_among(inside, seconds, pooling), seconds * inside)


def mean_among(chosen: np.ndarray, values: np.ndarray, weights: csr_array) -> np.ndarray:
    """For each row of the (n, cells) weights, the mean over the chosen cells. 0 if it has none."""
    return weights @ (values * chosen) / np.maximum(weights @ chosen, 1e-9)


def usual_time(seconds: np.ndarray, trusted: np.ndarray, cells: Cells) -> float:
    """The middle of the earliest large group of delays. Disease makes blood late, not early.

    The median of the whole brain would be drawn towards a large late territory.
    """
    own = seconds[_earlier_hemisphere(seconds, trusted, cells)]
    if not len(own):
        return 0.0
    centre = np.quantile(own, 0.25, method="nearest")
    for _ in range(3):
        centre = np.quantile(own[abs(own - centre) < _ALIKE], 0.5, method="nearest")
    return float(centre)


def slice_ramp(seconds: np.ndarray, trusted: np.ndarray, cells: Cells, span: float) -> float:
    """The trend with height that slices acquired in sequence leave, by Theil and Sen's median."""
    if not span:
        return 0.0
    own = _earlier_hemisphere(seconds, trusted, cells)
    sample = np.flatnonzero(own)[:: own.sum() // 500 + 1]
    rise, height = (np.subtract.outer(x, x) for x in (seconds[sample], cells.coords[sample, 2]))
    apart = height > BRAIN_HEIGHT_MM / 7
    if not apart.any():
        return 0.0
    return float(np.clip(BRAIN_HEIGHT_MM * np.median(rise[apart] / height[apart]), -span, span))


def without_ramp(seconds: np.ndarray, ramp: float, trusted: np.ndarray, cells: Cells) -> np.ndarray:
    """The delays less a `slice_ramp`, and from their usual time."""
    level = seconds - ramp * cells.coords[:, 2] / BRAIN_HEIGHT_MM
    return level - usual_time(level, trusted, cells)


def _is_clear(curves: np.ndarray, lag: np.ndarray, fit: np.ndarray, dof: float) -> np.ndarray:
    """Whether each peak is higher than noise gives, lies inside the range, and has no rival.

    A trough is a rival too: a network that runs against the reference has peaks beside its trough.
    """
    size = np.pad(abs(curves), ((0, 0), (1, 1)))
    turns = (size[:, 1:-1] >= size[:, :-2]) & (size[:, 1:-1] >= size[:, 2:])
    elsewhere = abs(LAGS - lag[:, None]) > _ALIKE
    rival = np.max(abs(curves), axis=1, initial=0, where=turns & elsewhere)
    needed = np.maximum(SIGNIFICANT, evidence(rival, dof) + _CLEAR)
    return (evidence(fit, dof) > needed) & (fit >= curves.max(axis=1))


def _earlier_hemisphere(seconds: np.ndarray, trusted: np.ndarray, cells: Cells) -> np.ndarray:
    """Its trusted cells. A hemisphere that has few of them cannot set the time."""
    sides = [trusted & cells.right, trusted & ~cells.right]
    usable = [side for side in sides if side.sum() > trusted.sum() / 3]
    return min(usable, key=lambda side: seconds[side].mean(), default=trusted)


def _steadier_hemisphere(terms: np.ndarray, cells: Cells) -> np.ndarray:
    """The cortex of the side whose signals agree best.

    With one side late, the mean of both would hold the signal twice, and every cell two peaks.
    """
    sides = [cells.cortex & cells.right, cells.cortex & ~cells.right]
    return max(sides, key=lambda side: lengths(cells.ml[side] @ terms[side]))


def reference_copies(
    run: Spectra, cells: Cells, seconds: np.ndarray, trusted: np.ndarray
) -> np.ndarray:
    """(lags, terms): the mean of the trusted cells, realigned, and then delayed by each of LAGS.

    Motion leaves each copy after its delay, as it left the cells. Taken out before, it would draw
    every delay towards 0.
    """
    own = np.searchsorted(cells.keys, run.cells.keys)
    groups = np.where(trusted[own], nearest_lag(seconds[own], LAGS), -1)
    sums = np.zeros((len(LAGS), len(run.passes)), np.float32)
    weighted = run.with_motion * run.cells.ml[:, None].astype(np.float32)
    sums[:, run.passes] = sum_by_label(weighted, groups, len(LAGS))
    mean = delayed(idct(sums, norm="ortho"), -LAGS, run.tr).sum(axis=0)
    copies = delayed(np.tile(mean, (len(LAGS), 1)), LAGS, run.tr)
    return normalised(without(dct(copies, norm="ortho")[:, run.passes], run.noise))
