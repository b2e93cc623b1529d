"""Real runs with delays added, for the benchmarks of lag."""

from typing import NamedTuple

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from prepared import copy_run
from scipy.interpolate import CubicSpline


class Territory(NamedTuple):
    """A sphere within one hemisphere. Across its edge, the delay falls to 0 over `edge_mm`."""

    centre: tuple
    radius_mm: float
    seconds: float
    edge_mm: float = 0

    def delay(self, points):
        inward = self.radius_mm - np.linalg.norm(points - self.centre, axis=-1)
        share = np.clip(inward / self.edge_mm + 0.5, 0, 1) if self.edge_mm else inward > 0
        return self.seconds * share * (points[..., 0] * self.centre[0] > 0)

    def __str__(self):
        edge = "gradual" if self.edge_mm else "sharp"
        return f"{self.seconds} s, radius {self.radius_mm} mm, {edge}"


def later(series, seconds, tr):
    """Each row of (n, time) by its own seconds. By splines, which the product does not use."""
    times, result = tr * np.arange(series.shape[1]), series.copy()
    steps = np.round(seconds, 1)
    for step in np.unique(steps[steps != 0]):
        spline = CubicSpline(times, series[steps == step], axis=1)
        result[steps == step] = spline(np.clip(times - step, 0, times[-1]))
    return result


class RealRun:
    """One of REAL_RUNS as the only run of a dataset in `root`, which `write` replaces."""

    def __init__(self, name, root):
        copied = copy_run(name, root)
        image = nib.load(copied)
        self.root, self.path = root, copied.with_suffix("")
        self.mask = next(copied.parent.glob("*brain_mask.nii.gz"))
        self.brain = np.asanyarray(nib.load(self.mask).dataobj) > 0
        self.series = image.get_fdata(dtype=np.float32)[self.brain]
        self.affine, self.zooms = image.affine, image.header.get_zooms()
        self.points = apply_affine(self.affine, np.argwhere(self.brain))
        self.tr = float(self.zooms[3])
        copied.unlink()

    def coarsen(self):
        """Average the voxels in blocks of 2 x 2 x 2."""
        shape = np.array(self.brain.shape) // 2
        block = np.ravel_multi_index((np.argwhere(self.brain) // 2).T, shape, mode="clip")
        counts = np.bincount(block, minlength=shape.prod())
        sums = np.zeros((shape.prod(), self.series.shape[1]), np.float32)
        np.add.at(sums, block, self.series)
        inside = counts >= 4
        self.brain, self.series = inside.reshape(shape), sums[inside] / counts[inside, None]
        self.affine = self.affine @ from_matvec(2 * np.eye(3), [0.5] * 3)
        self.zooms = *(2 * zoom for zoom in self.zooms[:3]), self.tr
        self.points = apply_affine(self.affine, np.argwhere(self.brain))
        nib.Nifti1Image(self.brain.astype(np.uint8), self.affine).to_filename(self.mask)

    def write(self, series):
        data = np.zeros((*self.brain.shape, series.shape[1]), np.float32, order="F")
        data[self.brain] = series
        image = nib.Nifti1Image(data, self.affine)
        image.header.set_zooms(self.zooms)
        image.header.set_xyzt_units("mm", "sec")
        image.to_filename(self.path)

    def write_late(self, *territories):
        """Returns the added delay of each brain voxel."""
        added = sum((each.delay(self.points) for each in territories), np.zeros(len(self.points)))
        self.write(later(self.series, added, self.tr))
        return added
