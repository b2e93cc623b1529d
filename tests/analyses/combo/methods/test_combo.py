import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.metrics import roc_auc_score

from bids_mrfparc.analyses.combo.methods import roc
from bids_mrfparc.analyses.combo.methods.combo import task_weight
from bids_mrfparc.analyses.combo.methods.seeds import find_seeds, hemisphere
from bids_mrfparc.analyses.combo.methods.signal_to_noise import signal_variances
from bids_mrfparc.analyses.combo.methods.spontaneous_map import cross_correlations, spontaneous_map
from bids_mrfparc.analyses.combo.methods.task_map import robustness, task_map
from bids_mrfparc.methods.glm import t_to_z
from tests.arrays import problem


@pytest.mark.parametrize(("peak", "weight"), [(3, 0.25), (5.4, 0.45), (6, 0.5), (40, 0.5)])
def test_the_weight_follows_the_papers_formula(peak, weight):
    task = np.concatenate([np.full(990, 0.4), np.linspace(peak - 0.5, peak + 0.5, 10)])
    assert task_weight(robustness(task)) == pytest.approx(weight)


def test_pure_noise_keeps_a_small_weight():
    z = np.random.default_rng(0).standard_normal(200_000)
    assert robustness(task_map(z)) == pytest.approx(1.74, abs=0.02)


@pytest.mark.parametrize(
    ("t", "dof"), [(-4.0, 20), (0.3, 100), (9.0, 100), (60.0, 2000), (300.0, 300)]
)
def test_log_p_does_not_underflow(t, dof):
    tail = integrate.quad(
        lambda x: np.exp(stats.t.logpdf(x, dof) - stats.t.logpdf(t, dof)), t, np.inf
    )[0]
    expected = -(stats.t.logpdf(t, dof) + np.log(tail)) / np.log(10)
    assert task_map(t_to_z(np.array([t]), dof))[0] == pytest.approx(expected, rel=1e-4)


def test_the_ratio_has_a_floor_and_needs_a_positive_win():
    r = np.array(
        [
            [0.6, 0.3, 0.1],
            [0.5, 0.01, -0.2],
            [-0.1, -0.2, -0.3],
            [0.2, 0.4, 0],
            [np.nan, 0.1, 0],
            [0.4, np.nan, 0.2],
        ]
    )
    np.testing.assert_allclose(spontaneous_map(r, 0), [2, 5, 0, 0, 0, 2])


def test_auc_equals_scikit_learns():
    rng = np.random.default_rng(0)
    positive = rng.random(2000) < 0.1
    scores = np.maximum(rng.standard_normal(2000) + positive, 0).round(1)
    assert roc.auc(scores, positive) == pytest.approx(roc_auc_score(positive, scores))
    assert np.isnan(roc.auc(scores, np.ones(2000, bool)))


def correlations(p, coords, series=None):
    side, networks = hemisphere(coords), (p.coords[:, 1] // 12).astype(int) % 3
    seeds = find_seeds(networks, side, np.full(len(side), 0.027), p.edges)
    return cross_correlations(
        p.series if series is None else series, side, seeds.of_node, seeds, 3
    ), seeds


def test_each_node_is_correlated_with_the_other_hemispheres_seeds():
    p = problem(0)
    r, seeds = correlations(p, p.coords)
    assert len(seeds.network) == 8  # One network has two parts on each side.
    for node in (0, len(r) - 1):
        for k in range(3):
            parts = np.flatnonzero((seeds.network == k) & (seeds.side * p.coords[node, 0] < 0))
            each = [
                np.corrcoef(p.series[node], p.series[seeds.of_node == part].mean(axis=0))[0, 1]
                for part in parts
            ]
            assert r[node, k] == pytest.approx(np.mean(each), abs=1e-5)


def test_flipping_the_brain_flips_the_result():
    p = problem(0, shape=(13, 12, 8))

    def flip(values):
        return np.ascontiguousarray(values.reshape(13, 96, -1)[::-1]).reshape(values.shape)

    np.testing.assert_allclose(
        correlations(p, p.coords, flip(p.series))[0], flip(correlations(p, p.coords)[0]), atol=1e-5
    )


def test_signal_variances_add_up_as_the_paper_defines_them():
    task, shared, own, drift = np.random.default_rng(0).standard_normal((4, 50_000))
    design = np.column_stack([task, drift, np.ones(len(task))])
    found = signal_variances(2 * task + shared + own + 9 * drift, shared - task, design, 0)
    np.testing.assert_allclose(found, [6, 4, 1], rtol=0.03)
