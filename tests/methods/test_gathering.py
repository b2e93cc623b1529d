import numpy as np
import pytest
from scipy.sparse import csr_array

from bids_mrfparc.methods.gathering import Gatherer, note_change


def test_gathered_values_are_the_matrix_product():
    rng = np.random.default_rng(0)
    matrix = rng.random((30, 60)) * (rng.random((30, 60)) < 0.05)
    volume, series = rng.standard_normal((3, 4, 5), np.float32), np.zeros((30, 2), np.float32)
    Gatherer(csr_array(matrix))(volume, series[:, 1])
    np.testing.assert_allclose(series[:, 1], matrix @ volume.ravel(), atol=1e-5)
    assert not series[:, 0].any()


@pytest.mark.parametrize("kept", [True, False])
def test_only_a_kept_volume_marks_voxels(kept):
    change = np.array([0, 2, np.nan, -np.inf], np.float32)
    varies, broken = np.zeros((2, 4), bool)
    note_change(change, kept, varies, broken)
    assert change.tolist() == [0, 2, 0, 0]
    assert varies.tolist() == [False, kept, False, False]
    assert broken.tolist() == [False, False, kept, kept]
