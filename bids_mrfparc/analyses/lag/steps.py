"""The step that fits reactivity, and brings it and the delays from the cells to the nodes."""

import logging
from typing import Any

import numpy as np

from bids_mrfparc.methods.delays import Delays
from bids_mrfparc.notes import Note
from bids_mrfparc.session.backdrop import backdrop
from bids_mrfparc.session.products import SILENT_AREA
from bids_mrfparc.session.provenance import summarise
from bids_mrfparc.session.timing import LEAST_CORTEX_ML, CoarseRun, Timing, late_warning
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain, Map
from bids_mrfparc.spaces.grid import Grid

from .methods.measures import hemisphere_means, network_delays
from .methods.reactivity import Reactivity, Scan, fit_challenge, fit_rest
from .methods.stimulus import Stimulus, from_blocks, from_trace
from .outputs import LagMaps, LagResult
from .plan import Challenge, LagJob

log = logging.getLogger(__name__)

LEAST_RESPONDING_SHARE = 0.4
_LEAST_CHALLENGE_SECONDS = 60


def gather_lag(
    job: LagJob,
    atlas: Atlas,
    provenance: dict[str, Any],
    runs: list[CoarseRun],
    timing: Timing | None,
    labels: np.ndarray,
    lesion: np.ndarray,
    lesion_voxels: np.ndarray,
    notes: list[Note],
) -> LagResult:
    """`timing` is the session's, and None for a challenge. A result with no maps has the reason."""
    fitted = _from_rest(runs, timing) if timing else _from_challenges(runs, job.challenges)
    facts: dict[str, Any] = {"Evidence": _evidence(job), "Runs": list(map(_run_facts, runs))}
    maps, qc = None, {}
    if isinstance(fitted, str):
        log.warning("%s gives no lag map, because %s.", ", ".join(r.name for r in job.runs), fitted)
        facts["NoMapBecause"] = fitted
    else:
        delays, reactivity = fitted
        units = _units(facts["Evidence"], reactivity)
        maps = _at_nodes(job, atlas, runs, delays, reactivity, units, labels, lesion)
        _warn_of_vessels(maps.measures["unresponsive_ml"], from_rest=timing is not None)
        corrects = timing is not None and provenance["Settings"]["lag_correction"] == "auto"
        facts |= {"SliceTimingRampSeconds": round(delays.slice_ramp, 2), "UsedToCorrect": corrects}
        qc = backdrop(job.session, job.domain, lesion_voxels, [run.mean for run in runs])
    summary = summarise(job.session, job.domain, [*job.notes, *notes], lesion_voxels)
    return LagResult(job.names, job.domain, maps, provenance | facts, summary, qc)


def _from_rest(runs: list[CoarseRun], timing: Timing) -> tuple[Delays, Reactivity] | str:
    if timing.delays is None:
        return str(timing.reason)
    scans = [_scan(run) for run in runs if run.can_be_timed]
    return timing.delays, fit_rest(scans, timing.delays)


def _from_challenges(
    runs: list[CoarseRun], challenges: list[Challenge]
) -> tuple[Delays, Reactivity] | str:
    if min(run.cortex_ml for run in runs) < LEAST_CORTEX_ML:
        return f"the scan covers under {LEAST_CORTEX_ML:g} ml of cortex"
    if (seconds := sum(run.seconds for run in runs)) < _LEAST_CHALLENGE_SECONDS:
        return f"the scan is too short: {seconds:.0f} s can be used"
    span = max(run.run.slice_span for run in runs)
    delays, reactivity = fit_challenge(
        list(map(_scan, runs)), list(map(_stimulus, challenges)), span
    )
    if delays.valid_share < LEAST_RESPONDING_SHARE or reactivity.usual <= 0:
        return (
            "the brain did not follow the challenge: "
            f"{delays.valid_share:.0%} of the cortex responded. "
            "It may not have been done, or its times may be wrong"
        )
    if delays.late_cortex.any():
        log.warning("%s", late_warning(delays))
    return delays, reactivity


