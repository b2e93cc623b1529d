"""The steps that bring a lesion mask onto the T1w."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nitransforms.io.itk import ITKLinearTransform

from bids_mrfparc.dataset.lesions import REGISTRATION, checksum
from bids_mrfparc.derivatives.files import write_text
from bids_mrfparc.derivatives.preproc import producing
from bids_mrfparc.formats.images import Image
from bids_mrfparc.notes import Note
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.lesion import overlap
from bids_mrfparc.spaces.masks import read_mask
from bids_mrfparc.spaces.resampling import moved
from bids_mrfparc.spaces.transforms import pull_back

from .checks import make_check, on_picture_grid
from .plan import LesionJob, Reference
from .records import anatomy_name, warnings_entry, write_checks
from .scans import fit_to_t1w, read_reference


@dataclass(frozen=True)
class ScanRegistration:
    """Of the scan that a mask was drawn on."""

    to_t1w: np.ndarray  # 4 × 4, from the scan's points to the T1w's
    scan: Volume  # at its place on the T1w
    fit: dict[str, float]


@dataclass(frozen=True)
class NativeLesion:
    """A mask's own voxels, at their place on the T1w."""

    mask: Volume
    registration: ScanRegistration | None = None


def align_lesion(
    image: Image, job: LesionJob | None, labels: tuple[int, ...], seed: int
) -> NativeLesion:
    """Without a `job`, the mask is on the T1w already."""
    mask = read_mask(image, labels)
    if job is None:
        return NativeLesion(mask)
    to_t1w, scan, fit = fit_to_t1w(job.scan, job.t1w, seed)
    return NativeLesion(moved(mask, to_t1w), ScanRegistration(to_t1w, moved(scan, to_t1w), fit))


def write_registration(
    job: LesionJob,
    lesion: NativeLesion,
    reference: Reference,
    provenance: dict[str, Any],
    planning: list[Note],
    notes: list[Note],
    after: object,
) -> None:
    """The warp only turns the report's picture upright."""
    registration = lesion.registration
    assert registration is not None
    upright = pull_back([reference.warp.path])
    t1w, brain = read_reference(reference)
    check = make_check(
        f"{job.scan.path.name}, on which the lesion was drawn, with the T1w's outlines",
        registration.fit,
        on_picture_grid(registration.scan, upright),
        on_picture_grid(Volume(t1w.data * brain, t1w.grid), upright),
        on_picture_grid(lesion.mask, upright),
    )
    record = {"Anatomy": anatomy_name(reference), **warnings_entry(planning + notes)}
    metadata = provenance | {"RegistrationFit": registration.fit}
    with producing(job.product, metadata, record) as bundle:
        path = job.product.path(REGISTRATION)
        transform = ITKLinearTransform.from_ras(np.linalg.inv(registration.to_t1w))
        write_text(bundle.root / path, transform.to_string())
        bundle.sidecar(
            path,
            Description="Moves the scan that the lesion mask was drawn on, and so the mask.",
            SourceChecksum=checksum(job.scan.path),
            ReferenceChecksum=checksum(reference.t1w.path),
        )
        record |= write_checks(bundle, job.product, [check])


def native_mask(lesion: NativeLesion | None, grid: Grid) -> np.ndarray:
    """True at each voxel of `grid`, in the T1w's space, that the lesion touches."""
    return overlap(lesion.mask, grid) if lesion else np.zeros(grid.shape, bool)
