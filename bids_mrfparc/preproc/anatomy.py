"""The steps that preprocess a T1w."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.preproc import native_image, producing
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.notes import Note
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.lesion import mask_lesion
from bids_mrfparc.spaces.resampling import resample, resample_mask

from .checks import Check, judge_warp, make_check, on_picture_grid, registering
from .head import Head, classify_tissue, extract_brain, working_mm
from .lesion import NativeLesion, native_mask
from .normalise import ANATOMICAL, FUNCTIONAL, Target, Warp, measure_warp, normalise
from .plan import AnatomyJob, Placed
from .records import warnings_entry, write_checks, write_warp
from .scans import find_head
from .template import Template, standard_grid

_BRAIN_ML = 400, 2600


@dataclass(frozen=True)
class Normalised:
    warp: Warp
    check: Check


def strip_t1w(job: AnatomyJob, lesion: NativeLesion | None) -> Head:
    head = find_head(Volume.read(job.image), job.file)
    return strip(head, native_mask(lesion, head.grid), job.file)


def strip(head: Volume, lesion: np.ndarray, file: File) -> Head:
    stripped = extract_brain(head, lesion, 0.5 if file.suffix == "T1w" else 0.4)
    if not _BRAIN_ML[0] <= (size := stripped.brain.sum() * head.grid.voxel_ml) <= _BRAIN_ML[1]:
        raise refusal(
            f"skull stripping failed: it found a brain of {size:.0f} ml.",
            "Check that the scan shows the whole brain, and that its voxel size is right. If so, use fMRIPrep.",
            scan=file,
        )
    return stripped


def normalise_scan(
    head: Head,
    file: File,
    view: Grid,
    lesion: NativeLesion | None,
    in_template: Placed | None,
    template: Template,
    options: LesionOptions,
    seed: int,
) -> Normalised:
    """The lesion is left out of the cost on the side on which it is known: the scan's, or the template's."""
    brain = template.brain()
    target = Target.of(brain, float(head.image.grid.zooms[0]))
    target = replace(target, lesion=lesion_on(in_template, target.image.grid, options))
    native = native_mask(lesion, head.image.grid)
    with registering(file, template.space):
        warp = normalise(
            head, view, native, target, ANATOMICAL if file.suffix == "T1w" else FUNCTIONAL, seed
        )
    to_scan = warp.to_scan()
    fit = judge_warp(measure_warp(head, view, native, target, to_scan), file, template.space)
    shown = on_picture_grid(Volume(native, head.image.grid), to_scan) | on_picture_grid(
        Volume(target.lesion, target.image.grid)
    )
    title = f"{file.path.name} on the template, with the template's outlines"
    return Normalised(
        warp,
        make_check(title, fit, on_picture_grid(head.image, to_scan), on_picture_grid(brain), shown),
    )


def lesion_on(placed: Placed | None, grid: Grid, options: LesionOptions) -> np.ndarray:
    """On a grid in the template. The analyses widen it if they are asked to."""
    image, transforms = (
        (open_volume(placed.path), list(placed.transforms)) if placed else (None, [])
    )
    return mask_lesion(image, transforms, grid, replace(options, dilate=0))


def write_anatomy(
    job: AnatomyJob,
    head: Head,
    lesion: NativeLesion | None,
    in_template: Placed | None,
    normalised: Normalised,
    space: str,
    options: LesionOptions,
    provenance: dict[str, Any],
    planning: list[Note],
    notes: list[Note],
) -> None:
    scan, coarse, to_scan = Volume.read(job.image), head.image.grid, normalised.warp.to_scan()
    grid = standard_grid(working_mm(scan.grid))
    in_lesion = native_mask(lesion, coarse)
    if in_template:
        in_lesion = resample_mask(
            Volume(lesion_on(in_template, grid, options), grid),
            coarse,
            normalised.warp.to_template(),
        )
    brain = Volume(head.brain | in_lesion, coarse)
    tissues = {
        name: Volume(p, coarse)
        for name, p in classify_tissue(head.image, head.brain & ~in_lesion).items()
    }

    def fine(volume: Volume) -> np.ndarray:
        return resample(volume, scan.grid, outside=None).data

    t1w = Volume((scan.data / fine(Volume(head.bias, coarse))).astype(np.float32), scan.grid)
    outlined = on_picture_grid(Volume(head.image.data * brain.data, coarse), to_scan)
    title = f"{job.file.path.name}, with its own brain mask and white matter"
    own = make_check(
        title, {}, on_picture_grid(head.image, to_scan), outlined, normalised.check.arrays["lesion"]
    )
    metadata = provenance | {"RegistrationFit": normalised.check.fit}
    path = job.product.path
    with producing(
        job.product, metadata, record := {"Space": space, **warnings_entry(planning + notes)}
    ) as bundle:
        bundle.image(
            path("desc-preproc_T1w.nii.gz"), native_image(scan.grid, t1w.data), SkullStripped=False
        )
        mask = ((fine(brain) >= 0.5) | native_mask(lesion, scan.grid)).astype(np.uint8)
        bundle.image(path("desc-brain_mask.nii.gz"), native_image(scan.grid, mask), Type="Brain")
        classes = (
            np.argmax([fine(volume) for volume in tissues.values()], axis=0).astype(np.uint8) + 1
        )
        classes *= fine(Volume(head.brain & ~in_lesion, coarse)) >= 0.5
        bundle.image(
            path("dseg.nii.gz"), native_image(scan.grid, classes), Description="0 in the lesion."
        )
        bundle.table(path("dseg.tsv"), {"index": [1, 2, 3], "name": list(tissues)})

        sharp = standard_grid(max(1.0, round(float(scan.grid.zooms.min()), 1)))
        image = sharp.image(resample(t1w, sharp, to_scan).data)
        bundle.image(path(f"space-{space}_desc-preproc_T1w.nii.gz"), image, SkullStripped=False)
        image = grid.image(resample_mask(brain, grid, to_scan).astype(np.uint8))
        bundle.image(path(f"space-{space}_desc-brain_mask.nii.gz"), image, Type="Brain")
        for name, volume in tissues.items():
            bundle.image(
                path(f"space-{space}_label-{name}_probseg.nii.gz"),
                grid.image(resample(volume, grid, to_scan).data),
            )
        write_warp(bundle, job.product, normalised.warp, "T1w", space)
        record |= write_checks(bundle, job.product, [own, normalised.check])
