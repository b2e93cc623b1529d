"""The step that makes each condition's maps, and compares them with stimulation."""

import logging
from functools import partial
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.coverage import coverage_arrays
from bids_mrfparc.methods.activation import MIN_SEED_ML, seed_threshold
from bids_mrfparc.notes import Note
from bids_mrfparc.session.backdrop import backdrop
from bids_mrfparc.session.products import Uncoupled, uncoupled_at, uncoupled_warning
from bids_mrfparc.session.provenance import summarise
from bids_mrfparc.session.tasks import Activations, combine_runs
from bids_mrfparc.spaces.zones import has_zones

from .contrasts import Contrast
from .methods.combo import combo_map, task_weight, to_each_sides_peak
from .methods.seeds import hemisphere
from .methods.task_map import robustness, task_map
from .outputs import ComboResult, ContrastMaps
from .plan import ComboJob
from .regions import Regions
from .snr import RegionVariances, snr_rows
from .spontaneous import Correlations, joined_map
from .stimulation import roc_rows
from .zone import zone_facts

log = logging.getLogger(__name__)


def gather_combo(
    job: ComboJob,
    provenance: dict[str, Any],
    regions: Regions,
    lesion: np.ndarray,
    lesion_voxels: np.ndarray,
    distance: np.ndarray,
    activations: list[Activations],
    spontaneous: list[Correlations],
    rest: list[Correlations],
    variances: list[dict[str, RegionVariances]],
    radius: float,
    notes: list[Note],
) -> ComboResult:
    """Every condition's maps and tables, at the nodes that have signal in any task run."""
    domain = job.domain
    nodes = np.unique(np.concatenate([run.nodes for run in activations]))
    coords, healthy = domain.coordinates(nodes), ~lesion.flat[nodes]
    from_task = {target: joined_map(spontaneous, target, nodes) for target in regions.areas}
    from_rest = {target: joined_map(rest, target, nodes) for target in regions.areas}

    results, in_all = [], np.ones(len(nodes), bool)
    for contrast in job.contrasts:
        name, target = contrast.condition.name, contrast.target
        fits = [fit for run in activations for fit in run.conditions if fit.condition.name == name]
        z, fitted = combine_runs(fits, nodes)
        if not (fitted & healthy).any():
            text = "%r gets no maps: the design cannot tell it from the other conditions or rest."
            log.warning(text, name)
            continue
        task = task_map(z) * fitted
        maps, facts = {"task": task}, _task_facts(contrast, z[fitted & healthy], domain.voxel_ml)
        in_all &= fitted
        if has_zones(job.names.source["space"]) and not facts["NoBetterThanNoise"]:
            places = coords[fitted], distance.flat[nodes[fitted]]
            facts |= zone_facts(contrast, z[fitted], *places, domain.voxel_ml)
        if target is not None:
            blend = partial(_blend, contrast, task, facts["Weight"], coords, healthy)
            if (own := from_task[target]) is not None:
                maps |= {"spontaneous": own, "combo": blend(own)}
            maps["anatomical"] = task * np.isin(nodes, regions.areas[target])
            if (resting := from_rest[target]) is not None:
                maps["restcombo"] = blend(resting)
        roc = []
        if job.electrodes:
            roc = roc_rows(maps, job.electrodes, contrast, coords, healthy, radius)
        snr = snr_rows([run[name] for run in variances if name in run])
        maps = {kind: values.astype(np.float32) for kind, values in maps.items()}
        results.append(ContrastMaps(name, maps, facts, snr, roc))

    qc = backdrop(job.session, domain, lesion_voxels, [run.mean for run in activations])
    qc |= coverage_arrays(regions.nodes, nodes[in_all], domain)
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
    if warning := uncoupled_warning(shares, products):
        log.warning("%s", warning)
        result.summary["Warnings"].append(warning)


def _blend(
    contrast: Contrast,
    task: np.ndarray,
    weight: float,
    coords: np.ndarray,
    healthy: np.ndarray,
    spontaneous: np.ndarray,
) -> np.ndarray:
    # Else the hemisphere whose seeds the lesion spared could outshine the one that moved the limb.
    if contrast.hemisphere:
        spontaneous = to_each_sides_peak(spontaneous, healthy, hemisphere(coords))
    return combo_map(task, spontaneous, weight, healthy)


def _task_facts(contrast: Contrast, z: np.ndarray, voxel_ml: float) -> dict[str, Any]:
    name, strength = contrast.condition.name, robustness(task_map(z))
    is_noise = bool((z > seed_threshold(z)).sum() * voxel_ml < MIN_SEED_ML)
    if is_noise:
        advice = "It must not be read as the area's position."
        if contrast.target:
            advice = "Rely on the spontaneous map."
        log.warning("The task map of %r is no better than noise. %s", name, advice)
    return {
        "Condition": name,
        "Part": contrast.condition.part,
        "Networks": list(contrast.target) if isinstance(contrast.target, tuple) else None,
        "ExpectedHemisphere": contrast.hemisphere,
        "Robustness": strength,
        "Weight": task_weight(strength),
        "NoBetterThanNoise": is_noise,
    }
