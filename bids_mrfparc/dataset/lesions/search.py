"""Lists a participant's images in the datasets and in --lesion-dir, and sorts masks from scans."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.images import IMAGE_EXTENSIONS, open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.spaces.grid import Volume

from ..index import Dataset, Index, list_participants
from .names import (
    LESION_WORD,
    MASK_WORD,
    named_contrasts,
    names_lesion,
    names_other_mask,
    words,
)
from .owner import mentions, owner

# Masks come in these too, and we cannot read them.
_OTHER_FORMATS = (".mnc", ".mnc.gz", ".mhd", ".nhdr", ".roi", ".head", ".dcm", ".mrb", ".gipl")
_SCAN_NAME = re.compile(r"((?!label|desc)[a-z]+-[A-Za-z0-9+]+_)+(T1w|T2w|FLAIR|bold|dwi)\..*")
_FUNCTIONAL = ("func", "perf", "fmap")
_LEAST_HEAD_ML = 400
_MOST_LABELS = 32


@dataclass
class Found:
    """The images of one participant, by what they are."""

    lesions: list[File] = field(default_factory=list)
    masks: list[File] = field(default_factory=list)  # of something that the name does not give
    scans: list[File] = field(default_factory=list)
    unreadable: list[File] = field(default_factory=list)  # masks in other formats
    doubtful: list[File] = field(default_factory=list)  # another mask, or another person's


def search_datasets(index: Index) -> Found:
    """Also where BIDS has no place for a mask, as in dwi/ or loose in a folder of derivatives/."""
    found = Found()
    for dataset in index.datasets:
        for path in _dataset_paths(dataset, index.participant):
            relative = path.relative_to(dataset.root)
            file = _parse(File.parse(path, dataset.name, dataset.root), relative, index.participant)
            if path not in dataset.hidden and file.get("sub") == index.participant:
                _sort_in_dataset(found, file, index)
    return found


def search_folder(index: Index, folder: Path) -> Found:
    """The images whose name, or a subfolder's, holds the participant's label."""
    found, label, cohort = Found(), index.participant, list_participants(index.datasets)
    sessions = {session for file in index.files if (session := file.get("ses"))}
    # The folder may be the participant's own, such as sub-01/anat.
    own = [part for part in folder.absolute().parts[-3:] if re.fullmatch(r"sub-[\w+]+", part)]
    for path in _images_under(folder):
        relative = path.relative_to(folder)
        text = relative.as_posix()
        if own and not re.search(r"\d\d|sub-", text) and not owner(text, cohort):
            text = f"{own[-1]}/{text}"
        if not mentions(text, label):
            continue
        file = _parse(File.parse(path), relative, label)
        file.entities["sub"] = label
        named = sessions & set(re.split(r"[\W_]", text))
        if len(named) == 1 and not min(named).isdecimal():
            file.entities.setdefault("ses", min(named))
        if owner(text, cohort) == label:
            _sort_in_folder(found, file)
        elif LESION_WORD.search(path.name) or MASK_WORD.search(path.name):
            found.doubtful.append(file)
    return found


def _sort_in_dataset(found: Found, file: File, index: Index) -> None:
    is_mask = MASK_WORD.search(words(file))
    if names_lesion(file) and file.suffix not in ("bold", "asl"):
        if not _is_readable(file):
            found.unreadable.append(file)
        elif not is_mask and _shows_a_head(file):
            found.scans.append(file)
        else:
            found.lesions.append(file)
    elif file.path.parent.name in _FUNCTIONAL or not _is_readable(file):
        return
    elif not is_mask or _SCAN_NAME.fullmatch(file.path.name):
        if named_contrasts(file):
            found.scans.append(file)
    elif names_other_mask(file):
        if LESION_WORD.search(words(file)):
            found.doubtful.append(file)
    elif _is_in_lesion_derivative(file):
        found.lesions.append(file)
    elif not _is_pipelines_own(file, index):
        found.masks.append(file)


def _sort_in_folder(found: Found, file: File) -> None:
    is_mask, is_lesion = MASK_WORD.search(words(file)), names_lesion(file)
    if not _is_readable(file):
        if is_lesion or (is_mask and not names_other_mask(file)):
            found.unreadable.append(file)
    elif not is_mask and _shows_a_head(file):
        found.scans.append(file)
    elif is_lesion:
        found.lesions.append(file)
    elif names_other_mask(file):
        if LESION_WORD.search(words(file)):
            found.doubtful.append(file)
    elif _SCAN_NAME.fullmatch(file.path.name):
        found.scans.append(file)
    else:
        found.masks.append(file)


def _is_in_lesion_derivative(file: File) -> bool:
    """As in derivatives/lesion_masks, where a mask's name need say no more."""
    return (
        file.root is not None
        and file.root.parent.name == "derivatives"
        and bool(LESION_WORD.search(file.root.name))
        and file.get("label") is None
        and file.get("desc") in (None, "manual")
        and not any(file.path.parent.glob("*_desc-preproc_*"))
    )


def _is_pipelines_own(file: File, index: Index) -> bool:
    """Such as fMRIPrep's tissue classes, or FreeSurfer's many volumes."""
    preprocessed = [t1w for t1w in index.files if t1w.get("desc") == "preproc"]
    is_tissue = file.suffix == "dseg" and not file.pick("desc", "label")
    return "mri" in file.path.parts[-3:] or (
        is_tissue and any(other.root == file.root for other in preprocessed)
    )


def _shows_a_head(file: File) -> bool:
    """A name such as tumour_T1.nii may be the mask's or the scan's. A scan is large and varied."""
    with suppress(InputError):
        volume = Volume.read(open_volume(file.path))
        values = volume.data[volume.data > 0.02 * volume.data.max()]
        is_large = len(values) * volume.grid.voxel_ml > _LEAST_HEAD_ML
        return is_large and len(np.unique(values[:: len(values) // 10**5 + 1])) > _MOST_LABELS
    return bool(named_contrasts(file)) and not names_lesion(file)


def _is_readable(file: File) -> bool:
    return file.path.name.lower().endswith(IMAGE_EXTENSIONS)


def _parse(file: File, relative: Path, participant: str) -> File:
    """The folders may give the session and the space that the name leaves out."""
    entities = {"sub": participant} | file.entities
    if subject := re.search(r"sub-([A-Za-z0-9+]+)", file.path.name):
        entities["sub"] = subject[1]
    if sessions := re.findall(r"ses-([A-Za-z0-9+]+)", relative.as_posix()):
        entities["ses"] = sessions[-1]
    if any(part.lower() in ("mni", "mni152") for part in relative.parts[:-1]):
        entities.setdefault("space", "MNI")
    return replace(file, entities=entities)


def _dataset_paths(dataset: Dataset, participant: str) -> Iterator[Path]:
    yield from _images_under(dataset.root / f"sub-{participant}")
    for folder in (".", "derivatives", "derivatives/*"):
        yield from filter(_is_image, sorted(dataset.root.glob(f"{folder}/sub-{participant}[_.-]*")))


def _images_under(folder: Path) -> Iterator[Path]:
    seen = set()
    for parent, children, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:  # A link may lead back up.
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(name for name in children if not name.startswith("."))
        yield from filter(_is_image, (Path(parent, name) for name in sorted(names)))


def _is_image(path: Path) -> bool:
    name = path.name.lower()
    is_surface = name.endswith((".dscalar.nii", ".dlabel.nii", ".dtseries.nii"))
    is_hidden = name.startswith(".")
    return name.endswith((*IMAGE_EXTENSIONS, *_OTHER_FORMATS)) and not (is_surface or is_hidden)
