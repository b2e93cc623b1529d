import numpy as np
import pytest

from bids_mrfparc.analyses.networks.methods import measures
from bids_mrfparc.methods.graph import adjacency, voxel_edges
from bids_mrfparc.methods.signals import reference_signals


def test_cohesion_is_the_mean_correlation_with_the_reference():
    series, labels = np.random.default_rng(0).standard_normal((30, 40)), np.arange(30) % 2
    expected = [
        np.mean([np.corrcoef(y, series[k::2].mean(axis=0))[0, 1] for y in series[k::2]])
        for k in (0, 1)
    ]
    found = measures.cohesion(series, labels, reference_signals(series, labels, 3))
    np.testing.assert_allclose(found, [*expected, np.nan], rtol=1e-5)


def test_retention_divides_by_the_atlas_nodes():
    found = measures.retention(np.array([0, 0, 0, 0, 1]), np.array([0, 1, 1, 1, 1]), 3)
    np.testing.assert_array_equal(found, [0.25, 1, np.nan])


def test_fragmentation_counts_nodes_among_strangers():
    chain = adjacency(np.array([[0, 1], [1, 2], [2, 3], [3, 4]]), np.ones(4), 5)
    assert measures.fragmentation(np.array([0, 0, 1, 0, 0]), chain, 2).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("neighbors", "total"), [(6, 6), (18, 6 + 12 / 2**0.5), (26, 6 + 12 / 2**0.5 + 8 / 3**0.5)]
)
def test_neighbours_weigh_the_inverse_of_their_distance(neighbors, total):
    centre = adjacency(
        *voxel_edges(np.ones((3, 3, 3), bool), np.full(3, 2.0), neighbors), 27
    ).toarray()[13]
    assert np.count_nonzero(centre) == neighbors
    assert centre.sum() == pytest.approx(total)


def test_homogeneity_is_the_mean_correlation_of_two_nodes():
    series = np.random.default_rng(0).standard_normal((12, 30))
    expected = np.corrcoef(series[:11])[np.triu_indices(11, 1)].mean()
    np.testing.assert_allclose(
        measures.homogeneity(series, np.arange(12) // 11, 2), [expected, np.nan], atol=1e-6
    )


def test_dice_of_each_network():
    np.testing.assert_allclose(
        measures.dice(np.array([0, 0, 1]), np.array([0, 1, 1]), 3), [2 / 3, 2 / 3, np.nan]
    )
