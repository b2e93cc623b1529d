"""What an image's grid tells of where it came from. The order of its axes never matters."""

import numpy as np
from nibabel.affines import apply_affine

from bids_mrfparc.formats.images import Image

from .grid import Grid

# Programs round a header as they save it.
_ROUNDING_MM = 0.25
_BRATS_SHAPE = (240, 240, 155)
# Opposite corners, in mm, of the grids on which SPM, FSL and TemplateFlow write normalised images.
_TEMPLATE_BOXES = np.array(
    [
        [[-78, -112, -50], [78, 76, 85]],
        [[-78, -112, -70], [78, 76, 85]],
        [[-90, -126, -72], [90, 90, 108]],
        [[-96, -132, -78], [96, 96, 114]],
        [[-98, -134, -72], [98, 98, 116]],
    ]
)


def same_voxels(a: Image, b: Image) -> bool:
    """Whether two images have one grid."""
    if sorted(a.shape) != sorted(b.shape):
        return False
    apart = np.linalg.norm(_corners(a)[:, None] - _corners(b), axis=2).min(axis=1)
    return bool(apart.max() < _ROUNDING_MM)


def lies_on(image: Image, scan: Image) -> bool:
    """Whether `image` has the scan's grid, or one made from it: cropped, resampled or conformed."""
    return same_voxels(image, scan) or _is_cut_from(image, scan) or _is_conformed(image, scan)


def on_template_grid(image: Image) -> bool:
    """Whether it has the grid of a normalised image, or its header says that it is one."""
    corners, axes = _corners(image), image.affine[:3, :3]
    box = [corners.min(axis=0), corners.max(axis=0)]
    off_by = np.abs(_TEMPLATE_BOXES - box).max(axis=(1, 2)).min()
    is_upright = np.count_nonzero(np.abs(axes) > 1e-4) == 3
    return bool(is_upright and (off_by <= np.abs(axes).max() or image.in_mni))


def cut_from_template(image: Image) -> bool:
    """Whether it is a Slicer segmentation, cropped from the grid of a normalised image."""
    grid = _grid(image)
    if not image.segments or not np.allclose(grid.affine[:3, :3], np.diag(grid.zooms), atol=1e-4):
        return False
    first = (grid.affine[:3, 3] - _TEMPLATE_BOXES[:, 0]) / grid.zooms
    return bool(np.isclose(first, np.abs(np.rint(first)), atol=0.01).all(axis=1).any())


def on_brats_grid(image: Image) -> bool:
    """Whether it has the grid of the SRI24 atlas, to which BraTS tools move each scan rigidly."""
    return image.shape == _BRATS_SHAPE and np.allclose(_grid(image).zooms, 1)


def _is_cut_from(image: Image, scan: Image) -> bool:
    part, whole = _grid(image), _grid(scan)
    to_scan = np.linalg.inv(whole.affine) @ part.affine
    steps, first = np.diag(to_scan)[:3], to_scan[:3, 3]  # in the scan's voxels
    rounding = _ROUNDING_MM / whole.zooms
    if (np.abs(to_scan[:3, :3] - np.diag(steps)) @ part.shape > rounding).any():
        return False
    low = first - steps / 2 + 0.5
    margins = np.array([low, whole.shape - (low + steps * part.shape)])
    if not np.allclose(steps, 1, atol=1e-3) and (np.abs(margins) <= np.maximum(steps, 1)).all():
        return True  # The same field of view, in other voxels.
    # Slicer crops, and may divide each voxel.
    divisions = 1 / steps
    on_lattice = np.abs(low * divisions - np.rint(low * divisions)) < 0.02
    is_divided = np.allclose(divisions, np.rint(divisions), atol=1e-3)
    return bool(is_divided and on_lattice.all() and (margins > -rounding).all())


def _is_conformed(image: Image, scan: Image) -> bool:
    """FreeSurfer's cube of 256 voxels keeps the scan's centre."""
    centres = [apply_affine(each.affine, np.divide(each.shape, 2)) for each in (image, scan)]
    is_cube = image.shape == (256, 256, 256) and image.path.suffix.lower() in (".mgz", ".mgh")
    return is_cube and bool(np.linalg.norm(centres[0] - centres[1]) < 2 * _grid(scan).zooms.max())


def _grid(image: Image) -> Grid:
    return Grid.of(image.shape, image.affine)


def _corners(image: Image) -> np.ndarray:
    return apply_affine(image.affine, np.argwhere(np.ones((2, 2, 2))) * np.subtract(image.shape, 1))
