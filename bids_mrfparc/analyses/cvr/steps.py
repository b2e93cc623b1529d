"""The steps from an ASL run to its vasoreactivity maps."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import open_volume, stream_volumes
from bids_mrfparc.methods.graph import adjacency
from bids_mrfparc.notes import Note, warnings_in
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.tissue import template_tissue
from bids_mrfparc.spaces.transforms import pull_back

from .matter import GREY, LESION, matter_at
from .methods import jde
from .methods.design import Design, without_drift
from .methods.glm import Estimate, fit_glm
from .methods.parcels import response_effects, ward_parcels
from .methods.priors import Scales
from .methods.reactivity import Verdict, is_perfused, judge
from .outputs import CvrResult
from .plan import CvrJob
from .runs import AslRun

log = logging.getLogger(__name__)

PARCEL_ML = 8.0
_LEAST_PARCEL_VOXELS = 100
_LEAST_ISLAND_VOXELS = 10
_LEAST_INTENSITY = 0.1  # of the brain's median
# Noise alone passes for perfusion in 2 or 3% of voxels.
_LEAST_PERFUSED = 0.1
_POOR_COVERAGE = 0.5
_FEW_REACT = 0.5
_NOTABLE_STEAL_ML = 1.0


@dataclass(frozen=True)
class GlmFit:
    grid: Grid
    nodes: np.ndarray  # flat indices of the brain's voxels that have signal
    series: np.ndarray  # (nodes, kept volumes)
    graph: csr_array
    matter: np.ndarray  # on the grid, with or without signal
    glm: Estimate
    parcels: np.ndarray  # (nodes,)


def fit_run(job: CvrJob, grid: Grid, lesion: np.ndarray) -> GlmFit:
    """Read the run, fit the GLM, and cut the brain into parcels."""
    run, points = job.run, grid.coordinates()
    in_template = pull_back(job.template_transforms)(points)
    maps = [file.path for file in job.matter_maps]
    matter = np.where(
        lesion, LESION, matter_at(points if maps else in_template, maps).reshape(grid.shape)
    )
    if run.brain_mask:
        brain = Volume.read(open_volume(run.brain_mask.path)).on(grid) >= 0.5
    else:
        brain = template_tissue().at(in_template).reshape(grid.shape) > 0
    nodes, series = _read_series(job, grid, brain)
    grey = matter.flat[nodes] == GREY
    if not grey.any():
        fix = "Check its brain mask, and that it is normalised to the space in its name."
        raise refusal("no voxel of grey matter has signal in the ASL run.", fix, file=run.series)

    glm = fit_glm(series, job.design)
    _check_labelling(glm, grey, run)

    graph = adjacency(*grid.edges(nodes, 6), len(nodes))
    size = max(PARCEL_ML / grid.voxel_ml, _LEAST_PARCEL_VOXELS)
    parcels = ward_parcels(response_effects(series, job.design), graph, points[nodes], size)
    return GlmFit(grid, nodes, series, graph, matter.astype(np.uint8), glm, parcels)


def _check_labelling(glm: Estimate, grey: np.ndarray, run: AslRun) -> None:
    positive = is_perfused(glm)[grey].mean()
    negative = is_perfused(glm._replace(levels=-glm.levels))[grey].mean()
    if negative > max(positive, _LEAST_PERFUSED):
        cause = "in grey matter label is brighter than control, so perfusion is negative."
        fix = "Swap control and label in the table."
        raise refusal(cause, fix, table=run.context_file, run=run.series)
    if positive < _LEAST_PERFUSED:
        cause = f"only {positive:.0%} of the grey matter differs between control and label."
        fix = "Check that the labelling worked, and that the table fits the series."
        raise refusal(cause, fix, table=run.context_file, run=run.series)


def _read_series(job: CvrJob, grid: Grid, brain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    series = np.empty((brain.sum(), len(job.design.w)), np.float32)
    kept = (
        volume
        for volume, keep in zip(stream_volumes(job.run.image), job.run.keep, strict=True)
        if keep
    )
    with np.errstate(all="ignore"):
        for t, volume in enumerate(kept):
            series[:, t] = grid.orient(volume)[brain]
        mean = series.mean(axis=1)
        # A voxel with no noise at all is an artefact of masking or clipping.
        varies = np.isfinite(mean)
        for w in (0.5, -0.5):
            varies &= np.ptp(series[:, job.design.w == w], axis=1) > 0
    bright = varies & (mean > 0)
    if bright.any():
        bright &= mean > _LEAST_INTENSITY * np.median(mean[bright])
    islands = ndimage.label(grid.scatter(np.flatnonzero(brain), bright))[0][brain]
    usable = bright & (np.bincount(islands)[islands] >= _LEAST_ISLAND_VOXELS)
    return np.flatnonzero(brain)[usable], series[usable]


def fit_parcels(
    glm_fit: GlmFit, design: Design, seed: int, share: int, n_shares: int
) -> dict[int, jde.ParcelFit]:
    """One share of the parcels. Each has its own random numbers, so sharing changes nothing."""
    scales, fits = Scales.of(glm_fit.glm), {}
    for parcel in np.argsort(np.bincount(glm_fit.parcels), kind="stable")[share::n_shares].tolist():
        rows, rng = np.flatnonzero(glm_fit.parcels == parcel), np.random.default_rng([seed, parcel])
        fits[parcel] = jde.fit_parcel(
            glm_fit.series[rows], design, glm_fit.graph[rows][:, rows], scales, rng
        )
    return fits


def gather_cvr(
    job: CvrJob,
    glm_fit: GlmFit,
    fits: list[dict[int, jde.ParcelFit]],
    provenance: dict[str, Any],
    notes: list[Note],
) -> CvrResult:
    by_parcel = {parcel: fit for share in fits for parcel, fit in share.items()}
    ordered = [by_parcel[parcel] for parcel in sorted(by_parcel)]
    place = np.argsort(np.argsort(glm_fit.parcels, kind="stable"))

    def joined(parts: Any) -> np.ndarray:
        return np.concatenate(list(parts))[place]

    estimate = Estimate(*map(joined, zip(*(fit.estimate for fit in ordered), strict=True)))
    reactive, steal = joined(fit.reactive for fit in ordered), joined(fit.steal for fit in ordered)
    threshold = np.array([fit.threshold for fit in ordered])[glm_fit.parcels]
    grey = glm_fit.matter.flat[glm_fit.nodes] == GREY
    verdict = judge(estimate, reactive, steal, threshold, grey)
    _warn(glm_fit, ordered, verdict, grey)

    shown = np.bincount(glm_fit.parcels, verdict.reactive & grey).argmax()
    rows = np.flatnonzero(glm_fit.parcels == shown)
    rows = rows[(verdict.reactive & grey)[rows]] if (verdict.reactive & grey).any() else rows
    return CvrResult(
        job.names,
        glm_fit.grid,
        glm_fit.nodes,
        glm_fit.matter,
        glm_fit.parcels,
        ordered,
        {"jde": estimate, "glm": glm_fit.glm},
        reactive,
        verdict,
        job.end_tidal.change if job.end_tidal else None,
        provenance,
        warnings_in([*job.notes, *notes]),
        _fitted(glm_fit, job.design, estimate, ordered[shown].shapes, rows) | {"parcel": shown + 1},
    )


def _warn(glm_fit: GlmFit, fits: list[jde.ParcelFit], verdict: Verdict, grey: np.ndarray) -> None:
    if unsettled := [parcel for parcel, fit in enumerate(fits) if not fit.converged]:
        log.warning(
            "The sampler did not converge in %d of %d parcels (%.0f%% of the voxels), "
            "so their values are less certain than they look. "
            "The table *_desc-parcels_dseg.tsv marks them.",
            len(unsettled),
            len(fits),
            100 * np.isin(glm_fit.parcels, unsettled).mean(),
        )
    measured = (verdict.measured & grey).sum()
    if (share := measured / (glm_fit.matter == GREY).sum()) < _POOR_COVERAGE:
        log.warning(
            "Vasoreactivity was measured in only %.0f%% of the grey matter. The rest is unknown.",
            100 * share,
        )
    if (verdict.reactive & grey).sum() < _FEW_REACT * measured:
        log.warning(
            "Only %.0f%% of the measured grey matter reacts. "
            "The gas may not have reached the patient, or the events may be wrong. "
            "Check both before you trust the uncoupled mask.",
            100 * (verdict.reactive & grey).sum() / measured,
        )
    if (volume := verdict.steal.sum() * glm_fit.grid.voxel_ml) >= _NOTABLE_STEAL_ML:
        log.warning(
            "Perfusion falls under CO2 in %.1f ml (vascular steal). "
            "BOLD may be absent or inverted there.",
            volume,
        )


def _fitted(
    glm_fit: GlmFit, design: Design, estimate: Estimate, shapes: np.ndarray, rows: np.ndarray
) -> dict:
    """For the report: the mean series of some nodes of a parcel, and each method's parts of it."""
    mean, drift = glm_fit.series[rows].mean(axis=0, dtype=float), design.drift()
    arrays = {"times": design.times, "w": design.w, "series": mean, "n_voxels": len(rows)}
    for method, fit, courses in (
        ("jde", estimate, shapes @ design.stimulus().T),
        ("glm", glm_fit.glm, [design.canonical()] * 2),
    ):
        bold, response, baseline = (design.regressors(*courses) * fit.levels[rows].mean(axis=0)).T
        residual = without_drift(mean - bold - response - baseline, drift)
        arrays |= {f"{method}_perfusion": response + baseline, f"{method}_residual": residual}
    return arrays
