"""The one pass over a run's volumes."""

import math
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from bids_mrfparc.formats.images import Image
from bids_mrfparc.methods.gathering import Gatherer, note_change
from bids_mrfparc.methods.intensity import DARK, usual_intensity
from bids_mrfparc.methods.smoothing import Smoother
from bids_mrfparc.spaces.grid import Grid, bounding_box
from bids_mrfparc.spaces.warped import read_series

from .series_file import SeriesFile

# The width by which signal is taken to leak into the lesion.
BLUR_MM = 6.0
# One in so many voxels is enough to tell that a whole volume is blank.
_PROBE_STEP = 50


@dataclass(frozen=True)
class Masks:
    """On the run's own grid."""

    brain: np.ndarray
    lesion: np.ndarray
    tissue: np.ndarray


class Box:
    """The smallest box around a mask. In it x runs fastest, as in most files."""

    def __init__(self, mask: np.ndarray) -> None:
        self._sides = bounding_box(mask)
        self.shape = self.crop(mask).shape
        self.size = math.prod(self.shape)
        self.places = np.full(mask.shape, -1, np.int32)  # of each voxel in the box, flattened
        self.crop(self.places)[...] = np.arange(self.size).reshape(self.shape)

    def crop(self, volume: np.ndarray) -> np.ndarray:
        return volume[self._sides].T

    def picking(self, voxels: np.ndarray) -> csr_array:
        """The (voxels, places) matrix that picks the voxels with these flat indices."""
        starts = np.arange(len(voxels) + 1, dtype=np.int32)
        entries = np.ones(len(voxels), np.float32), self.places.flat[voxels], starts
        return csr_array(entries, (len(voxels), self.size))


@dataclass(frozen=True)
class Gatherers:
    """From the places in the box, for each kind of series."""

    nodes: Gatherer
    lesion_nodes: Gatherer
    noise: Gatherer
    cells: Gatherer


@dataclass(frozen=True)
class Reading:
    """Series are (rows, volumes), as changes from the first kept volume."""

    series: SeriesFile  # at the nodes, smoothed without the lesion
    inner: np.ndarray  # at the lesion's nodes, not smoothed
    leak: np.ndarray  # what a blur of the rest puts there
    noise: np.ndarray
    sums: np.ndarray  # of each cell
    global_signal: np.ndarray
    mean: np.ndarray  # on the run's grid
    has_intensities: bool
    blank: np.ndarray  # (volumes,), True at those that were to be kept, and hold no image
    good: np.ndarray  # (places,), True in the brain where the signal varies, is finite and not dark


def read_volumes(
    image: Image,
    keep: np.ndarray,
    masks: Masks,
    fwhm: float,
    box: Box,
    gather: Gatherers,
    path: Path,
) -> Reading:
    """The nodes' series are stored at `path`.

    Smoothing changes, not intensities, lets a voxel that is left out count as 0.
    """
    own = Grid.of(image.shape, image.affine)
    gate = np.ascontiguousarray(box.crop(masks.brain & ~masks.lesion), np.float32)
    brain = (gate * (box.crop(masks.tissue) > 0)).ravel()
    brain /= max(brain.sum(), 1)
    smooth, blur = (Smoother(own.zooms[::-1], width) for width in (fwhm, BLUR_MM))

    series = SeriesFile(path, gather.nodes.n_rows, image.n_volumes)
    inner, leak, noise, sums = (
        np.zeros((kind.n_rows, image.n_volumes), np.float32)
        for kind in (gather.lesion_nodes, gather.lesion_nodes, gather.noise, gather.cells)
    )
    global_signal = np.zeros(image.n_volumes)
    varies, broken = np.zeros((2, box.size), bool)
    total = np.zeros(image.shape, order="F")
    change, first = np.empty(box.shape, np.float32), None
    in_brain = box.crop(masks.brain)
    probes, blank = np.argwhere(in_brain)[::_PROBE_STEP].T, np.zeros(image.n_volumes, bool)
    volumes = zip(read_series(image), series.columns(), strict=True)
    with np.errstate(all="ignore"):
        for t, (volume, column) in enumerate(volumes):
            current = box.crop(own.orient(volume))
            if keep[t] and not _holds_values(current[tuple(probes)]) and not _holds_values(current):
                blank[t] = True
                continue
            if first is None and keep[t]:
                first = current.astype(np.float32, order="C")
            if first is None:
                continue
            np.subtract(current, first, out=change, dtype=np.float32, casting="unsafe")
            note_change(change.ravel(), bool(keep[t]), varies, broken)
            if keep[t]:
                total += volume
            gather.lesion_nodes(change, inner[:, t])
            gather.noise(change, noise[:, t])
            gather.cells(change, sums[:, t])
            change *= gate
            global_signal[t] = change.ravel() @ brain
            smoothed = smooth(change)
            gather.nodes(smoothed, column)
            blurred = blur(change) if fwhm < BLUR_MM and leak.size else smoothed
            gather.lesion_nodes(blurred, leak[:, t])
        mean = (own.orient(total) / np.sum(keep & ~blank)).astype(np.float32)
    mean = np.nan_to_num(mean, posinf=0, neginf=0)
    good = (varies & ~broken).reshape(box.shape) & in_brain
    tissue = good & (box.crop(masks.tissue) > 0)
    usual = None if first is None else usual_intensity(box.crop(mean)[tissue], first[tissue])
    if usual:
        good &= box.crop(mean) >= DARK * usual
    return Reading(
        series=series,
        inner=inner,
        leak=leak,
        noise=noise,
        sums=sums,
        global_signal=global_signal,
        mean=mean,
        has_intensities=usual is not None,
        blank=blank,
        good=good.ravel(),
    )


def _holds_values(values: np.ndarray) -> bool:
    """Whether any is finite and not 0."""
    return bool(np.any(np.isfinite(values) & (values != 0)))


def interpolation(
    own: Grid, grid: Grid, nodes: np.ndarray, box: Box
) -> tuple[csr_array, np.ndarray]:
    """The (nodes, places) weights that give each node's value, and its nearest place or -1."""
    if own.matches(grid):
        centre = box.places.flat[nodes]
        corners, weights = [centre], [np.ones(len(nodes))]
    else:
        points = grid.coordinates(nodes)
        position = own.position(points)
        lookup = np.append(box.places, -1)
        centre, corners, weights = lookup[own.nearest(points)], [], []
        for step in product((0, 1), repeat=3):
            voxel = np.floor(position) + step
            corners.append(lookup[own.nearest(voxel @ own.affine[:3, :3].T + own.affine[:3, 3])])
            weights.append((1 - np.abs(position - voxel)).prod(axis=1))
    places = np.transpose(corners)
    found = places >= 0
    starts = np.append(0, np.cumsum(found.sum(axis=1))).astype(np.int32)
    entries = np.transpose(weights)[found].astype(np.float32), places[found], starts
    return csr_array(entries, shape=(len(nodes), box.size)), centre
