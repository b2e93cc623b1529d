import numpy as np
import pytest
from scipy import ndimage
from scipy.special import softmax

from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.native import NativeLookup, SmoothLookup
from bids_mrfparc.spaces.resampling import box_grid

COARSE, FINE = box_grid((-30,) * 3, (30,) * 3, 3), box_grid((-31.3,) * 3, (31,) * 3, 1)
IDS = np.array([4, 9], np.int16)


def side(grid):
    """The distance from an oblique plane, in mm."""
    return (grid.coordinates() @ [0.6, 0.64, 0.48] - 0.7).reshape(grid.shape)


@pytest.fixture(scope="module")
def ball():
    """The labelled voxels, each of two networks' probabilities, and the lookups."""
    inside = (np.linalg.norm(COARSE.coordinates(), axis=1) < 25).reshape(COARSE.shape)
    probabilities = softmax([side(COARSE) / 4, -side(COARSE) / 4], axis=0) * inside
    nearest = NativeLookup.of(FINE, lambda points: points, Volume(inside, COARSE))
    return inside, probabilities, nearest, SmoothLookup(nearest, inside)


def test_borders_are_found_between_the_templates_voxels(ball):
    inside, probabilities, nearest, smooth = ball
    labels, truth = IDS[probabilities.argmax(axis=0)] * inside, np.where(side(FINE) > 0, 4, 9)
    blocks, voted, likeliest = (
        np.sum((found != truth) & (found > 0))
        for found in (nearest(labels), smooth.vote(labels), smooth.likeliest(probabilities, IDS))
    )
    assert voted < 0.7 * blocks
    assert likeliest < 0.15 * blocks


def test_probabilities_sum_to_one_and_agree_with_the_labels(ball):
    inside, probabilities, _, smooth = ball
    labels, layers = smooth.likeliest(probabilities, IDS), np.array([*map(smooth, probabilities)])
    np.testing.assert_allclose(layers.sum(axis=0), labels > 0, atol=1e-5)
    np.testing.assert_array_equal(IDS[layers.argmax(axis=0)] * (labels > 0), labels)
    assert np.count_nonzero(labels) == pytest.approx(27 * inside.sum(), rel=0.02)


def test_the_vote_matches_plain_interpolation_of_each_label(ball):
    inside, _, _, smooth = ball
    labels = np.random.default_rng(0).integers(1, 6, COARSE.shape) * inside
    position = COARSE.position(FINE.coordinates(smooth.nodes)).T
    shares = [ndimage.map_coordinates(1.0 * (labels == k), position, order=1) for k in range(1, 6)]
    chosen = np.choose(smooth.vote(labels).flat[smooth.nodes] - 1, shares)
    np.testing.assert_allclose(chosen, np.max(shares, axis=0), atol=1e-4)
