"""The steps that bring a lesion mask onto the T1w."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mrfparc.dataset.anatomy import checksum
from bids_mrfparc.derivatives.preproc import native_image, producing
from bids_mrfparc.errors import refusal
from bids_mrfparc.notes import Note
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.lesion import binarise, overlap
from bids_mrfparc.spaces.resampling import moved
from bids_mrfparc.spaces.transforms import pull_back

from .checks import make_check, on_picture_grid
from .plan import REGISTERED_MASK, LesionJob, Reference
from .records import anatomy_name, warnings_entry, write_checks
from .scans import fit_to_t1w, read_reference

_LARGEST_LESION_ML = 900


@dataclass(frozen=True)
class NativeLesion:
    """A mask's own voxels, at their place on the T1w."""

    values: Volume
    mask: Volume
    scan: Volume | None = None  # the scan that it was drawn on, moved with it
    fit: dict[str, float] | None = None


def align_lesion(job: LesionJob, labels: tuple[int, ...], seed: int) -> NativeLesion:
    values = Volume.read(job.drawn.image)
    mask = Volume(binarise(values, job.drawn.mask.path, labels), values.grid)
    if (size := mask.data.sum() * mask.grid.voxel_ml) > _LARGEST_LESION_ML:
        fix = "It may be inverted, or a brain mask. The lesion must be 1 and the rest 0."
        raise refusal(
            f"the lesion mask covers {size:.0f} ml, most of a brain or more.",
            fix,
            mask=job.drawn.mask,
        )
    if job.scan is None:
        return NativeLesion(values, mask)
    to_t1w, scan, fit = fit_to_t1w(job.scan, job.t1w, seed)
    return NativeLesion(moved(values, to_t1w), moved(mask, to_t1w), moved(scan, to_t1w), fit)


def write_lesion(
    job: LesionJob,
    lesion: NativeLesion,
    reference: Reference,
    provenance: dict[str, Any],
    planning: list[Note],
    notes: list[Note],
    after: object,
) -> None:
    checks = []
    if job.scan and lesion.scan and lesion.fit:
        to_t1w = pull_back([reference.warp.path])
        t1w, brain = read_reference(reference)
        checks = [
            make_check(
                f"{job.scan.path.name}, on which the lesion was drawn, with the T1w's outlines",
                lesion.fit,
                on_picture_grid(lesion.scan, to_t1w),
                on_picture_grid(Volume(t1w.data * brain, t1w.grid), to_t1w),
                on_picture_grid(lesion.mask, to_t1w),
            )
        ]
    metadata = provenance | ({"RegistrationFit": lesion.fit} if lesion.fit else {})
    values = lesion.values.data
    small = (
        values.astype(np.uint8)
        if np.array_equal(values, values.astype(np.uint8))
        else values.astype(np.float32)
    )
    with producing(
        job.product,
        metadata,
        record := {"Anatomy": anatomy_name(reference), **warnings_entry(planning + notes)},
    ) as bundle:
        bundle.image(
            job.product.path(REGISTERED_MASK),
            native_image(lesion.values.grid, small),
            Description="The mask's own voxels. Only their place in the world is new, if it was not drawn on the T1w.",
            Type="Lesion",
            SpatialReference=reference.t1w.uri,
            SourceChecksum=checksum(job.drawn.mask.path),
            ReferenceChecksum=checksum(reference.t1w.path),
        )
        record |= write_checks(bundle, job.product, checks)


def native_mask(lesion: NativeLesion | None, grid: Grid) -> np.ndarray:
    return overlap(lesion.mask, grid) if lesion else np.zeros(grid.shape, bool)
