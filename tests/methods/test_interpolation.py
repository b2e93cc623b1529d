"""SciPy is the plain version."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mrfparc.methods.interpolation import cubic_at, linear_at, linear_on, spline_of
from tests.raw_phantom import rigid

pytestmark = pytest.mark.slow

MATRIX = rigid([1.3, -0.7, 0.4], [10, -5, 20])


@pytest.mark.parametrize("shape", [(9, 12, 10), (9, 1, 10)])
def test_values_are_scipys_with_the_edge_held(shape):
    rng = np.random.default_rng(0)
    volume, points = rng.random(shape)[::-1], rng.uniform(-3, 14, (500, 3))
    voxels = apply_affine(MATRIX, points).clip(0, np.subtract(shape, 1)).T
    linear, cubic = (
        ndimage.map_coordinates(volume, voxels, order=n, mode="reflect") for n in (1, 3)
    )
    assert np.allclose(linear_at(volume, MATRIX, points), linear, atol=1e-5)
    assert np.allclose(cubic_at(spline_of(volume), MATRIX, points), cubic, atol=1e-5)
    expected = ndimage.affine_transform(volume, MATRIX, 0, (5, 6, 7), order=1, mode="nearest")
    assert np.allclose(linear_on(volume, MATRIX, (5, 6, 7)), expected, atol=1e-5)


def test_a_point_that_is_not_finite_reads_inside_the_volume():
    points = np.array([[np.nan, 0, 0], [np.inf, 0, 0], [-1e300, 0, 0]])
    assert linear_at(np.full((3, 3, 3), 7), np.eye(4), points).tolist() == [7, 7, 7]
