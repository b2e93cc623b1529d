from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import ndimage

from bids_mrfparc.analyses.cvr.methods import jde
from bids_mrfparc.analyses.cvr.methods.design import BASELINE, LAGS, PERFUSION, Design
from bids_mrfparc.analyses.cvr.methods.glm import Estimate, fit_glm
from bids_mrfparc.analyses.cvr.methods.parcels import response_effects, ward_parcels
from bids_mrfparc.analyses.cvr.methods.priors import Scales
from bids_mrfparc.analyses.cvr.methods.reactivity import judge, quantities
from bids_mrfparc.methods.end_tidal import end_tidal_levels
from bids_mrfparc.simulate.asl import SHAPES, paper_design, simulate_asl
from tests.asl_study import NORMAL, box_graph

BOX = (10, 10, 4)
DESIGN, GRAPH = paper_design(), box_graph(BOX)
POINTS = np.argwhere(np.ones(BOX))


def fit(series, seed=0, **options):
    scales = Scales.of(fit_glm(series, DESIGN))
    return jde.fit_parcel(series, DESIGN, GRAPH, scales, np.random.default_rng(seed), **options)


def from_the_model(seed):
    rng = np.random.default_rng(seed)
    responding = np.linalg.norm(POINTS - [2, 3, 1], axis=1) > 3.5
    levels = np.where(
        responding[:, None],
        rng.normal(NORMAL, [3, 1, 2], (400, 3)),
        rng.normal([0, 0, 10], [1, 0.5, 2], (400, 3)),
    )
    return levels, simulate_asl(rng, DESIGN, levels)


@pytest.fixture(scope="module")
def parcels():
    return [(levels, series, fit(series)) for levels, series in map(from_the_model, range(5))]


@pytest.mark.slow
def test_shapes_are_recovered_at_the_papers_size_and_timing(parcels):
    for _, _, result in parcels:
        assert result.converged
        for estimated, true in zip(result.shapes, SHAPES, strict=True):
            assert np.corrcoef(estimated, true)[0, 1] >= 0.95


@pytest.mark.slow
def test_90_percent_intervals_cover_the_true_levels(parcels):
    covered = [
        np.abs(result.estimate.levels - levels) < 1.645 * result.estimate.sd
        for levels, _, result in parcels
    ]
    share = np.mean(covered, axis=(0, 1))
    assert ((share >= 0.85) & (share <= 0.95)).all(), share


