"""The steps that map each language task, and measure its side."""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from bids_mrfparc.dataset.conditions import is_baseline
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.methods import glm
from bids_mrfparc.session.denoise import as_matrix, kept_volumes
from bids_mrfparc.session.sampling import Samples
from bids_mrfparc.spaces.domain import Domain
from bids_mrfparc.spaces.grid import Volume

from .conditions import Contrast
from .methods.evidence import Evidence, activation, is_reversed, pool_runs
from .priors import Priors
from .sources import (
    Quality,
    Source,
    comparable,
    estimate_regions,
    measure_quality,
    pool_quality,
    rows_of,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TaskFit:
    """One contrast in one run."""

    name: str
    nodes: np.ndarray  # those with signal
    z: np.ndarray
    quality: Quality
    compared: np.ndarray  # (pairs,)
    evidence: Evidence | None  # at the compared pairs
    mean: Volume | None


@dataclass(frozen=True)
class FromTask:
    """One contrast, over its runs."""

    nodes: np.ndarray
    z: np.ndarray
    source: Source


def contrast_design(run: Run, contrast: Contrast, keep: np.ndarray) -> np.ndarray:
    """The kept rows of a design whose first coefficient is the contrast.

    The nuisance is motion and drift alone: tissue and global signals hold some of the response.
    """
    assert run.events
    columns = dict(zip(run.events.conditions, glm.responses(run.events, run.times).T, strict=True))
    language = columns.pop(contrast.trial_type)
    # With the language blocks added to each control, the first coefficient is the difference.
    controls = [columns.pop(name) + language / len(contrast.controls) for name in contrast.controls]
    # Modelled rest would leave nothing to compare a condition with.
    others = [column for name, column in columns.items() if not is_baseline(name)]
    task = np.column_stack([language, *controls, *others])
    return glm.design_matrix(task, as_matrix(run.confounds.motion, len(keep)), run.times, keep)


def fit_contrasts(
    samples: Samples,
    run: Run,
    contrasts: list[Contrast],
    priors: Priors,
    distance: np.ndarray,
    domain: Domain,
) -> list[TaskFit]:
    """Those of a run's contrasts that its design can give."""
    _, keep = kept_volumes(samples, run)
    quality = measure_quality(samples, run, priors, domain)
    compared = comparable(priors.pairs, quality.has_signal, distance)
    paired = samples.series[rows_of(samples.nodes, priors.pairs.nodes[compared])[0]][..., keep]
    nodes, fits = samples.nodes[samples.has_signal], []
    for contrast in contrasts:
        design = contrast_design(run, contrast, keep)
        if not glm.estimable(design, 0):
            text = "%s gives no map of %r: the design cannot tell it from what it is compared with."
            log.warning(text, run.name, contrast.trial_type)
            continue
        z = glm.z_scores(samples.series, keep, design, [0])[0, samples.has_signal]
        evidence = activation(paired, design, run.tr * keep.sum()) if compared.any() else None
        fits.append(TaskFit(contrast.name, nodes, z, quality, compared, evidence, samples.mean))
    return fits


def join_fits(fits: list[TaskFit], priors: Priors, seed: int) -> list[FromTask]:
    """One for each contrast's name."""
    by_name = defaultdict(list)
    for fit in fits:
        by_name[fit.name].append(fit)
    return [_join(runs, priors, seed) for _, runs in sorted(by_name.items())]


def _join(runs: list[TaskFit], priors: Priors, seed: int) -> FromTask:
    """Stouffer's z, over the runs in which each node has signal."""
    nodes, place = np.unique(np.concatenate([run.nodes for run in runs]), return_inverse=True)
    z = np.bincount(place, np.concatenate([run.z for run in runs])) / np.sqrt(np.bincount(place))
    quality = pool_quality([run.quality for run in runs])
    compared = np.logical_and.reduce([run.compared for run in runs])
    estimates, falls = {}, False
    if compared.any():
        evidence = pool_runs([run.evidence[compared[run.compared]] for run in runs if run.evidence])
        estimates = estimate_regions(
            evidence, priors.pairs[compared], quality.noise[compared], seed
        )
        # What then rises is the side that the task suppresses, which would pass for dominant.
        if falls := is_reversed(evidence.values):
            estimates = {name: replace(one, above_noise=False) for name, one in estimates.items()}
    return FromTask(nodes, z, Source(runs[0].name, estimates, quality.has_signal, compared, falls))
