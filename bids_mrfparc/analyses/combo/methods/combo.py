"""Combo mapping (Fox 2016): a task map, a map of the spontaneous signal, and their blend."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import log_ndtr

from bids_mrfparc.methods.signals import blocks, sum_by_label, unit

ROBUST = 6.0
# The ratio would explode as the runner-up nears zero, at the clearest nodes.
LEAST_RUNNER_UP = 0.1
FOOT_WITHIN_MM = 20  # of the midline
LEAST_SEED_ML = 1.0
LEAST_SEED_LEFT = 0.1


@dataclass(frozen=True)
class Seeds:
    """Connected parts of networks, each in one hemisphere."""

    region: np.ndarray  # (nodes,), -1 outside every part
    network: np.ndarray  # (regions,)
    side: np.ndarray  # (regions,), -1 left and 1 right


def hemisphere(coords: np.ndarray) -> np.ndarray:
    """-1 left, 1 right, and 0 on the midline."""
    return np.sign(coords[:, 0].round(2)).astype(np.int8)


def find_seeds(
    networks: np.ndarray, side: np.ndarray, sizes: np.ndarray, edges: np.ndarray
) -> Seeds:
    """`networks` counts from 0, and is -1 for nodes that must not be seeds. A network's largest part always counts."""
    key = np.where((networks >= 0) & (side != 0), 2 * networks + (side > 0), -1)
    a, b = edges[key[edges[:, 0]] == key[edges[:, 1]]].T
    part = connected_components(
        csr_array((np.ones(len(a), bool), (a, b)), (len(key),) * 2), directed=False
    )[1]
    size, part_key = np.bincount(part, sizes), key[np.unique(part, return_index=True)[1]]
    largest = np.zeros(key.max(initial=0) + 2)
    np.maximum.at(largest, part_key, size)
    kept = (part_key >= 0) & (size >= np.minimum(LEAST_SEED_ML, largest[part_key]))
    region = np.where(kept, np.cumsum(kept) - 1, -1)[part].astype(np.int32)
    return Seeds(region, part_key[kept] // 2, np.where(part_key[kept] % 2, 1, -1))


def cross_correlations(
    series: np.ndarray, side: np.ndarray, region: np.ndarray, seeds: Seeds, n_networks: int
) -> np.ndarray:
    """(nodes, networks) mean correlation with each network's seeds in the other hemisphere. NaN if it has none.

    `region` is each series' seed, or -1. A seed of which too little is left does not count.
    """
    n = len(seeds.network)
    left = np.bincount(region[region >= 0], minlength=n) / np.bincount(
        seeds.region[seeds.region >= 0], minlength=n
    )
    signals = unit(sum_by_label(series, region, n))
    r = np.empty((len(series), n_networks), np.float32)
    for own in (-1, 0, 1):
        members = (
            (seeds.network == np.arange(n_networks)[:, None])
            & (seeds.side != own)
            & (left >= LEAST_SEED_LEFT)
        )
        with np.errstate(invalid="ignore"):
            means = (members @ signals / members.sum(axis=1, keepdims=True)).astype(np.float32)
        nodes = np.flatnonzero(side == own)
        for rows in blocks(len(nodes), series.shape[1]):
            r[nodes[rows]] = unit(series[nodes[rows]]) @ means.T
    return r


def spontaneous_map(r: np.ndarray, target: int) -> np.ndarray:
    """Where the target network wins with a positive correlation, that over the runner-up. Elsewhere 0."""
    r = np.nan_to_num(r, nan=-1)
    runner_up = np.delete(r, target, axis=1).max(axis=1, initial=-1)
    return np.where(
        r[:, target] > np.maximum(runner_up, 0),
        r[:, target] / np.maximum(runner_up, LEAST_RUNNER_UP),
        0,
    )


def task_map(z: np.ndarray) -> np.ndarray:
    """-log10 p of a positive response."""
    return -log_ndtr(-z.astype(np.float64)) / np.log(10)


def robustness(task: np.ndarray) -> float:
    """The mean of the values more than two standard deviations above the mean."""
    top = task[task > task.mean() + 2 * task.std()]
    return float(top.mean() if len(top) else task.max())


def task_weight(robustness: float) -> float:
    return min(robustness, ROBUST) / (2 * ROBUST)


def to_peak(values: np.ndarray, healthy: np.ndarray) -> np.ndarray:
    """Scaled so that the largest value outside the lesion is 1. None inside it is larger."""
    return np.minimum(values / (values[healthy].max(initial=0) or 1), 1)


def blend(
    task: np.ndarray,
    spontaneous: np.ndarray,
    weight: float,
    healthy: np.ndarray,
    side: np.ndarray | None = None,
) -> np.ndarray:
    """With `side`, each hemisphere of the spontaneous map has its own peak, so that the task decides between them.

    Otherwise the hemisphere whose seeds the lesion spared could outshine the one that moved the limb.
    """
    if side is not None:
        left, right = (to_peak(spontaneous, healthy & (side != other)) for other in (1, -1))
        spontaneous = np.where(side < 0, left, np.where(side > 0, right, np.minimum(left, right)))
    return weight * to_peak(task, healthy) + (1 - weight) * to_peak(spontaneous, healthy)


def signal_variances(
    region: np.ndarray, opposite: np.ndarray | None, design: np.ndarray, column: int
) -> np.ndarray:
    """A region's variance after drift and motion: in all, from the task, and shared with the `opposite` region.

    The design's `column` is the task. Its other columns are all nuisance.
    """

    def residual(signal: np.ndarray, model: np.ndarray) -> np.ndarray:
        return signal - model @ np.linalg.lstsq(model, signal)[0]

    total, rest = (
        residual(region, np.delete(design, column, axis=1)).var(),
        residual(region, design),
    )
    shared = (
        np.nan
        if opposite is None
        else rest.var() * (unit(rest) @ unit(residual(opposite, design))) ** 2
    )
    return np.array([total, total - rest.var(), shared])
