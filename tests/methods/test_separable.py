import numpy as np
import pytest
from scipy import ndimage

from bids_mrfparc.methods.separable import sample_axes


@pytest.mark.parametrize("smooth", [False, True])
def test_it_agrees_with_sampling_every_point(smooth):
    rng = np.random.default_rng(0)
    data = rng.integers(0, 256, (7, 9, 5), np.uint8)
    positions = [rng.uniform(-2, 9, n) for n in (20, 4, 11)]
    points = np.meshgrid(*positions, indexing="ij")
    plain = ndimage.map_coordinates(data, points, np.float32, order=int(smooth))
    assert plain.any()
    assert sample_axes(data, positions, smooth) == pytest.approx(plain, abs=1e-3)
