"""Metropolis-within-Gibbs sampling of one parcel's joint detection-estimation model (Vincent 2013).

    y_j = a_j X h + c_j W X g + alpha_j w + P l_j + noise

The data enter only as products with F = [X, WX, w, P], so a sweep's cost does not grow with the scans.
Each shape sums to 1. That fixes its scale and sign, makes a level its plateau, and keeps every conditional exact.
The loops are written out because Numba compiles them several times faster than array expressions.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from bids_mrfparc.methods.compiled import kernel

from .ising import BETA_MAX

BETA_STEP = 0.1

# For what only `advance` calls. With no entry points for Python, it compiles much sooner.
_part = register_jitable(error_model="numpy", no_cfunc_wrapper=True)


class Data(NamedTuple):
    gram: np.ndarray  # F'F
    products: np.ndarray  # (nodes, columns) F'y
    squares: np.ndarray  # (nodes,) y'y
    n_scans: int
    indptr: np.ndarray  # the neighbours, as a CSR matrix holds them
    indices: np.ndarray


class Prior(NamedTuple):
    """Every variance has an inverse-gamma prior with the shape `weight` and a scale of its own."""

    weight: float
    roughness: np.ndarray  # (lags, lags) the inverse of the paper's Sigma
    least_roughness: float  # of any shape that sums to 1
    shape_scale: float
    shape_limit: float  # where the prior of a shape's variance is cut off
    level_scale: np.ndarray  # (3,)
    mean_variance: np.ndarray  # (3,) of the normal priors, around 0, of the levels' means
    drift_scale: float
    noise_scale: float
    log_z: np.ndarray  # the Ising field's, at even steps from 0 to BETA_MAX


class State(NamedTuple):
    """Changed in place."""

    shapes: np.ndarray  # (2, lags) h and g
    shape_variance: np.ndarray  # (2,)
    levels: np.ndarray  # (nodes, 3) a, c and alpha
    drift: np.ndarray  # (nodes, terms)
    noise: np.ndarray  # (nodes,) variances
    classes: np.ndarray  # (nodes,) 1 in the responding class, else 0
    mean: np.ndarray  # (3, 2) of each level in each class. Alpha's is the same in both.
    variance: np.ndarray  # (3, 2)
    drift_variance: np.ndarray  # (1,)
    beta: np.ndarray  # (1,)


@kernel
def advance(data: Data, prior: Prior, state: State, rng: np.random.Generator, sweeps: int) -> None:
    for _ in range(sweeps):
        _draw_nodes(data, prior, state, rng)
        for which in range(2):
            _draw_shape(data, prior, state, rng, which)
        _draw_hyperparameters(prior, state, rng)
        _draw_beta(data, prior, state, rng)


@_part
def _regressor_products(gram: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With U = [Xh, WXg, w]: U'U and U'P."""
    lags = shapes.shape[1]
    uf, uu, up = np.zeros((3, len(gram))), np.zeros((3, 3)), np.zeros((3, len(gram) - 2 * lags - 1))
    for k in range(len(gram)):
        for d in range(lags):
            uf[0, k] += shapes[0, d] * gram[k, d]
            uf[1, k] += shapes[1, d] * gram[k, lags + d]
        uf[2, k] = gram[k, 2 * lags]
    for i in range(3):
        for d in range(lags):
            uu[i, 0] += uf[i, d] * shapes[0, d]
            uu[i, 1] += uf[i, lags + d] * shapes[1, d]
        uu[i, 2] = uf[i, 2 * lags]
        for o in range(up.shape[1]):
            up[i, o] = uf[i, 2 * lags + 1 + o]
    return uu, up


