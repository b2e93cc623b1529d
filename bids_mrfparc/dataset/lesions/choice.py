"""Chooses a session's lesion mask among the participant's."""

import logging
import re
from contextlib import suppress

import numpy as np

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import open_image
from bids_mrfparc.formats.names import File
from bids_mrfparc.notes import collect_notes
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.masks import read_mask

from .names import T1W, is_mni, named_contrasts, named_space, words
from .search import Found

log = logging.getLogger(__name__)

_NAMES = "*_label-lesion_roi, *_label-L_mask, *_label-tumor_mask or *_desc-lesion_mask"
_SECOND_HAND = re.compile(r"(?i)prob|desc-registered")
_OWN_SESSION, _ANY_SESSION, _OTHER_SESSION = range(3)


def choose_mask(
    in_folder: Found, in_datasets: Found, run: File, options: LesionOptions
) -> File | None:
    """One from --lesion-dir if it has any. `run` gives the session and the preferred space."""
    if masks := in_folder.lesions or in_folder.masks:
        chosen = _best(masks, run)
        if in_folder.lesions:
            _warn_unused(chosen, in_folder.masks)
        return chosen
    _refuse_unreadable(in_folder)
    if in_datasets.lesions:
        if options.folder:
            text = "--lesion-dir has no mask for this participant, so the dataset's was used."
            log.warning(text)
        chosen = _best(in_datasets.lesions, run)
        _warn_unused(chosen, [m for m in in_datasets.masks if m.path.parent == chosen.path.parent])
        return chosen
    _refuse_unreadable(in_datasets)
    _report_missing(in_datasets.masks, in_folder.doubtful + in_datasets.doubtful, run, options)
    return None


def _best(masks: list[File], run: File) -> File:
    def session(mask: File) -> int:
        if mask.get("ses") == run.get("ses"):
            return _OWN_SESSION
        return _OTHER_SESSION if mask.get("ses") else _ANY_SESSION

    def rank(mask: File) -> tuple[bool, ...]:
        space = named_space(mask)
        return (
            bool(_SECOND_HAND.search(words(mask))),
            space != run.get("space"),
            not is_mni(space),
            bool(space) or named_contrasts(mask) not in ([], [T1W]),
            not (mask.pick("label", "desc") and mask.suffix in ("mask", "roi", "dseg")),
        )

    nearest = [mask for mask in masks if session(mask) == min(map(session, masks))]
    chosen = min(nearest, key=rank)
    tied = [m for m in nearest if rank(m) == rank(chosen) or m.get("ses") != chosen.get("ses")]
    if not all(_is_copy(mask, chosen) for mask in tied):
        raise refusal(
            "several lesion masks fit equally well.",
            "Keep one, merge them, or put the right one in a folder of its own for --lesion-dir.",
            masks=tied,
        )
    if session(chosen) == _OTHER_SESSION and run.get("ses"):
        text = "This session has no lesion mask, so %s from another session was used."
        log.warning(text, chosen.path.name)
    _warn_unused(chosen, [mask for mask in nearest if mask not in tied])
    return chosen


def _is_copy(a: File, b: File) -> bool:
    """One lesion in two datasets, or in two formats, is no tie."""
    if a.path == b.path:
        return True
    # Scans can share a grid although the head moved between them.
    if a.get("ses") != b.get("ses") or named_contrasts(a) != named_contrasts(b):
        return False
    with suppress(InputError), collect_notes():
        masks = [read_mask(open_image(file.path)) for file in (a, b)]
        first, second = (mask.grid.coordinates(np.flatnonzero(mask.data)) for mask in masks)
        return first.shape == second.shape and np.allclose(first, second, atol=0.1)
    return False


def _warn_unused(chosen: File, others: list[File]) -> None:
    for other in others:
        log.warning("%s was used as the lesion, and %s was not.", chosen.path.name, other.path.name)


def _refuse_unreadable(found: Found) -> None:
    if found.unreadable:
        raise refusal(
            "the lesion mask is in a format that cannot be read.",
            "Save it as NIfTI, .nrrd, .mha or .mgz.",
            mask=found.unreadable[0],
        )


def _report_missing(
    masks: list[File], doubtful: list[File], run: File, options: LesionOptions
) -> None:
    name = f"sub-{run.get('sub')}_label-lesion_roi"
    hints = [
        f"If {mask} is the lesion, pass --lesion-dir {mask.path.parent}, or name it {name}."
        for mask in masks
    ]
    hints += [
        f"{mask} was passed over, because its name could mean another mask or another person. "
        f"If it is the lesion, name it {name}, in a dataset or in --lesion-dir."
        for mask in doubtful
    ]
    if options.policy == "require":
        places = [f"{_NAMES} in each dataset"]
        if options.folder:
            places.append(f"a name with {run.get('sub')!r} in {options.folder}")
        cause = "no lesion mask was found, and --lesion require asks for one."
        fix = " ".join(hints) or "Add the mask, or point --lesion-dir to it."
        raise refusal(cause, fix, looked_for=places)
    missing = "No lesion mask was found, so the whole brain is treated as healthy tissue."
    log.warning("%s", " ".join([missing, *hints]))
