"""Joint detection-estimation in one parcel: priors, a start, the chain, and what it says."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .asl import (
    BASELINE,
    LAGS,
    PERFUSION,
    STEP_SECONDS,
    Design,
    Estimate,
    goodness,
    least_squares,
    slow_response,
)
from .ising import log_partition
from .jde_sampler import Data, Prior, State, advance

ITERATIONS = 3000
MAX_RHAT = 1.1
# A plateau counts as a response beyond this share of the brain's typical baseline perfusion,
LEAST_RESPONSE = 0.05
# and beyond this many standard errors of the parcel's mean response.
LEAST_ERRORS = 2.0

_THINNING = 2
_SEGMENTS = 4
_LONGER = 3
# The limit of a shape's variance, over that of the starting shape. With no limit, the shapes turn jagged
# to fit noise that the parcel's nodes share, and the levels then map that noise.
_ROUGHEST = 6.0
_STIFFENING_SECONDS = 12.0
_START_PEAK_SECONDS = 12.0


class Scales(NamedTuple):
    """Sizes in the whole brain, which make the priors weak in any units."""

    levels: np.ndarray  # (3,) root mean squares
    baseline: float  # typical of perfused tissue

    @classmethod
    def of(cls, glm: Estimate) -> "Scales":
        size = np.abs(glm.levels)
        # Vessels and the brain's edge give a few huge values.
        trimmed = np.minimum(size, np.percentile(size, 95, axis=0))
        return cls(np.sqrt((trimmed**2).mean(axis=0)), float(np.percentile(size[:, BASELINE], 75)))


@dataclass(frozen=True)
class ParcelFit:
    estimate: Estimate  # posterior means and standard deviations
    reactive: np.ndarray  # (nodes,) probability of a perfusion plateau above `threshold`
    steal: np.ndarray  # (nodes,) probability of one below its negative
    threshold: float
    shapes: np.ndarray  # (2, lags) BOLD and perfusion
    shapes_sd: np.ndarray
    responding: float  # share of the nodes in the responding class
    beta: float
    rhat: float
    iterations: int

    @property
    def converged(self) -> bool:
        return self.rhat < MAX_RHAT


def fit_parcel(
    series: np.ndarray,
    design: Design,
    graph: csr_array,
    scales: Scales,
    rng: np.random.Generator,
    iterations: int = ITERATIONS,
) -> ParcelFit:
    """Sample the posterior of (nodes, scans) series. The first third of the iterations is burn-in.

    If the chain has not converged by then, all of it counts as burn-in, and a longer one follows.
    """
    series, x, drift = series.astype(float), design.stimulus(), design.drift()
    data = summarise_data(series, x, design.w, drift, graph)
    prior = weak_prior(scales, log_partition(graph, rng))
    state = starting_state(series, design, graph, prior)
    n_draws = (iterations - iterations // 3) // _THINNING
    advance(data, prior, state, rng, iterations - n_draws * _THINNING)
    chain = _Chain.draw(data, prior, state, rng, n_draws, _THINNING)
    if not chain.rhat < MAX_RHAT:
        chain = _Chain.draw(data, prior, state, rng, n_draws, _LONGER * _THINNING)
        iterations += n_draws * _LONGER * _THINNING

    mean, shapes = chain.levels.mean(axis=0, dtype=float), chain.shapes.mean(axis=0)
    signal, residual, total = goodness(series, mean, design.regressors(*shapes @ x.T), drift)
    spread = chain.levels - mean.astype(np.float32)
    covariance = (spread[..., PERFUSION] * spread[..., BASELINE]).mean(axis=0, dtype=float)
    threshold = response_threshold(series, design, scales)
    return ParcelFit(
        Estimate(
            mean,
            np.sqrt((spread**2).mean(axis=0, dtype=float)),
            covariance,
            signal,
            1 - residual / total,
        ),
        reactive=(chain.levels[..., PERFUSION] > threshold).mean(axis=0),
        steal=(chain.levels[..., PERFUSION] < -threshold).mean(axis=0),
        threshold=threshold,
        shapes=shapes,
        shapes_sd=chain.shapes.std(axis=0),
        responding=chain.responding,
        beta=chain.beta,
        rhat=chain.rhat,
        iterations=iterations,
    )


class _Chain(NamedTuple):
    levels: np.ndarray  # (draws, nodes, 3)
    shapes: np.ndarray  # (draws, 2, lags)
    responding: float
    beta: float
    rhat: float

    @classmethod
    def draw(
        cls, data: Data, prior: Prior, state: State, rng: np.random.Generator, n: int, step: int
    ) -> "_Chain":
        levels, shapes = (
            np.empty((n, *state.levels.shape), np.float32),
            np.empty((n, *state.shapes.shape)),
        )
        responding, beta = np.zeros_like(state.classes), 0.0
        for i in range(n):
            advance(data, prior, state, rng, step)
            levels[i], shapes[i] = state.levels, state.shapes
            responding += state.classes
            beta += state.beta[0]
        # A single node on the border between the classes must not condemn its parcel.
        rhat = max(np.percentile(split_rhat(levels), 95, axis=0).max(), split_rhat(shapes).max())
        return cls(levels, shapes, float(responding.mean() / n), beta / n, float(rhat))


def summarise_data(
    series: np.ndarray, x: np.ndarray, w: np.ndarray, drift: np.ndarray, graph: csr_array
) -> Data:
    f = np.column_stack([x, w[:, None] * x, w, drift])
    neighbours = graph.indptr.astype(np.int32), graph.indices.astype(np.int32)
    return Data(f.T @ f, series @ f, np.vecdot(series, series), len(w), *neighbours)


def roughness(n_lags: int) -> tuple[np.ndarray, float]:
    """The quadratic form of a shape's second differences, and its least value among shapes that sum to 1.

    Later ones weigh more, since a response turns sharply at its onset and slowly in its tail.
    """
    second = np.diff(np.eye(n_lags + 2)[:, 1:-1], 2, axis=0)
    form = second.T * np.exp(STEP_SECONDS * np.arange(n_lags) / _STIFFENING_SECONDS) @ second
    return form, float(1 / np.linalg.inv(form).sum())


def weak_prior(scales: Scales, log_z: np.ndarray) -> Prior:
    """Each variance's prior weighs as much as three observations."""
    form, least = roughness(len(LAGS))
    usual = slow_response(_START_PEAK_SECONDS)
    rough = float(usual @ form @ usual / len(LAGS))
    small = float(0.1 * scales.levels[PERFUSION]) ** 2
    return Prior(
        weight=1.5,
        roughness=form,
        least_roughness=least,
        shape_scale=rough / 4,
        shape_limit=_ROUGHEST * rough,
        level_scale=(0.2 * scales.levels) ** 2,
        mean_variance=(3 * scales.levels) ** 2,
        drift_scale=small,
        noise_scale=small,
        log_z=log_z,
    )


