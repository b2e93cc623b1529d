"""Streams a run once, and keeps only the smoothed series of the nodes and a few noise signals."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..dataset.images import Image, stream_volumes
from ..methods.smoothing import Smoother
from .grid import Grid, Volume, bounding_box
from .tissue import CSF, WHITE

# Enough for stable means and components, and small beside the nodes' own series.
_NOISE_VOXELS = 4000
_BATCH = 16


@dataclass(frozen=True)
class Samples:
    """Series are (n, volumes), as changes from the first kept volume."""

    series: np.ndarray
    has_signal: np.ndarray  # (nodes,)
    white: np.ndarray
    csf: np.ndarray
    global_signal: np.ndarray
    mean: Volume


def sample_run(
    image: Image,
    keep: np.ndarray,
    brain_mask: np.ndarray,
    lesion: np.ndarray,
    tissue: np.ndarray,
    fwhm: float,
    grid: Grid,
    nodes: np.ndarray,
) -> Samples:
    """Read a run at the `nodes` of `grid`. The lesion reaches no node and no noise signal.

    The masks and `tissue` are on the run's own grid. Smoothing the changes from one volume, not the
    intensities, lets a voxel that is left out count as 0 without darkening its neighbours.
    """
    own = Grid.of(image.shape, image.affine)
    box, usable = bounding_box(brain_mask), brain_mask & ~lesion

    def crop(volume: np.ndarray) -> np.ndarray:
        return volume[box].T  # x runs fastest, as in most files, so that copies read straight through.

    shape = crop(usable).shape
    place = np.full(own.shape, -1)  # Each voxel's place in the cropped volume.
    crop(place)[...] = np.arange(np.prod(shape)).reshape(shape)
    corners, weights, centre = _interpolation(own, grid, nodes, place)
    noise = [_thinned(place[usable & (tissue == kind)]) for kind in (WHITE, CSF)]
    noise_voxels = np.concatenate(noise)
    gate = np.ascontiguousarray(crop(usable), np.float32)
    brain = (gate * (crop(tissue) > 0)).ravel()
    brain /= max(brain.sum(), 1)
    smooth = Smoother(own.zooms[::-1], fwhm)

    series = np.zeros((len(nodes), image.n_volumes), np.float32)
    noise_series = np.zeros((len(noise_voxels), image.n_volumes), np.float32)
    global_signal = np.zeros(image.n_volumes)
    batch = np.zeros((_BATCH, len(nodes)), np.float32)
    varies, broken = np.zeros(shape, bool), np.zeros(shape, bool)
    total = np.zeros(image.shape, order="F")
    change, first = np.empty(shape, np.float32), None
    with np.errstate(all="ignore"):
        for t, volume in enumerate(stream_volumes(image)):
            current = crop(own.orient(volume))
            if first is None and keep[t]:
                first = current.astype(np.float32, order="C")
            if first is not None:
                np.subtract(current, first, out=change, dtype=np.float32, casting="unsafe")
                if not (finite := np.isfinite(change)).all():
                    change[~finite] = 0
                    broken |= ~finite & keep[t]
                if keep[t]:
                    varies |= change != 0
                    total += volume
                change *= gate
                noise_series[:, t] = change.ravel()[noise_voxels]
                global_signal[t] = change.ravel() @ brain
                batch[t % _BATCH] = (smooth(change).ravel()[corners] * weights).sum(axis=0)
            if (t + 1) % _BATCH == 0 or t + 1 == image.n_volumes:  # Writing one column at a time is slow.
                series[:, t - t % _BATCH : t + 1] = batch[: t % _BATCH + 1].T
        mean = np.nan_to_num((own.orient(total) / keep.sum()).astype(np.float32), posinf=0, neginf=0)

    good = (varies & ~broken & crop(brain_mask)).ravel()
    white, csf = (
        rows[good[voxels]] for rows, voxels in zip(np.split(noise_series, [len(noise[0])]), noise, strict=True)
    )
    return Samples(series, good[centre] & (centre >= 0), white, csf, global_signal, Volume(mean, own))


def _thinned(voxels: np.ndarray) -> np.ndarray:
    return voxels[:: len(voxels) // _NOISE_VOXELS + 1]


def _interpolation(
    own: Grid, grid: Grid, nodes: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (corners, nodes) places and weights that give each node's value, and its nearest place."""
    if own.matches(grid):
        centre = place.flat[nodes]
        return centre[None], (centre >= 0).astype(np.float32)[None], centre
    points = grid.coordinates(nodes)
    position = own.position(points)
    lookup = np.append(place, -1)
    corners, weights = [], []
    for step in product((0, 1), repeat=3):
        voxel = np.floor(position) + step
        corners.append(lookup[own.nearest(voxel @ own.affine[:3, :3].T + own.affine[:3, 3])])
        weights.append((1 - np.abs(position - voxel)).prod(axis=1) * (corners[-1] >= 0))
    return np.array(corners), np.array(weights, np.float32), lookup[own.nearest(points)]
