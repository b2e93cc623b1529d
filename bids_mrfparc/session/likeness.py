"""Checks that a session's runs are different scans of one head, in one place."""

import filecmp
import logging
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.methods.intensity import DARK
from bids_mrfparc.methods.signals import unit
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.tissue import template_tissue

log = logging.getLogger(__name__)

# Between what two real runs give when they lie 3 mm and 6 mm apart.
_LEAST_LIKENESS = 0.7
_SHADING_MM = 9.0
_LEAST_SHARED_ML = 100


def warn_of_copies(runs: list[Run]) -> None:
    """A run that was filed twice passes for twice the evidence."""
    for i, run in enumerate(runs):
        alike = (other for other in runs[:i] if other.task == run.task and _is_copy(run, other))
        if original := next(alike, None):
            text = "The maps seem surer than they are: %s is an exact copy of %s. Remove one."
            log.warning(text, run.name, original.name)


def warn_of_misfits(means: list[Volume | None], paths: list[Path]) -> None:
    """Compares the mean image of each run with the first one's."""
    shown = [(mean, path) for mean, path in zip(means, paths, strict=True) if mean]
    for mean, path in shown[1:]:
        first, first_path = shown[0]
        if (likeness := _likeness(first, mean)) < _LEAST_LIKENESS:
            log.warning(
                "Two joined runs do not look alike (r = %.2f): one may be misregistered, or "
                "another person's. Compare %s with %s.",
                likeness,
                path.name,
                first_path.name,
            )


def _is_copy(run: Run, other: Run) -> bool:
    return filecmp.cmp(run.image.path, other.image.path, shallow=False)


def _likeness(a: Volume, b: Volume) -> float:
    """The correlation of their detail, in the brain that both show. NaN if that is too little."""
    grid, images = a.grid, [a.data, b.on(a.grid)]
    brain = template_tissue().on(grid) > 0
    bright = [image > DARK * np.median(image[image > image.mean()]) for image in images]
    shared = brain & bright[0] & bright[1]
    if shared.sum() * grid.voxel_ml < _LEAST_SHARED_ML:
        return np.nan

    def blurred(values: np.ndarray) -> np.ndarray:
        return gaussian_filter(values * shared, _SHADING_MM / grid.zooms, output=np.float32)[shared]

    weights = blurred(np.ones(grid.shape, np.float32))
    first, second = (unit(image[shared] * weights / blurred(image)) for image in images)
    return float(first @ second)
