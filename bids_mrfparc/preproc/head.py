"""From a scan of a head to its brain: bias field, brain mask and tissue classes."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.resampling import crop, grid_around, resample

TISSUES = ("CSF", "GM", "WM")  # from dark to bright on a T1w
_FINEST_MM = 2.0
_HEAD_HEIGHT_MM = 170  # Less would cut the cerebellum of a large or tilted head.
_MARGIN_MM = 20
_BIAS_MM = 7
_SPLINE_MM = 200
_SURFACE_STEPS = 500


@dataclass(frozen=True)
class Head:
    """A scan on cubic voxels, without its neck. The arrays are on the image's grid."""

    image: Volume  # with the bias divided out
    bias: np.ndarray
    brain: np.ndarray


def working_mm(grid: Grid) -> float:
    """The size of the voxels on which a scan is registered."""
    return max(_FINEST_MM, round(float(grid.zooms.min()), 1))


def coarse_head(scan: Volume) -> Volume:
    """The head on cubic voxels, down to 170 mm below its top."""
    mm = working_mm(scan.grid)
    corners = np.zeros(scan.data.shape, bool)
    corners[np.ix_(*([0, -1],) * 3)] = True
    whole = resample(scan, grid_around(Volume(corners, scan.grid), mm, 0))
    head = foreground(whole.data)
    top = np.flatnonzero(head.any(axis=(0, 1)))[-1]
    neck = slice(0, max(0, top - round(_HEAD_HEIGHT_MM / mm)))
    head[..., neck] = False
    whole.data[..., neck] = 0
    # The brain surface reads voxels beyond itself, and does not check that they exist.
    part, margin = crop(whole, head, 2 * mm), int(np.ceil(_MARGIN_MM / mm))
    shift = nib.affines.from_matvec(np.eye(3), [-margin] * 3)
    return Volume.of(np.pad(np.maximum(part.data, 0), margin), part.grid.affine @ shift)


def flatten(head: Volume) -> Volume:
    """The image with its bias divided out, for when no brain mask is needed."""
    return Volume(head.data / bias_field(head, foreground(head.data)), head.grid)


def extract_brain(head: Volume, lesion: np.ndarray, threshold: float = 0.5) -> Head:
    """The lesion does not shape the bias field, and stays in the brain. A lower `threshold` gives a larger brain."""
    tissue = foreground(head.data) & ~lesion
    flat = head.data / bias_field(head, tissue)
    # The surface would sink into a dark lesion, and take the cortex beside it along.
    flat[lesion] = np.percentile(flat[tissue], 60)
    brain = ndimage.binary_fill_holes(_brain_surface(flat, head.grid.zooms[0], threshold) | lesion)
    bias = bias_field(head, brain & ~lesion)
    return Head(Volume(head.data / bias, head.grid), bias, brain)


def bias_field(image: Volume, mask: np.ndarray) -> np.ndarray:
    """N4 (Tustison 2010), scaled to a median of 1 in the mask."""
    import ants

    mask = mask & (image.data > 0)
    field = ants.n4_bias_field_correction(
        _as_ants(image.data, image),
        _as_ants(mask, image),
        shrink_factor=max(1, round(_BIAS_MM / float(image.grid.zooms[0]))),
        convergence={"iters": [30, 30, 20], "tol": 1e-6},
        spline_param=_SPLINE_MM,
        return_bias_field=True,
    ).numpy()
    return field / np.median(field[mask])


def classify_tissue(image: Volume, mask: np.ndarray) -> dict[str, np.ndarray]:
    """The probability of each of TISSUES on a T1w, by Atropos (Avants 2011)."""
    import ants

    with _own_temporary_folder():
        result = ants.atropos(
            _as_ants(image.data, image),
            _as_ants(mask, image),
            i="KMeans[3]",
            m="[0.1,1x1x1]",
            c="[3,0]",
            r=0,
        )
    maps = [probability.numpy() for probability in result["probabilityimages"]]
    return dict(
        zip(TISSUES, sorted(maps, key=lambda p: np.average(image.data, weights=p)), strict=True)
    )


def foreground(data: np.ndarray) -> np.ndarray:
    """What is brighter than the air, without specks and ghosts."""
    low, high = np.percentile(data, [2, 98])
    bright = ndimage.binary_opening(data > low + 0.15 * (high - low))
    parts = ndimage.label(bright)[0]
    sizes = np.bincount(parts.ravel())
    return bright & (sizes >= 0.05 * sizes[1:].max(initial=0))[parts]


def _brain_surface(data: np.ndarray, mm: float, threshold: float) -> np.ndarray:
    """BET (Smith 2002), as brainextractor implements it."""
    from brainextractor import BrainExtractor

    with redirect_stdout(io.StringIO()):
        extractor = BrainExtractor(nib.Nifti1Image(data, np.diag([mm, mm, mm, 1])), bt=threshold)
        extractor.run(iterations=_SURFACE_STEPS)
    return extractor.compute_mask() > 0


@contextmanager
def _own_temporary_folder() -> Iterator[None]:
    """ANTsPy leaves a patient's images in the temporary folder, and takes no other."""
    saved = tempfile.gettempdir()
    with tempfile.TemporaryDirectory(prefix="mrfparc-") as tempfile.tempdir:
        try:
            yield
        finally:
            tempfile.tempdir = saved


def _as_ants(data: np.ndarray, like: Volume) -> Any:
    import ants

    return ants.from_numpy(data.astype(np.float32), spacing=tuple(map(float, like.grid.zooms)))
