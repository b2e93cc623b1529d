"""Finds what it takes to put a run's results on the participant's own T1w."""

import logging
from dataclasses import dataclass

from bids_mrfparc.dataset.anatomy import find_anatomy
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.lesions import Lesion
from bids_mrfparc.formats.names import File

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Native:
    t1w: File
    inverse: File
    forward: File | None
    lesion: Lesion | None  # if it was drawn in native space
    labels: tuple[int, ...]


def plan_native(
    index: Index, run: File, lesion: Lesion | None, labels: tuple[int, ...]
) -> Native | None:
    """From names alone. `labels` are the --lesion-labels."""
    anatomy, space = find_anatomy(index, run), run.entities.get("space", "")
    if anatomy is None:
        return None
    if space not in anatomy.from_template:
        if space in anatomy.to_template:
            text = "There are no maps on the T1w, because *_from-%s_to-T1w_mode-image_xfm.h5 is not beside %s."
            log.warning(text, space, anatomy.t1w.path.name)
        return None
    lesion = lesion if lesion and lesion.transforms else None
    return Native(
        anatomy.t1w, anatomy.from_template[space], anatomy.to_template.get(space), lesion, labels
    )
