"""The pictures' raw material, stored with the results so that a report needs no input file."""

import logging

import numpy as np

from bids_mrfparc.analyses.networks.plan import NetworksJob
from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.spaces.domain import Domain, as_map, as_volume, voxels_of
from bids_mrfparc.spaces.grid import Volume

from .denoise import Signals
from .session import Session

log = logging.getLogger(__name__)


def quality_arrays(
    job: NetworksJob, labels: np.ndarray, lesion: np.ndarray, joined: Signals
) -> dict[str, np.ndarray]:
    arrays = backdrop(job.session, job.grid, lesion, joined.means)
    arrays["atlas"] = as_volume(
        as_map(labels.astype(np.min_scalar_type(labels.max())), job.grid)
    ).data
    return arrays | {
        f"run{i}_{name}": values for i, run in enumerate(joined.qc) for name, values in run.items()
    }


def backdrop(
    session: Session, domain: Domain, lesion: np.ndarray, means: list[Volume | None]
) -> dict[str, np.ndarray]:
    """The lesion, the mean BOLD image of volume runs and any T1w, in RAS order."""
    grid = voxels_of(domain)
    arrays = {"affine": grid.affine, "lesion": lesion}
    if volumes := [mean.on(grid) for mean in means if mean]:
        arrays["mean"] = grey(np.mean(volumes, axis=0))
    if session.t1w:
        try:
            t1w = Volume.read(open_volume(session.t1w.path))
        except InputError as error:  # It is only a backdrop, and must not cost the results.
            log.warning(
                "The T1w is left out of the report, because %s", " ".join(str(error).split())
            )
        else:
            step = np.maximum(1, np.floor(1.05 / t1w.grid.zooms)).astype(int)
            arrays["t1w"] = grey(t1w.data[:: step[0], :: step[1], :: step[2]])
            arrays["t1w_affine"] = t1w.grid.affine * [*step, 1]
    return arrays


def grey(volume: np.ndarray) -> np.ndarray:
    """256 grey levels, with the brightest 0.5% of the head at white."""
    positive = volume[volume > max(volume.mean(), 0)]
    white = np.percentile(positive, 99.5) if len(positive) else 1
    return np.clip(volume / white * 255, 0, 255).astype(np.uint8)
