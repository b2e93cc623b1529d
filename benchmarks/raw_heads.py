"""The real head of MRFPARC_TEST_DATA, and the changes that the raw benchmarks make to it."""

import os
import sys
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.preproc.head import coarse_head, extract_brain
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.registration import centre_of_mass
from bids_mrfparc.spaces.resampling import linear_map, resample, resample_mask, widen

if "MRFPARC_TEST_DATA" not in os.environ:
    sys.exit("Set MRFPARC_TEST_DATA to the folder of test data.")
FORREST = Path(os.environ["MRFPARC_TEST_DATA"], "real", "sub-forrest")
# In the scanner's coordinates, under the left central sulcus.
LESION_MM = np.array([-33.0, -8.0, 32.0])


def real_t1w():
    t1w = Volume.read(open_volume(FORREST / "anat" / "sub-forrest_T1w.nii.gz"))
    return Volume(t1w.data.astype(np.float32), t1w.grid)


def brain_of(t1w):
    head = coarse_head(t1w)
    brain = extract_brain(head, np.zeros(head.grid.shape, bool)).brain
    return resample_mask(Volume(brain, head.grid), t1w.grid)


def ball(grid, centre, radius):
    return (np.linalg.norm(grid.coordinates() - centre, axis=1) <= radius).reshape(grid.shape)


def painted(t1w, lesion):
    """The lesion as dark as a cyst or a cavity, with some noise."""
    level = 0.2 * np.percentile(t1w.data[t1w.data > t1w.data.mean()], 90)
    noise = np.random.default_rng(0).normal(level, 0.1 * level, t1w.data.shape)
    return Volume(np.where(lesion, noise, t1w.data).astype(np.float32), t1w.grid)


def bright_scalp(t1w, brain):
    """Everything outside the brain three times as bright, and a neck down to the edge of the image."""
    data = np.where(widen(brain, t1w.grid, 1), t1w.data, 3 * t1w.data)
    lowest = np.flatnonzero(brain.any(axis=(0, 1)))[0]
    x, y = np.indices(data.shape[:2]) - np.reshape(ndimage.center_of_mass(brain)[:2], (2, 1, 1))
    data[..., : lowest - 5][np.hypot(x, y + 15) < 60] = np.median(t1w.data[brain])
    return Volume(data, t1w.grid)


def displaced(t1w):
    """The head 50 mm away and nodded by 15 degrees, resampled onto a grid that moves with it but does not turn."""
    centre, shift = from_matvec(np.eye(3), centre_of_mass(t1w)), from_matvec(np.eye(3), [30, 0, 40])
    turn = from_matvec(Rotation.from_euler("x", 15, degrees=True).as_matrix())
    matrix = shift @ centre @ turn @ np.linalg.inv(centre)
    grid = Volume.of(t1w.data, shift @ t1w.grid.affine).grid
    return resample(t1w, grid, linear_map(np.linalg.inv(matrix))), matrix
