"""Metropolis-within-Gibbs sampling of one parcel's model (Vincent 2013, section 4).

    y_j = a_j X h + c_j W X g + shared noise + own noise

The series are whitened in time, and the drift and the baseline are integrated out. The data enter
only as products with F = [X, WX], so a sweep's cost does not grow with the scans. A shape is held
in a basis in which both Sigma and its own part of F'F are diagonal.

The loops are written out because Numba compiles them several times faster than array expressions.
They stand in one file because Numba's cache does not notice a change in another.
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
    """Wherever an axis has the length 2, it is BOLD and then perfusion."""

    energy: np.ndarray  # (2, lags) the diagonal of F'F
    overlap: np.ndarray  # (2, lags, lags) X'WX and its transpose
    products: np.ndarray  # (2, nodes, lags) F'y
    noise: np.ndarray  # (nodes,) the variance of each node's own noise
    # (patterns, nodes) of shared noise, turned so that they are orthogonal under 1 / noise
    patterns: np.ndarray
    strength: np.ndarray  # (patterns,) the sum of each one's squares over the noise
    indptr: np.ndarray  # the neighbours, as a CSR matrix holds them
    indices: np.ndarray


class Prior(NamedTuple):
    """Every variance has an inverse-gamma prior with the shape `weight` and a scale of its own."""

    weight: float
    curves: np.ndarray  # (2, curves, lags) that a shape's prior may be centred on
    log_pairs: np.ndarray  # (curves, curves) symmetric, for the centres of h and g
    shape_scale: float
    shape_limit: float  # where the prior of a shape's variance is cut off
    # (features, nodes) on which the responding class's mean depends. The last are the patterns.
    features: np.ndarray
    level_scale: np.ndarray  # (2, classes). The patterns' slopes share the responding class's.
    mean_variance: np.ndarray  # (2,) of the other slopes' normal priors, around 0
    log_z: np.ndarray  # the Ising field's, at even steps from 0 to BETA_MAX
    field: np.ndarray  # (nodes,) log odds for the responding class, beside the neighbours'


class State(NamedTuple):
    """Changed in place."""

    shapes: np.ndarray  # (2, lags) h and g
    centres: np.ndarray  # (2,) indices of curves
    shape_variance: np.ndarray  # (2,) v_h and v_g
    levels: np.ndarray  # (2, nodes) a and c
    classes: np.ndarray  # (nodes,) q: 1 in the responding class, else 0
    # (2, features) that give mu and eta of the responding class. The other class's are 0.
    slopes: np.ndarray
    slope_variance: np.ndarray  # (2,) of the patterns' slopes
    variance: np.ndarray  # (2, classes) v and rho
    beta: np.ndarray  # (1,)


@kernel
def advance(data: Data, prior: Prior, state: State, rng: np.random.Generator, sweeps: int) -> None:
    for _ in range(sweeps):
        uu, uy = _regressor_products(data, state)
        shared = _draw_shared_noise(data, state, rng, uu, uy)
        _draw_nodes(data, prior, state, rng, uu, uy, shared)
        for which in range(2):
            _draw_slopes(data, prior, state, rng, uu, shared, which)
        for which in range(2):
            _draw_variances(data, prior, state, rng, which)
            _draw_shape(data, prior, state, rng, which)
        _draw_beta(data, prior, state, rng)


@_part
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@_part
def _add(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += factor * values[i]


@_part
def _regressor_products(data: Data, state: State) -> tuple[np.ndarray, np.ndarray]:
    """With U = [Xh, WXg]: U'U, and U'y for each node."""
    shapes, products = state.shapes, data.products
    uu, uy = np.zeros((2, 2)), np.zeros(state.levels.shape)
    for i in range(2):
        for d in range(shapes.shape[1]):
            uu[i, i] += data.energy[i, d] * shapes[i, d] * shapes[i, d]
            uu[i, 1 - i] += shapes[i, d] * _dot(data.overlap[i, d], shapes[1 - i])
        for j in range(len(data.noise)):
            total = 0.0
            for d in range(shapes.shape[1]):
                total += products[i, j, d] * shapes[i, d]
            uy[i, j] = total
    return uu, uy


@_part
def _factor(m00: float, m01: float, m11: float, b0: float, b1: float) -> tuple[float, ...]:
    """Splits exp(b'x - x'mx / 2) into x1, and x0 given x1.

    Returns their variances, the slope between them, their linear terms, and the peak's exponent.
    """
    v0 = 1 / m00
    slope = m01 * v0
    v1, b1 = 1 / (m11 - m01 * slope), b1 - slope * b0
    return v0, v1, slope, b0, b1, (b0 * b0 * v0 + b1 * b1 * v1) / 2


@_part
def _draw_pair(factors: tuple[float, ...], rng: np.random.Generator) -> tuple[float, float]:
    v0, v1, slope, b0, b1, _ = factors
    x1 = v1 * b1 + np.sqrt(v1) * rng.standard_normal()
    return v0 * b0 - slope * x1 + np.sqrt(v0) * rng.standard_normal(), x1


@_part
def _draw_shared_noise(
    data: Data, state: State, rng: np.random.Generator, uu: np.ndarray, uy: np.ndarray
) -> np.ndarray:
    """(2, patterns) how much each pattern's time course happens to hold of Xh and of WXg."""
    levels, left = state.levels, np.zeros(uy.shape)
    for i in range(2):
        for j in range(len(data.noise)):
            fitted = uu[i, 0] * levels[0, j] + uu[i, 1] * levels[1, j]
            left[i, j] = (uy[i, j] - fitted) / data.noise[j]
    shared = np.zeros((2, len(data.patterns)))
    for k in range(len(data.patterns)):
        gain = 1 + data.strength[k]
        b0, b1 = _dot(data.patterns[k], left[0]), _dot(data.patterns[k], left[1])
        factors = _factor(gain * uu[0, 0], gain * uu[0, 1], gain * uu[1, 1], b0, b1)
        shared[0, k], shared[1, k] = _draw_pair(factors, rng)
    return shared


