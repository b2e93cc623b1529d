"""Finds the lesion mask of a session, and tells which image it was drawn on."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, open_image, open_volume
from bids_mrfparc.formats.names import NIFTI, File, companion
from bids_mrfparc.settings import LesionOptions

from .anatomy import REGISTERED, find_registered
from .index import Index

log = logging.getLogger(__name__)

NATIVE = "T1w"
_NATIVE_SPACES = (None, "T1w", "orig", "anat", "individual", "native")
OTHER_CONTRAST = re.compile(
    r"(?<![a-z])t2|flair|dwi|(?<![a-z])(adc|trace|pdw|swi|ct)(?![a-z])", re.IGNORECASE
)
_LESION_WORD = re.compile(r"lesion|tumou?r|stroke|infarct|glioma|resection|cavity", re.IGNORECASE)
_NOT_A_LESION = re.compile(r"brain_?mask|desc-brain|_brain[_.]", re.IGNORECASE)
_MASK_WORD = re.compile(r"mask|roi|seg|label-L[_.]", re.IGNORECASE)
_SCANS = ("T1w", "T2w", "FLAIR", "bold", "dwi")
_EXTENSIONS = (*NIFTI, ".mgz")
# Opposite corners, in mm, of the grids on which SPM, FSL and TemplateFlow write normalised images.
_TEMPLATE_BOXES = np.array(
    [
        [[-78, -112, -50], [78, 76, 85]],
        [[-78, -112, -70], [78, 76, 85]],
        [[-90, -126, -72], [90, 90, 108]],
        [[-96, -132, -78], [96, 96, 114]],
        [[-98, -134, -72], [98, 98, 116]],
    ]
)


@dataclass(frozen=True)
class Lesion:
    file: File
    image: Image
    space: str  # NATIVE, or a template
    transforms: tuple[File, ...] = ()  # in the order in which they move the mask, ending in `space`


def choose_lesion(index: Index, bold: File, options: LesionOptions) -> File | None:
    """The mask for a run's session."""
    if options.policy == "ignore":
        log.warning("Lesion masks were ignored, as asked. Any lesion is treated as healthy tissue.")
        return None
    files = _in_folder(options.folder, index.participant) if options.folder else []
    loose = bool(files)
    files = files or [file for file in index.files if file.get("sub") and is_lesion(file)]
    files = [file for file in files if file.get("desc") != REGISTERED] or files
    if not files:
        places = [
            "*_label-lesion_roi, *_label-L_mask, *_label-tumor_mask or *_desc-lesion_mask in each dataset"
        ]
        places += [f"a name with {index.participant!r} in {options.folder}"] * bool(options.folder)
        if options.policy == "require":
            fix = "Add the mask, or point --lesion-dir to it."
            raise refusal(
                "no lesion mask was found, and --lesion require asks for one.",
                fix,
                looked_for=places,
            )
        log.warning("No lesion mask was found, so the whole brain is treated as healthy tissue.")
        return None
    if options.folder and not loose:
        log.warning(
            "--lesion-dir has no mask for this participant, so the one in the dataset was used."
        )
    return _choose(files, bold)


def find_lesion(index: Index, bold: File, options: LesionOptions) -> Lesion | None:
    """The mask for a run's session, with the participant's own transforms that take it to a template."""
    if (file := choose_lesion(index, bold, options)) is None:
        return None
    if registered := find_registered(index, file, bold):
        copy, template, warp = registered
        return Lesion(copy, open_volume(copy.path), template, (warp,))
    image = open_volume(file.path)
    space = named_space(file)
    if space is not None and not space.lower().startswith("mni") and space != bold.get("space"):
        raise _unregistered(file, f"in the space {space}")
    if space is None:
        if OTHER_CONTRAST.search(describe_name(file)):
            raise _unregistered(file, "on an image other than the T1w, by its name")
        scans = scans_on_grid(index, image)
        t1ws = [scan for scan in scans if scan.suffix == "T1w"]
        if scans and not t1ws:
            raise _unregistered(file, f"on the grid of {scans[0].path.name}")
        if t1ws or not looks_normalised(image) or file.get("space"):
            return _native(index, file, image, bold, t1ws)
        if file.root:  # Those of --lesion-dir are in no dataset.
            raise refusal(
                "the lesion mask has no space in its name, which means T1w space, but it lies on an MNI grid.",
                f"Add space-{bold.get('space')} to its name if it is normalised, or else space-T1w.",
                mask=file,
            )
        log.warning(
            "The name of %s gives no space. It lies on an MNI grid, and was taken to be in MNI.",
            file.path.name,
        )
    return Lesion(file, image, space or "MNI")


