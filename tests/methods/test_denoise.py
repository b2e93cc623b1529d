import numpy as np
import pytest
from nilearn import signal

from bids_mrfparc.methods.denoise import (
    compcor,
    count_unsteady,
    degrees_of_freedom,
    denoise,
    denoise_to_scores,
)

N, BAND = 200, (0.01, 0.1)
ALL = np.ones(N, bool)
CENSORED = ~np.isin(np.arange(N), [0, 40, 41, 42, 100, 199])


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    regressors = rng.standard_normal((N, 6))
    return 100 + rng.standard_normal((50, N)) + rng.standard_normal(
        (50, 6)
    ) @ regressors.T, regressors


@pytest.mark.parametrize("keep", [ALL, CENSORED])
def test_regression_agrees_with_nilearn(data, keep):
    series, regressors = data
    with_trend = np.column_stack([regressors, np.arange(N)])[keep]
    expected = signal.clean(
        series[:, keep].T, confounds=with_trend, detrend=False, standardize="zscore_sample"
    ).T
    ours = denoise(series, keep, regressors, 2.0, (0, np.inf))
    np.testing.assert_allclose(ours * np.sqrt(1 - 1 / keep.sum()), expected, atol=1e-4)


def test_high_pass_agrees_with_nilearns_cosine_filter(data):
    series, regressors = data
    options = {
        "filter": "cosine",
        "high_pass": 0.0105,
        "t_r": 2.0,
        "detrend": False,
        "standardize": "zscore_sample",
    }
    expected = signal.clean(
        series.T, confounds=np.column_stack([regressors, np.arange(N)]), **options
    ).T
    ours = denoise(series, ALL, regressors, 2.0, (0.0105, np.inf))
    np.testing.assert_allclose(ours * np.sqrt(1 - 1 / N), expected, atol=1e-3)


def test_a_spike_in_a_censored_volume_leaves_no_trace(data):
    series, regressors = data
    expected = denoise(series, CENSORED, regressors, 2.0, BAND)
    series[:, ~CENSORED], regressors[~CENSORED] = 1e9, -1e9
    np.testing.assert_array_equal(denoise(series, CENSORED, regressors, 2.0, BAND), expected)


def test_neither_filter_nor_regression_undoes_the_other(data):
    series, regressors = data
    clean = denoise(series, ALL, regressors, 2.0, BAND)
    fast = np.cos(np.pi * 150 * (np.arange(N) + 0.5) / N)
    assert np.abs(clean @ fast).max() < 1e-3
    assert np.abs(clean @ regressors).max() < 1e-2


def test_a_series_that_is_all_nuisance_becomes_zero(data):
    _, regressors = data
    assert not denoise(regressors.T.copy(), ALL, regressors, 2.0, BAND).any()


def test_degrees_of_freedom_are_the_rank_of_what_is_left(data):
    clean = denoise(np.random.default_rng(1).standard_normal((400, N)), ALL, data[1], 2.0, BAND)
    assert degrees_of_freedom(ALL, 6, 2.0, BAND) == np.linalg.matrix_rank(clean, tol=0.01)


@pytest.mark.parametrize("n_voxels", [50, 500])
def test_compcor_finds_the_shared_signal(n_voxels):
    rng = np.random.default_rng(0)
    shared = rng.standard_normal(N)
    components = compcor(shared + rng.standard_normal((n_voxels, N)), ALL, 2.0, 0.008, 5)
    assert components.shape == (N, 5)
    assert abs(np.corrcoef(components[:, 0], shared)[0, 1]) > 0.95


def test_bright_first_volumes_are_unsteady():
    steady = np.random.default_rng(0).standard_normal(N)
    assert count_unsteady(steady) == 0
    assert count_unsteady(steady + np.pad([50, 20, 10], (0, N - 3))) == 3


@pytest.mark.parametrize("band", [BAND, (0, np.inf), (0.01, np.inf), (0.3, 0.4)])
@pytest.mark.parametrize("keep", [ALL, CENSORED, np.arange(N) % 50 < 20])
@pytest.mark.parametrize("n_dummy", [0, 3])
def test_scores_stand_in_for_the_denoised_series(data, band, keep, n_dummy):
    series, regressors = data[0].astype(np.float32), data[1]
    series[:, ~keep], series[4] = 1e30, 7
    rows, how = np.arange(0, 50, 2), (keep, regressors, 2.0, band)
    expected = denoise(series, *how, rows, n_dummy)
    scores, basis = denoise_to_scores(series, *how, rows, n_dummy)
    np.testing.assert_allclose(scores @ basis, expected, atol=1e-3)
    np.testing.assert_allclose(scores @ scores.T, expected @ expected.T, atol=0.02)
    np.testing.assert_allclose(scores.sum(axis=1), 0, atol=1e-3)
    assert not scores[2].any()


def test_there_is_one_score_more_than_the_degrees_of_freedom(data):
    series, regressors = data[0].astype(np.float32), data[1]
    scores, _ = denoise_to_scores(series, ALL, regressors, 2.0, BAND, np.arange(50))
    assert scores.shape[1] == degrees_of_freedom(ALL, 6, 2.0, BAND) + 1