@_part
def _responding_mean(prior: Prior, state: State, which: int) -> np.ndarray:
    """(nodes,) mu (0) or eta (1)."""
    mean = np.zeros(len(state.classes))
    for k in range(len(prior.features)):
        _add(mean, state.slopes[which, k], prior.features[k])
    return mean


@_part
def _draw_nodes(
    data: Data,
    prior: Prior,
    state: State,
    rng: np.random.Generator,
    uu: np.ndarray,
    uy: np.ndarray,
    shared: np.ndarray,
) -> None:
    """Each node's class (eq. 3) and levels, as one block: alone, a level would hold its class."""
    levels, classes = state.levels, state.classes
    mu, eta = _responding_mean(prior, state, 0), _responding_mean(prior, state, 1)
    indptr, indices = data.indptr, data.indices
    for i in range(2):
        for k in range(len(data.patterns)):
            _add(uy[i], -uu[i, 0] * shared[0, k] - uu[i, 1] * shared[1, k], data.patterns[k])
    # The prior precisions of a and c in each class.
    a0, a1 = 1 / state.variance[0, 0], 1 / state.variance[0, 1]
    c0, c1 = 1 / state.variance[1, 0], 1 / state.variance[1, 1]
    log_ratio = np.log(a1 * c1 / (a0 * c0))

    for j in range(len(classes)):
        weight = 1 / data.noise[j]
        m00, m01, m11 = weight * uu[0, 0], weight * uu[0, 1], weight * uu[1, 1]
        b0, b1 = weight * uy[0, j], weight * uy[1, j]
        still = _factor(m00 + a0, m01, m11 + c0, b0, b1)
        responding = _factor(m00 + a1, m01, m11 + c1, b0 + mu[j] * a1, b1 + eta[j] * c1)
        prior_odds = prior.field[j] + (log_ratio - mu[j] * mu[j] * a1 - eta[j] * eta[j] * c1) / 2
        field = 0
        for k in range(indptr[j], indptr[j + 1]):
            field += 2 * classes[indices[k]] - 1
        exponent = state.beta[0] * field + prior_odds + responding[5] - still[5]
        against = np.exp(-exponent) * np.sqrt(still[0] * still[1] / (responding[0] * responding[1]))
        classes[j] = 1 if rng.random() * (1 + against) < 1 else 0
        levels[0, j], levels[1, j] = _draw_pair(responding if classes[j] else still, rng)


@_part
def _draw_slopes(
    data: Data,
    prior: Prior,
    state: State,
    rng: np.random.Generator,
    uu: np.ndarray,
    shared: np.ndarray,
    which: int,
) -> None:
    """The responding class's mean and the shared noise as one block, for a (0) or c (1).

    Each node's level plus its shared noise stays fixed, and so does the fit. That sum is regressed
    on the features and the patterns, which moves quickly between the two explanations.
    """
    levels, classes, patterns = state.levels[which], state.classes, data.patterns
    n_features, n_patterns = len(prior.features), len(patterns)
    n = n_features + n_patterns
    for k in range(n_patterns):
        _add(levels, shared[which, k], patterns[k])
    columns, weighted = np.zeros((n, len(levels))), np.zeros((n, len(levels)))
    precision = np.zeros(len(levels))
    for j in range(len(levels)):
        precision[j] = 1 / state.variance[which, classes[j]]
    for k in range(n):
        source = prior.features[k] if k < n_features else patterns[k - n_features]
        for j in range(len(levels)):
            columns[k, j] = source[j] * classes[j] if k < n_features else source[j]
            weighted[k, j] = columns[k, j] * precision[j]

    matrix, linear = np.zeros((n, n)), np.zeros(n)
    for k in range(n):
        linear[k] = _dot(weighted[k], levels)
        for m in range(k + 1):
            matrix[k, m] = _dot(weighted[k], columns[m])
        if k < n_features - n_patterns:
            matrix[k, k] += 1 / prior.mean_variance[which]
        elif k < n_features:
            matrix[k, k] += 1 / state.slope_variance[which]
        else:
            matrix[k, k] += uu[which, which]
            linear[k] -= uu[0, 1] * shared[1 - which, k - n_features]
    _draw_normal(matrix, linear, rng)

    for k in range(n_features):
        state.slopes[which, k] = linear[k]
    for k in range(n_patterns):
        shared[which, k] = linear[n_features + k]
        _add(levels, -shared[which, k], patterns[k])


