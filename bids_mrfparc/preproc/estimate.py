"""Finds a run's distortion: from a field in Hz, or from the T1w."""

from dataclasses import replace

import numpy as np

from bids_mrfparc.spaces.coregister import coregister, refine_rigid
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import linear_map, resample, seen, widen

from .distortion import Distortion
from .field import Field
from .head import bias_field, foreground
from .methods.field_fit import Encoded, fit_field

_PLACEMENTS = 2
# A T1w only resembles an echo-planar image, so it may steer no more than the field's broad shape.
_STIFFNESS = 15
_LESION_MARGIN_MM = 8
_WHITE_PERCENTILE = 85
# In units of white matter's brightness: the brightest that counts, and what inverts to 0.
_BRIGHTEST, _INVERSE = 1.1, 1.7


def from_field(field: Field, mean: Volume, shift_per_hz: np.ndarray, seed: int) -> Distortion:
    """The head may have moved since the field map, and the field moves with it.

    A distorted image misleads a rigid registration. So the run is corrected with each placement of
    the field, and then registered again. That also makes up for a drift of the scanner's frequency.
    """

    def placed(to_run: np.ndarray) -> Distortion:
        hz = resample(field.hz, mean.grid, linear_map(np.linalg.inv(to_run)), 3, None)
        return Distortion.of(hz, shift_per_hz)

    to_run = coregister(field.anatomy, field.brain, mean, mean.grid, seed).matrix
    for _ in range(_PLACEMENTS):
        corrected = placed(to_run).undo(mean)
        to_run = refine_rigid(field.anatomy, field.brain, corrected, mean.grid, to_run, seed)
    in_view = seen(field.hz.grid, mean.grid, np.linalg.inv(to_run))
    return replace(placed(to_run), measured_share=float(in_view[foreground(mean.data)].mean()))


def from_anatomy(
    t1w: Volume, brain: np.ndarray, lesion: np.ndarray, mean: Volume, axis: int
) -> Distortion:
    """Warps the run along one axis of its grid, onto the T1w's brain with its contrast inverted.

    `t1w` lies where the head does in the run, with `brain` on its grid. `lesion` is (n, 3) points.
    """
    grid, white = mean.grid, np.percentile(t1w.data[brain], _WHITE_PERCENTILE)
    inverted = Volume((_INVERSE - np.clip(t1w.data / white, 0, _BRIGHTEST)) * brain, t1w.grid)
    in_lesion = np.isin(np.arange(mean.data.size), grid.nearest(lesion)).reshape(grid.shape)
    healthy = ~widen(in_lesion, grid, _LESION_MARGIN_MM)
    to_voxels = np.diag([*1 / grid.zooms, 1])
    # No field shifts the T1w. With 1 mm per Hz for the run, the field is the shift in mm.
    run = Encoded(
        mean.data / bias_field(mean, foreground(mean.data), False), to_voxels, np.eye(3)[axis]
    )
    anatomy = Encoded(resample(inverted, grid).data, to_voxels, np.zeros(3), healthy)
    shift = fit_field(run, anatomy, _STIFFNESS)
    return Distortion(Volume(shift, grid), grid.affine[:3, axis] / grid.zooms[axis])