@_part
def _draw_nodes(data: Data, prior: Prior, state: State, rng: np.random.Generator) -> None:
    """Each node's class, levels and drift as one block, and then its noise.

    One at a time they would mix slowly: the baseline trades off against the response, and a level holds its class.
    """
    shapes, levels, drift, noise, classes = (
        state.shapes,
        state.levels,
        state.drift,
        state.noise,
        state.classes,
    )
    products, indptr, indices, mean = data.products, data.indptr, data.indices, state.mean
    lags, terms = shapes.shape[1], drift.shape[1]
    uu, up = _regressor_products(data.gram, shapes)
    shared, precision = np.zeros((3, 3)), np.zeros((3, 2))
    for i in range(3):
        for k in range(3):
            for o in range(terms):
                shared[i, k] += up[i, o] * up[k, o]
        for q in range(2):
            precision[i, q] = 1 / state.variance[i, q]
    prior_odds = np.log(precision[0, 1] * precision[1, 1] / (precision[0, 0] * precision[1, 0])) / 2
    prior_odds -= (mean[0, 1] ** 2 * precision[0, 1] + mean[1, 1] ** 2 * precision[1, 1]) / 2

    for j in range(len(levels)):
        uy0, uy1, uy2 = 0.0, 0.0, products[j, 2 * lags]
        for d in range(lags):
            uy0 += shapes[0, d] * products[j, d]
            uy1 += shapes[1, d] * products[j, np.uintp(lags + d)]

        # The precision m and linear term b of the levels, with the drift integrated out.
        weight, kept = 1 / noise[j], state.drift_variance[0] / (state.drift_variance[0] + noise[j])
        b0, b1, b2 = uy0, uy1, uy2
        for o in range(terms):
            py = kept * products[j, 2 * lags + 1 + o]
            b0, b1, b2 = b0 - up[0, o] * py, b1 - up[1, o] * py, b2 - up[2, o] * py
        m02, m12 = (
            weight * (uu[0, 2] - kept * shared[0, 2]),
            weight * (uu[1, 2] - kept * shared[1, 2]),
        )
        v2 = 1 / (weight * (uu[2, 2] - kept * shared[2, 2]) + precision[2, 0])
        b2 = weight * b2 + mean[2, 0] * precision[2, 0]

        # The baseline integrated out too.
        m00 = weight * (uu[0, 0] - kept * shared[0, 0]) - m02 * m02 * v2
        m01 = weight * (uu[0, 1] - kept * shared[0, 1]) - m02 * m12 * v2
        m11 = weight * (uu[1, 1] - kept * shared[1, 1]) - m12 * m12 * v2
        b0, b1 = weight * b0 - m02 * b2 * v2, weight * b1 - m12 * b2 * v2

        still = _factor(m00 + precision[0, 0], m01, m11 + precision[1, 0], b0, b1)
        responding = _factor(
            m00 + precision[0, 1],
            m01,
            m11 + precision[1, 1],
            b0 + mean[0, 1] * precision[0, 1],
            b1 + mean[1, 1] * precision[1, 1],
        )
        field = 0
        for k in range(indptr[j], indptr[j + 1]):
            field += 2 * classes[indices[k]] - 1
        exponent = state.beta[0] * field + prior_odds + responding[5] - still[5]
        against = np.exp(-exponent) * np.sqrt(still[0] * still[1] / (responding[0] * responding[1]))
        classes[j] = 1 if rng.random() * (1 + against) < 1 else 0

        v0, v1, slope, b0, b1, _ = responding if classes[j] else still
        c = v1 * b1 + np.sqrt(v1) * rng.standard_normal()
        a = v0 * b0 - slope * c + np.sqrt(v0) * rng.standard_normal()
        alpha = v2 * (b2 - m02 * a - m12 * c) + np.sqrt(v2) * rng.standard_normal()
        levels[j, 0], levels[j, 1], levels[j, 2] = a, c, alpha

        residual = data.squares[j] - 2 * (a * uy0 + c * uy1 + alpha * uy2)
        residual += a * a * uu[0, 0] + c * c * uu[1, 1] + alpha * alpha * uu[2, 2]
        residual += 2 * (a * c * uu[0, 1] + a * alpha * uu[0, 2] + c * alpha * uu[1, 2])
        spread = np.sqrt(kept * noise[j])
        for o in range(terms):
            left = products[j, 2 * lags + 1 + o] - a * up[0, o] - c * up[1, o] - alpha * up[2, o]
            drift[j, o] = kept * left + spread * rng.standard_normal()
            residual += drift[j, o] * (drift[j, o] - 2 * left)
        noise[j] = _variance(
            rng, prior.weight, prior.noise_scale, float(data.n_scans), max(residual, 0.0)
        )


@_part
def _factor(m00: float, m01: float, m11: float, b0: float, b1: float) -> tuple[float, ...]:
    """Splits exp(b'x - x'mx / 2) into x1, and x0 given x1.

    Returns their variances, the slope between them, their linear terms, and the exponent at the peak.
    """
    v0 = 1 / m00
    slope = m01 * v0
    v1, b1 = 1 / (m11 - m01 * slope), b1 - slope * b0
    return v0, v1, slope, b0, b1, (b0 * b0 * v0 + b1 * b1 * v1) / 2


@_part
def _variance(
    rng: np.random.Generator, weight: float, scale: float, count: float, squares: float
) -> float:
    return (scale + squares / 2) / rng.standard_gamma(weight + count / 2)


