import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bids_mrfparc.methods.smoothing import Smoother


@given(st.tuples(*[st.integers(1, 50)] * 3), st.tuples(*[st.floats(1, 5)] * 3), st.floats(0, 12))
def test_smoother_matches_scipy(shape, zooms, fwhm):
    volume = np.random.default_rng(0).standard_normal(shape, np.float32)
    expected = ndimage.gaussian_filter(volume, fwhm / np.sqrt(8 * np.log(2)) / np.array(zooms), mode="constant")
    np.testing.assert_allclose(Smoother(np.array(zooms), fwhm)(volume), expected, atol=1e-5)
