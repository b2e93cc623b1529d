"""The step that makes each condition's maps, and compares them with stimulation."""

import logging
from typing import Any

import numpy as np

from bids_mrfparc.methods.activation import MIN_SEED_ML, seed_threshold
from bids_mrfparc.notes import Note
from bids_mrfparc.session.backdrop import backdrop
from bids_mrfparc.session.products import Uncoupled, uncoupled_at, uncoupled_warning
from bids_mrfparc.session.provenance import summarise
from bids_mrfparc.session.tasks import Activations, combine_runs

from .electrodes import Electrodes
from .methods import combo, roc
from .outputs import ComboResult, ContrastMaps
from .plan import ComboJob, Contrast, Target
from .signals import N_NETWORKS, Correlations, Regions, near, on_expected_side, positive_electrodes

log = logging.getLogger(__name__)

_SIDES = "left", "right"


def gather_combo(
    job: ComboJob,
    provenance: dict[str, Any],
    regions: Regions,
    lesion: np.ndarray,
    lesion_voxels: np.ndarray,
    activations: list[Activations],
    spontaneous: list[Correlations],
    rest: list[Correlations],
    variances: list[dict[str, tuple[str, np.ndarray]]],
    radius: float,
    notes: list[Note],
) -> ComboResult:
    domain = job.domain
    nodes = np.unique(np.concatenate([run.nodes for run in activations]))
    coords, healthy = domain.coordinates(nodes), ~lesion.flat[nodes]
    targets = dict.fromkeys(contrast.target for contrast in job.contrasts if contrast.target)
    from_task = {target: _spontaneous(spontaneous, target, regions, nodes) for target in targets}
    from_rest = {target: _spontaneous(rest, target, regions, nodes) for target in targets}

    results = []
    for contrast in job.contrasts:
        name, target = contrast.condition.name, contrast.target
        z, fitted = combine_runs(
            [a for run in activations for a in run.conditions if a.condition.name == name], nodes
        )
        if not (fitted & healthy).any():
            log.warning(
                "%r gets no maps: the design cannot tell it from the other conditions, or from rest.",
                name,
            )
            continue
        maps = {"task": combo.task_map(z) * fitted}
        facts = _task_facts(contrast, z[fitted & healthy], domain.voxel_ml)
        if target is not None:
            side = combo.hemisphere(coords) if contrast.hemisphere else None
            if (own := from_task[target]) is not None:
                maps |= {
                    "spontaneous": own,
                    "combo": combo.blend(maps["task"], own, facts["Weight"], healthy, side),
                }
            maps["anatomical"] = maps["task"] * np.isin(nodes, regions.areas[target])
            if (resting := from_rest[target]) is not None:
                maps["restcombo"] = combo.blend(
                    maps["task"], resting, facts["Weight"], healthy, side
                )
        curves = (
            _curves(maps, job.electrodes, contrast, coords, healthy, radius)
            if job.electrodes
            else []
        )
        snr = _signal_to_noise([run[name] for run in variances if name in run])
        results.append(
            ContrastMaps(
                name, {k: v.astype(np.float32) for k, v in maps.items()}, facts, snr, curves
            )
        )

    qc = backdrop(job.session, domain, lesion_voxels, [run.mean for run in activations])
    summary = summarise(job.session, domain, [*job.notes, *notes], lesion_voxels)
    if electrodes := job.electrodes:
        summary["Electrodes"] = [
            {"Position": point.round(2).tolist(), "Responses": list(responses)}
            for point, responses in zip(electrodes.points, electrodes.responses, strict=True)
        ]
    runs = {"Runs": [run.facts for run in spontaneous], "RestRuns": [run.facts for run in rest]}
    return ComboResult(job.names, domain, nodes, results, provenance | runs, summary, qc)


def add_uncoupled(result: ComboResult, products: list[Uncoupled]) -> None:
    """Add how much of each condition's region lies where the vessels do not react."""
    uncoupled, measured = uncoupled_at(products, result.domain.coordinates(result.nodes))
    result.provenance["Sources"] += [product.source for product in products]
    shares = []
    for contrast in result.contrasts:
        # The atlas's region, since BOLD maps leave out the very tissue in question.
        if "anatomical" in contrast.maps and (region := contrast.maps["anatomical"] > 0).any():
            share, known = float(uncoupled[region].mean()), float(measured[region].mean())
            contrast.facts.update(UncoupledShare=share, CvrMeasuredShare=known)
            for row in contrast.snr:
                row.update(uncoupled_share=share, cvr_measured_share=known)
            shares.append((f"the region of {contrast.condition!r}", share))
    if warning := uncoupled_warning(shares):
        log.warning("%s", warning)
        result.summary["Warnings"].append(warning)


