"""A laterality index that hangs on no one threshold (Wilke and Schmithorst 2006), and its interval.

The paper resamples voxels, which are far from independent. Here stretches of time and patches of
cortex are resampled, so that the interval says what another scan could have given.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .evidence import Evidence

N_THRESHOLDS = 20
# A map's top is the value that this share of its nodes reach, so that no single vessel sets it.
TOP_SHARE = 0.05
# The thresholds stop at this share of the top. Nearer to it, the slightest difference decides.
HIGHEST = 0.6
N_DRAWS = 400
CONFIDENCE = 0.95
# Evidence counts as more than noise if chance gives as much less often than this.
ALPHA = 0.025
# Vessels, coils and registration favour one hemisphere by about this share, whatever it does.
GAIN_SPREAD = 0.15


@dataclass(frozen=True)
class Estimate:
    """From -1 (right) to 1 (left)."""

    index: float
    draws: np.ndarray  # (N_DRAWS,)
    halves: np.ndarray  # (2,), the index of each half of the data
    above_noise: bool

    @property
    def interval(self) -> tuple[float, float]:
        low, high = np.quantile(self.draws, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
        return float(min(low, self.index)), float(max(high, self.index))


def weighted_index(values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Of each of the (maps, pairs, 2) values: (L - R) / (L + R), where L and R are the sums above a
    threshold, averaged over thresholds with the threshold as the weight. 0 if nothing is positive.
    """
    n_maps, n_bins = len(values), N_THRESHOLDS + 1
    step = np.maximum(HIGHEST * _top(values), 1e-9)[:, None, None] / N_THRESHOLDS
    level = np.clip(values / step, 0, N_THRESHOLDS).astype(np.intp)
    bins = level + n_bins * np.arange(2 * n_maps).reshape(n_maps, 1, 2)
    sums = np.bincount(bins.ravel(), (values * weights).ravel(), 2 * n_maps * n_bins)
    above = sums.reshape(n_maps, 2, n_bins)[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    left, right = above[:, 0], above[:, 1]
    indices = (left - right) / np.maximum(left + right, 1e-30)
    return np.average(indices, axis=1, weights=np.arange(1, n_bins))


def estimate(
    evidence: Evidence, patch: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """`patch` numbers each pair's patch of cortex. `noise` is its left noise over its right."""
    values, n_blocks = evidence.values.astype(np.float32), len(evidence.errors)
    # Student's t, because the size of the errors is itself known only from a few blocks.
    factors = rng.standard_normal((N_DRAWS, n_blocks))
    factors /= np.sqrt(rng.chisquare(n_blocks - 1, (N_DRAWS, 1)) / (n_blocks - 1))
    chance = np.tensordot(factors.astype(np.float32), evidence.errors.astype(np.float32), 1)
    weights = rng.exponential(size=(N_DRAWS, patch.max() + 1)).astype(np.float32)[:, patch, None]
    drawn = values + chance
    drawn[..., 0] *= rng.lognormal(0, GAIN_SPREAD, (N_DRAWS, 1))
    # Noise weakens the evidence of its side. Half of the draws give that back.
    drawn[::2, :, 0] *= noise
    return Estimate(
        float(weighted_index(values[None])[0]),
        weighted_index(drawn, weights),
        weighted_index(evidence.halves()),
        bool(np.mean(evidence.null_scale * _top(chance) >= _top(values[None])) < ALPHA),
    )


def combine(estimates: Sequence[Estimate], spreads: Sequence[float]) -> Estimate:
    """The mean, weighted by precision. `spreads` say how far each would err with endless data."""
    weights = 1 / (np.var([e.draws for e in estimates], axis=1) + np.square(spreads))
    weights /= weights.sum()
    return Estimate(
        float(weights @ [e.index for e in estimates]),
        weights @ [e.draws for e in estimates],
        weights @ [e.halves for e in estimates],
        any(e.above_noise for e in estimates),
    )


def _top(values: np.ndarray) -> np.ndarray:
    flat = values.reshape(len(values), -1)
    rank = int((1 - TOP_SHARE) * (flat.shape[1] - 1))
    return np.partition(flat, rank, axis=1)[:, rank]
