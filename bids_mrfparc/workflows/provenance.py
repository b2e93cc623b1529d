"""What the sidecars and the record say about how a result was made."""

import logging
import math
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from .. import __version__
from ..notes import Note
from ..settings import Settings
from ..spaces.atlas import Atlas
from .plan import Unit

_LIBRARIES = ("nipype", "nibabel", "numpy", "scipy", "numba", "nilearn", "pybids", "nitransforms", "templateflow")


def describe_inputs(unit: Unit, atlas: Atlas, settings: Settings) -> dict[str, Any]:
    session, denoising, model = unit.session, settings.denoising, settings.model
    runs = [*unit.runs, *(run for run, conditions in session.tasks if any(c.is_mapped for c in conditions))]
    files = [file for run in runs for file in run.files]
    lesion = None
    if session.lesion:
        files += [session.lesion.file, *session.lesion.transforms]
        lesion = {
            "Mask": session.lesion.file.uri,
            "Transforms": [file.uri for file in session.lesion.transforms],
            "TemplateTransform": str(session.lesion_route),
        }
    return {
        "Sources": list(dict.fromkeys(file.uri for file in files)),
        "SpatialReference": unit.runs[0].bold.uri,
        "Atlas": {
            "Name": atlas.name,
            "Checksum": atlas.checksum,
            "TemplateTransform": str(session.atlas_route),
            "MotorNetworks": atlas.motor,
        },
        "Lesion": lesion,
        # Results are pooled only where all of these agree.
        "Settings": {
            "denoise": denoising.strategy,
            "bandpass": [edge if math.isfinite(edge) else 0 for edge in denoising.bandpass],
            "smoothing": denoising.smoothing,
            "fd_thresh": denoising.fd_thresh,
            "dummy_scans": denoising.dummy_scans,
            "per_run": settings.selection.per_run,
            "lesion_ignored": settings.lesion.policy == "ignore",
            "lesion_labels": sorted(settings.lesion.labels),
            "lesion_dilate": settings.lesion.dilate,
            **vars(model),
            "task_networks": {name: list(networks) for name, networks in sorted(settings.task_networks.items())},
        },
        "Versions": _versions(),
    }


def summarise(unit: Unit, notes: list[Note], lesion: np.ndarray) -> dict[str, Any]:
    left = unit.grid.coordinates(np.flatnonzero(lesion))[:, 0] < 0
    return {
        "LesionVolumeMl": round(len(left) * unit.grid.voxel_ml, 3) if unit.session.lesion else None,
        "LesionShareLeft": round(float(left.mean()), 3) if len(left) else None,
        "TaskRunsStoodIn": unit.stands_in,
        "Conditions": [
            {"Run": run.name, "TrialType": condition.trial_type, "ReadAs": str(condition)}
            for run, conditions in unit.session.tasks
            for condition in conditions
        ],
        "Warnings": list(dict.fromkeys(note.text for note in notes if note.level >= logging.WARNING)),
    }


@cache
def _versions() -> dict[str, str]:
    return {"bids-mrfparc": __version__, "python": platform.python_version()} | {n: version(n) for n in _LIBRARIES}
