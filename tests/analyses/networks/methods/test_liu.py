import numpy as np
import pytest

from bids_mrfparc import refine
from bids_mrfparc.analyses.networks.methods.liu import confidence
from tests import plain
from tests.arrays import problem


@pytest.mark.parametrize(("seed", "threshold"), [(0, 1.5), (1, 3), (2, 1000)])
def test_liu_matches_its_plain_version(seed, threshold):
    p = problem(seed)
    inside = p.atlas > 0
    series = p.series - p.series.mean(axis=1, keepdims=True)
    labels = refine(series, p.atlas, p.edges, method="liu", liu_confidence=threshold).labels
    assert np.mean(labels[inside] == plain.liu(series[inside], p.atlas[inside], threshold)) >= 0.999


def test_a_positive_best_with_no_positive_rival_is_confident():
    assert confidence(np.array([0.4, 0.1, -0.1]), np.array([0.2, -0.3, -0.2])).tolist() == [
        2,
        np.inf,
        0,
    ]
