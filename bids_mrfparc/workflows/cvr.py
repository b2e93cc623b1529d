"""The steps from an ASL run to its vasoreactivity maps, and their wiring."""

import logging
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from nipype.pipeline.engine import Node, Workflow
from scipy import ndimage
from scipy.sparse import csr_array

from ..dataset.images import open_volume, stream_volumes
from ..derivatives.cvr import CvrResult
from ..errors import refusal
from ..methods import jde
from ..methods.asl import BASELINE, RESPONSE_SECONDS, STEP_SECONDS, Design, Estimate, fit_glm, without_drift
from ..methods.asl_parcels import response_effects, ward_parcels
from ..methods.graph import adjacency
from ..methods.reactivity import Verdict, is_perfused, judge
from ..notes import Note
from ..settings import Settings
from ..spaces.grid import Grid, Volume
from ..spaces.matter import GREY, LESION, matter_at
from ..spaces.tissue import template_tissue
from ..spaces.transforms import pull_back
from .cvr_plan import CvrUnit
from .provenance import versions
from .signals import mask_lesion
from .step import add_step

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
_MAX_JOBS = 16


@dataclass(frozen=True)
class Prepared:
    grid: Grid
    nodes: np.ndarray  # flat indices of the brain's voxels that have signal
    series: np.ndarray  # (nodes, kept volumes)
    graph: csr_array
    matter: np.ndarray  # on the grid, with or without signal
    glm: Estimate
    parcels: np.ndarray  # (nodes,)


def add_cvr_steps(workflow: Workflow, unit: CvrUnit, settings: Settings) -> Node:
    """Returns the node whose result is a CvrResult."""
    grid = Grid.of(unit.run.image.shape, unit.run.image.affine)
    series_gb = 2000 / grid.voxel_ml * unit.run.image.n_volumes * 4e-9  # for a brain of up to 2,000 ml

    def add(step: str, function: Any, mem_gb: float = 0.4 + series_gb, **arguments: Any) -> Node:
        return add_step(workflow, f"cvr_{step}_{unit.run.name}", function, mem_gb, **arguments)

    lesion = add(
        "lesion",
        mask_lesion,
        0.4 + 0.8 * bool(unit.lesion_transforms),
        image=unit.lesion and unit.lesion.image,
        transforms=unit.lesion_transforms,
        grid=grid,
        options=settings.lesion,
    )
    prepared = add("glm", prepare, 0.5 + 3 * series_gb, unit=unit, grid=grid, lesion=lesion)
    n_jobs, seed = min(settings.running.nprocs, _MAX_JOBS), settings.model.random_seed
    fits = [
        add(f"jde{job}", fit_parcels, prepared=prepared, design=unit.design, seed=seed, job=job, n_jobs=n_jobs)
        for job in range(n_jobs)
    ]
    return add("gather", gather_cvr, unit=unit, prepared=prepared, fits=fits, provenance=_provenance(unit, settings))


def prepare(unit: CvrUnit, grid: Grid, lesion: np.ndarray) -> Prepared:
    """Read the run, fit the GLM, and cut the brain into parcels."""
    run, points = unit.run, grid.coordinates()
    in_template = pull_back(unit.template_transforms)(points)
    maps = [file.path for file in unit.matter_maps]
    matter = np.where(lesion, LESION, matter_at(points if maps else in_template, maps).reshape(grid.shape))
    if run.brain_mask:
        brain = Volume.read(open_volume(run.brain_mask.path)).on(grid) >= 0.5
    else:
        brain = template_tissue().at(in_template).reshape(grid.shape) > 0
    nodes, series = _read_series(unit, grid, brain)
    grey = matter.flat[nodes] == GREY
    if not grey.any():
        fix = "Check its brain mask, and that it is normalised to the space in its name."
        raise refusal("no voxel of grey matter has signal in the ASL run.", fix, file=run.series)

    glm = fit_glm(series, unit.design)
    if np.mean(glm.levels[grey, BASELINE] < -2 * glm.sd[grey, BASELINE]) > max(
        perfused := is_perfused(glm)[grey].mean(), _LEAST_PERFUSED
    ):
        cause = "in grey matter the label volumes are brighter than the control volumes, so perfusion is negative."
        raise refusal(cause, "Swap control and label in the table.", table=run.context_file, run=run.series)
    if perfused < _LEAST_PERFUSED:
        cause = f"only {perfused:.0%} of the grey matter shows a difference between control and label."
        fix = "Check that the labelling worked, and that the table fits the series."
        raise refusal(cause, fix, table=run.context_file, run=run.series)

    graph = adjacency(*grid.edges(nodes, 6), len(nodes))
    size = max(PARCEL_ML / grid.voxel_ml, _LEAST_PARCEL_VOXELS)
    parcels = ward_parcels(response_effects(series, unit.design), graph, points[nodes], size)
    return Prepared(grid, nodes, series, graph, matter.astype(np.uint8), glm, parcels)


