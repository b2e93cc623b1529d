"""The steps from a run's file to its denoised series, and from several runs to one set of nodes."""

import logging
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bids_mrfparc.dataset.confounds import COMPCOR, FMRIPREP_HIGH_PASS, N_COMPONENTS, expansions
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import Image
from bids_mrfparc.methods.denoise import (
    compcor,
    count_unsteady,
    degrees_of_freedom,
    denoise,
    denoise_to_scores,
)
from bids_mrfparc.methods.glm import responses
from bids_mrfparc.methods.signals import blocks, lengths
from bids_mrfparc.settings import Denoising
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.warped import read_run_mask

from .likeness import warn_of_misfits
from .reading import Masks
from .sampling import Samples, sample_run

log = logging.getLogger(__name__)

_CARPET_ROWS = 400
_MIN_NOISE_VOXELS = 5


@dataclass(frozen=True)
class Signals:
    """One denoised run, or several joined."""

    nodes: np.ndarray  # flat indices on the grid: in the atlas, with signal, outside the lesion
    scores: np.ndarray  # (nodes, n), centred, and with the same products as the series
    basis: np.ndarray  # (n, kept volumes): the series are scores @ basis
    covered: np.ndarray  # flat indices of the nodes with signal, the lesion's too
    lesion_nodes: np.ndarray
    lesion_series: np.ndarray  # (2, lesion nodes, kept volumes): their own, and less any leak
    means: list[Volume | None]  # This and the rest have one entry for each run.
    paths: list[Path]
    facts: list[dict[str, Any]]
    qc: list[dict[str, np.ndarray]]

    def series(self, rows: np.ndarray | slice) -> np.ndarray:
        """(rows, kept volumes)."""
        return self.scores[rows] @ self.basis


def read_run(
    image: Image,
    keep: np.ndarray,
    brain_mask: Path | None,
    own_lesion: np.ndarray,
    tissue: np.ndarray,
    fwhm: float,
    grid: Grid,
    atlas: np.ndarray,
    lesion: np.ndarray,
    whole_brain: bool,
    step_folder: Path,
) -> Samples:
    """The run at each voxel of `grid` in the atlas and the lesion, or in the whole brain."""
    own = Grid.of(image.shape, image.affine)
    brain = read_run_mask(image, brain_mask) if brain_mask else np.ones(own.shape, bool)
    if not brain.any():
        cause = "the brain mask is empty, or does not overlap its run."
        raise refusal(
            cause, "Check the preprocessing, or remove the mask.", mask=brain_mask, run=image.path
        )
    masks, wanted = Masks(brain, own_lesion, tissue), (atlas > 0) | lesion
    if whole_brain:
        wanted |= Volume(brain if brain_mask else masks.tissue > 0, own).on(grid)
    nodes = np.flatnonzero(wanted)
    return sample_run(image, keep, masks, fwhm, grid, nodes, lesion[wanted], step_folder)


def kept_volumes(samples: Samples, run: Run) -> tuple[int, np.ndarray]:
    """The number of dummy volumes, and the volumes to keep."""
    n_dummy = (
        count_unsteady(samples.global_signal)
        if run.confounds.detect_dummy
        else run.confounds.n_dummy
    )
    is_steady = np.arange(run.image.n_volumes) >= n_dummy
    return n_dummy, run.confounds.keep & is_steady & ~samples.blank


def nuisance(
    samples: Samples, run: Run, options: Denoising
) -> tuple[int, np.ndarray, dict[str, np.ndarray]]:
    """The number of dummy volumes, the volumes to keep, and the table's and image's regressors."""
    confounds = run.confounds
    n_dummy, keep = kept_volumes(samples, run)
    regressors = dict(confounds.regressors)
    sources = {"white_matter": samples.white, "csf": samples.csf}
    counts = {name: len(voxels) for name, voxels in sources.items()}
    counts[COMPCOR] = sum(counts.values())
    for name in confounds.to_compute:
        if name in counts and counts[name] < _MIN_NOISE_VOXELS:
            log.warning(
                "%s has too few voxels of healthy deep tissue to compute %s, which was left out.",
                run.name,
                name,
            )
        elif name == COMPCOR:
            high_pass = max(options.bandpass[0], FMRIPREP_HIGH_PASS)
            noise = np.vstack([voxels[:, n_dummy:] for voxels in sources.values()])
            components = compcor(noise, keep[n_dummy:], run.tr, high_pass, N_COMPONENTS)
            for i, component in enumerate(components.T):
                regressors[f"computed_comp_cor_{i:02d}"] = np.pad(component, (n_dummy, 0))
        else:
            signal = (
                sources[name].mean(axis=0, dtype=np.float64)
                if name in sources
                else samples.global_signal
            )
            # A censored volume must not come back through the next one's derivative.
            signal = np.interp(np.arange(len(keep)), np.flatnonzero(keep), signal[keep])
            name = f"computed_{name}"
            regressors |= expansions(name, signal) if confounds.expand else {name: signal}
    return n_dummy, keep, regressors


def as_matrix(regressors: dict[str, np.ndarray], n_volumes: int) -> np.ndarray:
    """(volumes, regressors), also when there is none."""
    return np.reshape(list(regressors.values()), (len(regressors), n_volumes)).T


