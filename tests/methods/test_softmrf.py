from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.special import softmax

from bids_mrfparc import refine
from bids_mrfparc.methods import softmrf
from bids_mrfparc.methods.fit import Displacement, Problem
from bids_mrfparc.methods.graph import adjacency
from bids_mrfparc.methods.nearby import N_NEARBY, REACH_MM, nearby_networks, spacing
from bids_mrfparc.methods.signals import effective_length, sum_by_label, unit
from bids_mrfparc.methods.whitening import half_whiten
from bids_mrfparc.spaces.mesh import Mesh
from tests import plain
from tests.arrays import problem


def kappa_of(p):
    features, dimension = half_whiten(unit(p.series))
    sums = sum_by_label(features, p.atlas, p.atlas.max() + 1)
    return softmrf.evidence_weight(sums, len(features), dimension)


def filled(seed, **options):
    """A problem in which every node is in the atlas, numbered from 0."""
    p = problem(seed, **options)
    nearest = KDTree(p.coords[p.atlas > 0]).query(p.coords)[1]
    p.atlas = np.unique(p.atlas[p.atlas > 0][nearest], return_inverse=True)[1].astype(np.int32)
    p.graph = adjacency(p.edges, p.weights, len(p.atlas))
    return p


def dense(networks, values, n_networks, fill):
    result = np.full((len(networks), n_networks + 1), fill)
    np.put_along_axis(result, networks, values, axis=1)
    return result[:, :-1]


@pytest.mark.parametrize("with_coords", [True, False])
def test_nearby_networks_are_the_nearest_ones(with_coords):
    p = filled(0, n_networks=12)
    members = [np.flatnonzero(p.atlas == k) for k in range(p.atlas.max() + 1)]
    if with_coords:
        exact = [KDTree(p.coords[nodes]).query(p.coords)[0] for nodes in members]
    else:
        exact = [
            spacing(p.graph, None) * dijkstra(p.graph, indices=nodes, min_only=True)
            for nodes in members
        ]
    networks, distances = nearby_networks(p.atlas, p.graph, p.coords if with_coords else None)
    np.testing.assert_array_equal(networks[:, 0], p.atlas)
    expected = np.minimum(np.sort(exact, axis=0)[:N_NEARBY].T, REACH_MM)
    assert np.mean(np.abs(np.sort(distances, axis=1) - expected) < 0.1) > 0.99
    own = np.take_along_axis(np.transpose(exact), networks, axis=1)
    assert np.abs(distances - own)[networks >= 0].mean() < 0.05


@pytest.mark.slow
def test_the_kernels_match_the_plain_updates():
    p = filled(1, n_networks=9)
    result = refine(p.series, p.atlas + 1, p.edges, method="softmrf", coords=p.coords)
    networks, distances = nearby_networks(p.atlas, p.graph, p.coords)
    prior = dense(networks, -distances / softmrf.DECAY_MM, p.atlas.max() + 1, -np.inf)
    kappa, dimension = kappa_of(p), half_whiten(unit(p.series))[1]
    scores = plain.softmrf(
        p.series, prior, p.edges, kappa, softmrf.COUPLING, 2, result.n_iterations
    )
    expected = softmax(scores / softmrf.temperature(kappa, dimension, np.zeros(1)), axis=1)
    np.testing.assert_allclose(result.probabilities, expected, atol=1e-3)
    np.testing.assert_array_equal(result.labels, result.probabilities.argmax(axis=1) + 1)


@pytest.mark.parametrize("with_coords", [True, False])
def test_softmrf_moves_towards_the_truth_and_doubts_its_mistakes(with_coords):
    p = problem(2, noise=3)
    result = refine(
        p.series, p.atlas, p.edges, method="softmrf", coords=p.coords if with_coords else None
    )
    assert np.mean(result.labels == p.truth) > np.mean(p.atlas == p.truth) + 0.03
    np.testing.assert_allclose(result.probabilities.sum(axis=1), p.atlas > 0, atol=1e-5)
    confidence, right = (
        result.probabilities.max(axis=1)[p.atlas > 0],
        (result.labels == p.truth)[p.atlas > 0],
    )
    assert confidence[right].mean() > confidence[~right].mean() + 0.1


