"""A run that is stored in T1w space, and moved to a template as it is read."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.ndimage import map_coordinates

from bids_mrfparc.formats.images import Image, open_volume, stream_volumes

from .grid import Grid, Volume
from .transforms import check_transform, pull_back

# The field of view of MNI152NLin6Asym, which holds the brain of the other MNI templates too.
_LOW, _HIGH = np.array([-90, -126, -72]), np.array([90, 90, 108])
_FINEST_MM = 2.0


@dataclass(frozen=True, kw_only=True)
class WarpedImage(Image):
    """Its shape and affine are those in the template. `read_series` gives its volumes."""

    stored: Image
    transform: Path  # from-T1w_to-<template>


def warp_image(image: Image, transform: Path) -> WarpedImage:
    """The image on a template's grid, with cubic voxels of about its own size."""
    check_transform(transform)
    side = abs(np.linalg.det(image.affine)) ** (1 / 3)
    mm = max(round(2 * side) / 2, _FINEST_MM)
    first, last = np.floor(_LOW / mm), np.ceil(_HIGH / mm)  # One plane lies on the midline.
    grid = {
        "shape": tuple(int(n) for n in last - first + 1),
        "affine": from_matvec(mm * np.eye(3), mm * first),
    }
    return WarpedImage(**vars(image) | grid, stored=image, transform=transform)


def read_series(image: Image) -> Iterator[np.ndarray]:
    """Each (x, y, z) volume of any run. A warped one is interpolated linearly, and 0 outside."""
    if not isinstance(image, WarpedImage):
        yield from stream_volumes(image)
        return
    position = apply_affine(np.linalg.inv(image.stored.affine), _points_in_t1w(image))
    inside = ((position >= -0.5) & (position <= np.subtract(image.stored.shape, 0.5))).all(axis=1)
    position = np.ascontiguousarray(position[inside].T)
    for volume in stream_volumes(image.stored):
        values = np.zeros(len(inside), np.float32)
        values[inside] = map_coordinates(volume, position, np.float32, order=1, mode="nearest")
        yield values.reshape(image.shape)


def read_run_mask(image: Image, mask: Path) -> np.ndarray:
    """True inside a mask that was stored with the run, on the run's `Grid`."""
    values = Volume.read(open_volume(mask))
    if isinstance(image, WarpedImage):
        return values.at(_points_in_t1w(image)).reshape(image.shape) >= 0.5
    return values.on(Grid.of(image.shape, image.affine)) >= 0.5


def _points_in_t1w(image: WarpedImage) -> np.ndarray:
    return pull_back([image.transform])(Grid.of(image.shape, image.affine).coordinates())
