"""What the sidecars and the record say about how a result was made."""

import logging
import math
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from bids_mrfparc import __version__
from bids_mrfparc.analyses.combo.plan import ComboJob
from bids_mrfparc.analyses.networks.plan import NetworksJob
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.notes import Note
from bids_mrfparc.settings import Denoising, Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain, voxels_of
from bids_mrfparc.spaces.mesh import Mesh

from .session import Session

_LIBRARIES = (
    "nipype",
    "nibabel",
    "numpy",
    "scipy",
    "numba",
    "nilearn",
    "pybids",
    "nitransforms",
    "templateflow",
)


def describe_networks(job: NetworksJob, atlas: Atlas, settings: Settings) -> dict[str, Any]:
    runs = [*job.runs, *(run for run, _ in job.session.mapped)]
    described = _describe(runs, job.session, job.grid, atlas, settings, settings.denoising)
    described["Settings"] |= {
        name: value for name, value in vars(settings.model).items() if name != "random_seed"
    }
    return described


def describe_combo(job: ComboJob, atlas: Atlas, settings: Settings) -> dict[str, Any]:
    runs = [*(run for run, _ in job.tasks), *job.spontaneous, *job.rest]
    described = _describe(runs, job.session, job.grid, atlas, settings, job.options)
    described["Sources"] += [job.electrodes.file.uri] if job.electrodes else []
    described["Settings"] |= vars(settings.combo)
    return described


def summarise(
    session: Session, domain: Domain, notes: list[Note], lesion: np.ndarray
) -> dict[str, Any]:
    grid = voxels_of(domain)
    left = grid.coordinates(np.flatnonzero(lesion))[:, 0] < 0
    return {
        "LesionVolumeMl": round(len(left) * grid.voxel_ml, 3) if session.lesion else None,
        "LesionShareLeft": round(float(left.mean()), 3) if len(left) else None,
        "Conditions": [
            {"Run": run.name, "TrialType": condition.trial_type, "ReadAs": str(condition)}
            for run, conditions in session.tasks
            for condition in conditions
        ],
        "Warnings": list(
            dict.fromkeys(note.text for note in notes if note.level >= logging.WARNING)
        ),
    }


def _describe(
    runs: list[Run],
    session: Session,
    domain: Domain,
    atlas: Atlas,
    settings: Settings,
    denoising: Denoising,
) -> dict[str, Any]:
    files = [file for run in runs for file in run.files]
    lesion = None
    if session.lesion:
        files += [session.lesion.file, *session.lesion.transforms]
        lesion = {
            "Mask": session.lesion.file.uri,
            "Transforms": [file.uri for file in session.lesion.transforms],
            "TemplateTransform": str(session.lesion_mapping),
        }
    return {
        "Sources": list(dict.fromkeys(file.uri for file in files)),
        "SpatialReference": runs[0].bold.uri,
        "Atlas": {
            "Name": atlas.name,
            "Checksum": atlas.checksum,
            "TemplateTransform": str(session.atlas_mapping),
            "MotorNetworks": atlas.motor,
        },
        "Lesion": lesion,
        # Results are pooled only where all of these agree.
        "Settings": {
            "mesh": domain.name if isinstance(domain, Mesh) else None,
            "denoise": denoising.strategy,
            "bandpass": [edge if math.isfinite(edge) else 0 for edge in denoising.bandpass],
            "smoothing": denoising.smoothing,
            "fd_thresh": denoising.fd_thresh,
            "dummy_scans": denoising.dummy_scans,
            "per_run": settings.selection.per_run,
            "lesion_ignored": settings.lesion.policy == "ignore",
            "lesion_labels": sorted(settings.lesion.labels),
            "lesion_dilate": settings.lesion.dilate,
            "task_networks": {
                name: list(networks) for name, networks in sorted(settings.task_networks.items())
            },
        },
        "Versions": versions(),
    }


@cache
def versions() -> dict[str, str]:
    return {"bids-mrfparc": __version__, "python": platform.python_version()} | {
        n: version(n) for n in _LIBRARIES
    }