def is_lesion(file: File) -> bool:
    label, desc = file.entities.get("label", ""), file.entities.get("desc", "")
    named = label == "L" or _LESION_WORD.search(label + " " + desc)
    return (
        bool(named)
        and file.suffix in ("mask", "roi", "dseg", "T1w")
        and file.extension in _EXTENSIONS
        and desc != "brain"
    )


def _in_folder(folder: Path, participant: str) -> list[File]:
    """Images whose name, or else whose folder's name, holds the label as a whole word."""
    label = re.escape(participant)
    # Where the label is a number, a word such as "patient" may be joined to it, but not "T" as in T1.
    before = r"(?<![A-Za-z0-9+])(?i:sub|subj|subject|patient|pat|pt|case|p|s)?"
    word = re.compile(rf"(?<!ses-)(?<!run-)(?<!res-)(?<!label-){before}{label}(?![A-Za-z0-9+])")
    found = []
    for path in sorted(folder.rglob("*")):
        parts = path.relative_to(folder).parts
        if path.name.lower().endswith(_EXTENSIONS) and not any(
            part.startswith(".") for part in parts
        ):
            relative = "/".join(parts)
            owner = re.search(r"sub-([A-Za-z0-9+]+)", relative)
            if (
                owner[1] == participant if owner else word.search(relative)
            ) and not _NOT_A_LESION.search(path.name):
                file = File.parse(path)
                if session := re.search(r"ses-([A-Za-z0-9+]+)", relative):
                    file.entities["ses"] = session[1]
                found.append(file)
    # The folder may also hold the scans that the masks were drawn on.
    masks = [
        file
        for file in found
        if _LESION_WORD.search(file.path.name) or _MASK_WORD.search(file.path.name)
    ]
    return masks or found


def describe_name(file: File) -> str:
    """The name without the labels that users choose freely."""
    return re.sub(r"(sub|ses)-[^_]*", "", file.path.name)


def named_space(file: File) -> str | None:
    """The template or other space in the name. None for the T1w's own."""
    if "space" in file.entities:
        return None if file.get("space") in _NATIVE_SPACES else file.get("space")
    match = re.search(r"MNI152(NLin\w+?[sS]ym|Lin)|(?i:mni)", describe_name(file))
    return match and (match[0] if match[1] else "MNI")


def _choose(files: list[File], bold: File) -> File:
    def rank(file: File) -> tuple[int, int]:
        session = 0 if file.get("ses") == bold.get("ses") else 1 if file.get("ses") is None else 2
        space = named_space(file)
        if space == bold.get("space"):
            return session, 0
        if space is not None and space.lower().startswith("mni"):
            return session, 1
        return session, 3 if space or OTHER_CONTRAST.search(describe_name(file)) else 2

    chosen = min(files, key=rank)
    nearest = [file for file in files if rank(file)[0] == rank(chosen)[0]]
    tied = [
        file
        for file in nearest
        if rank(file) == rank(chosen) or file.get("ses") != chosen.get("ses")
    ]
    # Copies of one mask, as in a raw dataset and a derivative, are no tie.
    if len(tied) > 1 and not all(
        file.path.is_file() and _same_bytes(file, chosen) for file in tied
    ):
        raise refusal(
            "several lesion masks fit equally well.",
            "Keep one, merge them, or put the right one in a folder of its own for --lesion-dir.",
            masks=tied,
        )
    if rank(chosen)[0] == 2:
        log.warning(
            "This session has no lesion mask, so %s from another session was used.",
            chosen.path.name,
        )
    for file in nearest:
        if file not in tied:
            log.warning(
                "%s was used as the lesion, and %s was not.", chosen.path.name, file.path.name
            )
    return chosen


def _same_bytes(a: File, b: File) -> bool:
    return a.path.name == b.path.name and a.path.read_bytes() == b.path.read_bytes()


def _unregistered(file: File, where: str) -> InputError:
    return refusal(
        f"the lesion mask was drawn {where}, which may not line up with the T1w.",
        "Register it to the T1w and name it *_space-T1w_label-lesion_roi.nii.gz, or supply it in MNI space.",
        mask=file,
    )


