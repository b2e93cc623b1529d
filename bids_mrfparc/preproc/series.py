"""The step that resamples a run once, and writes it in the template's space."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from nitransforms.io.itk import ITKLinearTransformArray

from bids_mrfparc.dataset.confounds import MOTION
from bids_mrfparc.dataset.raw import RawRun
from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.files import write_text, write_volumes
from bids_mrfparc.derivatives.preproc import Product, native_image, producing
from bids_mrfparc.methods.denoise import framewise_displacement
from bids_mrfparc.notes import Note
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import sample, widen, within
from bids_mrfparc.spaces.tissue import CSF, WHITE, tissue_classes

from .anatomy import lesion_on
from .distortion import Distortion
from .methods.slice_timing import reference_time
from .motion import Motion, timed_volumes
from .normalise import Warp
from .plan import ByFieldMap, Placed, Reference, RunJob
from .realign import realigned
from .records import anatomy_name, warnings_entry, write_checks, write_warp
from .register import RunRegistration

# Below this share of the brain's median, a voxel has lost its signal.
_DROPOUT = 0.2
_BEYOND_BRAIN_MM = 12


def write_run(
    job: RunJob,
    motion: Motion,
    registration: RunRegistration,
    reference: Reference | None,
    space: str,
    placed: Placed | None,
    options: LesionOptions,
    provenance: dict[str, Any],
    planning: list[Note],
    notes: list[Note],
) -> None:
    run, grid, path, kind = job.run, registration.grid, job.product.path, job.product.kind
    lesion = lesion_on(placed, grid, options)
    points, distortion = registration.points, registration.distortion
    offsets = distortion.offsets(points) if distortion else np.zeros_like(points)
    stretch = distortion.stretch(points) if distortion else np.ones(len(points), np.float32)
    in_view = within(motion.mean.grid, points + offsets).reshape(grid.shape)
    scanned = sample(motion.mean, points + offsets).reshape(grid.shape)
    has_signal = scanned > _DROPOUT * np.median(scanned[registration.brain & in_view])
    mean = scanned * stretch.reshape(grid.shape)
    mask = in_view & (lesion | (registration.brain & has_signal))
    nodes = np.flatnonzero(widen(registration.brain | lesion, grid, _BEYOND_BRAIN_MM) & in_view)
    healthy, tissue = (mask & ~lesion).flat[nodes], tissue_classes(grid).flat[nodes]
    regions = {
        "global_signal": healthy,
        "white_matter": healthy & (tissue == WHITE),
        "csf": healthy & (tissue == CSF),
    }
    signals: dict[str, list[float]] = {name: [] for name, region in regions.items() if region.any()}

    def volumes() -> Iterator[np.ndarray]:
        for values in realigned(
            timed_volumes(run, motion),
            motion.mean.grid,
            motion.matrices,
            points[nodes],
            offsets=offsets[nodes],
        ):
            values *= stretch[nodes]
            for name, signal in signals.items():
                signal.append(float(values[regions[name]].mean()))
            yield grid.scatter(nodes, values)

    corrections = _corrections(job, registration)
    like = grid.image(mean)
    like.header["pixdim"][4] = _seconds_per_volume(run)
    record = {
        "Space": space,
        "Anatomy": anatomy_name(reference),
        "HasT1w": bool(reference),
        **corrections,
        **warnings_entry(planning + job.notes + notes),
    }
    with producing(
        job.product, provenance | {"RegistrationFit": registration.fit}, record
    ) as bundle:
        series = path(f"space-{space}_desc-preproc_{kind}.nii.gz")
        write_volumes(bundle.root / series, like, run.image.n_volumes, volumes())
        bundle.sidecar(series, **run.metadata, **corrections, SkullStripped=False)
        bundle.image(path(f"space-{space}_{kind}ref.nii.gz"), grid.image(mean))
        bundle.image(
            path(f"space-{space}_desc-brain_mask.nii.gz"),
            grid.image(mask.astype(np.uint8)),
            Type="Brain",
        )
        _write_references(bundle, job.product, motion.mean, distortion)
        bundle.table(
            path("desc-confounds_timeseries.tsv"),
            _motion_columns(motion) | signals,
            Description="Motion in mm and radians, about the head's centre. "
            "The mean signals leave out the lesion.",
        )
        if run.volume_types:
            bundle.table(path("aslcontext.tsv"), {"volume_type": run.volume_types})
        _write_matrices(
            bundle, job.product, f"from-orig_to-{kind}ref_mode-image_desc-hmc", motion.matrices
        )
        if isinstance(registration.transform, Warp):
            write_warp(bundle, job.product, registration.transform, f"{kind}ref", space)
        else:
            _write_matrices(
                bundle,
                job.product,
                f"from-{kind}ref_to-T1w_mode-image_desc-coreg",
                registration.transform[None],
            )
        record |= write_checks(bundle, job.product, registration.checks)


def _corrections(job: RunJob, registration: RunRegistration) -> dict[str, Any]:
    """What the sidecar and the record say of slice times, echoes and distortion."""
    run, trial = job.run, registration.trial
    entries: dict[str, Any] = {"SliceTimingCorrected": bool(run.slice_times)}
    if run.slice_times:
        entries["StartTime"] = reference_time(np.array(run.slice_times))
    if run.echoes:
        entries["CombinedEchoTimes"] = [echo.seconds for echo in run.echoes]
    if job.correction and trial:
        shifts = sample(trial.distortion.shift, registration.points[registration.brain.ravel()])
        entries["DistortionCorrection"] = {
            "Method": job.correction.method,
            "Applied": trial.is_applied,
            "EdgeAgreementBefore": round(trial.before, 3),
            "EdgeAgreementAfter": round(trial.after, 3),
            "Shift99thPercentile": round(float(np.percentile(np.abs(shifts), 99)), 1),
        }
    has_field_map = isinstance(job.correction, ByFieldMap)
    return entries | {"FieldMapCorrected": has_field_map and registration.distortion is not None}


def _write_references(
    bundle: Bundle, product: Product, mean: Volume, distortion: Distortion | None
) -> None:
    """The realigned mean on the run's own voxels: as registered, and as scanned if that differs."""
    name, grid = f"{product.kind}ref", mean.grid
    if distortion:
        bundle.image(product.path(f"desc-hmc_{name}.nii.gz"), native_image(grid, mean.data))
        bundle.image(
            product.path(f"from-hmc_to-{name}_mode-image_desc-sdc_xfm.nii.gz"),
            distortion.itk_image(),
            Description="The distortion, as an ITK displacement field.",
        )
        mean = distortion.undo(mean)
    bundle.image(product.path(f"desc-coreg_{name}.nii.gz"), native_image(grid, mean.data))


def _seconds_per_volume(run: RawRun) -> float:
    given = run.metadata.get("RepetitionTimePreparation") if run.volume_types else None
    values = given if isinstance(given, list) else [given]
    if numbers := [value for value in values if isinstance(value, int | float)]:
        return float(np.median(numbers))
    return run.metadata.get("RepetitionTime", run.image.tr)


def _motion_columns(motion: Motion) -> dict[str, Any]:
    volumes = np.arange(len(motion.parameters))
    columns = dict(zip(MOTION, motion.parameters.T, strict=True))
    columns["framewise_displacement"] = np.where(
        volumes > 0, framewise_displacement(motion.parameters), np.nan
    )
    return columns | {
        f"non_steady_state_outlier{t:02d}": (volumes == t).astype(int)
        for t in range(motion.n_dummy)
    }


def _write_matrices(bundle: Bundle, product: Product, name: str, matrices: np.ndarray) -> None:
    path = product.path(f"{name}_xfm.txt")
    write_text(bundle.root / path, ITKLinearTransformArray.from_ras(matrices).to_string())
    bundle.sidecar(path)
