"""The steps that find each task's activation, and compare it with the networks."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mrfparc.analyses.networks.methods.concordance import (
    concordance,
    seed_threshold,
    strongest_cluster,
)
from bids_mrfparc.analyses.networks.outputs import NetworkMap
from bids_mrfparc.dataset.conditions import Condition, is_baseline
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.methods import glm
from bids_mrfparc.methods.graph import adjacency
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain, Volume

from .denoise import Signals, as_matrix, kept_volumes
from .sampling import Samples

MIN_SEED_ML = 0.2
_NOT_INDEPENDENT = "Not independent: this task's runs also stood in for rest."


@dataclass(frozen=True)
class Activation:
    run: str
    condition: Condition
    nodes: np.ndarray
    z: np.ndarray | None  # None if the design cannot give it


@dataclass(frozen=True)
class Activations:
    """One run's."""

    nodes: np.ndarray  # those with signal
    conditions: list[Activation]
    mean: Volume | None


def task_design(
    samples: Samples, run: Run, conditions: list[Condition]
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """The kept volumes, their design, and the column of each mapped condition that can be estimated.

    The nuisance is motion and drift alone: tissue and global signals hold some of the response.
    """
    assert run.events
    _, keep = kept_volumes(samples, run)
    # Modelled rest would leave nothing to compare a condition with.
    modelled = [c for c in conditions if c.is_mapped or not is_baseline(c.trial_type)]
    task = glm.responses(run.events, run.times)[
        :, [run.events.conditions.index(c.trial_type) for c in modelled]
    ]
    design = glm.design_matrix(task, as_matrix(run.confounds.motion, len(keep)), run.times, keep)
    return (
        keep,
        design,
        {c.name: i for i, c in enumerate(modelled) if c.is_mapped and glm.estimable(design, i)},
    )


def fit_task(samples: Samples, run: Run, conditions: list[Condition]) -> Activations:
    """Each mapped condition's response against the baseline."""
    keep, design, columns = task_design(samples, run, conditions)
    z = glm.z_scores(samples.series, keep, design, list(columns.values()))[:, samples.has_signal]
    maps, nodes = dict(zip(columns, z, strict=True)), samples.nodes[samples.has_signal]
    found = [Activation(run.name, c, nodes, maps.get(c.name)) for c in conditions if c.is_mapped]
    return Activations(nodes, found, samples.mean)


def combine_runs(runs: list[Activation], nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stouffer's z at `nodes`, over the runs in which each has signal, and whether there is any."""
    total, count = np.zeros((2, len(nodes)))
    for run in runs:
        if run.z is not None:
            _, rows, own = np.intersect1d(nodes, run.nodes, assume_unique=True, return_indices=True)
            total[rows] += run.z[own]
            count[rows] += 1
    return total / np.sqrt(np.maximum(count, 1)), count > 0


def measure_concordance(
    joined: Signals,
    maps: list[NetworkMap],
    activations: list[Activations],
    atlas: Atlas,
    domain: Domain,
    rest_runs: list[str],
) -> dict[str, list[dict[str, Any]]]:
    """For each method, one row a condition. Every method gets the same seed."""
    by_condition = defaultdict(list)
    for activation in (a for run in activations for a in run.conditions):
        by_condition[activation.condition.name].append(activation)
    # A thin ribbon falls apart unless corners count as touching.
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
            reason = f"No usable activation: no cluster of {MIN_SEED_ML} ml is above z = {seed_threshold(z):.1f}."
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
                {"note": reason} if reason else _score(joined.series[seed], result, atlas, networks)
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
