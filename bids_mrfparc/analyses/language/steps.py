"""The step that gathers rest and the tasks into one result."""

import logging
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit, log_ndtr

from bids_mrfparc.derivatives.coverage import coverage_arrays
from bids_mrfparc.methods.activation import MIN_SEED_ML, seed_threshold
from bids_mrfparc.notes import Note
from bids_mrfparc.session.backdrop import backdrop
from bids_mrfparc.session.plan import finest
from bids_mrfparc.session.products import Uncoupled, uncoupled_at
from bids_mrfparc.session.provenance import summarise
from bids_mrfparc.session.timing import Timing
from bids_mrfparc.spaces.domain import Domain

from .laterality import LATE, NEAR_LESION, NEAR_LESION_MM, REVERSED, UNREACTIVE, Hindrance
from .outputs import LanguageResult, TaskMap
from .plan import LanguageJob
from .priors import FIRST_SENSORY, Priors
from .rest import FromRest
from .tasks import FromTask, TaskFit, join_fits

log = logging.getLogger(__name__)

# A task's response counts as language up to this far from where the priors expect it.
TASK_REACH_MM = 8.0
# At this z, which is p = 0.001, a response is as likely as not to be real.
EVEN_Z = 3.1
LATE_SECONDS = 1.5


def gather_language(
    job: LanguageJob,
    provenance: dict[str, Any],
    priors: Priors,
    rest: FromRest | None,
    fits: list[list[TaskFit]],
    timing: Timing,
    lesion: np.ndarray,
    lesion_voxels: np.ndarray,
    distance: np.ndarray,
    seed: int,
    notes: list[Note],
) -> LanguageResult | None:
    """`fits` has one entry for each task run. None if nothing could be mapped."""
    each_fit = [fit for run in fits for fit in run]
    tasks = join_fits(each_fit, priors, seed)
    if not rest and not tasks:
        return None
    sources, means = [task.source for task in tasks], [fit.mean for fit in each_fit]
    if rest:
        sources, means = [rest.source, *sources], rest.means

    task_maps, combined, warnings = [], None, []
    if tasks:
        allowed = _near_language(priors, job.domain)
        missed = 1 - rest.probability if rest else np.ones(job.domain.shape, np.float32)
        for task in tasks:
            task_maps.append(made := _task_map(task, job, allowed, lesion))
            warnings += _task_warnings(made)
            if not made.facts["NoBetterThanNoise"]:
                counted = allowed.flat[task.nodes] & ~lesion.flat[task.nodes] & (task.z > 0)
                missed.flat[task.nodes[counted]] *= expit(2 * (EVEN_Z - task.z[counted]))
        combined = 1 - missed
    notes = [*job.notes, *notes, *(Note(logging.WARNING, text) for text in warnings)]
    for text in warnings:
        log.warning("%s", text)

    summary = summarise(job.session, job.domain, notes, lesion_voxels) | {
        "TaskRunsStoodIn": job.stands_in,
        "LanguageConditions": [
            {"Run": run.name, "Condition": contrast.name, "ReadAs": str(contrast)}
            for run, contrasts in job.tasks
            for contrast in contrasts
        ],
    }
    pairs, covered = priors.pairs, [rest.covered] if rest else []
    covered += [
        task.nodes
        for task, made in zip(tasks, task_maps, strict=True)
        if not (rest and made.facts["NoBetterThanNoise"])
    ]
    qc = backdrop(job.session, job.domain, lesion_voxels, means)
    qc |= coverage_arrays(np.flatnonzero(priors.areas), np.concatenate(covered), job.domain)
    return LanguageResult(
        names=job.names,
        resolution=finest(job.rest or job.runs)[0].bold.pick("res", "den"),
        domain=job.domain,
        pairs=pairs,
        sources=sources,
        hindrances=[
            Hindrance(NEAR_LESION, distance.flat[pairs.nodes] <= NEAR_LESION_MM),
            Hindrance(LATE, _late(timing, pairs.nodes, lesion, job.domain)),
        ],
        probability=rest.probability if rest else None,
        tasks=task_maps,
        combined=combined,
        provenance=provenance | {"Runs": rest.facts if rest else []},
        summary=summary,
        qc=qc,
    )


