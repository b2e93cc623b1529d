"""How strongly each node takes part in language, and how much of that is chance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bids_mrfparc.methods.signals import unit

# Stretches of this length are taken to be independent.
BLOCK_SECONDS = 20.0
MIN_BLOCKS, MAX_BLOCKS = 6, 60
_LEAST_UNSHARED = 1e-3
_TAIL, _CLEAR_T, _REVERSED_RATIO = 0.02, 4.0, 1.5


@dataclass(frozen=True)
class Evidence:
    """Values at pairs of nodes. Chance moves them by the sum of the `errors`, with random signs."""

    values: np.ndarray  # (pairs, 2)
    errors: np.ndarray  # (blocks of time, pairs, 2), in the order of time
    null_scale: float = 1.0  # how much farther than that chance reaches where there is no signal

    def __getitem__(self, chosen: np.ndarray) -> "Evidence":
        return Evidence(self.values[chosen], self.errors[:, chosen], self.null_scale)

    def halves(self) -> np.ndarray:
        """(2, pairs, 2): the values by each half of the data, to first order."""
        parts = np.array_split(self.errors, 2)
        return np.array([self.values + p.sum(axis=0) * len(self.errors) / len(p) for p in parts])


def connectivity(
    series: np.ndarray, frontal: np.ndarray, background: np.ndarray, seconds: float
) -> Evidence:
    """Each node's correlation r with the other lobe's region in its own hemisphere.

    It is given as r / √(1 - r²), which keeps growing with the shared signal where r levels off.
    `series` is (pairs, 2, time), and `frontal` is True at the frontal pairs. The (2, time)
    `background` of each hemisphere is regressed out, so that what it all shares does not count.
    """
    # Each from its own side only: the difference of the two is largely one-sided language itself.
    shared = unit(background)
    nodes = unit(series - np.vecdot(series, shared)[..., None] * shared)
    seeds = _own_seeds(nodes, frontal)
    r = np.vecdot(nodes, seeds)
    # The influence of each time point on a correlation.
    influence = nodes * seeds - r[..., None] / 2 * (nodes**2 + seeds**2)
    starts = _block_starts(series.shape[-1], seconds)
    errors = np.add.reduceat(influence, starts, axis=-1) * np.sqrt(len(starts) / (len(starts) - 1))
    unshared = np.sqrt(np.maximum(1 - r**2, _LEAST_UNSHARED))
    # Without a signal, each half confirms the other's chance seeds, which can double the variance.
    return Evidence(r / unshared, np.moveaxis(errors, -1, 0) / unshared**3, null_scale=2**0.5)


def activation(series: np.ndarray, design: np.ndarray, seconds: float) -> Evidence:
    """The t of the first column of the (time, columns) design, in (pairs, 2, time) series.

    One AR(1) coefficient whitens every node, so that both sides are treated alike.
    """
    residuals = _residuals(series, linalg.orth(design))
    lagged = np.vecdot(residuals[..., 1:], residuals[..., :-1])
    rho = float(np.median(lagged / np.maximum(np.vecdot(residuals, residuals), 1e-30)))
    series, design = _whiten(series, rho), _whiten(design.T, rho).T

    basis, weights = linalg.orth(design), np.linalg.pinv(design)[0]
    weights /= np.linalg.norm(weights)
    residuals = _residuals(series, basis)
    variance = np.vecdot(residuals, residuals) / (len(design) - basis.shape[1])
    noise = np.sqrt(np.maximum(variance, 1e-30))

    starts = _block_starts(len(design), seconds)
    by_block = np.add.reduceat(np.diag(weights), starts)
    # The fit has absorbed some of the noise. This is the share that the residuals still show.
    shown = np.sum(_residuals(by_block, basis) ** 2)
    errors = residuals @ by_block.T / noise[..., None] / np.sqrt(shown)
    return Evidence(series @ weights / noise, np.moveaxis(errors, -1, 0))


def is_reversed(t: np.ndarray) -> bool:
    """Whether the language regions' strongest responses are clearly negative."""
    low, high = np.quantile(t, [_TAIL, 1 - _TAIL])
    return bool(-low > max(_CLEAR_T, _REVERSED_RATIO * high))


def pool_runs(runs: Sequence[Evidence]) -> Evidence:
    """Stouffer's sum of runs that have the same pairs. How they differ is part of the error."""
    scale, mean = np.sqrt(len(runs)), np.mean([run.values for run in runs], axis=0)
    errors = [run.errors + (run.values - mean) / len(run.errors) for run in runs]
    return Evidence(mean * scale, np.concatenate(errors) / scale)


def _own_seeds(nodes: np.ndarray, frontal: np.ndarray) -> np.ndarray:
    """For each node, the signal of those parts of the other region that follow its own region.

    Only some of a region is this person's language. Each half of the time takes its parts from the
    other half, so that choosing them does not make a correlation.
    """
    seeds, halves = np.empty_like(nodes), np.array_split(np.arange(nodes.shape[-1]), 2)
    for own in (frontal, ~frontal):
        region, other = nodes[own].mean(axis=0), nodes[~own]
        for used, held_out in (halves, halves[::-1]):
            r = np.vecdot(unit(other[..., used]), unit(region[:, used]))
            weights = np.maximum(r, 0) ** 2 + 1e-6
            seed = unit(np.einsum("ph,pht->ht", weights, other[..., held_out]))
            seeds[np.ix_(own, np.arange(2), held_out)] = seed
    return unit(seeds)


def _block_starts(n_times: int, seconds: float) -> np.ndarray:
    n_blocks = min(int(np.clip(seconds / BLOCK_SECONDS, MIN_BLOCKS, MAX_BLOCKS)), n_times)
    return np.arange(n_blocks) * n_times // n_blocks


def _residuals(series: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return series - series @ basis @ basis.T


def _whiten(series: np.ndarray, rho: float) -> np.ndarray:
    first = series[..., :1] * np.sqrt(1 - rho**2)
    return np.concatenate([first, series[..., 1:] - rho * series[..., :-1]], axis=-1)
