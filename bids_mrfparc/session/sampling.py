"""Reads a run once, and keeps only the smoothed series of the nodes and a few noise signals."""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.surfaces import SurfaceImage, read_surface
from bids_mrfparc.methods.cells import CellSeries, average_cells, summing
from bids_mrfparc.methods.gathering import note_change, store_columns, weighted_sums
from bids_mrfparc.methods.smoothing import Smoother, smooth_along
from bids_mrfparc.spaces.atlas import open_atlas, read_labels
from bids_mrfparc.spaces.domain import Domain, Map
from bids_mrfparc.spaces.grid import Grid, Volume, bounding_box
from bids_mrfparc.spaces.mesh import Mesh, Surface
from bids_mrfparc.spaces.tissue import CSF, WHITE
from bids_mrfparc.spaces.warped import read_series

# Enough for stable means and components, and small beside the nodes' own series.
_NOISE_VOXELS = 4000
_BATCH = 16
# Signal is taken to leak into the lesion by up to LEAK times a Gaussian blur of this width.
BLUR_MM, LEAK = 6.0, 2.0


@dataclass(frozen=True)
class Samples:
    """Series are (n, volumes), as changes from the first kept volume.

    Smoothing stops at the lesion's edge, from both sides: a node inside has its own signal.
    """

    nodes: np.ndarray  # flat indices, ascending
    series: np.ndarray
    has_signal: np.ndarray  # (nodes,)
    in_lesion: np.ndarray  # (nodes,), True inside, where there is signal
    excess: np.ndarray  # those nodes' series, less the most that could have leaked in from outside
    white: np.ndarray
    csf: np.ndarray
    noise_coords: np.ndarray  # (n, 3) mm, of the rows of `white` and then of `csf`
    global_signal: np.ndarray
    mean: Volume | None
    coarse: CellSeries  # the whole brain, whatever the nodes are
    brain: Map  # True where the brain has signal
    lag_correction: dict[str, Any] | None = None  # what was shifted, for the sidecars


@dataclass(frozen=True)
class Masks:
    """On the run's own grid."""

    brain: np.ndarray
    lesion: np.ndarray
    tissue: np.ndarray


def sample_run(
    image: Image,
    keep: np.ndarray,
    masks: Masks,
    fwhm: float,
    grid: Grid,
    nodes: np.ndarray,
    inside: np.ndarray,
) -> Samples:
    """Read a run at the `nodes` of `grid`, of which those marked `inside` are lesion.

    Smoothing the changes from one volume, not the intensities, lets a voxel that is left out count
    as 0 without darkening its neighbours.
    """
    own = Grid.of(image.shape, image.affine)
    box, usable = bounding_box(masks.brain), masks.brain & ~masks.lesion

    def crop(volume: np.ndarray) -> np.ndarray:
        # x runs fastest, as in most files, so that copies read straight through.
        return volume[box].T

    shape = crop(usable).shape
    place = np.full(own.shape, -1, np.int32)  # Each voxel's place in the cropped volume.
    crop(place)[...] = np.arange(np.prod(shape)).reshape(shape)
    at_nodes, centre = _interpolation(own, grid, nodes, place)
    at_inner = at_nodes[inside]
    noise = [_thinned(np.flatnonzero(usable & (masks.tissue == kind))) for kind in (WHITE, CSF)]
    noise_voxels = place.flat[np.concatenate(noise)]
    in_brain = np.flatnonzero(masks.brain & ((masks.tissue > 0) | masks.lesion))
    brain_coords, brain_voxels = own.coordinates(in_brain), place.flat[in_brain]
    keys, to_cells = summing(brain_coords, masks.lesion.flat[in_brain])
    cell_sums = csr_array(
        (to_cells.data, brain_voxels[to_cells.indices], to_cells.indptr),
        (len(keys), place.max() + 1),
    )
    sums = np.zeros((image.n_volumes, len(keys)), np.float32)
    gate = np.ascontiguousarray(crop(usable), np.float32)
    brain = (gate * (crop(masks.tissue) > 0)).ravel()
    brain /= max(brain.sum(), 1)
    smooth, blur = (Smoother(own.zooms[::-1], width) for width in (fwhm, BLUR_MM))

    series = np.zeros((len(nodes), image.n_volumes), np.float32)
    inner, leak = np.zeros((2, image.n_volumes, inside.sum()), np.float32)
    noise_series = np.zeros((len(noise_voxels), image.n_volumes), np.float32)
    global_signal = np.zeros(image.n_volumes)
    batch = np.zeros((_BATCH, len(nodes)), np.float32)
    varies, broken = np.zeros((2, gate.size), bool)
    total = np.zeros(image.shape, order="F")
    change, first = np.empty(shape, np.float32), None
    with np.errstate(all="ignore"):
        for t, volume in enumerate(read_series(image)):
            current = crop(own.orient(volume))
            if first is None and keep[t]:
                first = current.astype(np.float32, order="C")
            if first is not None:
                np.subtract(current, first, out=change, dtype=np.float32, casting="unsafe")
                note_change(change.ravel(), bool(keep[t]), varies, broken)
                if keep[t]:
                    total += volume
                _apply(at_inner, change, inner[t])
                _apply(cell_sums, change, sums[t])
                change *= gate
                noise_series[:, t] = change.ravel()[noise_voxels]
                global_signal[t] = change.ravel() @ brain
                smoothed = smooth(change)
                _apply(at_nodes, smoothed, batch[t % _BATCH])
                blurred = blur(change) if fwhm < BLUR_MM and leak.size else smoothed
                _apply(at_inner, blurred, leak[t])
            # Writing one column at a time is slow.
            if (t + 1) % _BATCH == 0 or t + 1 == image.n_volumes:
                store_columns(series, t - t % _BATCH, batch[: t % _BATCH + 1])
        mean = np.nan_to_num(
            (own.orient(total) / keep.sum()).astype(np.float32), posinf=0, neginf=0
        )

    good = varies & ~broken & crop(masks.brain).ravel()
    noise_series = noise_series if good[noise_voxels].all() else noise_series[good[noise_voxels]]
    white, csf = np.split(noise_series, [good[place.flat[noise[0]]].sum()])
    has_signal = good[centre] & (centre >= 0)
    in_lesion, seen = inside & has_signal, has_signal[inside]
    series[in_lesion], excess = _within_lesion(
        inner.T[seen], leak.T[seen], grid, nodes[in_lesion], fwhm
    )
    live = good[brain_voxels]
    cortex = _template_cortex().on(own).flat[in_brain]
    coarse = average_cells(
        keys, to_cells, sums.T, brain_coords, live * own.voxel_ml, cortex, mean.flat[in_brain]
    )
    return Samples(
        nodes=nodes,
        series=series,
        has_signal=has_signal,
        in_lesion=in_lesion,
        excess=excess,
        white=white,
        csf=csf,
        noise_coords=own.coordinates(np.concatenate(noise)[good[noise_voxels]]),
        global_signal=global_signal,
        mean=Volume(mean, own),
        coarse=coarse,
        brain=Volume(own.scatter(in_brain, live), own),
    )


