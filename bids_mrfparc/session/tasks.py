"""The step that finds each task's activation."""

from dataclasses import dataclass

import numpy as np

from bids_mrfparc.dataset.conditions import Condition, is_baseline
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.methods import glm
from bids_mrfparc.spaces.domain import Domain, Volume

from .denoise import as_matrix, kept_volumes
from .sampling import Samples
from .timing import Timing, node_shifts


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
    samples: Samples, run: Run, conditions: list[Condition], delay: float = 0.0
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """The kept volumes, their design, and the column of each mapped condition that it can give.

    The response comes `delay` seconds late. The nuisance is motion and drift alone: tissue and
    global signals hold some of the response.
    """
    assert run.events
    _, keep = kept_volumes(samples, run)
    # Modelled rest would leave nothing to compare a condition with.
    modelled = [c for c in conditions if c.is_mapped or not is_baseline(c.trial_type)]
    order = [run.events.conditions.index(c.trial_type) for c in modelled]
    task = glm.responses(run.events, run.times - delay)[:, order]
    design = glm.design_matrix(task, as_matrix(run.confounds.motion, len(keep)), run.times, keep)
    return (
        keep,
        design,
        {c.name: i for i, c in enumerate(modelled) if c.is_mapped and glm.estimable(design, i)},
    )


def fit_task(
    samples: Samples, run: Run, conditions: list[Condition], domain: Domain, timing: Timing | None
) -> Activations:
    """Each mapped condition's response against the baseline.

    Where blood is late the model moves, and not the data: head motion is never late.
    """
    keep, design, columns = task_design(samples, run, conditions)
    wanted = list(columns.values())
    z = glm.z_scores(samples.series, keep, design, wanted)
    delays = np.rint(node_shifts(samples, domain, timing))
    for delay in np.unique(delays[delays != 0]):
        late_design = task_design(samples, run, conditions, delay)[1]
        rows = np.flatnonzero(delays == delay)
        z[:, rows] = glm.z_scores(samples.series[rows], keep, late_design, wanted)
    maps = dict(zip(columns, z[:, samples.has_signal], strict=True))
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
