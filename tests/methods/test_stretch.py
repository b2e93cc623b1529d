import numpy as np

from bids_mrfparc.methods.signals import unit
from bids_mrfparc.methods.stretch import shares_of, smooth_stretched

COORDS = 3.0 * np.argwhere(np.ones((20, 6, 6)))


def test_squeezed_nodes_stand_for_more_cortex_and_stretched_ones_for_less():
    cortex = np.outer(np.arange(8.0), [1, 0, 0])
    origins = np.outer([1, 4, 5.8, 6.3, 6.9], [1, 0, 0])
    assert shares_of(cortex, origins).tolist() == [3, 2, 2, 0, 1]


def test_series_are_averaged_along_the_stretch_and_only_where_tissue_moved():
    rng = np.random.default_rng(0)
    series = unit(rng.standard_normal((len(COORDS), 400)))
    series *= 10 ** rng.uniform(-2, 2, (len(series), 1)).astype(np.float32)
    # Beyond x = 15 mm, the tissue is three times as long as it was.
    vectors = np.outer(np.maximum(COORDS[:, 0] - 15, 0) * 2 / 3, [1, 0, 0])
    smoothed = smooth_stretched(series, COORDS, vectors)
    np.testing.assert_array_equal(smoothed[COORDS[:, 0] <= 15], series[COORDS[:, 0] <= 15])
    moved = unit(smoothed).reshape(20, 6, 6, -1)[12:]
    along = np.vecdot(moved[1:], moved[:-1]).mean()
    across = np.vecdot(moved[:, 1:], moved[:, :-1]).mean()
    assert along > 0.8 and across < 0.5


def test_nothing_is_copied_when_nothing_moved():
    series = np.ones((len(COORDS), 5), np.float32)
    assert smooth_stretched(series, COORDS, np.zeros_like(COORDS)) is series