def sample_surface(
    image: SurfaceImage, keep: np.ndarray, fwhm: float, mesh: Mesh, lesion: np.ndarray
) -> Samples:
    """Read a run at every vertex, and smooth it along the mesh. It has no white matter or CSF."""
    series = read_surface(image)
    finite = np.isfinite(series)
    series[~finite] = 0
    mean = series @ (keep / keep.sum()).astype(np.float32)
    series -= series[:, [keep.argmax()]]
    has_signal = (finite | ~keep).all(axis=1) & ((series != 0) & keep).any(axis=1)
    in_lesion, healthy = has_signal & lesion, has_signal & ~lesion
    inner = series[in_lesion]
    global_signal = healthy.astype(np.float32) @ series / max(healthy.sum(), 1)

    cortex = np.flatnonzero(has_signal)
    gated, edges, coords = series[cortex], mesh.edges(cortex)[0], mesh.coordinates(cortex)
    keys, to_cells = summing(coords, lesion[cortex])
    coarse = average_cells(
        keys, to_cells, to_cells @ gated, coords, mesh.sizes(cortex), healthy[cortex], mean[cortex]
    )
    gated *= healthy[cortex, None]
    series[cortex] = smoothed = smooth_along(gated, edges, coords, fwhm, n_axes=2)
    blurred = (
        smooth_along(gated, edges, coords, BLUR_MM, n_axes=2)
        if fwhm < BLUR_MM and len(inner)
        else smoothed
    )
    series[in_lesion], excess = _within_lesion(
        inner, blurred[lesion[cortex]], mesh, np.flatnonzero(in_lesion), fwhm
    )
    none = np.empty((0, image.n_volumes), np.float32)
    return Samples(
        nodes=np.arange(len(series)),
        series=series,
        has_signal=has_signal,
        in_lesion=in_lesion,
        excess=excess,
        white=none,
        csf=none,
        noise_coords=np.empty((0, 3)),
        global_signal=global_signal,
        mean=None,
        coarse=coarse,
        brain=Surface(has_signal, mesh),
    )


@cache
def _template_cortex() -> Volume:
    """Not the user's atlas, so that the delays do not depend on it."""
    labels = read_labels(open_atlas("Yeo17").path)
    return Volume(labels.data > 0, labels.grid)


def _within_lesion(
    own: np.ndarray, leak: np.ndarray, domain: Domain, nodes: np.ndarray, fwhm: float
) -> list[np.ndarray]:
    edges, coords = domain.edges(nodes, 6)[0], domain.coordinates(nodes)
    n_axes = 2 if isinstance(domain, Mesh) else 3
    return [
        smooth_along(series, edges, coords, fwhm, n_axes) for series in (own, own - LEAK * leak)
    ]


def _thinned(voxels: np.ndarray) -> np.ndarray:
    return voxels[:: len(voxels) // _NOISE_VOXELS + 1]


def _apply(matrix: csr_array, volume: np.ndarray, out: np.ndarray) -> None:
    weighted_sums(volume.ravel(), matrix.indptr, matrix.indices, matrix.data, out)


def _interpolation(
    own: Grid, grid: Grid, nodes: np.ndarray, place: np.ndarray
) -> tuple[csr_array, np.ndarray]:
    """The (nodes, places) weights that give each node's value, and its nearest place or -1."""
    if own.matches(grid):
        centre = place.flat[nodes]
        corners, weights = [centre], [np.ones(len(nodes))]
    else:
        points = grid.coordinates(nodes)
        position = own.position(points)
        lookup = np.append(place, -1)
        centre, corners, weights = lookup[own.nearest(points)], [], []
        for step in product((0, 1), repeat=3):
            voxel = np.floor(position) + step
            corners.append(lookup[own.nearest(voxel @ own.affine[:3, :3].T + own.affine[:3, 3])])
            weights.append((1 - np.abs(position - voxel)).prod(axis=1))
    places = np.transpose(corners)
    found = places >= 0
    starts = np.append(0, np.cumsum(found.sum(axis=1)))
    entries = np.transpose(weights)[found].astype(np.float32), places[found], starts
    return csr_array(entries, shape=(len(nodes), place.max() + 1)), centre
