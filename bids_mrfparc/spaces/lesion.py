"""Brings a lesion mask onto a run's grid. A voxel that overlaps the lesion at all is lesion."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial import KDTree

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import Image
from bids_mrfparc.settings import LesionOptions

from .grid import Grid, Volume, bounding_box
from .masks import check_header, read_mask, too_large
from .tissue import template_tissue
from .transforms import PointMap, pull_back

log = logging.getLogger(__name__)

_LATTICE_MM = 4
_MOST_OF_BRAIN = 0.6
_MOST_OUTSIDE = 0.8
# Keeps a mask's voxel from claiming the run's voxel that it only touches.
_INSET = 0.01


def mask_lesion(
    image: Image | None, transforms: Sequence[Path], grid: Grid, options: LesionOptions
) -> np.ndarray:
    """True at each voxel of `grid`, in a template, that the mask touches after `transforms`.

    Without a mask, no voxel is.
    """
    if image is None:
        return np.zeros(grid.shape, bool)
    mask = read_mask(image, options.labels)
    if not mask.data.any():
        text = "The lesion mask %s is empty, so the whole brain is treated as healthy tissue."
        log.warning(text, image.path.name)
        return np.zeros(grid.shape, bool)
    if not transforms and not mask.grid.matches(grid):
        check_header(image)
    to_mask = pull_back(transforms)
    lesion = _cropped(mask, options.dilate)
    _check_placement(lesion, to_mask, image)
    if options.dilate:
        distance = ndimage.distance_transform_edt(~lesion.data, lesion.grid.zooms)
        lesion = Volume(distance <= options.dilate + 1e-3, lesion.grid)
    return _warp(lesion, to_mask, grid) if transforms else overlap(lesion, grid)


def overlap(mask: Volume, grid: Grid) -> np.ndarray:
    """The voxels of `grid` that any part of the mask lies in, in world coordinates."""
    if mask.grid.matches(grid):
        return mask.data
    centres = mask.grid.coordinates(np.flatnonzero(mask.data))
    counts = np.ceil(mask.grid.zooms / grid.zooms.min() - _INSET).astype(int) + 1
    hit = np.zeros(np.prod(grid.shape) + 1, bool)  # The last one takes the points outside the grid.
    for offset in product(*(np.linspace(_INSET - 0.5, 0.5 - _INSET, count) for count in counts)):
        hit[grid.nearest(centres + mask.grid.affine[:3, :3] @ offset)] = True
    return hit[:-1].reshape(grid.shape)


def _cropped(mask: Volume, margin_mm: float) -> Volume:
    box = bounding_box(mask.data)
    margin = np.ceil(margin_mm / mask.grid.zooms).astype(int) + 1
    data = np.pad(mask.data[box], np.column_stack([margin, margin]))
    affine = mask.grid.affine @ from_matvec(np.eye(3), [side.start for side in box] - margin)
    return Volume(data, replace(mask.grid, shape=data.shape, affine=affine))


def _check_placement(lesion: Volume, to_mask: PointMap, image: Image) -> None:
    tissue = template_tissue()
    lattice = np.argwhere(tissue.data[::_LATTICE_MM, ::_LATTICE_MM, ::_LATTICE_MM]) * _LATTICE_MM
    brain = to_mask(apply_affine(tissue.grid.affine, lattice))
    covered = lesion.at(brain).mean()
    if covered > _MOST_OF_BRAIN:
        raise too_large(image, f"{covered:.0%} of the brain")
    voxels = np.flatnonzero(lesion.data)
    points = lesion.grid.coordinates(voxels[:: len(voxels) // 5000 + 1])
    distance = KDTree(brain).query(points, distance_upper_bound=1.5 * _LATTICE_MM)[0]
    outside = np.isinf(distance).mean()
    if outside > _MOST_OUTSIDE:
        cause = f"{outside:.0%} of the lesion mask lies outside the brain."
        fix = "Check that it is in the space that its name gives, and that its header is right."
        raise refusal(cause, fix, mask=image.path)


def _warp(lesion: Volume, to_mask: PointMap, grid: Grid) -> np.ndarray:
    """Looks the mask up at points at most 1 mm apart in each voxel near it."""
    centres = to_mask(grid.coordinates())
    reach = 2 * grid.zooms.max() + lesion.grid.zooms.max()
    position, margin = lesion.grid.position(centres), reach / lesion.grid.zooms
    near = np.flatnonzero(
        ((position > -margin) & (position < lesion.grid.shape + margin)).all(axis=1)
    )
    points = grid.coordinates(near)

    hit, seen = np.zeros(len(near), bool), np.zeros(lesion.data.size + 1, bool)
    inside = np.append(lesion.data, False)
    counts = np.ceil(grid.zooms - _INSET).astype(int)
    for offset in product(*((np.arange(count) + 0.5) / count - 0.5 for count in counts)):
        source = lesion.grid.nearest(to_mask(points + grid.affine[:3, :3] @ offset))
        hit |= inside[source]
        seen[source] = True

    # A speck can fall between the points. It goes to the voxel that maps closest to it.
    parts = ndimage.label(lesion.data, np.ones((3, 3, 3)))[0].ravel()
    missed = np.flatnonzero((parts > 0) & ~np.isin(parts, parts[seen[:-1]]))
    if len(missed) and len(near):
        distance, closest = KDTree(centres[near]).query(lesion.grid.coordinates(missed))
        hit[closest[distance < reach]] = True
    return grid.scatter(near, hit)