def test_repeating_each_volume_adds_no_evidence():
    noise = np.random.default_rng(0).standard_normal((500, 200))
    assert effective_length(noise) == pytest.approx(200, rel=0.05)
    assert effective_length(ndimage.zoom(noise, (1, 4))) == pytest.approx(200, rel=0.15)


def test_half_whitening_matches_the_svd():
    series = unit(problem(0).series)
    features, expected = half_whiten(series)[0][::9], plain.half_whiten(series)[::9]
    np.testing.assert_allclose(features @ features.T, expected @ expected.T, atol=1e-3)


def test_short_or_noisy_scans_weigh_less_against_the_atlas():
    def kappa(**options):
        p = filled(0, **options)
        return kappa_of(p)

    assert max(kappa(n_times=25), kappa(noise=5)) < kappa() < kappa(n_times=600)


def test_doubt_about_the_displacement_lowers_the_confidence():
    p = filled(0)
    sure = Problem(unit(p.series), p.atlas, 7, p.graph, p.coords)
    doubt = replace(Displacement.none(p.atlas), error=np.full(len(p.atlas), 6.0))
    fits = [softmrf.softmrf(each, 0.98) for each in (sure, replace(sure, displacement=doubt))]
    before, after = (fit.probabilities.toarray().max(axis=1).mean() for fit in fits)
    assert after < before - 0.02


def test_the_same_doubt_counts_for_more_in_a_noisy_scan():
    noisy, usual = (softmrf.temperature(kappa, 35, np.array([0.0, 3.0])) for kappa in (12, 20))
    assert noisy[1] / noisy[0] > 1.1 * usual[1] / usual[0]


def test_distances_on_a_mesh_follow_its_edges_even_without_coordinates():
    mesh, nodes = Mesh(10242), np.arange(10242)
    edges, coords = mesh.edges(nodes)[0], mesh.coordinates(nodes)
    graph = adjacency(edges, np.ones(len(edges)), len(nodes))
    lengths = adjacency(edges, np.linalg.norm(np.subtract(*coords[edges.T]), axis=1), len(nodes))
    atlas = (coords[:, 2] > 10).astype(np.int32)
    exact = dijkstra(lengths, indices=np.flatnonzero(atlas == 0), min_only=True)
    rows = (exact > 0) & (exact < 30)
    distances = nearby_networks(atlas, graph, coords)[1]
    np.testing.assert_allclose(distances[rows, 1], exact[rows], atol=0.1)
    both = adjacency(*mesh.edges(np.arange(2 * 10242)), 2 * 10242)
    assert spacing(both, None) == pytest.approx(spacing(both, mesh.coordinates()), rel=0.1)


def test_probabilities_are_sparse_above_64_networks():
    p = problem(0, n_networks=80)
    result = refine(p.series, p.atlas, p.edges, method="softmrf", coords=p.coords)
    assert sparse.issparse(result.probabilities)
    assert result.probabilities.shape == (len(p.atlas), len(result.networks))


def test_nodes_that_stand_for_no_cortex_leave_the_others_labels_alone():
    p = filled(0)
    ignored, series = p.coords[:, 0] > np.median(p.coords[:, 0]), unit(p.series)
    far = p.coords[:, 0] < np.quantile(p.coords[:, 0], 0.2)
    spoilt = np.where(ignored[:, None], series[0], series)

    def far_probabilities(shares):
        moved = replace(Displacement.none(p.atlas), shares=shares)
        problems = (
            Problem(each, p.atlas, 7, p.graph, p.coords, moved) for each in (series, spoilt)
        )
        return [softmrf.softmrf(each, 0).probabilities.toarray()[far] for each in problems]

    np.testing.assert_allclose(*far_probabilities(1.0 * ~ignored), atol=0.01)
    assert not np.allclose(*far_probabilities(np.ones(len(series))), atol=0.1)
