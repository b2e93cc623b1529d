import numpy as np
import pytest
from scipy import ndimage

from bids_mrfparc.analyses.networks.methods import patterns
from bids_mrfparc.analyses.networks.methods.change import Fate, Nodes, find_change
from bids_mrfparc.analyses.networks.methods.patterns import STEPS, cells_at, measure_pattern
from bids_mrfparc.methods.denoise import denoise

SHAPE, N_TIMES, N_SOURCES = (16, 18, 10), 100, 10
COORDS = 6.0 * np.argwhere(np.ones(SHAPE, bool)) - [48, 54, 0]
LABELS = ((COORDS[:, 1] + 54) // 36).astype(int)
NODES = Nodes(COORDS, LABELS, np.full(len(COORDS), 0.216))
LEFT_MIDDLE = NODES.parts == 2


def mixtures(seed):
    """How much of each source each voxel carries: what makes a person's pattern."""
    noise = np.random.default_rng(seed).standard_normal((*SHAPE, N_SOURCES))
    return ndimage.gaussian_filter(noise, (0.8, 0.8, 0.8, 0), mode="wrap")


def scan(mixture, seed, noise=0.6):
    rng = np.random.default_rng(seed)
    series = mixture.reshape(-1, N_SOURCES) @ rng.standard_normal((N_SOURCES, N_TIMES))
    series += noise * rng.standard_normal(series.shape)
    series = denoise(
        series.astype(np.float32),
        keep=np.ones(N_TIMES, bool),
        regressors=rng.standard_normal((N_TIMES, 12)),
        tr=2.0,
        band=(0.01, 0.1),
        n_dummy=0,
    )
    return measure_pattern(series, COORDS)


@pytest.fixture(scope="module")
def earlier():
    return scan(mixtures(0), 1)


def test_a_second_scan_of_the_same_brain_is_stable(earlier):
    fates = find_change(earlier, scan(mixtures(0), 2), NODES).fates
    assert np.mean(fates == Fate.STABLE) > 0.98


def test_a_moved_network_is_found_with_its_direction_and_on_its_own_side(earlier):
    mixture = mixtures(0)
    arrives = np.roll(LEFT_MIDDLE.reshape(SHAPE), 2, axis=1)
    mixture[arrives] = np.roll(mixture, 2, axis=1)[arrives]
    mixture[LEFT_MIDDLE.reshape(SHAPE) & ~arrives] = 0
    change = find_change(earlier, scan(mixture, 2), NODES)
    moved = change.fates == Fate.MOVED
    assert moved[LEFT_MIDDLE].mean() > 0.7
    assert change.shifts[moved & LEFT_MIDDLE].mean(axis=0) == pytest.approx([0, 12, 0], abs=2)
    assert not moved[COORDS[:, 0] >= 0].any()


def test_a_shift_of_the_whole_brain_is_found(earlier):
    change = find_change(earlier, scan(np.roll(mixtures(0), -2, axis=0), 2), NODES)
    moved = change.fates == Fate.MOVED
    assert moved.mean() > 0.8
    assert change.shifts[moved].mean(axis=0) == pytest.approx([-12, 0, 0], abs=2)


def test_cortex_that_holds_only_noise_has_altered_and_not_moved(earlier):
    mixture = mixtures(0)
    mixture[LEFT_MIDDLE.reshape(SHAPE)] = 0
    fates = find_change(earlier, scan(mixture, 2), NODES).fates
    assert np.mean(fates[LEFT_MIDDLE] == Fate.ALTERED) > 0.7
    assert not (fates == Fate.MOVED).any()


@pytest.mark.parametrize("later", [0 * mixtures(0), mixtures(5)], ids=["noise", "another brain"])
def test_a_scan_that_shares_nothing_is_unclear_rather_than_stable_or_changed(earlier, later):
    fates = find_change(earlier, scan(later, 2), NODES).fates
    assert np.mean(fates == Fate.UNCLEAR) > 0.9


def test_halves_of_denoised_noise_do_not_agree():
    pattern = scan(0 * mixtures(0), 3)
    shared = np.linalg.svd(pattern.first.T @ pattern.second, compute_uv=False)
    assert shared[0] < 0.4 * len(pattern.cells) / pattern.first.shape[1]


def test_visits_that_hardly_overlap_are_unclear(earlier):
    later = earlier.only(earlier.cells[:5])
    assert (find_change(earlier, later, NODES).fates == Fate.UNCLEAR).all()


@pytest.mark.parametrize("n_nodes", [1, 2, 5])
def test_an_atlas_of_a_few_nodes_still_gives_a_pattern(n_nodes):
    series = np.random.default_rng(0).standard_normal((n_nodes, 40), np.float32)
    pattern = measure_pattern(series, COORDS[:n_nodes])
    assert len(pattern.whole) == n_nodes
    assert np.isfinite(pattern.whole).all()


def test_steps_lead_to_the_cells_at_those_points():
    points = 6.0 * np.random.default_rng(0).integers(-4, 4, (150, 3))
    cells, member = np.unique(cells_at(points), return_index=True)
    row_at = {tuple(point): row for row, point in enumerate(points[member])}
    plain = [[row_at.get(tuple(at + 6 * step), -1) for at in points[member]] for step in STEPS]
    assert patterns.rows_after(cells, STEPS, cells).tolist() == plain


def test_a_cell_s_surround_is_a_gaussian_out_to_twice_its_width():
    coords = COORDS[np.random.default_rng(0).random(len(COORDS)) < 0.2]
    distance = np.linalg.norm(coords[:, None] - coords, axis=2)
    plain = np.exp(-0.5 * (distance / 10) ** 2) * (distance <= 20)
    weights = patterns._surround(cells_at(coords)).toarray()
    np.testing.assert_allclose(weights, plain / plain.sum(axis=1, keepdims=True), atol=1e-6)