def _read_series(unit: CvrUnit, grid: Grid, brain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    series = np.empty((brain.sum(), len(unit.design.w)), np.float32)
    kept = (volume for volume, keep in zip(stream_volumes(unit.run.image), unit.run.keep, strict=True) if keep)
    with np.errstate(all="ignore"):
        for t, volume in enumerate(kept):
            series[:, t] = grid.orient(volume)[brain]
        mean = series.mean(axis=1)
        # A voxel with no noise at all is an artefact of masking or clipping.
        varies = np.isfinite(mean) & np.all([np.ptp(series[:, unit.design.w == w], axis=1) > 0 for w in (0.5, -0.5)], 0)
    bright = varies & (mean > 0)
    if bright.any():
        bright &= mean > _LEAST_INTENSITY * np.median(mean[bright])
    islands = ndimage.label(grid.scatter(np.flatnonzero(brain), bright))[0][brain]
    usable = bright & (np.bincount(islands)[islands] >= _LEAST_ISLAND_VOXELS)
    return np.flatnonzero(brain)[usable], series[usable]


def fit_parcels(prepared: Prepared, design: Design, seed: int, job: int, n_jobs: int) -> dict[int, jde.ParcelFit]:
    """One job's share of the parcels. Each has its own stream of random numbers, so the sharing changes nothing."""
    scales, fits = jde.Scales.of(prepared.glm), {}
    for parcel in np.argsort(np.bincount(prepared.parcels), kind="stable")[job::n_jobs].tolist():
        rows, rng = np.flatnonzero(prepared.parcels == parcel), np.random.default_rng([seed, parcel])
        fits[parcel] = jde.fit_parcel(prepared.series[rows], design, prepared.graph[rows][:, rows], scales, rng)
    return fits


def gather_cvr(
    unit: CvrUnit,
    prepared: Prepared,
    fits: list[dict[int, jde.ParcelFit]],
    provenance: dict[str, Any],
    notes: list[Note],
) -> CvrResult:
    by_parcel = {parcel: fit for job in fits for parcel, fit in job.items()}
    ordered = [by_parcel[parcel] for parcel in sorted(by_parcel)]
    place = np.argsort(np.argsort(prepared.parcels, kind="stable"))

    def joined(parts: Any) -> np.ndarray:
        return np.concatenate(list(parts))[place]

    estimate = Estimate(*map(joined, zip(*(fit.estimate for fit in ordered), strict=True)))
    reactive, steal = joined(fit.reactive for fit in ordered), joined(fit.steal for fit in ordered)
    threshold = np.array([fit.threshold for fit in ordered])[prepared.parcels]
    grey = prepared.matter.flat[prepared.nodes] == GREY
    verdict = judge(estimate, reactive, steal, threshold, grey)
    _warn(prepared, ordered, verdict, grey)

    shown = np.bincount(prepared.parcels, verdict.reactive & grey).argmax()
    rows = np.flatnonzero(prepared.parcels == shown)
    rows = rows[(verdict.reactive & grey)[rows]] if (verdict.reactive & grey).any() else rows
    warnings = [note.text for note in [*unit.notes, *notes] if note.level >= logging.WARNING]
    return CvrResult(
        unit.names,
        prepared.grid,
        prepared.nodes,
        prepared.matter,
        prepared.parcels,
        ordered,
        {"jde": estimate, "glm": prepared.glm},
        reactive,
        verdict,
        unit.end_tidal.change if unit.end_tidal else None,
        provenance,
        list(dict.fromkeys(warnings)),
        _fitted(prepared, unit.design, estimate, ordered[shown].shapes, rows) | {"parcel": shown + 1},
    )


def _warn(prepared: Prepared, fits: list[jde.ParcelFit], verdict: Verdict, grey: np.ndarray) -> None:
    if unsettled := [parcel for parcel, fit in enumerate(fits) if not fit.converged]:
        log.warning(
            "The sampler did not converge in %d of %d parcels (%.0f%% of the voxels), so their values are less "
            "certain than they look. The table *_desc-parcels_dseg.tsv marks them.",
            len(unsettled),
            len(fits),
            100 * np.isin(prepared.parcels, unsettled).mean(),
        )
    measured = (verdict.measured & grey).sum()
    if (share := measured / (prepared.matter == GREY).sum()) < _POOR_COVERAGE:
        log.warning("Vasoreactivity was measured in only %.0f%% of the grey matter. The rest is unknown.", 100 * share)
    if (verdict.reactive & grey).sum() < _FEW_REACT * measured:
        log.warning(
            "Only %.0f%% of the measured grey matter reacts. The gas may not have reached the patient, or the events "
            "may be wrong. Check both before you trust the uncoupled mask.",
            100 * (verdict.reactive & grey).sum() / measured,
        )
    if (volume := verdict.steal.sum() * prepared.grid.voxel_ml) >= _NOTABLE_STEAL_ML:
        log.warning(
            "Perfusion falls under CO2 in %.1f ml (vascular steal). BOLD may be absent or inverted there.", volume
        )


def _fitted(prepared: Prepared, design: Design, estimate: Estimate, shapes: np.ndarray, rows: np.ndarray) -> dict:
    """The mean series of some nodes of one parcel, and each method's parts of it, for the report."""
    mean, drift = prepared.series[rows].mean(axis=0, dtype=float), design.drift()
    arrays = {"times": design.times, "w": design.w, "series": mean, "n_voxels": len(rows)}
    for method, fit, courses in (
        ("jde", estimate, shapes @ design.stimulus().T),
        ("glm", prepared.glm, [design.canonical()] * 2),
    ):
        bold, response, baseline = (design.regressors(*courses) * fit.levels[rows].mean(axis=0)).T
        residual = without_drift(mean - bold - response - baseline, drift)
        arrays |= {f"{method}_perfusion": response + baseline, f"{method}_residual": residual}
    return arrays


def _provenance(unit: CvrUnit, settings: Settings) -> dict[str, Any]:
    run, co2, lesion = unit.run, unit.end_tidal, unit.lesion
    files = [run.series, run.context_file, run.brain_mask, run.confounds_file, unit.events, co2 and co2.file]
    files += [*unit.matter_maps, *([lesion.file, *lesion.transforms] if lesion else [])]
    return {
        "Sources": [file.uri for file in files if file],
        "SpatialReference": run.series.uri,
        "Run": {
            "Volumes": len(run.w),
            "SetAsideVolumes": int((run.w == 0).sum()),
            "CensoredVolumes": int((run.w != 0).sum() - run.keep.sum()),
            "CO2Blocks": unit.design.blocks.tolist(),
            "DriftOrder": unit.design.drift_order,
            "EndTidalBaselineMmHg": co2 and round(co2.baseline, 3),
            "EndTidalChangeMmHg": co2 and round(co2.change, 3),
            "OwnTissueMaps": bool(unit.matter_maps),
            "LesionMask": lesion and lesion.file.uri,
        },
        # Results are pooled only where all of these agree.
        "Settings": {
            "fd_thresh": settings.denoising.fd_thresh,
            "dummy_scans": settings.denoising.dummy_scans,
            "lesion_ignored": settings.lesion.policy == "ignore",
            "lesion_labels": sorted(settings.lesion.labels),
            "lesion_dilate": settings.lesion.dilate,
            "random_seed": settings.model.random_seed,
            "iterations": jde.ITERATIONS,
            "max_rhat": jde.MAX_RHAT,
            "least_response": jde.LEAST_RESPONSE,
            "response_seconds": RESPONSE_SECONDS,
            "step_seconds": STEP_SECONDS,
            "parcel_ml": PARCEL_ML,
        },
        "Versions": versions() | {"scikit-learn": version("scikit-learn")},
    }