def _corners(image: Image) -> np.ndarray:
    return apply_affine(image.affine, np.argwhere(np.ones((2, 2, 2))) * (np.array(image.shape) - 1))


def scans_on_grid(index: Index, mask: Image) -> list[File]:
    """The participant's scans, outside any template, that have the mask's voxels in any axis order."""
    scans = []
    for file in index.files:
        if (
            file.suffix in _SCANS
            and file.extension in NIFTI
            and not file.get("space")
            and not is_lesion(file)
        ):
            try:
                scan = open_image(file.path)
            except InputError:  # Raw scans are often not fetched, and only serve as a hint here.
                continue
            apart = np.linalg.norm(_corners(scan)[:, None] - _corners(mask), axis=2).min(axis=1)
            if sorted(scan.shape) == sorted(mask.shape) and apart.max() < 0.1:
                scans.append(file)
    return scans


def looks_normalised(image: Image) -> bool:
    corners, axes = _corners(image), image.affine[:3, :3]
    off_by = (
        np.abs(_TEMPLATE_BOXES - [corners.min(axis=0), corners.max(axis=0)]).max(axis=(1, 2)).min()
    )
    return bool(
        np.count_nonzero(np.abs(axes) > 1e-4) == 3
        and (off_by <= np.abs(axes).max() or image.in_mni)
    )


def _native(index: Index, file: File, image: Image, bold: File, t1ws: list[File]) -> Lesion:
    """Pick the transforms from the scan that the mask was drawn on to the run's template."""
    space = bold.entities["space"]
    transforms = [
        x for x in index.select("xfm", (".h5", ".txt", ".mat")) if "task" not in x.entities
    ]
    warps = [
        x
        for x in transforms
        if x.get("from") == NATIVE and (x.get("to") or "").startswith(("MNI", space))
    ]
    warps = [x for x in warps if x.root == bold.root] or warps
    warps = [x for x in warps if _target(x) == space] or warps
    if not warps:
        raise refusal(
            f"the lesion mask is in T1w space, and there is no transform to {space}.",
            "Pass the fMRIPrep folder with --derivatives, or supply the mask in MNI space.",
            mask=file,
            looked_for=f"sub-{index.participant}_from-T1w_to-{space}_mode-image_xfm.h5",
        )
    warps = [x for x in warps if _target(x) == _target(warps[0])]
    warps = [x for x in warps if x.extension == ".h5"] or warps
    to_t1w = [
        x
        for x in transforms
        if (x.get("from"), x.get("to"), x.root) == ("orig", NATIVE, warps[0].root)
    ]

    raw = [scan for scan in t1ws if not scan.get("desc")]
    # Scans of one visit can share a grid, so the mask's own entities choose among them.
    raw = [scan for scan in raw if file.acquisition.items() <= scan.entities.items()] or raw
    if not t1ws and index.select("T1w", NIFTI, space=None):
        log.warning(
            "%s is not on the grid of any T1w. Check in the report that it lines up.",
            file.path.name,
        )
    source = raw[0] if len(raw) == 1 else file
    on_reference = len(raw) < len(t1ws) and not raw
    said_reference = file.get("space") == NATIVE and (len(raw) < len(t1ws) or not raw)
    chain = (
        [] if on_reference or said_reference else [_for_scan(source, to_t1w, file)] * bool(to_t1w)
    )
    warp = _for_scan(source, warps, file)
    return Lesion(file, image, _target(warp), (*chain, warp))


def _target(transform: File) -> str:
    return "+".join(filter(None, [transform.get("to"), transform.get("cohort")]))


def _for_scan(scan: File, transforms: list[File], mask: File) -> File:
    """The transform that starts from a scan."""
    match = companion(scan, transforms, ignore=("sub", "from", "to", "cohort", "mode", "desc"))
    fitting = [x for x in transforms if scan.get("ses") in (None, x.get("ses"))]
    if match is None and len(fitting) != 1:
        raise refusal(
            "it is not clear which T1w the lesion mask was drawn on, and so which transform moves it.",
            "Give the mask the session and run entities of that T1w, or supply it in MNI space.",
            mask=mask,
            transforms=transforms,
        )
    return match or fitting[0]
