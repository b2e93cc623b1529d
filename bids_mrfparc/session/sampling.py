"""Reads a run once, and keeps only the smoothed series of the nodes and a few noise signals."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.surfaces import SurfaceImage, read_surface
from bids_mrfparc.methods.cells import CellSeries, average_cells, summing
from bids_mrfparc.methods.gathering import Gatherer
from bids_mrfparc.methods.intensity import DARK, usual_intensity
from bids_mrfparc.methods.pushes import in_rim
from bids_mrfparc.methods.smoothing import smooth_along
from bids_mrfparc.spaces.atlas import template_cortex
from bids_mrfparc.spaces.domain import Domain, Map
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.mesh import Mesh, Surface
from bids_mrfparc.spaces.tissue import CSF, WHITE
from bids_mrfparc.wording import counted

from .reading import BLUR_MM, Box, Gatherers, Masks, interpolation, read_volumes
from .series_file import SeriesFile

log = logging.getLogger(__name__)

# Enough for stable means and components, and small beside the nodes' own series.
_NOISE_VOXELS = 4000
# Signal is taken to leak into the lesion by up to this many times a blur of BLUR_MM.
LEAK = 2.0


@dataclass(frozen=True)
class Samples:
    """Series are (n, volumes), as changes from the first kept volume.

    Smoothing stops at the lesion's edge, from both sides: a node inside has its own signal.
    """

    nodes: np.ndarray  # flat indices, ascending
    stored: SeriesFile | np.ndarray  # the nodes' series, to take some rows from
    has_signal: np.ndarray  # (nodes,)
    in_lesion: np.ndarray  # (nodes,), True inside, where there is signal
    excess: np.ndarray  # those nodes' series, less the most that could have leaked in from outside
    white: np.ndarray
    csf: np.ndarray
    noise_coords: np.ndarray  # (n, 3) mm, of the rows of `white` and then of `csf`
    global_signal: np.ndarray
    blank: np.ndarray  # (volumes,), True at those that hold no image, and must be censored
    mean: Volume | None  # None on a surface, and if the mean was removed before we got the run
    coarse: CellSeries  # the whole brain, whatever the nodes are
    brain: Map  # True where the brain has signal
    lag_correction: dict[str, Any] | None = None  # what was shifted, for the sidecars

    @cached_property
    def series(self) -> np.ndarray:
        """Of all nodes, in memory."""
        return self.stored[:]


def sample_run(
    image: Image,
    keep: np.ndarray,
    masks: Masks,
    fwhm: float,
    grid: Grid,
    nodes: np.ndarray,
    inside: np.ndarray,
    folder: Path,
) -> Samples:
    """Read a run at the `nodes` of `grid`, of which those marked `inside` are lesion.

    Their series stay in a file in `folder`.
    """
    own = Grid.of(image.shape, image.affine)
    box = Box(masks.brain)
    at_nodes, centre = interpolation(own, grid, nodes, box)
    noise = _noise_voxels(masks, own)
    noise_voxels = np.concatenate(noise)
    in_brain = np.flatnonzero(masks.brain & ((masks.tissue > 0) | masks.lesion))
    cortex = template_cortex().on(own).flat[in_brain] > 0
    keys, to_cells = summing(own.coordinates(in_brain), masks.lesion.flat[in_brain])
    gather = Gatherers(
        nodes=Gatherer(at_nodes),
        lesion_nodes=Gatherer(at_nodes[inside]),
        noise=Gatherer(box.picking(noise_voxels)),
        cells=Gatherer(to_cells @ box.picking(in_brain)),
    )
    read = read_volumes(image, keep, masks, fwhm, box, gather, folder / "series.bin")

    _check_blank(read.blank, keep, image.path)

    good_noise, live = (read.good[box.places.flat[v]] for v in (noise_voxels, in_brain))
    noise_series = read.noise if good_noise.all() else read.noise[good_noise]
    white, csf = np.split(noise_series, [good_noise[: len(noise[0])].sum()])
    has_signal = read.good[centre] & (centre >= 0)
    in_lesion, seen = inside & has_signal, has_signal[inside]
    read.series[in_lesion], excess = _within_lesion(
        read.inner[seen], read.leak[seen], grid, nodes[in_lesion], fwhm
    )
    coords, baseline = own.coordinates(in_brain), read.mean.flat[in_brain]
    coarse = average_cells(keys, to_cells, read.sums, coords, live * own.voxel_ml, cortex, baseline)
    return Samples(
        nodes=nodes,
        stored=read.series,
        has_signal=has_signal,
        in_lesion=in_lesion,
        excess=excess,
        white=white,
        csf=csf,
        noise_coords=own.coordinates(noise_voxels[good_noise]),
        global_signal=read.global_signal,
        blank=read.blank,
        mean=Volume(read.mean, own) if read.has_intensities else None,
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
    blank = keep & ~series.any(axis=0)
    _check_blank(blank, keep, image.path)
    keep = keep & ~blank
    mean = series @ (keep / keep.sum()).astype(np.float32)
    first = series[:, keep.argmax()].copy()
    series -= first[:, None]
    has_signal = (finite | ~keep).all(axis=1) & ((series != 0) & keep).any(axis=1)
    if usual := usual_intensity(mean[has_signal], first[has_signal]):
        has_signal &= mean >= DARK * usual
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
        stored=series,
        has_signal=has_signal,
        in_lesion=in_lesion,
        excess=excess,
        white=none,
        csf=none,
        noise_coords=np.empty((0, 3)),
        global_signal=global_signal,
        blank=blank,
        mean=None,
        coarse=coarse,
        brain=Surface(has_signal, mesh),
    )


def _check_blank(blank: np.ndarray, keep: np.ndarray, path: Path) -> None:
    if blank.sum() > keep.sum() / 2:
        cause = f"{blank.sum()} of a run's {len(blank)} volumes hold only zeros or NaN."
        raise refusal(cause, "Preprocess the run again, or leave it out.", run=path)
    if blank.any():
        text = "In %s, %s held only zeros or NaN, and had to be censored."
        log.warning(text, path.name, counted(int(blank.sum()), "volume"))


def _within_lesion(
    own: np.ndarray, leak: np.ndarray, domain: Domain, nodes: np.ndarray, fwhm: float
) -> list[np.ndarray]:
    edges, coords = domain.edges(nodes, 6)[0], domain.coordinates(nodes)
    n_axes = 2 if isinstance(domain, Mesh) else 3
    return [
        smooth_along(series, edges, coords, fwhm, n_axes) for series in (own, own - LEAK * leak)
    ]


def _noise_voxels(masks: Masks, grid: Grid) -> list[np.ndarray]:
    """Of white matter and of CSF. Cortex that was pushed among them would be regressed out."""
    voxels = np.flatnonzero(masks.brain & ~masks.lesion & np.isin(masks.tissue, (WHITE, CSF)))
    lesion = grid.coordinates(np.flatnonzero(masks.lesion))
    voxels = voxels[~in_rim(lesion, grid.coordinates(voxels))]
    return [_thinned(voxels[masks.tissue.flat[voxels] == kind]) for kind in (WHITE, CSF)]


def _thinned(voxels: np.ndarray) -> np.ndarray:
    return voxels[:: len(voxels) // _NOISE_VOXELS + 1]
