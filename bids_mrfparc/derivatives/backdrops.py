"""The images that results are drawn on."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.methods.separable import sample_axes
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.resampling import box_grid, widen
from bids_mrfparc.spaces.tissue import template_tissue
from bids_mrfparc.spaces.zones import has_zones

from .records import Record

_MARGIN_MM = 6
_COARSE = box_grid((-87, -123, -84), (87, 90, 99), 3)


def stored_backdrop(
    record: Record, keys: tuple[str, ...] = ("lesion", "mean", "t1w")
) -> dict[str, Volume]:
    """Those of the images `keys` that a result stored for its pictures."""
    for name in record["Files"]:
        if name.endswith("_qc.npz") and "_space-T1w_" not in name:
            with np.load(record.path.with_name(Path(name).name)) as arrays:
                return {
                    key: Volume.of(arrays[key], arrays.get(f"{key}_affine", arrays["affine"]))
                    for key in keys
                    if key in arrays
                }
    return {}


def near_brain(space: str, covered: Volume, lesion: Volume | None) -> Volume:
    """Where a stored T1w is kept: the brain and the lesion with a margin, and so never a face.

    The margin lets a picture show a poor registration. In a `space` whose brain is not known, what
    `covered` encloses stands for it.
    """
    if has_zones(space):
        inside, grid = template_tissue().on(_COARSE) > 0, _COARSE
    else:
        inside, grid = ndimage.binary_fill_holes(covered.data), covered.grid
    if lesion is not None:
        inside |= lesion.on(grid) > 0
    return Volume(widen(inside, grid, _MARGIN_MM), grid)


def blended(data: np.ndarray, affine: np.ndarray, grid: Grid) -> np.ndarray:
    """An array on `grid`, by linear interpolation."""
    mapping = np.linalg.inv(affine) @ grid.affine
    if np.count_nonzero(np.abs(mapping[:3, :3]) > 1e-6) > 3:
        return ndimage.affine_transform(data, mapping, 0, grid.shape, np.float32, order=1)
    positions = [np.arange(n) * mapping[a, a] + mapping[a, 3] for a, n in enumerate(grid.shape)]
    return sample_axes(data, positions, smooth=True)


@cache
def template_image() -> Volume:
    """nilearn's MNI152 brain, at 1 mm in 256 grey levels. Importing its loader takes a second."""
    spec = find_spec("nilearn")
    assert spec and spec.origin
    folder = Path(spec.origin).parent / "datasets" / "data"
    image = Volume.read(open_volume(folder / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"))
    return Volume((image.data * np.float32(230 / image.data.max())).astype(np.uint8), image.grid)
