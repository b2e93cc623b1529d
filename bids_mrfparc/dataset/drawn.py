"""Chooses a session's raw T1w, and tells which scan a lesion mask was drawn on."""

import logging
import re
from dataclasses import dataclass

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import Image, open_volume
from bids_mrfparc.formats.names import NIFTI, File

from .index import Index
from .lesions import (
    OTHER_CONTRAST,
    describe_name,
    is_lesion,
    looks_normalised,
    named_space,
    scans_on_grid,
)
from .raw import is_raw

log = logging.getLogger(__name__)

_CONTRASTS = {
    "FLAIR": re.compile("flair", re.IGNORECASE),
    "T2w": re.compile("(?<![a-z])t2", re.IGNORECASE),
}


@dataclass(frozen=True)
class Drawn:
    """A lesion mask outside any template."""

    mask: File
    image: Image
    scan: File | None  # None if it is taken to be in T1w space, on no scan's grid


def has_other_contrast(index: Index) -> bool:
    return any(_raw_scans(index, suffix) for suffix in _CONTRASTS)


def find_drawn(index: Index, mask: File, on_t1w: bool = True) -> Drawn | None:
    """None for a mask in a template, or on a kind of scan that we do not register: without `on_t1w`, a T1w too."""
    space, name = named_space(mask), describe_name(mask)
    contrast = next((suffix for suffix, word in _CONTRASTS.items() if word.search(name)), None)
    if space not in (None, *_CONTRASTS) or (mask.get("space") == "T1w" and contrast):
        return None
    if contrast is None and OTHER_CONTRAST.search(name):
        return None
    image = open_volume(mask.path)
    on_grid = scans_on_grid(index, image)
    if contrast:
        scans = [scan for scan in on_grid if scan.suffix == contrast]
        if not scans and (on_grid or looks_normalised(image)):
            return None
        scans = scans or [
            scan
            for scan in _raw_scans(index, contrast)
            if mask.get("ses") in (None, scan.get("ses"))
        ]
    else:
        scans = [scan for scan in on_grid if scan.suffix == "T1w"] or [
            s for s in on_grid if s.suffix in _CONTRASTS
        ]
    if not on_t1w and (not scans or scans[0].suffix == "T1w"):
        return None
    if scans:
        return Drawn(mask, image, _one_scan(mask, scans))
    elsewhere = contrast or on_grid or (looks_normalised(image) and not mask.get("space"))
    return None if elsewhere else Drawn(mask, image, None)


def choose_t1w(index: Index, session: str | None, drawn: Drawn | None) -> File | None:
    """The session's own, else the participant's, else another session's. The lesion's scan wins a tie."""
    scans = _raw_scans(index, "T1w")
    near = [scan for scan in scans if scan.get("ses") == session] or [
        scan for scan in scans if not scan.get("ses")
    ]
    fitting = [scan for scan in near or scans if drawn and scan == drawn.scan] or near or scans
    if not fitting:
        return None
    if len({scan.get("ses") for scan in fitting}) > 1:
        cause = f"session {session} has no T1w, and several other sessions have one."
        raise refusal(
            cause,
            "Copy the right one into this session's anat folder, under its name.",
            scans=fitting,
        )
    chosen = min(
        fitting, key=lambda scan: "ce" in scan.entities
    )  # Contrast agent misleads the tissue classes.
    if not near:
        log.warning(
            "This session has no T1w, so %s from another session was used.", chosen.path.name
        )
    elif len({scan.path.name for scan in fitting}) > 1:
        log.warning("There are several T1w scans. Only %s was used.", chosen.path.name)
    return chosen


def _raw_scans(index: Index, suffix: str) -> list[File]:
    return [
        file
        for file in index.select(suffix, NIFTI)
        if file.get("sub") and is_raw(file) and not is_lesion(file)
    ]


def _one_scan(mask: File, scans: list[File]) -> File:
    """Scans can share a grid although the head moved between them, so the names must decide."""
    scans = [scan for scan in scans if is_raw(scan)] or scans
    scans = [scan for scan in scans if mask.acquisition.items() <= scan.entities.items()] or scans
    if len({scan.path.name for scan in scans}) > 1:
        raise refusal(
            "it is not clear which scan the lesion mask was drawn on.",
            "Give the mask that scan's session and run entities, and desc-T2lesion or desc-FLAIRlesion if it is one.",
            mask=mask,
            scans=scans,
        )
    return scans[0]
