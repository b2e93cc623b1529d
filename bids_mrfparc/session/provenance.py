"""What the sidecars and the record say about how a result was made."""

import math
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from bids_mrfparc import __version__
from bids_mrfparc.dataset.runs import Run
from bids_mrfparc.notes import Note, warnings_in
from bids_mrfparc.settings import Denoising, LesionOptions, Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.domain import Domain, voxels_of
from bids_mrfparc.spaces.mesh import Mesh

from .plan import Session

_LIBRARIES = (
    *("nipype", "nibabel", "numpy", "scipy", "numba", "nilearn"),
    *("pybids", "nitransforms", "templateflow"),
)


def bold_provenance(
    runs: list[Run],
    session: Session,
    domain: Domain,
    atlas: Atlas,
    settings: Settings,
    denoising: Denoising,
) -> dict[str, Any]:
    """What each sidecar of a result from these runs holds. Analyses add their own "Settings"."""
    lesion = session.anatomy.lesion
    files = [file for run in runs for file in run.files]
    if lesion:
        files += lesion.files
    return {
        "Sources": list(dict.fromkeys(file.uri for file in files)),
        "SpatialReference": runs[0].spatial_reference,
        "Atlas": {
            "Name": atlas.name,
            "Checksum": atlas.checksum,
            "TemplateTransform": str(session.atlas_mapping),
            "MotorNetworks": atlas.motor,
        },
        "Lesion": lesion.provenance if lesion else None,
        # Results are pooled only where all of these agree.
        "Settings": {
            "mesh": domain.name if isinstance(domain, Mesh) else None,
            "denoise": denoising.strategy,
            "bandpass": [edge if math.isfinite(edge) else 0 for edge in denoising.bandpass],
            "smoothing": denoising.smoothing,
            "fd_thresh": denoising.fd_thresh,
            "dummy_scans": denoising.dummy_scans,
            "lag_correction": settings.lag_correction,
            "per_run": settings.selection.per_run,
            **lesion_settings(settings.lesion),
            "task_networks": {
                name: list(networks) for name, networks in sorted(settings.task_networks.items())
            },
        },
        "Versions": versions(),
    }


def lesion_settings(options: LesionOptions) -> dict[str, Any]:
    """The entries of "Settings" that shape the lesion."""
    return {
        "lesion_ignored": options.policy == "ignore",
        "lesion_labels": sorted(options.labels),
        "lesion_dilate": options.dilate,
    }


def summarise(
    session: Session, domain: Domain, notes: list[Note], lesion: np.ndarray
) -> dict[str, Any]:
    """What only the record holds. `lesion` is True on the voxels of `voxels_of(domain)`."""
    grid = voxels_of(domain)
    left = grid.coordinates(np.flatnonzero(lesion))[:, 0] < 0
    return {
        "LesionVolumeMl": round(len(left) * grid.voxel_ml, 3) if session.anatomy.lesion else None,
        "LesionShareLeft": round(float(left.mean()), 3) if len(left) else None,
        "Conditions": [
            {"Run": run.name, "TrialType": condition.trial_type, "ReadAs": str(condition)}
            for run, conditions in session.tasks
            for condition in conditions
        ],
        "Warnings": warnings_in(notes),
    }


@cache
def versions() -> dict[str, str]:
    """Of this program, Python and the libraries that shape a result."""
    own = {"bids-mrfparc": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}
