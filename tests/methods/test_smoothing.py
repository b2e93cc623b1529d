import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bids_mrfparc.methods.smoothing import Smoother, smooth_along
from bids_mrfparc.spaces.mesh import Mesh


@given(st.tuples(*[st.integers(1, 50)] * 3), st.tuples(*[st.floats(1, 5)] * 3), st.floats(0, 12))
def test_smoother_matches_scipy(shape, zooms, fwhm):
    volume = np.random.default_rng(0).standard_normal(shape, np.float32)
    expected = ndimage.gaussian_filter(
        volume, fwhm / np.sqrt(8 * np.log(2)) / np.array(zooms), mode="constant"
    )
    np.testing.assert_allclose(Smoother(np.array(zooms), fwhm)(volume), expected, atol=1e-5)


@pytest.mark.parametrize("n_vertices", [10_242, 32_492])
def test_smoothing_along_a_mesh_has_the_width_that_was_asked_for(n_vertices):
    mesh = Mesh(n_vertices)
    nodes = np.arange(2 * n_vertices)
    edges, coords = mesh.edges(nodes)[0], mesh.coordinates()
    sources = np.random.default_rng(0).choice(n_vertices, 30, replace=False)
    smoothed = smooth_along(
        (nodes[:, None] == sources).astype(np.float32), edges, coords, 8, n_axes=2
    )
    variance = (smoothed * ((coords[:, None] - coords[sources]) ** 2).sum(axis=2)).sum(axis=0) / 2
    assert np.sqrt(np.median(variance) * 8 * np.log(2)) == pytest.approx(8, rel=0.15)
    np.testing.assert_allclose(smoothed.sum(axis=0), 1, rtol=1e-4)
    assert not smoothed[n_vertices:].any()
