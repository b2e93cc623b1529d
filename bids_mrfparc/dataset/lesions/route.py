"""The participant's own transforms that take a lesion mask to a template."""

import hashlib
import logging
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.names import NIFTI, File
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.text import open_input
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.transforms import linear_matrix

from ..index import Index
from ..realignment import from_orig, has_entities, has_faulty_transforms, realignment
from .drawn import Drawn, find_drawn

log = logging.getLogger(__name__)

# The ending of the transform that we write for the scan that a mask was drawn on.
REGISTRATION = "from-drawn_to-T1w_mode-image_xfm.txt"

_TRANSFORMS = (".h5", ".txt", ".mat")
_NEGLIGIBLE_MM = 2
_HEAD_RADIUS_MM = 60


@dataclass(frozen=True)
class Lesion:
    """A mask, and the transforms that move it to the template `space`, in their order."""

    file: File
    image: Image
    space: str
    drawn_on: str  # the name of a scan or a space
    transforms: tuple[File, ...] = ()  # all linear, but for the last


def find_lesion(index: Index, run: File, options: LesionOptions) -> Lesion | None:
    """The lesion of a preprocessed run's session, if it has a mask."""
    drawn = find_drawn(index, run, options)
    if drawn is None:
        return None
    lesion = find_route(index, drawn, run)
    if lesion is None:
        raise _unregistered(index, drawn)
    log.info("The lesion mask is %s, drawn on %s.", lesion.file, lesion.drawn_on)
    return lesion


def find_route(index: Index, drawn: Drawn, run: File) -> Lesion | None:
    """None if the mask's scan has yet to be registered to a T1w."""
    if drawn.template:
        return Lesion(drawn.mask, drawn.image, drawn.template, drawn.template)
    for warp in _warps(index, drawn, run):
        if start := _to_t1w(index, drawn, warp):
            name, transforms = start
            return Lesion(drawn.mask, drawn.image, _target(warp), name, (*transforms, warp))
    return None


def checksum(path: Path) -> str:
    """SHA-256 of a file's content."""
    open_input(path).close()
    stat = path.stat()
    return _checksum(path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


@cache
def _checksum(path: Path, *version: int) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _warps(index: Index, drawn: Drawn, run: File) -> list[File]:
    """Those from a T1w to the run's template, or else to one like it. The best comes first."""
    space = run.entities["space"]
    warps = index.select("xfm", _TRANSFORMS, task=None, **{"from": "T1w"})
    warps = [warp for warp in warps if _target(warp).startswith(("MNI", space))]
    warps = [warp for warp in warps if warp.root == run.root] or warps
    if not warps:
        raise refusal(
            f"the lesion mask is in T1w space, and there is no transform to {space}.",
            "Pass the fMRIPrep folder with --derivatives, or supply the mask in MNI space.",
            mask=drawn.mask,
            looked_for=f"sub-{index.participant}_from-T1w_to-{space}_mode-image_xfm.h5",
        )

    def rank(warp: File) -> tuple[bool, ...]:
        # With no scan to go by, a mask is in the space of its own session's T1w.
        is_foreign = not drawn.scans and not has_entities(drawn.mask, warp)
        other_session = warp.get("ses") not in (run.get("ses"), None)
        return is_foreign, other_session, _target(warp) != space, warp.extension != ".h5"

    return sorted(warps, key=rank)


def _to_t1w(index: Index, drawn: Drawn, warp: File) -> tuple[str, tuple[File, ...]] | None:
    """What the mask was drawn on, and the transforms from there to the T1w that `warp` moves."""
    if drawn.mask.get("space") == "fsnative":
        for transform in index.select("xfm", _TRANSFORMS, to="T1w", **{"from": "fsnative"}):
            if transform.root == warp.root and transform.acquisition == warp.acquisition:
                return "FreeSurfer's T1w", (transform,)
    if not drawn.scans:
        return None if drawn.mask.get("space") == "fsnative" else ("the T1w", ())
    routes = [(scan, realignment(index, warp, scan)) for scan in drawn.scans]
    known = [(scan, transforms) for scan, transforms in routes if transforms is not None]
    if not known:
        registration = _registration(index, drawn.scans[0], warp)
        return (drawn.scans[0].path.name, (registration,)) if registration else None
    if len(known) > 1 and _disagree(drawn.image, [transforms for _, transforms in known]):
        raise drawn.unclear()
    scan, transforms = known[0]
    if any(found is None and other.acquisition != scan.acquisition for other, found in routes):
        text = "Several scans have the grid of %s. It was taken to be drawn on %s."
        log.warning(text, drawn.mask.path.name, scan.path.name)
    return scan.path.name, transforms


def _disagree(mask: Image, routes: list[tuple[File, ...]]) -> bool:
    centre = apply_affine(mask.affine, np.divide(mask.shape, 2))
    points = centre + _HEAD_RADIUS_MM * np.vstack([np.eye(3), -np.eye(3)])
    moved = np.array(
        [apply_affine(linear_matrix([file.path for file in route]), points) for route in routes]
    )
    return bool(np.linalg.norm(moved - moved[0], axis=2).max() > _NEGLIGIBLE_MM)


def _registration(index: Index, scan: File, warp: File) -> File | None:
    """Our transform from this very scan to the very T1w that `warp` moves."""
    t1ws = [
        t1w
        for t1w in index.select("T1w", NIFTI, desc="preproc", space=None)
        if t1w.root == warp.root and t1w.acquisition == warp.acquisition
    ]
    for transform in index.files:
        if transform.path.name.endswith(REGISTRATION) and t1ws and scan.path.is_file():
            sidecar = Metadata(transform, index.files)
            ends = sidecar.get("SourceChecksum"), sidecar.get("ReferenceChecksum")
            if ends == (checksum(scan.path), checksum(t1ws[0].path)):
                return transform
    return None


def _unregistered(index: Index, drawn: Drawn) -> InputError:
    reason = "which may not line up with the preprocessed T1w"
    if any(map(has_faulty_transforms, from_orig(index))):
        reason += " (the from-orig transforms of fMRIPrep before 20.1 are wrong)"
    return refusal(
        f"the lesion mask was drawn on another scan, {reason}, and that scan was not registered.",
        "Registering it needs the extra `raw`, the preprocessed T1w with its brain mask, and no "
        "--preprocess never. Or move the mask onto that T1w yourself, and add _space-T1w to its "
        "name.",
        mask=drawn.mask,
        scan=drawn.scan or "FreeSurfer's T1w",
    )


def _target(warp: File) -> str:
    return "+".join(warp.pick("to", "cohort").values())
