from copy import deepcopy
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from bids_mrfparc.analyses.cvr.methods.ising import BETA_MAX, log_partition
from bids_mrfparc.analyses.cvr.methods.sampler import Data, Prior, State, advance
from bids_mrfparc.simulate.asl import paper_design, simulate_asl
from tests import plain_jde
from tests.asl_study import NORMAL, box_graph, start_chain


def enumerate_fields(graph):
    """Every field, its number of agreeing neighbours, and log Z at even steps of beta."""
    fields = np.array(list(product((0, 1), repeat=graph.shape[0])))
    rows, columns = graph.nonzero()
    agreeing = (fields[:, rows] == fields[:, columns]).sum(axis=1) / 2
    return fields, agreeing, logsumexp(np.outer(np.linspace(0, BETA_MAX, 301), agreeing), axis=1)


def test_path_sampling_finds_the_exact_partition_function():
    graph = box_graph((3, 2, 2))
    exact = enumerate_fields(graph)[2]
    sampled = log_partition(graph, np.random.default_rng(0), sweeps=5000)
    np.testing.assert_allclose(sampled, exact - exact[0], atol=0.08)


def test_the_kernel_gives_the_same_chain_as_the_plain_version():
    rng, design, graph = np.random.default_rng(0), paper_design(91), box_graph((4, 3, 2))
    y = simulate_asl(rng, design, NORMAL * np.repeat([[0.3, 0.3, 1], [0, 0, 1]], 12, axis=0))
    y += rng.normal(0, 4, (24, 2)) @ rng.standard_normal((2, 91))
    likelihood, prior, fast, plain_model = start_chain(y, design, graph, rng)
    plain, plain_rng = deepcopy(fast), np.random.default_rng(1)

    advance(likelihood.data, prior, fast, np.random.default_rng(1), 30)
    seen = set()
    for _ in range(30):
        plain_jde.sweep(*plain_model, prior, plain, plain_rng)
        seen.add(plain.classes.tobytes())
    assert len(seen) > 5
    for name in State._fields:
        np.testing.assert_allclose(
            getattr(fast, name), getattr(plain, name), rtol=1e-5, atol=1e-6, err_msg=name
        )


class TinyModel:
    """Four nodes and ten scans, under priors that the data do not swamp, so that chains mix."""

    def __init__(self, rng):
        self.graph = box_graph((2, 2, 1))
        self.fields, self.agreeing, log_z = enumerate_fields(self.graph)
        # The two halves overlap much, so that a wrong cross term would show.
        f = rng.normal(0, 0.2, (2, 10, 3)) + rng.normal(0, 0.3, (10, 3))
        energy, turn = np.linalg.eigh(f.mT @ f)
        self.f = f @ turn
        own = np.array([1.0, 2, 0.7, 1.5])
        directions = np.linalg.qr(rng.standard_normal((4, 2)))[0]
        patterns = np.ascontiguousarray((np.sqrt(own)[:, None] * directions * [2, 1]).T)
        self.data = Data(
            energy,
            self.f.mT @ self.f[::-1],
            np.zeros((2, 4, 3)),
            own,
            patterns,
            patterns**2 @ (1 / own),
            self.graph.indptr.astype(np.int32),
            self.graph.indices.astype(np.int32),
        )
        self.prior = Prior(
            weight=4.0,
            curves=rng.normal(0.4, 0.4, (2, 3, 3)),
            log_pairs=np.array([[1, 0, -1], [0, 0.5, 0], [-1, 0, 0]]),
            shape_scale=1.0,
            shape_limit=0.4,
            features=np.vstack([np.ones(4), rng.normal(0, 0.5, 4), patterns / 2]),
            level_scale=np.array([[1.0, 2], [1.5, 3]]),
            mean_variance=np.array([1.0, 0.5]),
            log_z=log_z,
            field=np.zeros(4),
        )

    def from_prior(self, rng):
        prior = self.prior

        def variances(scale, size):
            return scale / rng.gamma(prior.weight, size=size)

        candidates = variances(prior.shape_scale, 60)
        shape_variance = candidates[candidates < prior.shape_limit][:2]
        centres = np.array(divmod(rng.choice(9, p=softmax(prior.log_pairs).ravel()), 3))
        shapes = rng.normal(prior.curves[[0, 1], centres], np.sqrt(shape_variance)[:, None])
        beta = rng.uniform(0, BETA_MAX, 1)
        classes = self.fields[np.argmax(beta * self.agreeing + rng.gumbel(size=16))].copy()
        slope_variance = variances(prior.level_scale[:, 1], 2)
        spread = np.column_stack([prior.mean_variance, slope_variance]).repeat(2, axis=1)
        slopes = rng.normal(0, np.sqrt(spread))
        variance = variances(prior.level_scale, (2, 2))
        levels = rng.normal(classes * (slopes @ prior.features), np.sqrt(variance[:, classes]))
        return State(
            shapes, centres, shape_variance, levels, classes, slopes, slope_variance, variance, beta
        )

    def mean_series(self, state):
        return state.levels.T @ np.vecdot(self.f, state.shapes[:, None])

    def series(self, state, rng):
        own = np.sqrt(self.data.noise)[:, None] * rng.standard_normal((4, 10))
        return self.mean_series(state) + own + self.data.patterns.T @ rng.standard_normal((2, 10))

    def statistics(self, s, y):
        variances = np.concatenate([s.shape_variance, s.variance.ravel(), s.slope_variance])
        normals = np.concatenate([s.shapes.ravel(), s.levels[:, 0], s.slopes.ravel()])
        deviations = s.levels - s.classes * (s.slopes @ self.prior.features)
        scores = np.mean(deviations**2 / s.variance[:, s.classes], axis=1)
        agree, residual = s.classes[0] == s.classes[1], y - self.mean_series(s)
        joint = [s.beta[0], s.beta[0] ** 2, s.classes[0], agree, agree * s.beta[0]]
        joint += [*s.centres, s.centres[0] == s.centres[1], s.levels[0] @ s.levels[1]]
        joint += [np.mean(residual**2), np.mean((self.data.patterns @ residual) ** 2)]
        return np.concatenate([np.log(variances), normals, normals**2, scores, joint])


def geweke_scores(model, assumed, n):
    """z of each statistic's mean, between the prior and a chain of sweeps and new data in turn."""
    rng = np.random.default_rng(1)
    states = [model.from_prior(rng) for _ in range(n // 6)]
    direct = [model.statistics(state, model.series(state, rng)) for state in states]
    state, chain = model.from_prior(rng), []
    for _ in range(n):
        y = model.series(state, rng)
        advance(model.data._replace(products=y @ model.f), assumed, state, rng, 3)
        chain.append(model.statistics(state, y))
    batches = np.reshape(chain, (40, n // 40, -1)).mean(axis=1)
    error = np.sqrt(batches.var(axis=0, ddof=1) / 40 + np.var(direct, axis=0) / len(direct))
    return (batches.mean(axis=0) - np.mean(direct, axis=0)) / error


@pytest.mark.slow
def test_the_sampler_passes_gewekes_joint_distribution_test():
    model = TinyModel(np.random.default_rng(0))
    assert np.abs(geweke_scores(model, model.prior, 20_000)).max() < 3.8


@pytest.mark.slow
def test_gewekes_test_notices_a_sampler_of_another_model():
    model = TinyModel(np.random.default_rng(0))
    wrong = model.prior._replace(log_z=model.prior.log_z * 1.5)
    assert np.abs(geweke_scores(model, wrong, 6000)).max() > 3.8