@pytest.mark.slow
def test_the_deviation_of_cvr_matches_its_error(parcels):
    scores = []
    for levels, _, result in parcels:
        values, sds = quantities(result.estimate)
        scores.append(
            (values["cvr"] - 100 * levels[:, PERFUSION] / levels[:, BASELINE]) / sds["cvr"]
        )
    assert np.nanstd(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_jde_is_closer_to_the_truth_and_fits_better_than_the_glm(parcels):
    levels, series, result = parcels[0]
    glm = fit_glm(series, DESIGN)
    ours, theirs = (
        np.linalg.norm((e.levels - levels)[:, PERFUSION]) for e in (result.estimate, glm)
    )
    assert ours < 0.75 * theirs
    assert np.median(result.estimate.r_squared) > np.median(glm.r_squared)


@pytest.mark.slow
def test_the_units_of_the_signal_do_not_matter(parcels):
    _, series, result = parcels[0]
    np.testing.assert_allclose(
        fit(series / 1024).estimate.levels * 1024, result.estimate.levels, atol=1e-3
    )


def test_a_weak_baseline_is_not_mistaken_for_a_response():
    series = simulate_asl(np.random.default_rng(0), DESIGN, np.tile([0, 0, 2.5], (400, 1)))
    assert abs(fit(series).estimate.levels[:, PERFUSION].mean()) < 0.15


@pytest.mark.slow
def test_noise_that_a_parcel_shares_is_not_called_a_response():
    called = []
    for rng in map(np.random.default_rng, range(4)):
        series = simulate_asl(rng, DESIGN, np.tile([0, 0, 10], (400, 1))) + rng.normal(0, 5, 180)
        result = fit(series, iterations=600)
        called.append(np.mean((result.reactive > 0.5) | (result.steal > 0.5)))
        assert np.abs(result.shapes).max() < 0.5
    assert np.mean(called) <= 0.25


REPEATED = Design(
    2.5 * np.arange(104),
    np.resize([0.5, -0.5], 104),
    np.array([[20.0, 60], [100, 140], [180, 220]]),
)


def fit_with_real_kind_of_noise(seed, levels, delay, constants, sign=1):
    """Exponential responses to blocks of 40 s, under slow noise that the whole parcel shares."""
    rng, (start, end) = np.random.default_rng(seed), REPEATED.blocks.T[..., None]
    since = np.maximum(REPEATED.times - delay - np.array([end, start]), 0)
    bold, perfusion = (
        np.subtract(*np.exp(-since / constant)).sum(axis=0) for constant in constants
    )
    slow = ndimage.gaussian_filter1d(rng.standard_normal((2, 104)), 2)
    shared = 8 * slow[0] + 6 * REPEATED.w * slow[1] + rng.normal(0, 1.5, 104)
    series = 1000 + levels @ REPEATED.regressors(bold, perfusion).T
    series += np.outer(levels[:, BASELINE] / 10, sign * shared) + rng.normal(0, 4, series.shape)
    scales = Scales.of(fit_glm(series, REPEATED))
    return jde.fit_parcel(series, REPEATED, GRAPH, scales, rng, 600)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "constants"), [(0, (3, 2)), (0, (7, 5)), (12, (8, 6))], ids=["fast", "slow", "late"]
)
def test_repeated_blocks_give_no_second_hump_and_no_bias(delay, constants):
    levels, errors = NORMAL * np.random.default_rng(0).normal(1, 0.25, (400, 1)), []
    tail = delay + 30 < LAGS
    # The same shared noise with either sign cancels, and leaves the bias.
    for seed, sign in product(range(2), (1, -1)):
        result = fit_with_real_kind_of_noise(seed, levels, delay, constants, sign)
        assert np.abs(result.shapes[:, tail]).sum(axis=1).max() < 0.12
        errors.append((result.estimate.levels - levels)[:, PERFUSION])
    assert abs(np.mean(errors)) < 0.2 * NORMAL[PERFUSION]


def test_shared_noise_widens_the_intervals_however_many_nodes_there_are():
    levels = np.tile(NORMAL, (400, 1))
    shared, independent = (
        fit_with_real_kind_of_noise(0, levels, 0, (7, 5), sign).estimate.sd for sign in (1, 0)
    )
    assert (np.median(shared / independent, axis=0)[:BASELINE] > 2).all()


@pytest.mark.slow
def test_weak_responders_beside_strong_ones_are_not_taken_for_dead():
    weak = POINTS[:, 0] < 5
    levels = NORMAL * np.where(weak, 0.6, 1.2)[:, None]
    for seed in range(3):
        result = fit_with_real_kind_of_noise(seed, levels, 2, (7, 5))
        assert result.responding > 0.95


def test_intervals_cover_a_plateau_that_short_blocks_never_reach():
    starts = np.arange(20.0, 700, 28)
    design = replace(DESIGN, blocks=np.column_stack([starts, starts + 14]))
    rng = np.random.default_rng(0)
    series = simulate_asl(rng, design, np.tile(NORMAL, (400, 1)))
    estimate = jde.fit_parcel(series, design, GRAPH, Scales(NORMAL[:2], 10), rng, 600).estimate
    assert np.mean(np.abs(estimate.levels - NORMAL) < 2 * estimate.sd, axis=0).min() > 0.85
    assert fit_glm(series, design).levels[:, PERFUSION].mean() < NORMAL[PERFUSION] / 2


