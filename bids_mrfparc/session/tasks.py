"""The step that finds each task's activation."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_mrfparc.dataset.conditions import Condition, is_baseline
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.methods import glm
from bids_mrfparc.spaces.domain import Domain, Volume

from .denoise import as_matrix, kept_volumes
from .sampling import Samples
from .timing import Timing, node_shifts

log = logging.getLogger(__name__)

_LEAST_REST = 0.05


class Design(NamedTuple):
    matrix: np.ndarray  # (kept volumes, n)
    columns: dict[str, int]  # of each mapped condition that it can give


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


def task_designs(
    samples: Samples, run: Run, conditions: list[Condition], delay: float = 0.0
) -> tuple[np.ndarray, list[Design]]:
    """The kept volumes, and their design. A run without rest has one for each mapped condition.

    The response comes `delay` seconds late. The nuisance is motion and drift alone: tissue and
    global signals hold some of the response.
    """
    assert run.events
    _, keep = kept_volumes(samples, run)
    # Modelled rest would leave nothing to compare a condition with.
    modelled = [c for c in conditions if c.is_mapped or not is_baseline(c.trial_type)]
    order = [run.events.conditions.index(c.trial_type) for c in modelled]
    task = glm.responses(run.events, run.times - delay)[:, order]
    mapped = {c.name: i for i, c in enumerate(modelled) if c.is_mapped}

    def design(task: np.ndarray, columns: dict[str, int]) -> Design:
        motion = as_matrix(run.confounds.motion, len(keep))
        matrix = glm.design_matrix(task, motion, run.times, keep)
        return Design(matrix, {name: i for name, i in columns.items() if glm.estimable(matrix, i)})

    if len(modelled) < 2 or _resting_share(run, modelled) >= _LEAST_REST:
        return keep, [design(task, mapped)]
    log.info("%s has no rest, so each condition is compared with the others.", run.name)
    return keep, [design(glm.against_others(task, i), {name: i}) for name, i in mapped.items()]


def _resting_share(run: Run, modelled: list[Condition]) -> float:
    """Of the run's volumes, those that lie in no modelled event."""
    assert run.events
    own = np.isin(run.events.condition, [condition.trial_type for condition in modelled])
    since = run.times[:, None] - run.events.onset[own]
    return float(1 - ((since >= 0) & (since < run.events.duration[own])).any(axis=1).mean())


def fit_task(
    samples: Samples, run: Run, conditions: list[Condition], domain: Domain, timing: Timing | None
) -> Activations:
    """Each mapped condition's response against the baseline, or without one, the other conditions.

    Where blood is late the model moves, and not the data: head motion is never late.
    """
    keep, designs = task_designs(samples, run, conditions)
    delays = np.rint(node_shifts(samples, domain, timing))
    late = {
        delay: task_designs(samples, run, conditions, delay)[1]
        for delay in np.unique(delays[delays != 0])
    }
    maps: dict[str, np.ndarray] = {}
    for i, (matrix, columns) in enumerate(designs):
        wanted = list(columns.values())
        z = glm.z_scores(samples.series, keep, matrix, wanted)
        for delay, late_designs in late.items():
            rows = np.flatnonzero(delays == delay)
            z[:, rows] = glm.z_scores(samples.series[rows], keep, late_designs[i].matrix, wanted)
        maps |= dict(zip(columns, z[:, samples.has_signal], strict=True))
    nodes = samples.nodes[samples.has_signal]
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