@_part
def _draw_normal(m: np.ndarray, b: np.ndarray, rng: np.random.Generator) -> None:
    """Overwrites b with a draw from exp(b'x - x'mx / 2), and m's lower half with its factor."""
    for k in range(len(b)):
        for i in range(k + 1):
            entry = m[k, i]
            for e in range(i):
                entry -= m[k, e] * m[i, e]
            m[k, i] = np.sqrt(entry) if i == k else entry / m[i, i]
        for i in range(k):
            b[k] -= m[k, i] * b[i]
        b[k] /= m[k, k]
    for k in range(len(b)):
        b[k] += rng.standard_normal()
    for k in range(len(b) - 1, -1, -1):
        for i in range(k + 1, len(b)):
            b[k] -= m[i, k] * b[i]
        b[k] /= m[k, k]


@_part
def _variance(
    rng: np.random.Generator, weight: float, scale: float, count: float, squares: float
) -> float:
    return (scale + squares / 2) / rng.standard_gamma(weight + count / 2)


@_part
def _draw_variances(
    data: Data, prior: Prior, state: State, rng: np.random.Generator, which: int
) -> None:
    """Of the classes and the slopes, for a (0) or c (1). An empty class draws from its prior."""
    levels, classes, scale = state.levels[which], state.classes, prior.level_scale[which]
    mean = _responding_mean(prior, state, which)
    for q in range(2):
        count, squares = 0.0, 0.0
        for j in range(len(levels)):
            member, deviation = 1.0 if classes[j] == q else 0.0, levels[j] - q * mean[j]
            count += member
            squares += member * deviation * deviation
        state.variance[which, q] = _variance(rng, prior.weight, scale[q], count, squares)
    count, squares = 0.0, 0.0
    for k in range(len(prior.features) - len(data.patterns), len(prior.features)):
        count += 1
        squares += state.slopes[which, k] ** 2
    state.slope_variance[which] = _variance(rng, prior.weight, scale[1], count, squares)


@_part
def _draw_shape(
    data: Data, prior: Prior, state: State, rng: np.random.Generator, which: int
) -> None:
    """h (0) or g (1) with its centre, and then its variance. The shared noise is integrated out."""
    levels, shape, other = state.levels[which], state.shapes[which], 1 - which
    curves, energy, products = prior.curves[which], data.energy[which], data.products[which]
    # The inverse of the noise's covariance times the levels, by Woodbury's identity.
    plain, weights = np.zeros(len(levels)), np.zeros(len(levels))
    for j in range(len(levels)):
        plain[j] = weights[j] = levels[j] / data.noise[j]
    common = np.zeros(len(levels))
    for k in range(len(data.patterns)):
        _add(common, _dot(data.patterns[k], plain) / (1 + data.strength[k]), data.patterns[k])
    linear = np.zeros(len(shape))
    for j in range(len(levels)):
        weights[j] -= common[j] / data.noise[j]
        for d in range(len(shape)):
            linear[d] += weights[j] * products[j, d]
    own, cross = _dot(weights, levels), _dot(weights, state.levels[other])
    variance, kept = state.shape_variance[which], np.zeros(len(shape))
    for d in range(len(shape)):
        linear[d] -= cross * _dot(data.overlap[which, d], state.shapes[other])
        kept[d] = 1 / (1 + variance * own * energy[d])

    # With Gumbel noise added to each log probability, the largest is a draw.
    best = -np.inf
    for k in range(len(curves)):
        score = prior.log_pairs[state.centres[other], k] - np.log(rng.standard_exponential())
        for d in range(len(shape)):
            score += kept[d] * curves[k, d] * (linear[d] - own * energy[d] * curves[k, d] / 2)
        if score > best:
            best, state.centres[which] = score, k

    centre, squares = curves[state.centres[which]], 0.0
    for d in range(len(shape)):
        shape[d] = kept[d] * (centre[d] + variance * linear[d])
        shape[d] += np.sqrt(kept[d] * variance) * rng.standard_normal()
        squares += (shape[d] - centre[d]) ** 2
    proposal = _variance(rng, prior.weight, prior.shape_scale, float(len(shape)), squares)
    if proposal < prior.shape_limit:
        state.shape_variance[which] = proposal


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