def add_uncoupled(result: LanguageResult, products: list[Uncoupled]) -> None:
    """Add where the vessels do not react to what can hide language."""
    nodes = result.pairs.nodes
    uncoupled, _ = uncoupled_at(products, result.domain.coordinates(nodes.ravel()))
    result.hindrances.append(Hindrance(UNREACTIVE, uncoupled.reshape(nodes.shape)))
    result.provenance["Sources"] += [product.source for product in products]


def _late(timing: Timing, nodes: np.ndarray, lesion: np.ndarray, domain: Domain) -> np.ndarray:
    """Shifting such nodes does not clear them: late blood also responds less, and more slowly."""
    if timing.delays is None or not nodes.size:
        return np.zeros(nodes.shape, bool)
    seconds = timing.delays.shifts(domain.coordinates(nodes.ravel()), lesion.flat[nodes.ravel()])
    return seconds.reshape(nodes.shape) >= LATE_SECONDS


def _near_language(priors: Priors, domain: Domain) -> np.ndarray:
    """A language task also makes one hear, see and move. Those responses are kept out."""
    nodes = np.flatnonzero((priors.networks > 0) & (priors.networks < FIRST_SENSORY))
    areas = KDTree(domain.coordinates(np.flatnonzero(priors.areas)))
    distance, _ = areas.query(domain.coordinates(nodes), distance_upper_bound=TASK_REACH_MM)
    return priors.areas | domain.scatter(nodes, np.isfinite(distance))


def _task_map(task: FromTask, job: LanguageJob, allowed: np.ndarray, lesion: np.ndarray) -> TaskMap:
    name, sizes = task.source.name, job.domain.sizes(task.nodes)
    strong = task.z > seed_threshold(task.z)
    # The index leaves out what lies beside the lesion, where a response matters most.
    counted, x = strong & allowed.flat[task.nodes], job.domain.coordinates(task.nodes)[:, 0]
    responds = task.source.above_noise or sizes[counted].sum() >= MIN_SEED_ML
    sides = {"left": counted & (x < 0), "right": counted & (x >= 0)}
    contrasts = [c for _, found in job.tasks for c in found if c.name == name]
    facts = {
        "Condition": name,
        "Controls": sorted({control for contrast in contrasts for control in contrast.controls}),
        "NoBetterThanNoise": not responds or task.source.is_reversed,
        "Reversed": task.source.is_reversed,
        "RespondsIn": [side for side, own in sides.items() if sizes[own].sum() >= MIN_SEED_ML],
        "ActiveInLesionMl": round(float(sizes[strong & lesion.flat[task.nodes]].sum()), 2),
    }
    minus_log_p = (-log_ndtr(-task.z) / np.log(10)).astype(np.float32)
    mapped = {c.trial_type for _, found in job.session.mapped for c in found if c.is_mapped}
    # Combo mapping writes a task map of its own for a condition that --task-networks names.
    desc = "languagetask" if mapped & {contrast.trial_type for contrast in contrasts} else "task"
    return TaskMap(job.domain.scatter(task.nodes, minus_log_p), desc, facts)


def _task_warnings(task: TaskMap) -> list[str]:
    name, inside = task.facts["Condition"], task.facts["ActiveInLesionMl"]
    warnings = []
    if task.facts["Reversed"]:
        warnings.append(f"{name!r} was not used for language. {REVERSED}")
    elif task.facts["NoBetterThanNoise"]:
        warnings.append(f"In the language regions, the map of {name!r} is no better than noise.")
    if inside >= MIN_SEED_ML:
        warnings.append(f"{inside:.1f} ml inside the lesion responds to {name!r}.")
    return warnings
