import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from bids_mrfparc.methods.shifting import OnTime, advanced, realign
from tests.late_blood import later

TR, N_LATE = 2.0, 200


def tissue(n_volumes=200):
    """(series, volumes) that mix ten slow signals, and have noise of their own."""
    rng = np.random.default_rng(0)
    signals = rng.standard_normal((2000, 10)) @ rng.standard_normal((10, n_volumes))
    return gaussian_filter1d(signals + rng.standard_normal(signals.shape), 1.2).astype(np.float32)


def realigned(late, choices, healthy, keep, motion=None):
    motion = np.empty((len(keep), 0)) if motion is None else motion
    series, choices = late.astype(np.float32), np.outer(choices, np.ones(len(late)))
    return series, realign(series, choices, OnTime.of(healthy[N_LATE:], keep, motion, TR))


def error(series, healthy, keep):
    return np.std((series - healthy[:N_LATE])[:, keep], axis=1).mean() / healthy.std()


def test_a_plain_shift_undoes_a_delay_in_either_direction():
    seconds, keep = np.array([0, 3.7, -2.2]), np.arange(200) != 100
    wave = np.sin(2 * np.pi * 0.05 * (1.5 * np.arange(200) - seconds[:, None]))
    shifted = advanced(np.where(keep, wave, 1e6), seconds, keep, 1.5)
    assert np.allclose(shifted[:, 9:-9], wave[0, 9:-9], atol=0.15)


@pytest.mark.parametrize("n_volumes, seconds", [(200, 7), (200, -3), (700, 5)])
def test_the_gaps_that_a_shift_moves_are_filled(n_volumes, seconds):
    healthy, keep = tissue(n_volumes), np.arange(n_volumes) % 20 < 17
    late = later(healthy[:N_LATE], seconds)
    plain = error(advanced(late, np.array([seconds]), keep, TR), healthy, keep)
    assert error(realigned(late, [seconds], healthy, keep)[0], healthy, keep) < 0.6 * plain


def test_motion_stays_in_time_with_its_regressors():
    healthy, keep, rng = tissue(), np.ones(200, bool), np.random.default_rng(1)
    motion = gaussian_filter1d(rng.standard_normal((200, 6)), 2, axis=0)
    artefact = rng.standard_normal((2000, 6)).astype(np.float32) @ motion.T
    late, healthy = later(healthy[:N_LATE], 6) + artefact[:N_LATE], healthy + artefact
    ignored = error(realigned(late, [6], healthy, keep)[0], healthy, keep)
    assert error(realigned(late, [6], healthy, keep, motion)[0], healthy, keep) < 0.5 * ignored


def test_each_series_takes_its_own_side_of_an_edge_and_those_on_time_are_not_touched():
    healthy, keep = tissue(), np.arange(200) % 10 < 7
    true = np.repeat([0, 6], N_LATE // 2)
    late = np.vstack([healthy[:N_LATE][true == 0], later(healthy[:N_LATE][true == 6], 6)])
    series, seconds = realigned(late, [3, 0, 6], healthy, keep)
    assert np.array_equal(seconds, true)
    assert np.array_equal(series[true == 0], late[true == 0])


def test_censored_volumes_are_never_read():
    healthy, keep = tissue(), np.arange(200) % 20 > 2
    motion, results = np.random.default_rng(1).standard_normal((200, 6)), []
    for spike in (0, 1e6):
        healthy[:, ~keep] = motion[~keep] = spike
        results.append(realigned(healthy[:N_LATE], [2.5, 4], healthy, keep, motion)[0])
    assert np.array_equal(*results)


def test_it_needs_no_tissue_on_time_and_no_head_motion():
    healthy, keep = tissue()[:N_LATE], np.ones(200, bool)
    series, _ = realigned(later(healthy, 4), [4], healthy, keep, np.zeros((200, 6)))
    assert error(series, healthy, keep) < 0.15
