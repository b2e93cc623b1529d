"""A scan of a head on the voxels that we work on, its bias field and its tissue classes."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_mrfparc.scratch import scratch_folder
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.resampling import box_grid, crop, resample

from .methods.shading import estimate_shading

TISSUES = ("CSF", "GM", "WM")  # from dark to bright on a T1w
_FINEST_MM = 2.0
_HEAD_HEIGHT_MM = 170  # Less would cut the cerebellum of a large or tilted head.
_MARGIN_MM = 20
_BIAS_MM = 8
_SPLINE_MM = 200


@dataclass(frozen=True)
class StrippedHead:
    """A scan around its brain, on cubic voxels. The arrays are on the image's grid."""

    image: Volume  # with the bias divided out
    bias: np.ndarray
    brain: np.ndarray
    view: Grid  # the scan's own
    lesion: np.ndarray  # as its mask gives it
    cavities: np.ndarray  # where else brain is missing
    pose: np.ndarray  # 4 × 4, roughly from MNI points to the scan's

    @property
    def abnormal(self) -> np.ndarray:
        return self.lesion | self.cavities


def working_mm(grid: Grid) -> float:
    """The size of the voxels on which a scan is registered."""
    return max(_FINEST_MM, round(float(grid.zooms.min()), 1))


def whole_scan(scan: Volume) -> Volume:
    """The field of view on cubic voxels along the world's axes."""
    corners = np.argwhere(np.ones((2, 2, 2))) * np.subtract(scan.grid.shape, 1)
    points = apply_affine(scan.grid.affine, corners)
    return resample(scan, box_grid(points.min(axis=0), points.max(axis=0), working_mm(scan.grid)))


def coarse_head(scan: Volume) -> Volume:
    """The head on cubic voxels, down to 170 mm below its top."""
    whole, mm = whole_scan(scan), working_mm(scan.grid)
    head = foreground(whole.data)
    top = np.flatnonzero(head.any(axis=(0, 1)))[-1]
    neck = slice(0, max(0, top - round(_HEAD_HEIGHT_MM / mm)))
    head[..., neck] = False
    whole.data[..., neck] = 0
    part = crop(whole, head, 2 * mm)
    margin = int(np.ceil(_MARGIN_MM / mm))
    shift = from_matvec(np.eye(3), [-margin] * 3)
    return Volume.of(np.pad(np.maximum(part.data, 0), margin), part.grid.affine @ shift)


def flatten(head: Volume) -> Volume:
    """The image with its bias divided out, for when no brain mask is needed."""
    return Volume(head.data / bias_field(head, foreground(head.data)), head.grid)


def bias_field(image: Volume, mask: np.ndarray, with_n4: bool = True) -> np.ndarray:
    """A polynomial, refined by N4 (Tustison 2010). Its median in the mask is 1."""
    mask = mask & (image.data > 0)
    # ANTs would shrink the image itself, but then evaluates its splines slowly at every voxel.
    step = max(1, int(_BIAS_MM / image.grid.zooms[0]))
    every = (slice(None, None, step),) * 3
    sparse = Volume.of(image.data[every], image.grid.affine @ np.diag([step, step, step, 1]))
    field = estimate_shading(sparse.data, mask[every])
    if with_n4:
        field *= _n4(Volume(sparse.data / field, sparse.grid), mask[every])
    field = resample(Volume(field, sparse.grid), image.grid, outside=None).data
    return field / np.median(field[mask])


def classify_tissue(image: Volume, mask: np.ndarray) -> dict[str, Volume]:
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
    maps.sort(key=lambda p: np.average(image.data, weights=p))
    return {name: Volume(p, image.grid) for name, p in zip(TISSUES, maps, strict=True)}


def foreground(data: np.ndarray) -> np.ndarray:
    """What is brighter than the air, without specks and ghosts."""
    low, high = np.percentile(data, [2, 98])
    bright = ndimage.binary_opening(data > low + 0.15 * (high - low))
    parts = ndimage.label(bright)[0]
    sizes = np.bincount(parts.ravel())
    return bright & (sizes >= 0.05 * sizes[1:].max(initial=0))[parts]


def largest_part(mask: np.ndarray) -> np.ndarray:
    parts, count = ndimage.label(mask)
    if count < 2:
        return mask
    return parts == np.bincount(parts[mask]).argmax()


def _n4(image: Volume, mask: np.ndarray) -> np.ndarray:
    import ants

    return ants.n4_bias_field_correction(
        _as_ants(image.data, image),
        _as_ants(mask, image),
        shrink_factor=1,
        convergence={"iters": [30, 30, 20], "tol": 1e-6},
        spline_param=_SPLINE_MM,
        return_bias_field=True,
    ).numpy()


@contextmanager
def _own_temporary_folder() -> Iterator[None]:
    """ANTsPy leaves a patient's images in the temporary folder, and takes no other."""
    saved = tempfile.gettempdir()
    with scratch_folder() as folder:
        tempfile.tempdir = str(folder)
        try:
            yield
        finally:
            tempfile.tempdir = saved


def _as_ants(data: np.ndarray, like: Volume) -> Any:
    import ants

    return ants.from_numpy(data.astype(np.float32), spacing=tuple(map(float, like.grid.zooms)))
