"""The pictures' raw material, stored with the results so that a report needs no input file."""

import logging

import numpy as np

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.methods.intensity import grey
from bids_mrfparc.spaces.domain import Domain, voxels_of
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.wording import one_line

from .plan import Session

log = logging.getLogger(__name__)


def backdrop(
    session: Session, domain: Domain, lesion: np.ndarray, means: list[Volume | None]
) -> dict[str, np.ndarray]:
    """The lesion, the mean BOLD image of volume runs and any T1w, in RAS order."""
    grid = voxels_of(domain)
    arrays = {"affine": grid.affine, "lesion": lesion}
    if volumes := [mean.on(grid) for mean in means if mean]:
        arrays["mean"] = grey(np.mean(volumes, axis=0))
    if session.anatomy.t1w:
        try:
            t1w = Volume.read(open_volume(session.anatomy.t1w.path))
        except InputError as error:  # It is only a backdrop, and must not cost the results.
            log.warning("The T1w is left out of the report, because %s", one_line(error))
        else:
            step = np.maximum(1, np.floor(1.05 / t1w.grid.zooms)).astype(int)
            arrays["t1w"] = grey(t1w.data[:: step[0], :: step[1], :: step[2]])
            arrays["t1w_affine"] = t1w.grid.affine * [*step, 1]
    return arrays
