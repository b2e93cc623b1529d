import numpy as np
import pytest
from scipy.spatial import KDTree

from bids_mrfparc.methods.lattice import Distance, NearestLabel, cells, mean_by_cell


def ball(voxel_mm, radius):
    points = voxel_mm * (np.argwhere(np.ones((30, 30, 30))) - 15) + [7.0, -3.0, 20.0]
    return points[np.linalg.norm(points - points.mean(axis=0), axis=1) <= radius]


@pytest.mark.parametrize("voxel_mm", [2.0, 3.0, 4.0])
def test_distances_are_a_trees_to_within_half_a_cubes_diagonal(voxel_mm):
    points = ball(voxel_mm, 15)
    places = np.random.default_rng(0).uniform(-70, 90, (4000, 3))
    plain, fast = KDTree(points).query(places)[0], Distance(points, 40).at(places)
    within = (plain > 3) & (plain < 36)
    errors = np.abs(fast[within] - plain[within])
    assert errors.max() <= 2.6 and errors.mean() < 1
    assert np.isinf(fast[plain > 43]).all()


def test_labels_are_a_trees_inside_and_outside_the_points():
    points, rng = ball(3.0, 30), np.random.default_rng(0)
    labels = rng.integers(0, 300, len(points))
    np.testing.assert_array_equal(NearestLabel(points, labels).at(points + 1), labels)
    sides = (points[:, 0] > 7).astype(int)
    lookup = NearestLabel(points, sides)
    assert lookup.at(np.array([[-200.0, 0, 0], [200, 0, 0]])).tolist() == [0, 1]
    assert lookup.around(np.array([[7.0, -3, 20], [-8, -3, 20]])).sum(axis=0).tolist() == [5, 0]


def test_points_are_averaged_by_cube():
    points = np.array([[11.0, 0, 0], [-1, 0, 0], [13, 4, 4], [0, 0, 0]])
    means = mean_by_cell(points, cells(points, 5))
    assert means.tolist() == [[-1, 0, 0], [0, 0, 0], [12, 2, 2]]
