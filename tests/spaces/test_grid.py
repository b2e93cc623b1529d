import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat

from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.resampling import box_grid


def test_each_voxel_is_the_nearest_to_its_own_centre():
    grid = Grid.of((40, 31, 22), from_matvec(euler2mat(0.3, 0.1) * [1, 2, 3], [5, -7, 9]))
    points = grid.coordinates()
    np.testing.assert_allclose(points, apply_affine(grid.affine, np.argwhere(np.ones(grid.shape))))
    np.testing.assert_array_equal(grid.nearest(points + 0.2), np.arange(len(points)))
    beyond = apply_affine(grid.affine, [(-0.6, 0, 0), (0, 30.6, 0), (3, 3, 22), (np.nan, 0, 0)])
    assert (grid.nearest(beyond) == -1).all()


@pytest.mark.parametrize("mm", [0.7, 1, 2, 2.4, 30])
def test_resampling_along_parallel_axes_matches_looking_up_each_voxel(mm):
    values = np.random.default_rng(0).integers(1, 99, (20, 25, 15))
    volume, grid = (
        Volume.of(values, np.diag([-1, 1, 1, 1])),
        box_grid((-15, -4, 3), (9, 19, 30), mm),
    )
    np.testing.assert_array_equal(volume.on(grid).ravel(), volume.at(grid.coordinates()))
