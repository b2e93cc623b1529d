import numpy as np
import pytest

from bids_mrfparc import InputError, refine
from bids_mrfparc.analyses.networks.methods import wang
from tests import plain
from tests.arrays import problem


@pytest.mark.parametrize(("seed", "at_once"), [(0, 32), (1, 2)])
def test_wang_matches_its_plain_version(monkeypatch, seed, at_once):
    monkeypatch.setattr(wang, "_NETWORKS_AT_ONCE", at_once)
    p = problem(seed, noise=3)
    atlas = 1 + (p.coords[:, 1] // 7).astype(int) % 5
    series = p.series - p.series.mean(axis=1, keepdims=True)
    labels = refine(series, atlas, p.edges, method="wang", coords=p.coords).labels
    assert np.mean(labels == plain.wang(series, atlas, p.edges, p.coords[:, 0])) >= 0.999
    assert np.mean(labels == atlas) < 0.9


def test_a_parcel_stays_in_its_hemisphere():
    p = problem(0)
    right = p.coords[:, 0] > 0
    labels = refine(p.series, p.atlas + 100 * right, p.edges, method="wang", coords=p.coords).labels
    np.testing.assert_array_equal(labels >= 100, right)


def test_wang_needs_coordinates():
    p = problem(0)
    with pytest.raises(InputError, match="needs coords"):
        refine(p.series, p.atlas, p.edges, method="wang")
