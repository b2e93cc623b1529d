"""A small simulated head with known transforms, as a scanner would store it."""

import json
from functools import cache

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.preproc.template import NILEARN_SPACE, find_template
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import box_grid, linear_map, moved, resample

MM = 5


def rigid(shift, degrees):
    return from_matvec(Rotation.from_rotvec(np.radians(degrees)).as_matrix(), shift)


@cache
def head(contrast):
    """In the template's frame: the template's brain, in a skull and a scalp."""
    brain = resample(
        find_template(NILEARN_SPACE).brain(), box_grid((-100, -136, -84), (100, 104, 108), 2)
    )
    t1w = brain.data / brain.data.max()
    depth = ndimage.distance_transform_edt(t1w < 0.15, 2)
    scalp = (depth > 8) & (depth < 16)
    if contrast == "T1w":
        return Volume((1000 * (t1w + scalp)).astype(np.float32), brain.grid)
    return Volume(
        (1000 * ((1.5 - t1w) * (depth == 0) + 0.1 * scalp)).astype(np.float32), brain.grid
    )


def ball(grid, centre, radius):
    return (np.linalg.norm(grid.coordinates() - centre, axis=1) <= radius).reshape(grid.shape)


def scan(volume, place, mm=MM):
    """`volume` after the matrix `place` has moved it, on a grid that follows its centre."""
    grid = box_grid(place[:3, 3] + (-96, -132, -84), place[:3, 3] + (96, 100, 104), mm)
    return resample(moved(volume, place), grid)


def shaken(volume, matrix):
    return resample(
        volume, volume.grid, linear_map(np.linalg.inv(matrix)), order=3, outside=None
    ).data


def save(path, data, affine, axes="RAS", **sidecar):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(data.astype(np.uint8 if data.dtype == bool else data.dtype), affine)
    image.as_reoriented(ornt_transform(io_orientation(affine), axcodes2ornt(axes))).to_filename(
        path
    )
    if sidecar:
        path.with_name(path.name.partition(".")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def only(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def load(folder, pattern):
    return Volume.read(open_volume(only(folder, pattern)))


def centre(mask, affine):
    return apply_affine(affine, np.argwhere(mask).mean(axis=0))
