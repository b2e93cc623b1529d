import numpy as np
import pytest

from bids_mrfparc.analyses.cvr.methods import jde
from bids_mrfparc.analyses.cvr.methods.asl import BASELINE, PERFUSION, Design, Estimate, fit_glm
from bids_mrfparc.analyses.cvr.methods.parcels import response_effects, ward_parcels
from bids_mrfparc.analyses.cvr.methods.reactivity import judge, quantities
from bids_mrfparc.methods.end_tidal import end_tidal_levels
from bids_mrfparc.simulate.asl import SHAPES, paper_design, simulate_asl
from tests.asl_study import NORMAL, box_graph

BOX = (10, 10, 4)
DESIGN, GRAPH = paper_design(), box_graph(BOX)
POINTS = np.argwhere(np.ones(BOX))


def fit(series, seed=0, **options):
    scales = jde.Scales.of(fit_glm(series, DESIGN))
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


def test_shapes_are_recovered_at_the_papers_size_and_timing(parcels):
    for _, _, result in parcels:
        assert result.converged
        for estimated, true in zip(result.shapes, SHAPES, strict=True):
            assert np.corrcoef(estimated, true)[0, 1] >= 0.95


def test_90_percent_intervals_cover_the_true_levels(parcels):
    covered = [
        np.abs(result.estimate.levels - levels) < 1.645 * result.estimate.sd
        for levels, _, result in parcels
    ]
    share = np.mean(covered, axis=(0, 1))
    assert ((share >= 0.85) & (share <= 0.95)).all(), share


def test_the_deviation_of_cvr_matches_its_error(parcels):
    scores = []
    for levels, _, result in parcels:
        values, sds = quantities(result.estimate)
        scores.append(
            (values["cvr"] - 100 * levels[:, PERFUSION] / levels[:, BASELINE]) / sds["cvr"]
        )
    assert np.nanstd(scores) == pytest.approx(1, abs=0.15)


def test_jde_is_closer_to_the_truth_and_fits_better_than_the_glm(parcels):
    levels, series, result = parcels[0]
    glm = fit_glm(series, DESIGN)
    ours, theirs = (
        np.linalg.norm((e.levels - levels)[:, PERFUSION]) for e in (result.estimate, glm)
    )
    assert ours < 0.75 * theirs
    assert np.median(result.estimate.r_squared) > np.median(glm.r_squared)


def test_the_units_of_the_signal_do_not_matter(parcels):
    _, series, result = parcels[0]
    np.testing.assert_allclose(
        fit(series / 1024).estimate.levels * 1024, result.estimate.levels, atol=1e-3
    )


def test_a_weak_baseline_is_not_mistaken_for_a_response():
    series = simulate_asl(np.random.default_rng(0), DESIGN, np.tile([0, 0, 2.5], (400, 1)))
    assert abs(fit(series).estimate.levels[:, PERFUSION].mean()) < 0.15


def test_noise_that_a_parcel_shares_is_not_called_a_response():
    called = []
    for rng in map(np.random.default_rng, range(4)):
        series = simulate_asl(rng, DESIGN, np.tile([0, 0, 10], (400, 1))) + rng.normal(0, 5, 180)
        result = fit(series, iterations=600)
        called.append(np.mean((result.reactive > 0.5) | (result.steal > 0.5)))
        assert np.abs(result.shapes).max() < 0.5
    assert np.mean(called) <= 0.25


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
