"""The step that finds the seeds, and each target's region, in the atlases."""

from dataclasses import dataclass

import numpy as np

from bids_mrfparc.spaces.domain import Domain

from .contrasts import Target
from .methods.seeds import FOOT_WITHIN_MM, Seeds, find_seeds, hemisphere

# The seeds have Yeo's 7 networks, counted from 0, with the hand in place of the somatomotor one.
# The tongue follows, and then the networks that --task-networks chooses.
HAND, TONGUE, CHOSEN, N_NETWORKS = 1, 7, 8, 9
_YEO7_SOMATOMOTOR, _YEO17_HAND, _YEO17_TONGUE = 2, 3, 4


@dataclass(frozen=True)
class Regions:
    """`nodes` and `areas` are flat indices. The seeds have one value for each of `nodes`."""

    nodes: np.ndarray
    seeds: dict[Target, Seeds]  # The hand and the tongue share one object.
    areas: dict[Target, np.ndarray]


def network_of(target: Target) -> int:
    """Its number among the seeds' networks."""
    if target == "hand":
        return HAND
    return TONGUE if target == "tongue" else CHOSEN


def find_regions(
    yeo7: np.ndarray, yeo17: np.ndarray, atlas: np.ndarray, targets: list[Target], domain: Domain
) -> Regions:
    """The three label maps have the domain's shape. `atlas` is the user's."""
    nodes = np.flatnonzero((yeo7 > 0) | (atlas > 0))
    coords = domain.coordinates(nodes)
    side, sizes, edges = hemisphere(coords), domain.sizes(nodes), domain.edges(nodes, 26)[0]
    networks = _split_somatomotor(yeo7.flat[nodes], yeo17.flat[nodes], coords)
    motor_seeds = find_seeds(networks, side, sizes, edges)

    seeds: dict[Target, Seeds] = {}
    areas = {}
    for target in targets:
        if isinstance(target, str):
            own, seeds[target] = networks, motor_seeds
        else:
            own = np.where(np.isin(atlas.flat[nodes], target), CHOSEN, networks)
            seeds[target] = find_seeds(own, side, sizes, edges)
        areas[target] = nodes[own == network_of(target)]
    return Regions(nodes, seeds, areas)


def _split_somatomotor(yeo7: np.ndarray, yeo17: np.ndarray, coords: np.ndarray) -> np.ndarray:
    """Each node's network among the seeds'. The foot area is in none, which is -1."""
    networks = yeo7.astype(int) - 1
    networks[(yeo7 == _YEO7_SOMATOMOTOR) | (yeo17 == _YEO17_HAND)] = -1
    networks[(yeo17 == _YEO17_HAND) & (np.abs(coords[:, 0]) > FOOT_WITHIN_MM)] = HAND
    networks[yeo17 == _YEO17_TONGUE] = TONGUE
    return networks
