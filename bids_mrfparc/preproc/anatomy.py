"""The steps that preprocess a T1w."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.preproc import Product, native_image, producing
from bids_mrfparc.formats.images import open_image
from bids_mrfparc.formats.names import File
from bids_mrfparc.notes import Note
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.lesion import mask_lesion
from bids_mrfparc.spaces.resampling import resample, resample_mask, sample, widen
from bids_mrfparc.spaces.transforms import PointMap

from .checks import Check, judge_warp, make_check, on_picture_grid, registering
from .head import StrippedHead, classify_tissue, working_mm
from .lesion import NativeLesion, native_mask
from .normalise import Target, Warp, measure_warp, normalise
from .plan import AnatomyJob, Placed
from .records import warnings_entry, write_checks, write_warp
from .scans import stripping
from .strip import extract_brain, generous_brain
from .template import Template, standard_grid

log = logging.getLogger(__name__)

# Healthy cisterns stay under this.
_LARGEST_CISTERN_ML = 20
_NEAR_LESION_MM = 10


@dataclass(frozen=True)
class Normalised:
    warp: Warp
    check: Check


def strip_t1w(job: AnatomyJob, lesion: NativeLesion | None) -> StrippedHead:
    with stripping(job.file):
        return extract_brain(Volume.read(job.image), lesion.mask if lesion else None)


def normalise_scan(
    head: StrippedHead,
    file: File,
    in_template: Placed | None,
    template: Template,
    options: LesionOptions,
    seed: int,
) -> Normalised:
    """A lesion mask may be on the scan (in `head`), or in the template."""
    brain = template.brain()
    target = Target.of(brain)
    target = replace(target, lesion=lesion_on(in_template, target.image.grid, options))
    with registering(file, template.space):
        warp = normalise(head, target, seed, is_t1w=file.suffix == "T1w")
    to_scan = warp.to_scan()
    fit = judge_warp(measure_warp(head, target, to_scan), file, template.space)
    _warn_of_cavities(head, target, to_scan, file)
    lesion = on_picture_grid(Volume(head.lesion, head.image.grid), to_scan)
    lesion |= on_picture_grid(Volume(target.lesion, target.image.grid))
    title = f"{file.path.name} on the template, with the template's outlines"
    image = on_picture_grid(head.image, to_scan)
    return Normalised(warp, make_check(title, fit, image, on_picture_grid(brain), lesion))


def _warn_of_cavities(head: StrippedHead, target: Target, to_scan: PointMap, file: File) -> None:
    own, grid = head.image.grid, target.image.grid
    known = target.lesion | resample_mask(Volume(head.lesion, own), grid, to_scan)
    unknown = resample_mask(Volume(head.cavities, own), grid, to_scan)
    unknown &= ~widen(known, grid, _NEAR_LESION_MM)
    size = unknown.sum() * grid.voxel_ml
    if size > _LARGEST_CISTERN_ML:
        log.warning(
            "%s shows about %.0f ml of fluid or missing tissue at the brain's surface that no "
            "lesion mask covers. The maps treat it as brain. If it is a lesion, give it a mask.",
            file.path.name,
            size,
        )


def lesion_on(placed: Placed | None, grid: Grid, options: LesionOptions) -> np.ndarray:
    """On a grid in the template. The analyses widen it if they are asked to."""
    image = open_image(placed.path) if placed else None
    transforms = list(placed.transforms) if placed else []
    return mask_lesion(image, transforms, grid, replace(options, dilate=0))


def write_anatomy(
    job: AnatomyJob,
    head: StrippedHead,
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
    grid, in_lesion = standard_grid(working_mm(scan.grid)), head.lesion
    if in_template:
        placed = Volume(lesion_on(in_template, grid, options), grid)
        in_lesion = resample_mask(placed, coarse, normalised.warp.to_template())
    brain = Volume(generous_brain(head) | in_lesion, coarse)
    tissues = classify_tissue(head.image, brain.data & ~in_lesion)
    bias = resample(Volume(head.bias, coarse), scan.grid, outside=None).data
    t1w = Volume((scan.data / bias).astype(np.float32), scan.grid)
    own = make_check(
        f"{job.file.path.name}, with its own brain mask and white matter",
        {},
        on_picture_grid(head.image, to_scan),
        on_picture_grid(Volume(head.image.data * brain.data, coarse), to_scan),
        normalised.check.arrays["lesion"],
        brain=on_picture_grid(brain, to_scan),
    )
    metadata = provenance | {"RegistrationFit": normalised.check.fit}
    record = {"Space": space, **warnings_entry(planning + notes)}
    with producing(job.product, metadata, record) as bundle:
        _write_native(bundle, job.product, t1w, brain, native_mask(lesion, scan.grid), tissues)
        _write_normalised(bundle, job.product, t1w, brain, tissues, space, to_scan)
        write_warp(bundle, job.product, normalised.warp, "T1w", space)
        record |= write_checks(bundle, job.product, [own, normalised.check])


def _write_native(
    bundle: Bundle,
    product: Product,
    t1w: Volume,
    brain: Volume,
    lesion: np.ndarray,
    tissues: dict[str, Volume],
) -> None:
    grid, path = t1w.grid, product.path
    mask = resample_mask(brain, grid) | lesion
    nodes = np.flatnonzero(mask & ~lesion)
    points = grid.coordinates(nodes)
    chances = np.array([sample(volume, points) for volume in tissues.values()])
    classes = np.where(chances.sum(axis=0) >= 0.5, chances.argmax(axis=0) + 1, 0).astype(np.uint8)
    bundle.image(path("desc-preproc_T1w.nii.gz"), native_image(grid, t1w.data), SkullStripped=False)
    image = native_image(grid, mask.astype(np.uint8))
    bundle.image(path("desc-brain_mask.nii.gz"), image, Type="Brain")
    image = native_image(grid, grid.scatter(nodes, classes))
    bundle.image(path("dseg.nii.gz"), image, Description="0 in the lesion.")
    bundle.table(path("dseg.tsv"), {"index": [1, 2, 3], "name": list(tissues)})


def _write_normalised(
    bundle: Bundle,
    product: Product,
    t1w: Volume,
    brain: Volume,
    tissues: dict[str, Volume],
    space: str,
    to_scan: PointMap,
) -> None:
    sharp = standard_grid(max(1.0, round(float(t1w.grid.zooms.min()), 1)))
    image = sharp.image(resample(t1w, sharp, to_scan).data)
    bundle.image(product.path(f"space-{space}_desc-preproc_T1w.nii.gz"), image, SkullStripped=False)
    grid = standard_grid(working_mm(t1w.grid))
    points = to_scan(grid.coordinates())
    image = grid.image((sample(brain, points) >= 0.5).reshape(grid.shape).astype(np.uint8))
    bundle.image(product.path(f"space-{space}_desc-brain_mask.nii.gz"), image, Type="Brain")
    for name, volume in tissues.items():
        image = grid.image(sample(volume, points).reshape(grid.shape))
        bundle.image(product.path(f"space-{space}_label-{name}_probseg.nii.gz"), image)
