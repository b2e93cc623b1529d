import numpy as np
import pytest

from bids_mrfparc import refine
from bids_mrfparc.analyses.networks.methods import mrf
from tests import plain
from tests.arrays import problem


def lesion_of(p, kind):
    if kind == "ball":
        return np.linalg.norm(p.coords - [6, 0, 0], axis=1) < 11
    return p.atlas == p.atlas.max() if kind == "network" else np.zeros(len(p.atlas), bool)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["none", "ball", "network"])
@pytest.mark.parametrize(
    ("beta", "sweeps"), [(-0.5, 100), (-3, 25), (2, 10), (0, 2), (-0.5, 1), (-1, 3)]
)
@pytest.mark.parametrize("seed", range(3))
def test_labels_are_those_of_the_literal_algorithm(seed, beta, sweeps, kind):
    p = problem(seed)
    lesion = lesion_of(p, kind)
    expected, iterations = plain.algorithm_1(p.series, p.atlas, p.edges, lesion, beta, sweeps)
    result = refine(p.series, p.atlas, p.edges, lesion=lesion, beta=beta, sweeps=sweeps)
    assert np.mean(result.labels == expected) >= 0.999
    assert result.n_iterations == iterations
    assert sweeps < 3 or (expected != p.atlas * ~lesion).any()


@pytest.mark.parametrize("neighbors", [18, 26])
def test_weighted_neighbours_match_the_literal_algorithm(neighbors):
    p = problem(4, neighbors=neighbors)
    expected, _ = plain.algorithm_1(
        p.series, p.atlas, p.edges, lesion_of(p, "none"), -3, 20, weights=p.weights
    )
    assert (
        np.mean(
            refine(p.series, p.atlas, p.edges, weights=p.weights, beta=-3, sweeps=20).labels
            == expected
        )
        >= 0.999
    )


def test_a_swallowed_network_is_lost_and_never_chosen():
    p = problem(0)
    result = refine(p.series, p.atlas, p.edges, lesion=lesion_of(p, "network"))
    assert p.atlas.max() not in result.labels
    assert np.isnan(result.references[-1]).all()
    assert np.isfinite(result.references[:-1]).all()


def test_a_tie_keeps_the_label_that_a_node_had():
    series = np.tile(np.random.default_rng(0).standard_normal(20), (4, 1))
    assert refine(series, [2, 2, 1, 1], []).labels.tolist() == [2, 2, 1, 1]


def test_the_outer_loop_is_capped_and_says_so(monkeypatch):
    monkeypatch.setattr(mrf, "MAX_ITERATIONS", 1)
    p = problem(0)
    result = refine(p.series, p.atlas, p.edges, retention=1)
    assert (result.n_iterations, result.converged) == (1, False)