def _scan(run: CoarseRun) -> Scan:
    return Scan(run.signal, run.run.times, run.keep, np.hstack([run.motion, run.task]))


def _stimulus(challenge: Challenge) -> Stimulus:
    end = challenge.run.times[-1]
    if challenge.trace:
        return from_trace(challenge.trace.seconds, challenge.trace.mmhg, end)
    assert challenge.blocks is not None
    return from_blocks(challenge.blocks, end)


def _evidence(job: LagJob) -> str:
    if not job.challenges:
        return "rest"
    return "trace" if job.challenges[0].trace else "events"


def _units(evidence: str, reactivity: Reactivity) -> str:
    if evidence == "rest" or not reactivity.in_percent:
        return "relative"
    return "%/mmHg" if evidence == "trace" else "%"


def _at_nodes(
    job: LagJob,
    atlas: Atlas,
    runs: list[CoarseRun],
    delays: Delays,
    reactivity: Reactivity,
    units: str,
    labels: np.ndarray,
    lesion: np.ndarray,
) -> LagMaps:
    domain, cells = job.domain, delays.cells
    nodes = np.flatnonzero(np.any([_on(run.brain, domain) for run in runs], axis=0))
    coords, in_lesion = domain.coordinates(nodes), lesion.flat[nodes]
    weights = cells.interpolation(coords, in_lesion)
    seconds, fit, valid = delays.interpolated(weights)
    late = weights @ (delays.shift > 0) > 0.5
    scale = reactivity.usual if units == "relative" else 1.0
    statmaps = {"lag": seconds, "lagfit": fit, "boldcvr": weights @ reactivity.amplitude / scale}
    masks = {
        "lagvalid": valid,
        "late": late,
        "unresponsive": weights @ reactivity.unresponsive > 0.5,
        "boldcvrvalid": weights @ reactivity.measured > 0.5,
    }

    rows = (labels.flat[nodes] > 0) & ~in_lesion
    networks = np.searchsorted(atlas.ids, labels.flat[nodes[rows]])
    right = coords[rows, 0] >= 0
    table = network_delays(seconds[rows], valid[rows], late[rows], right, networks, len(atlas.ids))
    left_s, right_s = hemisphere_means(delays)
    late_cells = delays.late_cortex
    measures = {
        "valid_share": delays.valid_share,
        "fit": delays.typical_fit,
        "left_s": left_s,
        "right_s": right_s,
        "difference_s": left_s - right_s,
        "late_ml": cells.ml[late_cells].sum(),
        "late_s": np.median(delays.shift[late_cells]) if late_cells.any() else np.nan,
        "reactivity": np.nan if units == "relative" else reactivity.usual,
        "unresponsive_ml": cells.ml[reactivity.unresponsive & cells.cortex].sum(),
    }
    names: dict[str, Any] = {"index": atlas.ids, "name": atlas.names, "color": atlas.colors}
    return LagMaps(nodes, statmaps, masks, units, names | table, measures)


def _on(mask: Map, domain: Domain) -> np.ndarray:
    """A session's runs may have several grids, but only one mesh."""
    return mask.on(domain) if isinstance(domain, Grid) else mask.data


def _warn_of_vessels(ml: float, from_rest: bool) -> None:
    if ml and from_rest:
        text = "The resting signal is missing in %.0f ml of cortex. By this weaker evidence, %s."
        log.warning(text, ml, SILENT_AREA)
    elif ml:
        log.warning("The response to CO2 is missing in %.0f ml of cortex: %s.", ml, SILENT_AREA)


def _run_facts(run: CoarseRun) -> dict[str, Any]:
    return {
        "Name": run.run.name,
        "Source": run.run.bold.uri,
        "RepetitionTime": run.run.tr,
        "Volumes": len(run.keep),
        "Seconds": run.seconds,
    }
