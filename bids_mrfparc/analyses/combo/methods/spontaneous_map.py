"""The map of spontaneous signal of Fox 2016: each node against the other hemisphere's seeds."""

import numpy as np

from bids_mrfparc.methods.signals import blocks, sum_by_label, unit

from .seeds import LEFT, MIDLINE, RIGHT, Seeds

# The ratio would explode as the runner-up nears zero, at the clearest nodes.
LEAST_RUNNER_UP = 0.1
# A seed counts only if this share of it has signal and lies outside the lesion.
LEAST_SEED_SHARE = 0.1


def cross_correlations(
    series: np.ndarray, side: np.ndarray, seed_of_row: np.ndarray, seeds: Seeds, n_networks: int
) -> np.ndarray:
    """(nodes, networks) mean correlation with each network's seeds in the other hemisphere.

    `series` is (nodes, time), and `seed_of_row` each one's seed or -1. With no seed, it is NaN.
    """
    n_seeds = len(seeds.network)
    usable_nodes = np.bincount(seed_of_row[seed_of_row >= 0], minlength=n_seeds)
    all_nodes = np.bincount(seeds.of_node[seeds.of_node >= 0], minlength=n_seeds)
    usable = usable_nodes / all_nodes >= LEAST_SEED_SHARE
    in_network = seeds.network == np.arange(n_networks)[:, None]
    signals = unit(sum_by_label(series, seed_of_row, n_seeds))

    r = np.empty((len(series), n_networks), np.float32)
    for own_side in (LEFT, MIDLINE, RIGHT):
        members = in_network & usable & (seeds.side != own_side)
        with np.errstate(invalid="ignore"):
            means = (members @ signals / members.sum(axis=1, keepdims=True)).astype(np.float32)
        nodes = np.flatnonzero(side == own_side)
        for rows in blocks(len(nodes), series.shape[1]):
            r[nodes[rows]] = unit(series[nodes[rows]]) @ means.T
    return r


def spontaneous_map(r: np.ndarray, network: int) -> np.ndarray:
    """(nodes,) the network's correlation over the runner-up's, where it wins and is positive."""
    r = np.nan_to_num(r, nan=-1)
    own, runner_up = r[:, network], np.delete(r, network, axis=1).max(axis=1, initial=-1)
    wins = own > np.maximum(runner_up, 0)
    return np.where(wins, own / np.maximum(runner_up, LEAST_RUNNER_UP), 0)