@_part
def _draw_shape(
    data: Data, prior: Prior, state: State, rng: np.random.Generator, which: int
) -> None:
    """h (0) or g (1), and then its variance."""
    gram, products, shapes, levels, drift = (
        data.gram,
        data.products,
        state.shapes,
        state.levels,
        state.drift,
    )
    lags, other = shapes.shape[1], 1 - which
    first = which * lags
    # `rest` sums the coefficients of the other columns of F, weighted as the data are.
    linear, rest, own, cross = np.zeros(lags), np.zeros(len(gram)), 0.0, 0.0
    for j in range(len(levels)):
        weight = levels[j, which] / state.noise[j]
        own += weight * levels[j, which]
        cross += weight * levels[j, other]
        rest[2 * lags] += weight * levels[j, 2]
        for o in range(drift.shape[1]):
            rest[2 * lags + 1 + o] += weight * drift[j, o]
        for d in range(lags):
            linear[d] += weight * products[j, np.uintp(first + d)]
    for d in range(lags):
        rest[other * lags + d] = cross * shapes[other, d]

    # Cholesky factor of the precision, solving forwards for the linear term and for a vector of ones.
    lower, ones = np.zeros((lags, lags)), np.ones(lags)
    for d in range(lags):
        for k in range(len(gram)):
            linear[d] -= gram[first + d, k] * rest[k]
        for e in range(d + 1):
            entry = (
                own * gram[first + d, first + e]
                + prior.roughness[d, e] / state.shape_variance[which]
            )
            for k in range(e):
                entry -= lower[d, k] * lower[e, k]
            lower[d, e] = np.sqrt(entry) if e == d else entry / lower[e, e]
        for e in range(d):
            linear[d] -= lower[d, e] * linear[e]
            ones[d] -= lower[d, e] * ones[e]
        linear[d] /= lower[d, d]
        ones[d] /= lower[d, d]

    # A free draw, moved onto the plane of shapes that sum to 1, is a draw from that plane's conditional.
    total, length = 0.0, 0.0
    for d in range(lags):
        linear[d] += rng.standard_normal()
        total += ones[d] * linear[d]
        length += ones[d] * ones[d]
    for d in range(lags - 1, -1, -1):
        value = linear[d] + ones[d] * (1 - total) / length
        for e in range(d + 1, lags):
            value -= lower[e, d] * shapes[which, e]
        shapes[which, d] = value / lower[d, d]

    excess = -prior.least_roughness
    for d in range(lags):
        for e in range(lags):
            excess += shapes[which, d] * prior.roughness[d, e] * shapes[which, e]
    # The precision is a gamma variable with a floor. Given a slice under its power term, it is exponential.
    floor = rng.random() ** (1 / (prior.weight + (lags - 1) / 2 - 1)) / state.shape_variance[which]
    above = -np.log1p(-rng.random()) / (prior.shape_scale + excess / 2)
    state.shape_variance[which] = 1 / (max(floor, 1 / prior.shape_limit) + above)


@_part
def _draw_hyperparameters(prior: Prior, state: State, rng: np.random.Generator) -> None:
    """An empty class draws from its prior."""
    levels, classes, drift, mean, variance = (
        state.levels,
        state.classes,
        state.drift,
        state.mean,
        state.variance,
    )
    for i in range(3):
        for q in range(1 if i == 2 else 0, 2):
            count, total, squares = 0.0, 0.0, 0.0
            for j in range(len(levels)):
                member = 1.0 if i == 2 or classes[j] == q else 0.0
                count += member
                total += member * levels[j, i]
                squares += member * levels[j, i] * levels[j, i]
            if q == 1:
                spread = 1 / (count / variance[i, q] + 1 / prior.mean_variance[i])
                mean[i, q] = (
                    spread * total / variance[i, q] + np.sqrt(spread) * rng.standard_normal()
                )
            squares += mean[i, q] * (count * mean[i, q] - 2 * total)
            variance[i, q] = _variance(rng, prior.weight, prior.level_scale[i], count, squares)
    mean[2, 0], variance[2, 0] = mean[2, 1], variance[2, 1]
    squares = 0.0
    for j in range(len(drift)):
        for o in range(drift.shape[1]):
            squares += drift[j, o] * drift[j, o]
    state.drift_variance[0] = _variance(
        rng, prior.weight, prior.drift_scale, float(drift.size), squares
    )


@_part
def _draw_beta(data: Data, prior: Prior, state: State, rng: np.random.Generator) -> None:
    """A random-walk Metropolis step, under a uniform prior."""
    classes, indptr, indices = state.classes, data.indptr, data.indices
    twice_agreeing = 0
    for j in range(len(classes)):
        for k in range(indptr[j], indptr[j + 1]):
            twice_agreeing += classes[j] == classes[indices[k]]
    old = state.beta[0]
    new, chance = old + BETA_STEP * rng.standard_normal(), rng.random()
    if 0 <= new < BETA_MAX:
        gain = (
            (new - old) * twice_agreeing / 2
            - _look_up(prior.log_z, new)
            + _look_up(prior.log_z, old)
        )
        if chance < np.exp(gain):
            state.beta[0] = new


@_part
def _look_up(log_z: np.ndarray, beta: float) -> float:
    position = beta / BETA_MAX * (len(log_z) - 1)
    below = min(int(position), len(log_z) - 2)
    return log_z[below] + (position - below) * (log_z[below + 1] - log_z[below])
