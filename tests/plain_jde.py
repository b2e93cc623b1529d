"""A sweep of the JDE sampler, written from the equations with the series themselves.

It takes its random numbers in the same order as the fast kernel, so the two give the same chain.
"""

import numpy as np
from scipy.linalg import block_diag

from bids_mrfparc.analyses.cvr.methods.ising import BETA_MAX
from bids_mrfparc.analyses.cvr.methods.sampler import BETA_STEP


def sweep(y, f, own, patterns, graph, prior, state, rng):
    """y is (nodes, scans), and f (2, scans, lags). Both are whitened, and free of drift."""
    u = np.column_stack([f[0] @ state.shapes[0], f[1] @ state.shapes[1]])
    shared = draw_shared_noise(y, u, own, patterns, state, rng)
    draw_nodes(y - patterns.T @ shared.T @ u.T, u, own, graph, prior, state, rng)
    for i in range(2):
        draw_slopes(u, shared, patterns, prior, state, rng, i)
    for i in range(2):
        draw_variances(prior, state, rng, i)
        draw_shape(y, f, np.diag(own) + patterns.T @ patterns, prior, state, rng, i)
    draw_beta(graph, prior, state, rng)


def normal(precision, linear, normals):
    return np.linalg.solve(precision, linear) + np.linalg.solve(
        np.linalg.cholesky(precision).T, normals
    )


def inverse_gamma(prior, scale, deviations, rng):
    return (scale + np.sum(deviations**2) / 2) / rng.gamma(prior.weight + deviations.size / 2)


def draw_shared_noise(y, u, own, patterns, state, rng):
    """Each pattern's time course is white. Returns its coefficients on the two regressors."""
    precision = np.kron(np.eye(len(patterns)) + patterns / own @ patterns.T, u.T @ u)
    linear = patterns / own @ (y - state.levels.T @ u.T) @ u
    normals = rng.standard_normal(linear.shape)[:, ::-1]
    return normal(precision, linear.ravel(), normals.ravel()).reshape(-1, 2).T


def draw_nodes(y, u, own, graph, prior, state, rng):
    q, responding_means = state.classes, state.slopes @ prior.features
    for j in range(len(y)):
        log_weights, posteriors = [], []
        for i in range(2):
            mean, variance = i * responding_means[:, j], state.variance[:, i]
            precision = u.T @ u / own[j] + np.diag(1 / variance)
            linear = u.T @ y[j] / own[j] + mean / variance
            centre = np.linalg.solve(precision, linear)
            misfit = np.sum((y[j] - u @ centre) ** 2) / own[j]
            misfit += np.sum((centre - mean) ** 2 / variance)
            log_evidence = -(misfit + np.log(variance.prod() * np.linalg.det(precision))) / 2
            agreeing = np.sum(q[graph.indices[graph.indptr[j] : graph.indptr[j + 1]]] == i)
            log_weights.append(state.beta[0] * agreeing + i * prior.field[j] + log_evidence)
            posteriors.append((precision, linear))
        q[j] = rng.random() < np.exp(log_weights[1] - np.logaddexp(*log_weights))
        state.levels[:, j] = normal(*posteriors[q[j]], rng.standard_normal(2)[::-1])


def draw_slopes(u, shared, patterns, prior, state, rng, i):
    n_features, n_patterns = len(prior.features), len(patterns)
    apparent = state.levels[i] + shared[i] @ patterns
    columns = np.vstack([prior.features * state.classes, patterns])
    weighted = columns / state.variance[i, state.classes]
    precision = weighted @ columns.T + block_diag(
        np.eye(n_features - n_patterns) / prior.mean_variance[i],
        np.eye(n_patterns) / state.slope_variance[i],
        np.eye(n_patterns) * (u[:, i] @ u[:, i]),
    )
    linear = weighted @ apparent
    linear[n_features:] -= u[:, 0] @ u[:, 1] * shared[1 - i]
    draw = normal(precision, linear, rng.standard_normal(len(linear)))
    state.slopes[i], shared[i] = draw[:n_features], draw[n_features:]
    state.levels[i] = apparent - shared[i] @ patterns


def draw_variances(prior, state, rng, i):
    deviations = state.levels[i] - state.classes * (state.slopes[i] @ prior.features)
    for q in range(2):
        members = deviations[state.classes == q]
        state.variance[i, q] = inverse_gamma(prior, prior.level_scale[i, q], members, rng)
    of_patterns = state.slopes[i, 2:]
    state.slope_variance[i] = inverse_gamma(prior, prior.level_scale[i, 1], of_patterns, rng)


def draw_shape(y, f, covariance, prior, state, rng, i):
    residual = y - np.outer(state.levels[1 - i], f[1 - i] @ state.shapes[1 - i])
    weights = np.linalg.solve(covariance, state.levels[i])
    curves, variance = prior.curves[i], state.shape_variance[i]
    precision = weights @ state.levels[i] * f[i].T @ f[i] + np.eye(f.shape[2]) / variance
    linear = weights @ residual @ f[i] + curves / variance
    evidence = np.vecdot(linear, np.linalg.solve(precision, linear.T).T) / 2
    evidence -= np.vecdot(curves, curves) / variance / 2
    gumbel = -np.log(rng.standard_exponential(len(curves)))
    k = state.centres[i] = np.argmax(prior.log_pairs[state.centres[1 - i]] + evidence + gumbel)
    state.shapes[i] = normal(precision, linear[k], rng.standard_normal(f.shape[2]))
    proposal = inverse_gamma(prior, prior.shape_scale, state.shapes[i] - curves[k], rng)
    if proposal < prior.shape_limit:
        state.shape_variance[i] = proposal


def draw_beta(graph, prior, state, rng):
    rows, columns = graph.nonzero()
    agreeing = np.sum(state.classes[rows] == state.classes[columns]) / 2

    def log_density(beta):
        log_z = np.interp(beta, np.linspace(0, BETA_MAX, len(prior.log_z)), prior.log_z)
        return beta * agreeing - log_z if 0 <= beta < BETA_MAX else -np.inf

    proposal = rng.normal(state.beta[0], BETA_STEP)
    if np.log(rng.random()) < log_density(proposal) - log_density(state.beta[0]):
        state.beta[0] = proposal


def whitened(series, design, noise, bases):
    """The y and f of `sweep`."""
    nuisance = noise.whitening @ np.column_stack([design.drift(), design.w])
    clean = (np.eye(len(nuisance)) - nuisance @ np.linalg.pinv(nuisance)) @ noise.whitening
    x = design.stimulus()
    return series @ clean.T, clean @ np.array([x, design.w[:, None] * x]) @ bases
