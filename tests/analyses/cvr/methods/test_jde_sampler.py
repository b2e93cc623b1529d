from copy import deepcopy
from itertools import product

import numpy as np
from scipy.special import logsumexp

from bids_mrfparc.analyses.cvr.methods import jde
from bids_mrfparc.analyses.cvr.methods.ising import BETA_MAX, log_partition
from bids_mrfparc.analyses.cvr.methods.jde_sampler import Prior, State, advance
from bids_mrfparc.simulate.asl import paper_design, simulate_asl
from tests import plain_jde
from tests.asl_study import NORMAL, box_graph


def enumerate_fields(graph):
    """Every field, its number of agreeing neighbours, and the exact log Z at even steps of beta."""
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
    model = design.stimulus(), design.w, design.drift(), graph
    prior = jde.weak_prior(jde.Scales(NORMAL, 10.0), log_partition(graph, rng))
    fast = jde.starting_state(y, design, graph, prior)
    plain, plain_rng = deepcopy(fast), np.random.default_rng(1)

    advance(jde.summarise_data(y, *model), prior, fast, np.random.default_rng(1), 30)
    seen = set()
    for _ in range(30):
        plain_jde.sweep(y, *model, prior, plain, plain_rng)
        seen.add(plain.classes.tobytes())
    assert len(seen) > 5
    for name in State._fields:
        np.testing.assert_allclose(
            getattr(fast, name), getattr(plain, name), rtol=1e-5, atol=1e-6, err_msg=name
        )


class TinyModel:
    """Four nodes and ten scans, under priors that the data do not swamp, so that the joint chain mixes."""

    def __init__(self, rng):
        self.graph = box_graph((2, 2, 1))
        self.fields, self.agreeing, log_z = enumerate_fields(self.graph)
        self.x, self.w = (
            rng.random((10, 4)) * 2 - 0.7,
            np.array([1, -1, 1, 1, -1, 1, -1, 1, -1, 1]) / 2,
        )
        self.p = np.linalg.qr(np.vander(np.arange(10.0), 2))[0]
        self.prior = Prior(
            4.0,
            *jde.roughness(4),
            1.5,
            0.6,
            np.array([1.0, 2, 1.5]),
            np.array([1.0, 2, 0.5]),
            2.0,
            4.0,
            log_z,
        )

    def from_prior(self, rng):
        prior = self.prior

        def variances(scale, size=None):
            return scale / rng.gamma(prior.weight, size=size)

        candidates = variances(prior.shape_scale, 60)
        shape_variance = candidates[candidates < prior.shape_limit][:2]
        sigma = np.linalg.inv(prior.roughness)
        free = (
            np.sqrt(shape_variance)[:, None]
            * rng.standard_normal((2, 4))
            @ np.linalg.cholesky(sigma).T
        )
        shapes = free + np.outer(1 - free.sum(axis=1), sigma.sum(axis=0) / sigma.sum())
        beta = rng.uniform(0, BETA_MAX, 1)
        classes = self.fields[
            np.argmax(beta * self.agreeing + rng.gumbel(size=len(self.fields)))
        ].copy()
        mean = np.column_stack([np.zeros(3), rng.normal(0, np.sqrt(prior.mean_variance))])
        variance = variances(prior.level_scale[:, None], (3, 2))
        mean[2, 0], variance[2, 0] = mean[2, 1], variance[2, 1]
        levels = np.ascontiguousarray(rng.normal(mean[:, classes], np.sqrt(variance[:, classes])).T)
        drift_variance = variances(prior.drift_scale, 1)
        drift, noise = (
            rng.normal(0, np.sqrt(drift_variance), (4, 2)),
            variances(prior.noise_scale, 4),
        )
        return State(
            shapes,
            shape_variance,
            levels,
            drift,
            noise,
            classes,
            mean,
            variance,
            drift_variance,
            beta,
        )

    def mean_series(self, state):
        bold, perfusion = state.shapes @ self.x.T
        return state.levels @ np.array([bold, self.w * perfusion, self.w]) + state.drift @ self.p.T

    def series(self, state, rng):
        return self.mean_series(state) + np.sqrt(state.noise)[:, None] * rng.standard_normal(
            (4, 10)
        )

    def statistics(self, s, y):
        variances = np.concatenate(
            [s.shape_variance, s.variance.ravel(), s.drift_variance, s.noise[:1]]
        )
        normals = np.concatenate([s.shapes.ravel(), s.levels[0], s.drift[0], s.mean[:, 1]])
        scores = (s.levels[0] - s.mean[:, s.classes[0]]) ** 2 / s.variance[:, s.classes[0]]
        agree, misfit = (
            s.classes[0] == s.classes[1],
            np.mean((y - self.mean_series(s))[0] ** 2) / s.noise[0],
        )
        joint = [s.beta[0], s.beta[0] ** 2, s.classes[0], agree, agree * s.beta[0], misfit]
        return np.concatenate([np.log(variances), normals, normals**2, scores, joint])


def geweke_scores(model, assumed, n):
    """z of each statistic's mean, between draws from the prior and a chain that alternates sweeps with new data."""
    rng = np.random.default_rng(1)
    direct = [
        model.statistics(s, model.series(s, rng))
        for s in (model.from_prior(rng) for _ in range(n // 6))
    ]
    state, chain = model.from_prior(rng), []
    data = jde.summarise_data(model.series(state, rng), model.x, model.w, model.p, model.graph)
    f = np.column_stack([model.x, model.w[:, None] * model.x, model.w, model.p])
    for _ in range(n):
        y = model.series(state, rng)
        advance(data._replace(products=y @ f, squares=np.vecdot(y, y)), assumed, state, rng, 3)
        chain.append(model.statistics(state, y))
    batches = np.reshape(chain, (40, n // 40, -1)).mean(axis=1)
    error = np.sqrt(batches.var(axis=0, ddof=1) / 40 + np.var(direct, axis=0) / len(direct))
    return (batches.mean(axis=0) - np.mean(direct, axis=0)) / error


def test_the_sampler_passes_gewekes_joint_distribution_test():
    model = TinyModel(np.random.default_rng(0))
    assert np.abs(geweke_scores(model, model.prior, 30_000)).max() < 3.8


def test_gewekes_test_notices_a_sampler_of_another_model():
    model = TinyModel(np.random.default_rng(0))
    wrong = model.prior._replace(log_z=model.prior.log_z * 1.5)
    assert np.abs(geweke_scores(model, wrong, 6000)).max() > 3.8
