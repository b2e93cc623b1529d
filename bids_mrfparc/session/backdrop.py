"""The pictures' raw material, stored with the results so that a report needs no input file."""

import logging

import numpy as np

from bids_mrfparc.derivatives.backdrops import blended, near_brain
from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.methods.intensity import grey
from bids_mrfparc.spaces.domain import Domain, voxels_of
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import crop
from bids_mrfparc.wording import one_line

from .plan import Session

log = logging.getLogger(__name__)

_DARK = 50  # of 255 grey levels in the mean BOLD image


def backdrop(
    session: Session, domain: Domain, lesion: np.ndarray, means: list[Volume | None]
) -> dict[str, np.ndarray]:
    """The lesion, the mean BOLD image of volume runs and the brain of any T1w, in RAS order."""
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
            signal = Volume(arrays.get("mean", np.zeros(grid.shape)) > _DARK, grid)
            near = near_brain(session.anatomy.space, signal, Volume(lesion, grid))
            arrays |= _without_face(t1w, near)
    return arrays


def _without_face(t1w: Volume, near: Volume) -> dict[str, np.ndarray]:
    """The part of the T1w that is `near` the brain, thinned to about 1 mm."""
    step = np.maximum(1, np.floor(1.05 / t1w.grid.zooms)).astype(int)
    t1w = Volume.of(t1w.data[:: step[0], :: step[1], :: step[2]], t1w.grid.affine * [*step, 1])
    if not (roughly := near.on(t1w.grid)).any():
        return {}
    t1w = crop(t1w, roughly, 0)
    kept = blended(near.data, near.grid.affine, t1w.grid) >= 0.5
    return {"t1w": grey(t1w.data * kept), "t1w_affine": t1w.grid.affine}
