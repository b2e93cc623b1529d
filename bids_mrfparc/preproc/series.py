"""The steps that register a realigned run, and write it in the template's space."""

from collections.abc import Iterator
from dataclasses import dataclass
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
from bids_mrfparc.spaces.coregister import coregister
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.resampling import linear_map, resample_mask, sample, widen, within
from bids_mrfparc.spaces.tissue import CSF, WHITE, tissue_classes
from bids_mrfparc.spaces.transforms import pull_back

from .anatomy import lesion_on, normalise_scan
from .checks import Check, judge_rigid, make_check, on_picture_grid, registering
from .head import flatten
from .methods.slice_timing import reference_time
from .motion import Motion, timed_volumes
from .normalise import Warp
from .plan import Placed, Reference, RunJob
from .realign import realigned
from .records import anatomy_name, warnings_entry, write_checks, write_warp
from .scans import find_head, read_reference, stripping
from .strip import extract_brain
from .template import Template, standard_grid

# Below this share of the brain's median, a voxel has lost its signal.
_DROPOUT = 0.2
_BEYOND_BRAIN_MM = 12


@dataclass(frozen=True)
class RunRegistration:
    """How the template's grid lies in a run's reference volume."""

    grid: Grid
    points: np.ndarray  # (voxels of the grid, 3)
    brain: np.ndarray
    transform: np.ndarray | Warp  # from the T1w's points, or with no T1w, the whole warp
    check: Check


def register_through_t1w(
    run: RawRun, motion: Motion, reference: Reference, seed: int, after: object
) -> RunRegistration:
    t1w, brain = read_reference(reference)
    mean = flatten(find_head(motion.mean, run.file))
    with registering(run.file, "the T1w"):
        rigid = coregister(t1w, brain, mean, motion.mean.grid, seed)
    fit = judge_rigid(rigid, run.file)
    to_t1w, to_run = pull_back([reference.warp.path]), linear_map(rigid.matrix)
    grid = _output_grid(run)
    check = make_check(
        f"The mean of {run.file.path.name}, with the T1w's outlines",
        fit,
        on_picture_grid(mean, lambda points: to_run(to_t1w(points))),
        on_picture_grid(Volume(t1w.data * brain, t1w.grid), to_t1w),
    )
    mask = resample_mask(Volume(brain, t1w.grid), grid, to_t1w)
    return RunRegistration(grid, to_run(to_t1w(grid.coordinates())), mask, rigid.matrix, check)


def register_without_t1w(
    run: RawRun,
    motion: Motion,
    template: Template,
    placed: Placed | None,
    options: LesionOptions,
    seed: int,
) -> RunRegistration:
    with stripping(run.file):
        head = extract_brain(motion.mean, None, is_t1w=False)
    found = normalise_scan(head, run.file, placed, template, options, seed)
    brain, grid = template.brain(), _output_grid(run)
    mask = widen(resample_mask(Volume(brain.data > 0, brain.grid), grid), grid, 3)
    return RunRegistration(
        grid, found.warp.to_scan()(grid.coordinates()), mask, found.warp, found.check
    )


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
    in_view = within(motion.mean.grid, registration.points).reshape(grid.shape)
    mean = sample(motion.mean, registration.points).reshape(grid.shape)
    has_signal = mean > _DROPOUT * np.median(mean[registration.brain & in_view])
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
            timed_volumes(run, motion.n_dummy),
            motion.mean.grid,
            motion.matrices,
            registration.points[nodes],
        ):
            for name, signal in signals.items():
                signal.append(float(values[regions[name]].mean()))
            yield grid.scatter(nodes, values)

    timing: dict[str, Any] = {"SliceTimingCorrected": bool(run.slice_times)}
    if run.slice_times:
        timing["StartTime"] = reference_time(np.array(run.slice_times))
    like = grid.image(mean)
    like.header["pixdim"][4] = _seconds_per_volume(run)
    record = {
        "Space": space,
        "Anatomy": anatomy_name(reference),
        "HasT1w": bool(reference),
        **timing,
        **warnings_entry(planning + notes),
    }
    with producing(
        job.product, provenance | {"RegistrationFit": registration.check.fit}, record
    ) as bundle:
        series = path(f"space-{space}_desc-preproc_{kind}.nii.gz")
        write_volumes(bundle.root / series, like, run.image.n_volumes, volumes())
        bundle.sidecar(
            series, **run.metadata, **timing, SkullStripped=False, FieldMapCorrected=False
        )
        bundle.image(path(f"space-{space}_{kind}ref.nii.gz"), grid.image(mean))
        bundle.image(
            path(f"space-{space}_desc-brain_mask.nii.gz"),
            grid.image(mask.astype(np.uint8)),
            Type="Brain",
        )
        bundle.image(
            path(f"desc-coreg_{kind}ref.nii.gz"), native_image(motion.mean.grid, motion.mean.data)
        )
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
        record |= write_checks(bundle, job.product, [registration.check])


def _output_grid(run: RawRun) -> Grid:
    is_fine = Grid.of(run.image.shape, run.image.affine).voxel_ml < 2.5**3 / 1000
    return standard_grid(2 if is_fine else 3)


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
