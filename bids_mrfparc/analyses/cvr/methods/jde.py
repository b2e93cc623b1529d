"""Joint detection-estimation in one parcel (Vincent 2013, section 4): a chain, and what it says."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .baseline import Baseline
from .design import BASELINE, BOLD, PERFUSION, Design
from .glm import Estimate, goodness
from .ising import log_partition
from .likelihood import Likelihood
from .noise import Noise, estimate_noise
from .priors import Scales, starting_state, weak_prior
from .sampler import Prior, State, advance

ITERATIONS = 3000
MAX_RHAT = 1.1
# A plateau counts as a response beyond this share of the brain's typical baseline perfusion,
LEAST_RESPONSE = 0.05
# and beyond this many standard errors of the parcel's mean response.
LEAST_ERRORS = 2.5

_THINNING = 2
_SEGMENTS = 4
_LONGER = 3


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
    series = series.astype(float)
    noise = estimate_noise(series, design, graph)
    likelihood = Likelihood.of(series, design, noise, graph)
    baseline = Baseline.of(series, design, noise)
    log_z = log_partition(graph, rng)
    prior = weak_prior(likelihood, noise, baseline.mean_perfusion, scales, log_z)
    state = starting_state(likelihood, prior)

    n_draws = (iterations - iterations // 3) // _THINNING
    advance(likelihood.data, prior, state, rng, iterations - n_draws * _THINNING)
    chain = _Chain.draw(likelihood, prior, state, rng, n_draws, _THINNING)
    if not chain.rhat < MAX_RHAT:
        chain = _Chain.draw(likelihood, prior, state, rng, n_draws, _LONGER * _THINNING)
        iterations += n_draws * _LONGER * _THINNING

    shapes, plateaus = chain.shapes.mean(axis=0), chain.plateaus[:, PERFUSION]
    information = likelihood.information(likelihood.coefficients(shapes)).diagonal()
    excess = noise.bold_excess * (noise.total - noise.own) / information[BOLD]
    error = float(np.sqrt(_variance_of_the_mean(noise) / information[PERFUSION]))
    threshold = max(LEAST_RESPONSE * scales.baseline, LEAST_ERRORS * error)
    return ParcelFit(
        _estimate(series, design, baseline, chain, excess),
        reactive=(plateaus > threshold).mean(axis=0),
        steal=(plateaus < -threshold).mean(axis=0),
        threshold=threshold,
        shapes=shapes,
        shapes_sd=chain.shapes.std(axis=0),
        responding=chain.responding,
        beta=chain.beta,
        rhat=chain.rhat,
        iterations=iterations,
    )


class _Chain(NamedTuple):
    """A shape and its levels share a scale. Here each shape sums to 1, so a level is a plateau."""

    plateaus: np.ndarray  # (draws, 2, nodes)
    shapes: np.ndarray  # (draws, 2, lags)
    responding: float
    beta: float
    rhat: float

    @classmethod
    def draw(
        cls,
        likelihood: Likelihood,
        prior: Prior,
        state: State,
        rng: np.random.Generator,
        n: int,
        step: int,
    ) -> "_Chain":
        levels = np.empty((n, *state.levels.shape), np.float32)
        coefficients = np.empty((n, *state.shapes.shape))
        responding, beta = np.zeros_like(state.classes), 0.0
        for i in range(n):
            advance(likelihood.data, prior, state, rng, step)
            levels[i], coefficients[i] = state.levels, state.shapes
            responding += state.classes
            beta += state.beta[0]
        shapes = np.einsum("ilk,dik->dil", likelihood.bases, coefficients)
        sums = shapes.sum(axis=2, keepdims=True)
        levels *= sums
        shapes /= sums
        # A single node on the border between the classes must not condemn its parcel.
        rhat = max(np.percentile(split_rhat(levels), 95, axis=1).max(), split_rhat(shapes).max())
        return cls(levels, shapes, float(responding.mean() / n), beta / n, float(rhat))


def _estimate(
    series: np.ndarray, design: Design, baseline: Baseline, chain: _Chain, excess: np.ndarray
) -> Estimate:
    """`excess` is each BOLD plateau's variance from noise that the chain leaves out."""
    alpha = baseline.given(chain.plateaus, chain.shapes)
    draws = np.concatenate([chain.plateaus, alpha[:, None]], axis=1)
    mean, variance = draws.mean(axis=0), draws.var(axis=0)
    variance[BOLD] += excess
    variance[BASELINE] += baseline.variance
    covariance = (draws[:, PERFUSION] * alpha).mean(axis=0) - mean[PERFUSION] * mean[BASELINE]
    regressors = design.regressors(*chain.shapes.mean(axis=0) @ design.stimulus().T)
    signal, residual, total = goodness(series, mean.T, regressors, design.drift())
    return Estimate(mean.T, np.sqrt(variance.T), covariance, signal, 1 - residual / total)


def _variance_of_the_mean(noise: Noise) -> float:
    """In one scan of the parcel's weighted mean series."""
    weights = 1 / noise.total / np.sum(1 / noise.total)
    return noise.redundancy * weights**2 @ noise.own + np.sum((noise.patterns @ weights) ** 2)


def split_rhat(draws: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's statistic between the parts of one (draws, ...) chain. 1 is perfect."""
    n = len(draws) // _SEGMENTS
    parts = draws[: n * _SEGMENTS].reshape(_SEGMENTS, n, *draws.shape[1:])
    between, within = parts.mean(axis=1).var(axis=0, ddof=1), parts.var(axis=1, ddof=1).mean(axis=0)
    return np.sqrt((n - 1) / n + between / within)
