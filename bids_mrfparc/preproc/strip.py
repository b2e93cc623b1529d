"""Skull stripping that keeps lesions in the brain."""

from dataclasses import replace
from functools import cache

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import linalg, ndimage

from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.lesion import overlap
from bids_mrfparc.spaces.registration import centre_of_mass
from bids_mrfparc.spaces.resampling import grid_around, moved, narrow, resample, resample_mask, seen

from .deepbet import FIELD_MM, outline_brain
from .head import StrippedHead, bias_field, foreground, whole_scan, working_mm
from .methods.cavities import find_cavities
from .normalise import Target, find_pose
from .template import NILEARN_SPACE, find_template

_MARGIN_MM = 30
_ABOVE_HEAD_MM = 10
_BRAIN_ML = 400, 2600
_WHITE_PERCENTILE = 85
# Times white matter's brightness on a T1w.
_FILLING, _BRIGHTEST, _RISE = 0.85, 1.15, 0.03
_REACH_MM = 6
_FLUID_MM = 4
_FACES = ndimage.generate_binary_structure(3, 1)
# The network expects some neck under the brain.
_BELOW_BRAIN_MM = np.array([0, 0, -20])


class StrippingError(ValueError):
    """What was found cannot be a brain."""


def rough_brain(scan: Volume, lesion: Volume | None = None) -> StrippedHead:
    """A first outline and bias field, which serve a rigid registration. Any contrast will do."""
    whole = whole_scan(scan)
    outline = outline_brain(whole, _field_centre(whole))
    grid = grid_around(_checked(outline), working_mm(scan.grid), _MARGIN_MM)
    image = Volume(np.maximum(resample(scan, grid).data, 0), grid)
    none = np.zeros(grid.shape, bool)
    in_lesion = overlap(lesion, grid) if lesion else none
    brain = _checked(Volume(resample_mask(outline, grid) & seen(scan.grid, grid), grid)).data
    bias = bias_field(image, brain & ~in_lesion, with_n4=False)
    return StrippedHead(
        Volume(image.data / bias, grid), bias, brain, scan.grid, in_lesion, none, np.eye(4)
    )


def extract_brain(scan: Volume, lesion: Volume | None, is_t1w: bool = True) -> StrippedHead:
    """The brain of a T1w or a mean EPI image. It holds the whole `lesion`, a mask on any grid.

    The network knows upright, evenly lit, healthy heads. So its first outline serves to make the
    head look like one, and then it draws a second.
    """
    head, standard = rough_brain(scan, lesion), _standard_brain()
    grid = head.image.grid
    if is_t1w:
        head = _with_cavities(head, head.brain)
    head = replace(head, pose=find_pose(head, standard))
    if is_t1w:
        # The network's outline sinks into a cavity. The template's shows where it should run.
        expected = moved(Volume(standard.brain, standard.image.grid), head.pose)
        head = _with_cavities(head, resample_mask(expected, grid) | head.brain)

    brain = ndimage.binary_fill_holes(_second_outline(head) | head.abnormal) & seen(scan.grid, grid)
    _checked(Volume(brain, grid))
    original = head.image.data * head.bias
    # On a T1w, the dark fluid around the brain would pass for shade.
    lit = narrow(brain, grid, _FLUID_MM) if is_t1w else brain
    bias = bias_field(Volume(original, grid), lit & ~head.abnormal)
    head = replace(head, image=Volume(original / bias, grid), bias=bias, brain=brain)
    if not is_t1w:
        return head
    # Fat, and whatever a contrast agent lights up, would outweigh the brain's own edges.
    return replace(head, image=Volume(head.image.data.clip(0, _BRIGHTEST * _white(head)), grid))


def generous_brain(head: StrippedHead) -> np.ndarray:
    """The brain of a T1w, with the tissue that runs on beyond its outline: the mask to publish.

    On thick slices, and over a tumour, the network's outline can lie some mm too deep. So it moves
    outward while the image is as bright as tissue and does not rise again toward the marrow.
    """
    image, brain = head.image.data, head.brain
    white = _white(head)
    tissue = (image > _darkest_tissue(head)) & (image < (_BRIGHTEST - _RISE) * white)
    tissue &= seen(head.view, head.image.grid)
    for _ in range(round(_REACH_MM / head.image.grid.zooms[0])):
        inner = ndimage.maximum_filter(image * brain, footprint=_FACES)
        brain = brain | (tissue & (image < inner + _RISE * white) & (inner > 0))
    without_spurs = ndimage.uniform_filter(brain.astype(np.float32), 3) > 0.4
    return ndimage.binary_fill_holes(without_spurs | head.brain)


def _darkest_tissue(head: StrippedHead) -> float:
    fluid, middle = np.percentile(head.image.data[head.brain & ~head.lesion], [2, 50])
    return fluid + (middle - fluid) / 3


def _with_cavities(head: StrippedHead, outline: np.ndarray) -> StrippedHead:
    grid = head.image.grid
    tissue = head.brain & (head.image.data > _darkest_tissue(head))
    found = find_cavities(outline & seen(head.view, grid), tissue | head.lesion, grid.zooms[0])
    return replace(head, cavities=head.cavities | found)


def _second_outline(head: StrippedHead) -> np.ndarray:
    grid = head.image.grid
    filled = Volume(np.where(head.abnormal, _FILLING * _white(head), head.image.data), grid)
    turn = from_matvec(linalg.polar(head.pose[:3, :3])[0])
    centre = apply_affine(turn.T, centre_of_mass(Volume(head.brain, grid))) + _BELOW_BRAIN_MM
    return resample_mask(moved(outline_brain(moved(filled, turn.T), centre), turn), grid)


def _white(head: StrippedHead) -> float:
    return np.percentile(head.image.data[head.brain & ~head.abnormal], _WHITE_PERCENTILE)


@cache
def _standard_brain() -> Target:
    """The MNI templates lie close enough together that one gives the pose for all."""
    return Target.of(find_template(NILEARN_SPACE).brain())


def _field_centre(whole: Volume) -> np.ndarray:
    """The middle of what the scan shows. If that is too tall for the network, the neck goes."""
    points = whole.grid.coordinates(np.flatnonzero(foreground(whole.data)))
    if not len(points):
        raise StrippingError("the scan is empty")
    low, high = points.min(axis=0), points.max(axis=0)
    low[2] = max(low[2], high[2] + 2 * _ABOVE_HEAD_MM - FIELD_MM)
    return (low + high) / 2


def _checked(brain: Volume) -> Volume:
    size = brain.data.sum() * brain.grid.voxel_ml
    if not _BRAIN_ML[0] <= size <= _BRAIN_ML[1]:
        raise StrippingError(f"it found a brain of {size:.0f} ml")
    return brain
