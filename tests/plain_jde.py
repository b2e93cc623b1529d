"""A sweep of the JDE sampler, written from the equations with the series themselves.

It takes its random numbers in the same order as the fast kernel, so the two give the same chain.
"""

import numpy as np

from bids_mrfparc.analyses.cvr.methods.ising import BETA_MAX
from bids_mrfparc.analyses.cvr.methods.jde_sampler import BETA_STEP


def sweep(y, x, w, p, graph, prior, state, rng):
    def inverse_gamma(scale, deviations):
        return (scale + np.sum(deviations**2) / 2) / rng.gamma(prior.weight + deviations.size / 2)

    terms, q = p.shape[1], state.classes
    design = np.column_stack([p, w, x @ state.shapes[0], w * (x @ state.shapes[1])])
    order = [2, 0, 1]  # alpha, a, c
    for j in range(len(y)):
        log_weights, posteriors = [], []
        for i in range(2):
            mean = np.append(np.zeros(terms), state.mean[order, i])
            variance = np.append(np.full(terms, state.drift_variance[0]), state.variance[order, i])
            lower = np.linalg.cholesky(design.T @ design / state.noise[j] + np.diag(1 / variance))
            centre = np.linalg.solve(
                lower.T, np.linalg.solve(lower, design.T @ y[j] / state.noise[j] + mean / variance)
            )
            misfit = np.sum((y[j] - design @ centre) ** 2) / state.noise[j] + np.sum(
                (centre - mean) ** 2 / variance
            )
            agreeing = np.sum(q[graph.indices[graph.indptr[j] : graph.indptr[j + 1]]] == i)
            log_evidence = -misfit / 2 - np.log(variance).sum() / 2 - np.log(lower.diagonal()).sum()
            log_weights.append(state.beta[0] * agreeing + log_evidence)
            posteriors.append((centre, lower))
        q[j] = rng.random() < np.exp(log_weights[1] - np.logaddexp(*log_weights))
        centre, lower = posteriors[q[j]]
        normals = rng.standard_normal(3 + terms)
        draw = centre + np.linalg.solve(lower.T, np.append(normals[3:], normals[2::-1]))
        state.drift[j], state.levels[j, order] = draw[:terms], draw[terms:]
        state.noise[j] = inverse_gamma(prior.noise_scale, y[j] - design @ draw)

    matrices, ones = (x, w[:, None] * x), np.ones(x.shape[1])
    for i, own in enumerate(matrices):
        other = np.outer(state.levels[:, 1 - i], matrices[1 - i] @ state.shapes[1 - i])
        residual = y - other - np.outer(state.levels[:, 2], w) - state.drift @ p.T
        weights = state.levels[:, i] / state.noise
        precision = (
            weights @ state.levels[:, i]
        ) * own.T @ own + prior.roughness / state.shape_variance[i]
        covariance = np.linalg.inv(precision)
        free = covariance @ own.T @ (weights @ residual)
        free += np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal(len(ones)))
        state.shapes[i] = free + covariance @ ones * (1 - free.sum()) / covariance.sum()

        sigma = np.linalg.inv(prior.roughness)
        deviation = state.shapes[i] - sigma @ ones / sigma.sum()
        shape, rate = (
            prior.weight + (len(ones) - 1) / 2,
            prior.shape_scale + deviation @ prior.roughness @ deviation / 2,
        )
        height = rng.random() * state.shape_variance[i] ** (1 - shape)
        least = max(height ** (1 / (shape - 1)), 1 / prior.shape_limit)
        state.shape_variance[i] = 1 / (least - np.log(1 - rng.random()) / rate)

    for level, classes, members in [
        (0, [0], q == 0),
        (0, [1], q == 1),
        (1, [0], q == 0),
        (1, [1], q == 1),
        (2, [0, 1], q >= 0),
    ]:
        values, variance = state.levels[members, level], state.variance[level, classes[0]]
        if 1 in classes:
            precision = len(values) / variance + 1 / prior.mean_variance[level]
            state.mean[level, classes] = rng.normal(
                values.sum() / variance / precision, precision**-0.5
            )
        state.variance[level, classes] = inverse_gamma(
            prior.level_scale[level], values - state.mean[level, classes[0]]
        )
    state.drift_variance[0] = inverse_gamma(prior.drift_scale, state.drift)

    def log_density(beta):
        rows, columns = graph.nonzero()
        log_z = np.interp(beta, np.linspace(0, BETA_MAX, len(prior.log_z)), prior.log_z)
        return beta * np.sum(q[rows] == q[columns]) / 2 - log_z if 0 <= beta < BETA_MAX else -np.inf

    proposal = rng.normal(state.beta[0], BETA_STEP)
    if np.log(rng.random()) < log_density(proposal) - log_density(state.beta[0]):
        state.beta[0] = proposal