def starting_state(series: np.ndarray, design: Design, graph: csr_array, prior: Prior) -> State:
    """Least squares with a slow response. Both classes start with nodes, since an empty one is slow to fill."""
    shape, drift = slow_response(_START_PEAK_SECONDS), design.drift()
    course = design.stimulus() @ shape
    regressors = design.regressors(course, course)
    fit = least_squares(series, regressors, drift)
    local = (fit.levels + graph @ fit.levels) / (1 + graph.sum(axis=1))[:, None]
    strength = np.linalg.norm((local / np.median(fit.sd, axis=0))[:, :BASELINE], axis=1)
    classes = strength >= np.percentile(strength, 75) / 2

    mean = np.column_stack([np.zeros(3), local[classes].mean(axis=0)])
    variance = np.column_stack([prior.level_scale, prior.level_scale + local[classes].var(axis=0)])
    mean[BASELINE], variance[BASELINE] = local[:, BASELINE].mean(), prior.mean_variance[BASELINE]
    residual = series - fit.levels @ regressors.T
    coefficients = residual @ drift
    return State(
        shapes=np.array([shape, shape]),
        shape_variance=np.full(2, prior.shape_limit / 2),
        levels=np.ascontiguousarray(fit.levels),
        drift=coefficients,
        noise=(residual - coefficients @ drift.T).var(axis=1) + prior.noise_scale,
        classes=classes.astype(np.int64),
        mean=mean,
        variance=variance,
        drift_variance=np.array([np.mean(coefficients**2) + prior.drift_scale]),
        beta=np.array([0.5]),
    )


def response_threshold(series: np.ndarray, design: Design, scales: Scales) -> float:
    """The least plateau that counts.

    The model takes the nodes' noise as independent, and so mistakes noise that a whole parcel shares for a
    response. The error of a fit to the parcel's mean series includes that noise.
    """
    course, drift = design.stimulus() @ slow_response(_START_PEAK_SECONDS), design.drift()
    regressors = design.regressors(course, course)
    weights = (
        1
        / np.maximum(
            least_squares(series, regressors, drift).sd[:, PERFUSION], 1e-6 * scales.baseline
        )
        ** 2
    )
    error = least_squares((weights @ series)[None] / weights.sum(), regressors, drift).sd[
        0, PERFUSION
    ]
    return float(max(LEAST_RESPONSE * scales.baseline, LEAST_ERRORS * error))


def split_rhat(draws: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's statistic between successive parts of one (draws, ...) chain. 1 is perfect agreement."""
    n = len(draws) // _SEGMENTS
    parts = draws[: n * _SEGMENTS].reshape(_SEGMENTS, n, *draws.shape[1:])
    return np.sqrt(
        (n - 1) / n
        + parts.mean(axis=1).var(axis=0, ddof=1) / parts.var(axis=1, ddof=1).mean(axis=0)
    )
