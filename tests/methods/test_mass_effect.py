"""Balls that push or pull a block of small networks, as they would a sheet that keeps its area."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import KDTree

from bids_mrfparc import refine
from bids_mrfparc.methods.graph import voxel_edges
from bids_mrfparc.methods.mass_effect import estimate_mass_effect
from bids_mrfparc.methods.pushes import in_rim, separate_lesions
from bids_mrfparc.methods.signals import unit

SHAPE, RADIUS = (40, 22, 22), 18
COORDS = 4.0 * (np.argwhere(np.ones(SHAPE)) - (np.array(SHAPE) - 1) / 2)
EDGES = voxel_edges(np.ones(SHAPE, bool), np.ones(3))[0]
LEFT, RIGHT = (-44, 0, 0), (44, 0, 0)


def block(pushes, noise=2.5):
    """`pushes` has the mm by which the lesion at each centre has moved its edge outward."""
    rng = np.random.default_rng(0)
    patches = KDTree(rng.uniform(COORDS.min(axis=0), COORDS.max(axis=0), (250, 3)))
    networks = rng.integers(0, 12, 250)
    origin, distance = COORDS.copy(), np.full(len(COORDS), np.inf)
    for centre, push in pushes.items():
        r = np.linalg.norm(COORDS - centre, axis=1)
        before = np.sqrt(np.maximum(r**2 - RADIUS**2 + (RADIUS - push) ** 2, 0))
        origin += (COORDS - centre) * (before / r - 1)[:, None]
        distance = np.minimum(distance, r - RADIUS)
    truth = networks[patches.query(origin)[1]]
    series = rng.standard_normal((12, 60))[truth] + noise * rng.standard_normal((len(truth), 60))
    return SimpleNamespace(
        series=unit(series),
        atlas=networks[patches.query(COORDS)[1]],
        truth=truth,
        true_vectors=COORDS - origin,
        lesion=distance <= 0,
        near=(distance > 0) & (distance <= 10),
    )


def estimate(b):
    out = ~b.lesion
    return estimate_mass_effect(
        b.series[out], b.atlas[out], COORDS[out], COORDS[b.lesion], b.atlas, COORDS
    )


@pytest.mark.slow
def test_a_tumour_and_a_cavity_each_get_their_own_displacement():
    b = block({LEFT: 12, RIGHT: -9})
    effect = estimate(b)
    by_side = {np.sign(lesion.pushes.points[0, 0]): lesion.edge_mm for lesion in effect.lesions}
    assert by_side[-1] > 3 and by_side[1] < -3
    errors = np.linalg.norm(effect.at(COORDS)[0] - b.true_vectors, axis=1)
    assert errors[b.near].mean() < 0.4 * np.linalg.norm(b.true_vectors, axis=1)[b.near].mean()


@pytest.mark.slow
def test_a_lesion_that_pushed_nothing_moves_nothing():
    b = block({LEFT: 0, RIGHT: 12})
    moved = [lesion for lesion in estimate(b).lesions if lesion.moved]
    assert [lesion.pushes.points[0, 0] > 0 for lesion in moved] == [True]
    assert not estimate(block({LEFT: 0})).at(COORDS)[0].any()


@pytest.mark.slow
def test_refine_follows_the_tissue_and_the_estimate_is_least_sure_beside_the_lesion():
    b = block({RIGHT: 16}, noise=3.5)
    options = {"method": "softmrf", "coords": COORDS}
    moved = refine(b.series, b.atlas + 1, EDGES, lesion=b.lesion, **options)
    unmoved = refine(b.series, (b.atlas + 1) * ~b.lesion, EDGES, **options)
    wrong = [np.mean((r.labels != b.truth + 1)[b.near]) for r in (moved, unmoved)]
    assert wrong[0] < 0.8 * wrong[1]
    error = estimate(b).at(COORDS)[1]
    assert error[b.near].mean() > 1 and not error[COORDS[:, 0] < -50].any()


@pytest.mark.slow
def test_the_order_of_the_nodes_does_not_matter():
    b, order = block({RIGHT: 12}), np.random.default_rng(0).permutation(len(COORDS))
    out = order[~b.lesion[order]]
    shuffled = estimate_mass_effect(
        b.series[out], b.atlas[out], COORDS[out], COORDS[b.lesion], b.atlas[order], COORDS[order]
    )
    np.testing.assert_allclose(shuffled.at(COORDS)[0], estimate(b).at(COORDS)[0], atol=0.01)


@pytest.mark.parametrize(("gap", "n_lesions"), [(4, 1), (20, 2)])
def test_parts_of_a_mask_are_one_lesion_only_if_they_nearly_touch(gap, n_lesions):
    cube = 2.0 * np.argwhere(np.ones((8, 8, 8)))
    speck = [[0, 60, 0]]
    points = np.vstack([cube, np.add(cube, [14 + gap, 0, 0]), speck])
    assert len(separate_lesions(points)) == n_lesions


@pytest.mark.slow
def test_pushed_nodes_stand_for_the_cortex_under_the_lesion_but_not_for_any_without_signal():
    b = block({RIGHT: 12})
    out = ~b.lesion & (COORDS[:, 2] < 30)
    shares = estimate(b).displacement(b.atlas[out], COORDS[out]).shares
    assert shares.sum() == (out | b.lesion).sum()
    assert shares[b.near[out]].mean() < 0.9, "stretched tissue counts for less"
    assert (shares[COORDS[out, 0] < -50] == 1).all()


@pytest.mark.slow
def test_a_small_movement_is_never_ruled_out_beside_a_lesion():
    b = block({LEFT: 0}, noise=1)
    effect = estimate(b)
    assert effect.lesions[0].probability < 0.2 and effect.at(COORDS)[1][b.near].min() > 2


@pytest.mark.parametrize(("radius", "width"), [(20, 10), (9, 6), (3, 0)])
def test_the_rim_is_narrower_round_a_small_lesion(radius, width):
    points = 3.0 * (np.argwhere(np.ones((21, 21, 21))) - 10)
    lesion = points[np.linalg.norm(points, axis=1) <= radius]
    outside = np.arange(0.5, 20)
    line = np.outer(lesion[:, 0].max() + outside, [1, 0, 0])
    assert in_rim(lesion, line).sum() == pytest.approx(width, rel=0.2)