def run_facts(
    run: Run, n_dummy: int, keep: np.ndarray, regressors: dict[str, np.ndarray], options: Denoising
) -> dict[str, Any]:
    """A denoised run's entry under "Runs" in the sidecars."""
    fd, conditions = run.confounds.fd, run.events.conditions if run.events else []
    n_regressors = len(regressors) + len(conditions)
    return {
        "Name": run.name,
        "Source": run.bold.uri,
        "RepetitionTime": run.tr,
        "Volumes": len(keep),
        "DummyScans": n_dummy,
        "CensoredVolumes": int((~keep[n_dummy:]).sum()),
        "Seconds": float(run.tr * keep.sum()),
        "DegreesOfFreedom": degrees_of_freedom(
            keep[n_dummy:], n_regressors, run.tr, options.bandpass
        ),
        "MeanFramewiseDisplacement": None if fd is None else round(float(fd[n_dummy:].mean()), 4),
        "Regressors": list(regressors),
        "TaskRegressors": conditions,
    }


def noise_model(run: Run, regressors: dict[str, np.ndarray]) -> np.ndarray:
    """(time, n): the regressors, and the modelled response to any task."""
    model = as_matrix(regressors, run.image.n_volumes)
    return np.hstack([model, responses(run.events, run.times)]) if run.events else model


def clean_run(samples: Samples, run: Run, atlas: np.ndarray, options: Denoising) -> Signals:
    n_dummy, keep, regressors = nuisance(samples, run, options)
    model = noise_model(run, regressors)
    how = keep, model, run.tr, options.bandpass
    nodes, labels = samples.nodes, atlas.flat[samples.nodes]
    in_lesion = samples.stored[samples.in_lesion], samples.excess
    inside = np.array([denoise(series, *how, n_dummy=n_dummy) for series in in_lesion])

    rows = np.flatnonzero(samples.has_signal & ~samples.in_lesion & (labels > 0))
    shown = np.argsort(labels[rows], kind="stable")[:: len(rows) // _CARPET_ROWS + 1]
    before = samples.stored[rows[shown]]
    scores, basis = denoise_to_scores(samples.stored, *how, rows, n_dummy)
    qc = {
        "keep": keep,
        "fd": np.full(len(keep), np.nan) if run.confounds.fd is None else run.confounds.fd,
        "before": _carpet(before, keep),
        "after": _carpet(scores[shown] @ basis, np.ones(keep.sum(), bool)),
        "labels": labels[rows[shown]],
    }
    if not (left := lengths(scores) > 0).all():
        rows, scores = rows[left], scores[left]
    _require_nodes(rows, [run.bold.path])
    facts = run_facts(run, n_dummy, keep, regressors, options)
    facts["LagCorrection"] = samples.lag_correction
    each = [samples.mean], [run.bold.path], [facts], [qc]
    covered, lesion_nodes = nodes[samples.has_signal], nodes[samples.in_lesion]
    return Signals(nodes[rows], scores, basis, covered, lesion_nodes, inside, *each)


def join_runs(runs: list[Signals]) -> Signals:
    """Keep the nodes that every run has. Each second counts the same, whatever the run's TR."""
    each = {
        name: [getattr(run, name)[0] for run in runs] for name in ("means", "paths", "facts", "qc")
    }
    nodes, covered, inside = (
        reduce(np.intersect1d, [getattr(run, name) for run in runs])
        for name in ("nodes", "covered", "lesion_nodes")
    )
    _require_nodes(nodes, each["paths"])
    warn_of_misfits(each["means"], each["paths"])
    trs = [facts["RepetitionTime"] for facts in each["facts"]]
    ends = np.cumsum([run.scores.shape[1] for run in runs])
    scores, lesion_series = np.empty((len(nodes), ends[-1]), np.float32), []
    for run, tr, part in zip(runs, trs, np.split(scores, ends[:-1], axis=1), strict=True):
        rows, weight = np.searchsorted(run.nodes, nodes), (tr / max(trs)) ** 0.5
        for block in blocks(*part.shape):
            part[block] = run.scores[rows[block]] * weight
        lesion_series.append(
            run.lesion_series[:, np.searchsorted(run.lesion_nodes, inside)] * weight
        )
    basis = block_diag(*(run.basis for run in runs))
    in_lesion = np.concatenate(lesion_series, axis=2)
    return Signals(nodes, scores, basis, covered, inside, in_lesion, **each)


def _require_nodes(nodes: np.ndarray, paths: list[Path]) -> None:
    if len(nodes) == 0:
        cause = "no voxel of the atlas has signal in every run, outside the lesion."
        raise refusal(
            cause, "Check that the runs are normalised to the space in their names.", runs=paths
        )


def _carpet(series: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Rows in 40ths of the standard deviation that they have over the kept volumes."""
    centred = series - series[:, keep].mean(axis=1, keepdims=True)
    spread = np.maximum(centred[:, keep].std(axis=1, keepdims=True), 1e-20)
    return np.clip(centred / spread * 40, -127, 127).astype(np.int8)