def _task_facts(contrast: Contrast, z: np.ndarray, voxel_ml: float) -> dict[str, Any]:
    robustness = combo.robustness(combo.task_map(z))
    noise = bool((z > seed_threshold(z)).sum() * voxel_ml < MIN_SEED_ML)
    if noise:
        advice = (
            "Rely on the spontaneous map."
            if contrast.target
            else "It must not be read as the area's position."
        )
        log.warning(
            "The task map of %r is no better than noise. %s", contrast.condition.name, advice
        )
    return {
        "Condition": contrast.condition.name,
        "Part": contrast.condition.part,
        "Networks": list(contrast.target) if isinstance(contrast.target, tuple) else None,
        "ExpectedHemisphere": contrast.hemisphere,
        "Robustness": robustness,
        "Weight": combo.task_weight(robustness),
        "NoBetterThanNoise": noise,
    }


def _spontaneous(
    runs: list[Correlations], target: Target, regions: Regions, nodes: np.ndarray
) -> np.ndarray | None:
    """The map of the joined runs: with each run standardised, its correlations count by its length."""
    if not runs:
        return None
    total, seconds = np.zeros((2, len(nodes), N_NETWORKS), np.float32)
    for run in runs:
        _, rows, own = np.intersect1d(nodes, run.nodes, assume_unique=True, return_indices=True)
        total[rows] += run.facts["Seconds"] * np.nan_to_num(run.r[target][own])
        seconds[rows] += run.facts["Seconds"] * np.isfinite(run.r[target][own])
    name = (
        f"the {target} area"
        if isinstance(target, str)
        else f"networks {', '.join(map(str, target))}"
    )
    shares = np.max([run.seeds_left[target] for run in runs], axis=0)
    for side, other, share in zip(_SIDES, _SIDES[::-1], shares, strict=True):
        if share < combo.LEAST_SEED_LEFT:
            text = "The %s seed of %s is lost to the lesion or has no signal. So the spontaneous map of the %s "
            log.warning(
                text + "hemisphere is empty, which says nothing about its function.",
                side,
                name,
                other,
            )
        elif share < 0.5:
            text = "Only %.0f%% of the %s seed of %s is left, so the spontaneous map of the %s hemisphere is less sure."
            log.warning(text, 100 * share, side, name, other)
    if (shares < combo.LEAST_SEED_LEFT).all():
        return None
    with np.errstate(invalid="ignore"):
        return combo.spontaneous_map(total / seconds, regions.network(target))


def _signal_to_noise(runs: list[tuple[str, np.ndarray]]) -> list[dict[str, Any]]:
    if not runs:
        return []
    total, task, shared = np.mean([variances for _, variances in runs], axis=0)
    return [
        {
            "map": name,
            "region": runs[0][0],
            "signal": signal,
            "noise": total - signal,
            "snr": signal / (total - signal),
        }
        for name, signal in (("task", task), ("spontaneous", shared), ("combo", task + shared))
    ]


def _curves(
    maps: dict[str, np.ndarray],
    electrodes: Electrodes,
    contrast: Contrast,
    coords: np.ndarray,
    healthy: np.ndarray,
    radius: float,
) -> list[dict[str, Any]]:
    positive = near(coords, electrodes.points[positive_electrodes(electrodes, contrast)], radius)
    if not positive.any():
        log.info(
            "No electrode is positive for %r, so it has no ROC curve.", contrast.condition.name
        )
        return []
    side = combo.hemisphere(coords)
    expected = on_expected_side(side, contrast)
    scopes = {
        "all": np.ones(len(coords), bool),
        "hemisphere": positive | (expected & np.isin(side, combo.hemisphere(electrodes.points))),
        "tested": positive | (expected & near(coords, electrodes.points, radius)),
    }
    rows = []
    for name, values in maps.items():
        scaled = combo.to_peak(values, healthy)
        for scope, counted in scopes.items():
            area = roc.auc(values[counted].astype(np.float32), positive[counted])
            hits, false = (
                roc.counts_above(scaled[positive]),
                roc.counts_above(scaled[counted & ~positive]),
            )
            rows += [
                {"map": name, "scope": scope, "auc": area, "threshold": threshold}
                | {"tpr": tp / hits[-1], "fpr": fp / false[-1] if false[-1] else np.nan}
                | {"true_positives": tp, "false_positives": fp}
                for threshold, tp, fp in zip(roc.THRESHOLDS, hits, false, strict=True)
            ]
    return rows
