"""The steps that preprocess a T1w, and bring a lesion mask onto it."""

import logging
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy import ndimage

from bids_mrfparc import __version__
from bids_mrfparc.dataset.anatomy import checksum
from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.files import atomic
from bids_mrfparc.derivatives.preproc import Product, native_image, producing
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.notes import Note
from bids_mrfparc.session.denoise import mask_lesion
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.coregister import coregister
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.lesion import binarise, overlap
from bids_mrfparc.spaces.resampling import grid_around, moved, resample, resample_mask
from bids_mrfparc.spaces.transforms import pull_back

from .checks import Check, judge_rigid, judge_warp, make_check, on_picture_grid, registering, stored
from .head import Head, classify_tissue, coarse_head, extract_brain, flatten, foreground, working_mm
from .normalise import ANATOMICAL, FUNCTIONAL, Target, Warp, measure_warp, normalise
from .plan import REGISTERED_MASK, AnatomyJob, LesionJob, Placed, Reference
from .template import Template, standard_grid

_LARGEST_LESION_ML = 900
_BRAIN_ML = 400, 2600


@dataclass(frozen=True)
class NativeLesion:
    """A mask's own voxels, at their place on the T1w."""

    values: Volume
    mask: Volume
    scan: Volume | None = None  # the scan that it was drawn on, moved with it
    fit: dict[str, float] | None = None


@dataclass(frozen=True)
class Normalised:
    warp: Warp
    check: Check


def read_scan(file: File) -> Volume:
    return Volume.read(open_volume(file.path))


def find_head(scan: Volume, file: File) -> Volume:
    if foreground(scan.data).sum() * scan.grid.voxel_ml < 100:
        raise refusal(
            "a scan is empty, or shows no head.",
            "Check its voxels and their size in a viewer.",
            scan=file,
        )
    return coarse_head(scan)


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
    scan = read_scan(job.scan)
    fixed, moving = (
        flatten(find_head(read_scan(job.t1w), job.t1w)),
        flatten(find_head(scan, job.scan)),
    )
    head = ndimage.binary_fill_holes(ndimage.binary_closing(foreground(fixed.data), iterations=3))
    with registering(job.scan, "the T1w"):
        rigid = coregister(fixed, head, moving, scan.grid, seed)
    back = np.linalg.inv(rigid.matrix)
    return NativeLesion(
        moved(values, back), moved(mask, back), moved(moving, back), judge_rigid(rigid, job.scan)
    )


def strip_t1w(job: AnatomyJob, lesion: NativeLesion | None) -> Head:
    head = find_head(Volume.read(job.image), job.file)
    return strip(head, _on(lesion, head.grid), job.file)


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
    native = _on(lesion, head.image.grid)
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
    in_lesion = _on(lesion, coarse)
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
        mask = ((fine(brain) >= 0.5) | _on(lesion, scan.grid)).astype(np.uint8)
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


def read_reference(reference: Reference) -> tuple[Volume, np.ndarray]:
    """The T1w around its brain, on the voxels of a registration, and its brain mask there."""
    t1w, mask = read_scan(reference.t1w), read_scan(reference.brain_mask)
    mask = Volume(mask.data > 0.5, mask.grid)
    if not mask.data.any():
        raise refusal("a brain mask is empty.", "Make it again.", mask=reference.brain_mask)
    grid = grid_around(mask, working_mm(t1w.grid), 12)
    return resample(t1w, grid), resample_mask(mask, grid)


def anatomy_name(reference: Reference | None) -> str:
    return reference.product.name if reference and reference.product else ""


def write_warp(bundle: Bundle, product: Product, warp: Warp, source: str, space: str) -> None:
    for ends, content in (
        (f"from-{source}_to-{space}", warp.forward),
        (f"from-{space}_to-{source}", warp.inverse),
    ):
        path = product.path(f"{ends}_mode-image_xfm.h5")
        with atomic(bundle.root / path) as stream:
            stream.write(content)
        bundle.sidecar(path)


def write_checks(bundle: Bundle, product: Product, checks: list[Check]) -> dict[str, Any]:
    entries, arrays = stored(checks)
    bundle.arrays(product.record.with_suffix(".npz"), arrays)
    return {"Checks": entries, "Versions": _versions()}


def warnings_entry(notes: list[Note]) -> dict[str, Any]:
    return {
        "Warnings": list(
            dict.fromkeys(note.text for note in notes if note.level >= logging.WARNING)
        )
    }


def _on(lesion: NativeLesion | None, grid: Grid) -> np.ndarray:
    return overlap(lesion.mask, grid) if lesion else np.zeros(grid.shape, bool)


@cache
def _versions() -> dict[str, str]:
    return {"bids-mrfparc": __version__} | {
        name: version(name) for name in ("antspyx", "brainextractor")
    }
