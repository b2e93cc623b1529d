import numpy as np
import pytest

from bids_mrfparc.dataset.index import Dataset, Index
from bids_mrfparc.dataset.raw import open_raw_run
from bids_mrfparc.preproc.methods.slice_timing import align_slices
from bids_mrfparc.preproc.motion import Motion, timed_volumes
from bids_mrfparc.settings import Selection
from bids_mrfparc.spaces.grid import Volume
from tests.raw_phantom import save

TR, TIMES = 2.0, np.array([0, 1, 0.2, 1.2, 0.4, 1.4, 0.6, 1.6, 0.8, 1.8])
ONSETS = TR * np.arange(40)


def wave(seconds):
    return np.sin(2 * np.pi * 0.05 * seconds).astype(np.float32)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_known_slice_delay_is_undone(axis):
    series = np.moveaxis(
        np.tile(wave(ONSETS[:, None] + TIMES)[..., None, None], (1, 1, 3, 4)), 1, axis + 1
    )
    expected = wave(ONSETS + 0.9)[1:-1, None, None, None]
    assert np.abs(series[1:-1] - expected).max() > 0.25
    align_slices(series, TIMES, axis, TR)
    assert np.abs(series[1:-1] - expected).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axes", "direction", "backwards"),
    [
        ("RAS", None, False),
        ("LAI", None, True),
        ("RAS", "k-", True),
        ("RIA", "j", True),
        ("IRA", "i-", False),
    ],
)
def test_slice_times_follow_the_axes_of_the_file(tmp_path, axes, direction, backwards):
    series = np.tile(wave(TIMES[:, None] + ONSETS), (10, 10, 1, 1))
    series[..., 0] += 50  # Not yet steady.
    sidecar = {
        "SliceTiming": TIMES[:: -1 if backwards else 1].tolist(),
        "SliceEncodingDirection": direction,
    }
    save(
        tmp_path / "sub-1/func/sub-1_task-a_bold.nii",
        series,
        np.eye(4),
        axes,
        RepetitionTime=TR,
        **sidecar,
    )
    index = Index([Dataset("input", tmp_path)], "1")
    (file,) = index.select("bold", (".nii",))
    run = open_raw_run(file, index, Selection())
    still = Motion(
        1, np.tile(np.eye(4), (40, 1, 1)), np.zeros((40, 6)), Volume.of(series[..., 1], np.eye(4))
    )
    volumes = np.array(list(timed_volumes(run, still)))
    assert np.abs(volumes - wave(ONSETS + 0.9)[:, None, None, None])[2:-1].max() < 0.01
