"""The steps that find each task's activation, and compare it with the networks."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dataset.conditions import Condition, is_baseline
from ..dataset.runs import Run
from ..derivatives.networks import NetworkMap
from ..methods import glm
from ..methods.concordance import concordance, seed_threshold, strongest_cluster
from ..methods.graph import adjacency
from ..settings import Denoising
from ..spaces.atlas import Atlas
from ..spaces.grid import Grid
from ..spaces.sampling import Samples
from .signals import Signals, as_matrix, nuisance

MIN_SEED_ML = 0.2
_NOT_INDEPENDENT = "Not independent: this task's runs also stood in for rest."


@dataclass(frozen=True)
class Activation:
    run: str
    condition: Condition
    z: np.ndarray | None  # at each sampled node; None if the design cannot give it


def fit_task(samples: Samples, run: Run, conditions: list[Condition], options: Denoising) -> list[Activation]:
    """Each mapped condition's response against the baseline."""
    assert run.events
    _, keep, regressors = nuisance(samples, run, options)
    # The global signal holds some of the response, and would turn it negative elsewhere.
    regressors = {name: values for name, values in regressors.items() if "global_signal" not in name}
    mapped = [condition for condition in conditions if condition.is_mapped]
    # Modelled rest would leave nothing to compare a condition with.
    modelled = [c.trial_type for c in conditions if c.is_mapped or not is_baseline(c.trial_type)]
    task = glm.responses(run.events, run.times)[:, [run.events.conditions.index(name) for name in modelled]]
    design = glm.design_matrix(task, as_matrix(regressors, len(keep)), run.times, keep)
    columns = [modelled.index(condition.trial_type) for condition in mapped]
    columns = [column for column in columns if glm.estimable(design, column)]
    z = glm.z_scores(samples.series, keep, design, columns) * samples.has_signal if columns else []
    maps = dict(zip(columns, z, strict=True))
    return [Activation(run.name, c, maps.get(modelled.index(c.trial_type))) for c in mapped]


def measure_concordance(
    joined: Signals,
    maps: list[NetworkMap],
    activations: list[list[Activation]],
    labels: np.ndarray,
    atlas: Atlas,
    grid: Grid,
    rest_runs: list[str],
) -> dict[str, list[dict[str, Any]]]:
    """For each method, one row a condition. Every method gets the same seed."""
    by_condition = defaultdict(list)
    for activation in (a for run in activations for a in run):
        by_condition[activation.condition.name].append(activation)
    among_samples = np.searchsorted(np.flatnonzero(labels), joined.nodes)
    # A thin ribbon falls apart unless corners count as touching.
    graph = adjacency(*grid.edges(joined.nodes, 26), len(joined.nodes))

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
        if fitted := [run.z[among_samples] for run in runs if run.z is not None]:
            z = np.sum(fitted, axis=0) / np.sqrt(len(fitted))  # Stouffer's combination of the runs.
            seed = strongest_cluster(z, graph, max(2, round(MIN_SEED_ML / grid.voxel_ml)))
            reason = f"No usable activation: no cluster of {MIN_SEED_ML} ml is above z = {seed_threshold(z):.1f}."
            row |= {"seed_voxels": len(seed), "peak_z": z[seed].max() if len(seed) else z.max()}
            if len(seed):
                peak = grid.coordinates(joined.nodes[seed[[z[seed].argmax()]]])[0]
                row |= dict(zip(("seed_x", "seed_y", "seed_z"), peak, strict=True))
                reason = "" if networks else "The atlas names no somatomotor network: use --task-networks."
        for result in maps:
            score = {"note": reason} if reason else _score(joined.series[seed], result, atlas, networks)
            score["note"] = " ".join(filter(None, [score.get("note"), "" if independent else _NOT_INDEPENDENT]))
            table[result.method].append(row | score)
    return table


def _score(seed_series: np.ndarray, result: NetworkMap, atlas: Atlas, networks: list[int]) -> dict[str, Any]:
    present = [k for k in np.searchsorted(atlas.ids, networks) if result.measures["n_voxels"][k]]
    if not present:
        return {"note": "Its networks are lost."}
    correlations = concordance(seed_series, result.references[present])
    return {"concordance": correlations.max(), "network": atlas.ids[present[correlations.argmax()]]}
