"""The step that compares the networks with each task's activation."""

from collections import defaultdict
from typing import Any

import numpy as np

from bids_mrfparc.methods.activation import MIN_SEED_ML, seed_threshold
from bids_mrfparc.methods.graph import adjacency
from bids_mrfparc.session.cortex import Cortex
from bids_mrfparc.session.tasks import Activations, combine_runs
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain

from .methods.concordance import concordance, strongest_cluster
from .outputs import NetworkMap

_NOT_INDEPENDENT = "Not independent: this task's runs also stood in for rest."


def measure_concordance(
    cortex: Cortex,
    maps: list[NetworkMap],
    activations: list[Activations],
    atlas: Atlas,
    domain: Domain,
    rest_runs: list[str],
) -> dict[str, list[dict[str, Any]]]:
    """For each method, one row a condition. Every method gets the same seed."""
    joined, by_condition = cortex.signals, defaultdict(list)
    for activation in (a for run in activations for a in run.conditions):
        by_condition[activation.condition.name].append(activation)
    # A tight mask falls apart unless corners count as touching.
    graph = adjacency(*domain.edges(joined.nodes, 26), len(joined.nodes))

    table: dict[str, list[dict[str, Any]]] = {result.method: [] for result in maps}
    for name, runs in sorted(by_condition.items()):
        condition = runs[0].condition
        networks = [atlas.find(label) for label in condition.networks] or atlas.motor
        independent = not any(run.run in rest_runs for run in runs)
        row: dict[str, Any] = {
            "condition": name,
            "part": condition.part,
            "side": condition.side,
            "independent": independent,
        }
        row["networks"] = ",".join(map(str, networks))
        seed, reason = (
            np.empty(0, int),
            "The design cannot tell this condition from the others, or from the baseline.",
        )
        z, fitted = combine_runs(runs, joined.nodes)
        if fitted.any():
            seed = strongest_cluster(z, graph, max(2, round(MIN_SEED_ML / domain.voxel_ml)))
            reason = (
                f"No usable activation: no cluster of {MIN_SEED_ML} ml is above "
                f"z = {seed_threshold(z):.1f}."
            )
            row |= {"seed_voxels": len(seed), "peak_z": z[seed].max() if len(seed) else z.max()}
            if len(seed):
                peak = domain.coordinates(joined.nodes[seed[[z[seed].argmax()]]])[0]
                row |= dict(zip(("seed_x", "seed_y", "seed_z"), peak, strict=True))
                reason = (
                    ""
                    if networks
                    else "The atlas names no somatomotor network: use --task-networks."
                )
        for result in maps:
            score = (
                {"note": reason} if reason else _score(joined.series(seed), result, atlas, networks)
            )
            score["note"] = " ".join(
                filter(None, [score.get("note"), "" if independent else _NOT_INDEPENDENT])
            )
            table[result.method].append(row | score)
    return table


def _score(
    seed_series: np.ndarray, result: NetworkMap, atlas: Atlas, networks: list[int]
) -> dict[str, Any]:
    present = [k for k in np.searchsorted(atlas.ids, networks) if result.measures["n_voxels"][k]]
    if not present:
        return {"note": "Its networks are lost."}
    correlations = concordance(seed_series, result.references[present])
    return {"concordance": correlations.max(), "network": atlas.ids[present[correlations.argmax()]]}
