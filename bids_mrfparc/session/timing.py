"""The steps that measure when blood arrives, and that shift late signals before denoising."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_mrfparc.dataset.challenge import is_challenge
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.engine.graph import Refused
from bids_mrfparc.methods.cells import CellSeries
from bids_mrfparc.methods.delays import Delays, estimate_delays
from bids_mrfparc.methods.glm import responses
from bids_mrfparc.methods.retiming import retimed
from bids_mrfparc.methods.shifting import OnTime, advanced, realign
from bids_mrfparc.methods.spectra import whitened_spectra
from bids_mrfparc.spaces.domain import Domain, Map, Volume

from .denoise import as_matrix, kept_volumes
from .sampling import Samples

log = logging.getLogger(__name__)

LEAST_SECONDS, LONGEST_TR, LEAST_CORTEX_ML = 120.0, 4.0, 100.0
# A shorter run holds too few slow waves to add anything.
_LEAST_SECONDS_EACH = 45.0
_LEAST_DOF = 20


@dataclass(frozen=True)
class CoarseRun:
    """What delays and reactivity need of a run. It is small beside the run's samples."""

    run: Run
    signal: CellSeries
    keep: np.ndarray  # (volumes,)
    brain: Map
    mean: Volume | None

    @property
    def seconds(self) -> float:
        return float(self.run.tr * self.keep.sum())

    @property
    def cortex_ml(self) -> float:
        return float(self.signal.cells.ml @ self.signal.cells.cortex)

    @property
    def motion(self) -> np.ndarray:
        """(volumes, n)."""
        return as_matrix(self.run.confounds.motion, len(self.keep))

    @property
    def task(self) -> np.ndarray:
        """(volumes, n) modelled neural responses. That to CO2 is vascular, and helps the timing."""
        if self.run.events is None or is_challenge(self.run):
            return np.empty((len(self.keep), 0))
        return responses(self.run.events, self.run.times)

    @property
    def can_be_timed(self) -> bool:
        fast, long = self.run.tr <= LONGEST_TR, self.seconds >= _LEAST_SECONDS_EACH
        return fast and long and self.cortex_ml >= LEAST_CORTEX_ML


@dataclass(frozen=True)
class Timing:
    """The delays that some runs give, or the reason that they give none."""

    runs: list[str]
    delays: Delays | None = None
    reason: str | None = None


def coarse_run(samples: Samples, run: Run) -> CoarseRun:
    """Spares later steps the loading of the whole run."""
    return CoarseRun(
        run, samples.coarse, kept_volumes(samples, run)[1], samples.brain, samples.mean
    )


def measure_timing(runs: list[CoarseRun | Refused], corrects: bool, refusals: list[str]) -> Timing:
    """A run that could not be read is left out, so that it costs no task map of another run."""
    read = [run for run in runs if isinstance(run, CoarseRun)]
    used = [run for run in read if run.can_be_timed]
    names = [run.run.name for run in used]
    if reason := _too_little(read, used):
        return Timing(names, reason=reason)
    spectra = [whitened_spectra(r.signal, r.keep, r.motion, r.task, r.run.tr) for r in used]
    if sum(run.dof for run in spectra) < _LEAST_DOF:
        return Timing(names, reason="the scan is too short for its filter and its regressors")
    delays = estimate_delays(spectra, max(run.run.slice_span for run in used))
    if not delays.is_measured:
        reason = (
            "the scan is too noisy, or its whole-brain signal was removed: "
            f"{delays.valid_share:.0%} of the cortex could be timed, "
            f"with a typical correlation of {delays.typical_fit:.2f}"
        )
        return Timing(names, reason=reason)
    delays = retimed(delays, spectra)
    if delays.late_cortex.any():
        action = "This was corrected for." if corrects else "--lag-correction never leaves it so."
        log.warning("%s %s", late_warning(delays), action)
    return Timing(names, delays)