@pytest.mark.parametrize("n_nodes", [1, 2, 11])
def test_a_tiny_parcel_of_few_segmented_scans_is_fitted(n_nodes):
    design = Design(20.0 * np.arange(16), np.resize([0.5, -0.5], 16), np.array([[70.0, 230]]), 20)
    rng = np.random.default_rng(0)
    series = simulate_asl(rng, design, np.tile(NORMAL, (n_nodes, 1)), noise=0.2)
    graph = box_graph((n_nodes, 1, 1))
    result = jde.fit_parcel(series, design, graph, Scales(NORMAL[:2], 10), rng, 600)
    np.testing.assert_allclose(result.estimate.levels.mean(axis=0), NORMAL, rtol=0.2)


@pytest.mark.slow
def test_a_chain_that_is_too_short_is_extended_and_marked(parcels):
    result = fit(parcels[0][1], iterations=48)
    assert result.iterations > 48
    assert not result.converged


def test_the_glm_recovers_canonical_responses_despite_drift_and_missing_scans():
    keep = np.random.default_rng(0).random(180) > 0.2
    design = Design(DESIGN.times[keep], -DESIGN.w[keep], DESIGN.blocks)
    course = DESIGN.canonical()[keep]
    series = 1000 + 1e-7 * (design.times - 300) ** 3 + 15 * course + design.w * (10 + 4 * course)
    np.testing.assert_allclose(fit_glm(series[None], design).levels, [NORMAL], atol=1e-3)
    assert DESIGN.canonical()[40] == pytest.approx(1, abs=0.01)


def test_parcels_follow_the_border_of_a_dead_region_and_never_span_a_gap():
    dead = POINTS[:, 0] + POINTS[:, 1] < 7
    series = simulate_asl(
        np.random.default_rng(0), DESIGN, np.where(dead[:, None], [0, 0, 10], NORMAL)
    )
    rows = np.flatnonzero(POINTS[:, 0] != 8)
    labels = ward_parcels(
        response_effects(series[rows], DESIGN), GRAPH[rows][:, rows], 3.0 * POINTS[rows], 100
    )
    share = np.bincount(labels, dead[rows]) / np.bincount(labels)
    assert np.mean((share[labels] > 0.5) == dead[rows]) > 0.9
    assert not set(labels[POINTS[rows, 0] == 9]) & set(labels[POINTS[rows, 0] < 8])


def test_end_tidal_values_come_from_the_peaks_of_the_breaths():
    times = np.arange(0, 240, 0.1)
    on = (times > 60) & (times < 180)
    trace = np.where(times % 5 > 3.5, np.where(on, 47, 39), np.where(on, 30, 0)).astype(float)
    trace[100:150] = np.nan
    assert end_tidal_levels(trace, times, np.array([[60, 180]])) == (39, 47)


@pytest.mark.parametrize(
    ("levels", "sd", "threshold", "steal", "measured"),
    [
        pytest.param([0, 0, 10], 0.5, 0.5, 0, True, id="dead"),
        pytest.param([15, -3, 10], 0.5, 0.5, 1, True, id="steal, whatever BOLD does"),
        pytest.param([15, 0, 10], 0.5, 0.5, 0, False, id="BOLD responds"),
        pytest.param([0, 0, 10], 0.5, 5, 0, False, id="noisy parcel"),
        pytest.param([0, 0, 10], 3, 0.5, 0, False, id="noisy node"),
        pytest.param([0, -1, 0.5], 0.5, 0.5, 0, False, id="no perfusion"),
    ],
)
def test_a_missing_response_counts_only_where_one_would_have_shown(
    levels, sd, threshold, steal, measured
):
    def nodes(own, others):
        return np.array([own, others, others], float)

    estimate = Estimate(nodes(levels, NORMAL), nodes([sd] * 3, [0.5] * 3), *np.ones((3, 3)))
    verdict = judge(estimate, nodes(0, 1), nodes(steal, 0), nodes(threshold, 0.5), np.ones(3, bool))
    assert verdict.measured.tolist() == [measured, True, True]
    assert verdict.reactive.tolist() == [False, True, True]
