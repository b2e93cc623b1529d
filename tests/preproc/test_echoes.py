import json

import numpy as np
import pytest

from bids_mrfparc.dataset.index import Dataset, Index
from bids_mrfparc.dataset.raw import find_raw_runs, open_raw_run
from bids_mrfparc.preproc.methods.echoes import decay_rate
from bids_mrfparc.preproc.motion import gather_motion, survey_run, timed_volumes
from bids_mrfparc.settings import Selection
from tests.raw_phantom import rigid, save

TIMES = np.array([0.012, 0.031, 0.05])
# Short on the left, as over a sinus.
T2STAR = np.where(np.arange(12) < 6, 0.012, 0.045)[:, None, None] * np.ones((12, 8, 8))
SIGNAL = 1000 + 10.0 * np.indices(T2STAR.shape)[1]


def write_echoes(root):
    """After five volumes, the head moves right by two voxels."""
    for n, seconds in enumerate(TIMES, 1):
        volume = SIGNAL * np.exp(-seconds / T2STAR)
        series = np.stack([volume] * 5 + [np.concatenate([volume[:2], volume[:-2]])] * 5, axis=-1)
        path = root / f"sub-1/func/sub-1_task-rest_echo-{n}_bold.nii"
        save(path, series, np.eye(4), "PLS", RepetitionTime=2, EchoTime=seconds)
    return path


def open_run(root, **filters):
    index, selection = Index([Dataset("input", root)], "1"), Selection(filters=filters)
    (file,) = find_raw_runs(index, selection, "bold")
    return open_raw_run(file, index, selection)


@pytest.mark.slow
def test_echoes_are_weighted_by_their_contrast_and_the_weights_follow_the_head(tmp_path):
    write_echoes(tmp_path)
    run, moves = open_run(tmp_path), [np.eye(4)] * 5 + [rigid([2, 0, 0], [0, 0, 0])] * 5
    motion = gather_motion(run, survey_run(run), [np.array(moves)])
    decays = np.array([np.exp(-seconds / T2STAR) for seconds in TIMES])
    expected = SIGNAL * np.average(decays, axis=0, weights=(TIMES * decays.T).T)
    first, *_, last = timed_volumes(run, motion)
    assert np.allclose(1 / motion.decay_rate.data, T2STAR, rtol=1e-3)
    assert np.allclose(first, expected, rtol=1e-3) and np.allclose(last[2:], expected[:-2], 1e-3)
    assert np.allclose(motion.mean.data, expected, rtol=1e-3) and "EchoTime" not in run.metadata


def test_an_echo_lost_in_the_noise_does_not_lengthen_t2star():
    means = np.array([SIGNAL * np.exp(-seconds / T2STAR) for seconds in TIMES])
    means[:, 0] = np.array([300, 30, 20])[:, None, None]
    means[:, 1] = 0
    rate = decay_rate(means, TIMES)
    assert np.allclose(rate[0], np.log(10) / 0.019, rtol=1e-3) and np.isfinite(rate).all()


def test_a_filter_picks_the_echoes(tmp_path):
    write_echoes(tmp_path)
    assert not open_run(tmp_path, echo="2").echoes
    assert [echo.seconds for echo in open_run(tmp_path, echo=["1", "2"]).echoes] == [0.012, 0.031]


def test_without_echo_times_one_echo_serves(tmp_path, caplog):
    write_echoes(tmp_path).with_suffix(".json").write_text(json.dumps({"RepetitionTime": 2}))
    run = open_run(tmp_path)
    assert not run.echoes and run.file.get("echo") == "2" and "its own EchoTime" in caplog.text


def test_echoes_of_different_lengths_are_not_combined(tmp_path, caplog):
    save(write_echoes(tmp_path), np.ones((12, 8, 8, 11)), np.eye(4), "PLS")
    assert not open_run(tmp_path).echoes and "echo-3_bold.nii differ" in caplog.text
