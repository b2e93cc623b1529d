"""The step that finds how far a lesion has moved the cortex, and so which nodes are mapped."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_mrfparc.methods.fit import Displacement, Problem
from bids_mrfparc.methods.graph import adjacency
from bids_mrfparc.methods.mass_effect import LesionEffect, estimate_mass_effect
from bids_mrfparc.spaces.domain import Domain, voxels_of
from bids_mrfparc.spaces.grid import Grid

from .denoise import Signals


@dataclass(frozen=True)
class Cortex:
    """What every method maps. Labels are in the atlas's own numbering, in the domain's shape."""

    labels: np.ndarray  # the atlas, unmoved, with the nearest label where cortex was pushed to
    signals: Signals  # without the nodes around the lesion that turned out to be no cortex
    displacement: Displacement | None  # of each mapped node, if there is a lesion
    lesions: list[dict[str, Any]]  # what the record says of each one's mass effect
    own_grey_matter: bool

    def problem(self, ids: np.ndarray, domain: Domain, neighbors: int) -> Problem:
        """Its series are the signals' scores. Networks count from 0, in the order of `ids`."""
        nodes = self.signals.nodes
        atlas = np.searchsorted(ids, self.labels.flat[nodes]).astype(np.int32)
        graph = adjacency(*domain.edges(nodes, neighbors), len(atlas))
        coords = _coords(domain, nodes)
        return Problem(self.signals.scores, atlas, len(ids), graph, coords, self.displacement)


def find_cortex(
    joined: Signals,
    labels: np.ndarray,
    widened: np.ndarray,
    grey: np.ndarray | None,
    lesion_voxels: np.ndarray,
    ids: np.ndarray,
    domain: Domain,
) -> Cortex:
    """`joined` has the nodes of `widened`: the atlas `labels`, and a margin round the lesion."""
    if not lesion_voxels.any():
        return Cortex(labels, joined, None, [], grey is not None)
    coords = _coords(domain, joined.nodes)
    start = np.searchsorted(ids, widened.flat[joined.nodes]).astype(np.int32)
    atlas_nodes, kept = np.flatnonzero(labels), labels.flat[joined.nodes] > 0
    effect = estimate_mass_effect(
        joined.scores,
        np.where(kept, start, -1),
        coords,
        _coords(voxels_of(domain), np.flatnonzero(lesion_voxels)),
        np.searchsorted(ids, labels.flat[atlas_nodes]),
        _coords(domain, atlas_nodes),
    )
    if isinstance(domain, Grid) and effect.moved:
        kept[~kept] = effect.came_from_atlas(coords[~kept], domain.zooms.mean() / 2)
    displacement = effect.displacement(start[kept], coords[kept])
    labels = labels.copy()
    labels.flat[joined.nodes[kept]] = ids[start[kept]]
    lesions = [_describe(lesion) for lesion in effect.lesions]
    signals = replace(joined, nodes=joined.nodes[kept], scores=joined.scores[kept])
    return Cortex(labels, signals, displacement, lesions, grey is not None)


def _describe(lesion: LesionEffect) -> dict[str, Any]:
    return {
        "Centre": lesion.pushes.points.mean(axis=0).round(1).tolist(),
        "Probability": round(lesion.probability, 3),
        "Moved": lesion.moved,
        "DisplacementMm": round(lesion.edge_mm, 1),
    }


def _coords(domain: Domain, nodes: np.ndarray) -> np.ndarray:
    """Rounded, so that a header's rounding error does not break ties in distance."""
    return domain.coordinates(nodes).round(2)