def late_warning(delays: Delays) -> str:
    """One sentence on the late territories, of which there must be one."""
    late, cells = delays.late_cortex, delays.cells
    right = np.average(cells.right[late], weights=cells.ml[late])
    side = "right" if right > 0.9 else "left" if right < 0.1 else "left and right"
    return (
        f"Blood arrives about {np.median(delays.shift[late]):.1f} s late "
        f"in {cells.ml[late].sum():.0f} ml of {side} cortex."
    )


def node_shifts(samples: Samples, domain: Domain, timing: Timing | None) -> np.ndarray:
    """(nodes,) seconds of delay to allow for. 0 outside the late territories."""
    if timing is None or timing.delays is None or not timing.delays.shift.any():
        return np.zeros(len(samples.nodes))
    shifts = timing.delays.shifts(domain.coordinates(samples.nodes), samples.in_lesion)
    return shifts * samples.has_signal


def shift_samples(samples: Samples, run: Run, domain: Domain, timing: Timing) -> Samples:
    """The samples with their delays undone. The arrays are overwritten."""
    shifts = np.zeros(len(samples.nodes))
    if timing.delays and timing.delays.shift.any():
        samples = replace(samples, stored=samples.series)
        shifts = _undo_delays(samples, coarse_run(samples, run), domain, timing.delays)
    moved = shifts != 0
    facts = {
        "MeasuredIn": timing.runs,
        "NotMeasuredBecause": timing.reason,
        "ShiftedNodes": int(moved.sum()),
        "ShiftedVolumeMl": round(float(domain.sizes(samples.nodes[moved]).sum()), 1),
        "MedianShiftSeconds": round(float(np.median(shifts[moved])), 2) if moved.any() else 0.0,
        "LargestShiftSeconds": round(float(abs(shifts).max(initial=0)), 2),
    }
    return replace(samples, lag_correction=facts)


def call_shifted(
    call: Callable[..., Any],
    samples: Samples,
    run: Run,
    on: Domain,
    timing: Timing,
    **arguments: Any,
) -> Any:
    """Calls a function with shifted samples.

    A step of its own for the shift would store every run a second time.
    """
    return call(samples=shift_samples(samples, run, on, timing), run=run, **arguments)


def _undo_delays(samples: Samples, run: CoarseRun, domain: Domain, delays: Delays) -> np.ndarray:
    """Overwrites the samples, and returns each node's seconds."""
    keep, tr, cells = run.keep, run.run.tr, run.signal.cells
    choices = delays.choices(domain.coordinates(samples.nodes), samples.in_lesion)
    choices *= samples.has_signal
    # The model is of cells, so that it does not depend on which nodes were asked for.
    on_time = cells.cortex & ~delays.choices(cells.coords, cells.in_lesion).any(axis=0)
    cortex = OnTime.of(run.signal.series[on_time], keep, run.motion, tr)
    shifts = realign(samples.series, choices * ~samples.in_lesion, cortex)

    # Gaps filled in from the cortex would make a lesion resemble it.
    late = samples.in_lesion & (choices[0] != 0)
    shifts[late] = choices[0, late]
    for series, rows in ((samples.series, late), (samples.excess, late[samples.in_lesion])):
        series[rows] = advanced(series[rows], shifts[late], keep, tr)

    # Late white matter would add components to CompCor, and so change every node's signal.
    noise = np.vstack([samples.white, samples.csf])
    choices = delays.choices(samples.noise_coords, np.zeros(len(noise), bool))
    realign(noise, choices, OnTime.of(noise[~choices.any(axis=0)], keep, run.motion, tr))
    samples.white[:], samples.csf[:] = np.split(noise, [len(samples.white)])
    return shifts


def _too_little(read: list[CoarseRun], used: list[CoarseRun]) -> str | None:
    if not read:
        return "no run could be read"
    if all(run.run.tr > LONGEST_TR for run in read):
        return f"the TR is over {LONGEST_TR:g} s"
    if all(run.cortex_ml < LEAST_CORTEX_ML for run in read):
        return f"the scan covers under {LEAST_CORTEX_ML:g} ml of cortex"
    if (seconds := sum(run.seconds for run in used)) < LEAST_SECONDS:
        return f"the scan is too short: {seconds:.0f} s can be used, of {LEAST_SECONDS:g} s needed"
    return None
