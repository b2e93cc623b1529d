import numpy as np
import pytest
from scipy.signal import lfilter

from bids_mrfparc.analyses.language.methods.evidence import activation, connectivity, pool_runs
from bids_mrfparc.analyses.language.methods.index import estimate, weighted_index
from bids_mrfparc.analyses.language.methods.pairs import mirror_pairs
from bids_mrfparc.analyses.language.methods.side import judge

N_PAIRS, N_TIMES = 120, 180
FRONTAL = np.arange(N_PAIRS) < 60
PATCH = np.arange(N_PAIRS) // 6
BLOCKS = np.arange(N_TIMES) // 10 % 2 - 0.5
DESIGN = np.column_stack([BLOCKS, np.ones(N_TIMES)])


def slow(rng, *shape):
    return lfilter([0.8], [1, -0.6], rng.standard_normal((*shape, N_TIMES)))


def noise(rng):
    """Slow, and shared within each patch."""
    return 0.7 * slow(rng, N_PAIRS, 2) + 0.7 * slow(rng, PATCH.max() + 1, 2)[PATCH]


def evidence(kind, rng, left=0, right=0, scale=(1, 1)):
    signal = slow(rng) if kind == "rest" else 2 * BLOCKS
    series = noise(rng) * np.reshape(scale, (2, 1)) + np.outer([left, right], signal)
    if kind == "rest":
        return connectivity(series, FRONTAL, slow(rng, 2), 2 * N_TIMES)
    return activation(series, DESIGN, 2 * N_TIMES)


def side(found, rng, ratio=1.0):
    return judge(estimate(found, PATCH, np.full(N_PAIRS, ratio), rng), 1, []).side


def plain_index(values):
    top = np.sort(values.ravel())[int(0.95 * (values.size - 1))]
    thresholds, indices = 0.6 * top * np.arange(1, 21) / 20, []
    for threshold in thresholds:
        left, right = (column[column >= threshold - 1e-12].sum() for column in values.T)
        indices.append((left - right) / (left + right))
    return np.average(indices, weights=thresholds)


def test_the_index_is_its_definition_and_changes_sign_with_the_sides():
    values = np.random.default_rng(0).normal([1.5, 1], 1, (5, 300, 2))
    assert weighted_index(values) == pytest.approx([plain_index(v) for v in values], abs=2e-3)
    assert weighted_index(values[..., ::-1]) == pytest.approx(-weighted_index(values))
    assert not weighted_index(-np.abs(values)).any()


@pytest.mark.parametrize("kind", ["rest", "task"])
def test_dominance_comes_back_and_grows_with_its_strength(kind):
    rng = np.random.default_rng(1)
    assert side(evidence(kind, rng, 0.9, 0.3), rng) == "left"
    assert side(evidence(kind, rng, 0.3, 0.9), rng) == "right"
    indices = [weighted_index(evidence(kind, rng, 1, r).values[None])[0] for r in (1, 0.8, 0.3)]
    assert abs(indices[0]) < 0.2 and indices == sorted(indices)


@pytest.mark.parametrize("kind", ["rest", "task"])
def test_noise_and_symmetric_data_give_no_side(kind):
    rng = np.random.default_rng(2)
    assert [side(evidence(kind, rng), rng) for _ in range(20)] == ["uncertain"] * 20
    sides = {side(evidence(kind, rng, 1.5, 1.5), rng) for _ in range(10)}
    assert "bilateral" in sides and not sides & {"left", "right"}


@pytest.mark.parametrize("kind", ["rest", "task"])
def test_one_noisy_hemisphere_does_not_give_the_other_the_side(kind):
    rng = np.random.default_rng(3)
    found = evidence(kind, rng, 0.8, 0.8, scale=(2, 1))
    assert side(found, rng) == "right"
    assert side(found, rng, ratio=2.0) == "uncertain"


@pytest.mark.parametrize("kind", ["rest", "task"])
def test_the_errors_are_as_large_as_the_spread_between_scans(kind):
    rng = np.random.default_rng(4)
    scans = [evidence(kind, rng, 0.4, 0.4) for _ in range(30)]
    spread = np.var([scan.values for scan in scans], axis=0, ddof=1).mean()
    claimed = np.mean([np.sum(scan.errors**2, axis=0) for scan in scans])
    assert claimed == pytest.approx(spread, rel=0.25)


def test_what_a_whole_hemisphere_shares_is_not_language():
    rng = np.random.default_rng(5)
    background = slow(rng, 2)
    series = noise(rng) + background * [[1], [0]]
    assert side(connectivity(series, FRONTAL, slow(rng, 2), 360), rng) == "left"
    assert side(connectivity(series, FRONTAL, background, 360), rng) == "uncertain"


def test_halves_show_a_side_that_changes_between_runs():
    rng = np.random.default_rng(6)
    steady = pool_runs([evidence("task", rng, 1, 0), evidence("task", rng, 1, 0)])
    changed = pool_runs([evidence("task", rng, 1, 0), evidence("task", rng, 0, 1)])
    assert weighted_index(steady.halves()).min() > 0.8
    first, second = weighted_index(changed.halves())
    assert first > 0.8 and second < -0.8


def test_a_node_without_a_twin_is_in_no_pair():
    coords = np.array([[-50, 0, 0], [51, 0, 0], [-50, 20, 0], [-50, 40, 0], [50, 40, 0]], float)
    pairs = mirror_pairs(np.arange(10, 15), coords, np.array([0, 0, 0, 1, 1]))
    assert pairs.nodes.tolist() == [[10, 11], [13, 14]] and pairs.region.tolist() == [0, 1]
