import numpy as np
import pytest
from scipy.sparse import csr_array

from bids_mrfparc.methods.gathering import Gatherer, note_change


@pytest.mark.parametrize(("n_volumes", "first"), [(1, 0), (16, 0), (40, 3), (40, 19)])
def test_gathered_series_are_the_matrix_product(n_volumes, first):
    rng = np.random.default_rng(0)
    matrix = rng.random((30, 60)) * (rng.random((30, 60)) < 0.05)
    volumes = rng.standard_normal((n_volumes, 3, 4, 5), np.float32)
    volumes[:first] = 0
    gatherer = Gatherer(csr_array(matrix), n_volumes)
    for t in range(first, n_volumes):
        gatherer.add(t, volumes[t])
    np.testing.assert_allclose(gatherer.series, matrix @ volumes.reshape(-1, 60).T, atol=1e-5)


@pytest.mark.parametrize("kept", [True, False])
def test_only_a_kept_volume_marks_voxels(kept):
    change = np.array([0, 2, np.nan, -np.inf], np.float32)
    varies, broken = np.zeros((2, 4), bool)
    note_change(change, kept, varies, broken)
    assert change.tolist() == [0, 2, 0, 0]
    assert varies.tolist() == [False, kept, False, False]
    assert broken.tolist() == [False, False, kept, kept]
