"""Finds what it takes to put a run's results on the participant's own T1w."""

import logging
from dataclasses import dataclass

from bids_mrfparc.dataset.anatomy import find_anatomy
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.lesions import Lesion
from bids_mrfparc.formats.names import File
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.masks import read_mask
from bids_mrfparc.spaces.resampling import moved
from bids_mrfparc.spaces.transforms import linear_matrix

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Native:
    """A preprocessed T1w, and its transforms from and to the template of the runs."""

    t1w: File
    inverse: File
    forward: File | None
    lesion: Lesion | None  # if its transforms lead through this T1w
    labels: tuple[int, ...]

    def mask(self) -> Volume | None:
        """The lesion on its own voxels, in the T1w's space.

        It is the mask itself: there and back through two warps could leave its rim labelled.
        """
        if self.lesion is None:
            return None
        to_t1w = linear_matrix([file.path for file in self.lesion.transforms[:-1]])
        return moved(read_mask(self.lesion.image, self.labels), to_t1w)


def plan_native(
    index: Index, run: File, lesion: Lesion | None, labels: tuple[int, ...]
) -> Native | None:
    """From names alone. `labels` are the --lesion-labels."""
    anatomy, space = find_anatomy(index, run), run.entities.get("space", "")
    if anatomy is None:
        return None
    if space not in anatomy.from_template:
        if space in anatomy.to_template:
            log.warning(
                "There are no maps on the T1w, because *_from-%s_to-T1w_mode-image_xfm.h5 is not "
                "beside %s.",
                space,
                anatomy.t1w.path.name,
            )
        return None
    # A mask may reach the template by way of another session's T1w.
    if lesion and not any(warp in lesion.transforms for warp in anatomy.to_template.values()):
        lesion = None
    return Native(
        anatomy.t1w, anatomy.from_template[space], anatomy.to_template.get(space), lesion, labels
    )
