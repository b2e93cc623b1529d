"""A preprocessed T1w and its transforms, ours or fMRIPrep's, and the lesion masks that were moved onto it."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from bids_mrfparc.formats.names import NIFTI, File
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.text import open_input

from .index import Index

REGISTERED = "registered"


@dataclass(frozen=True)
class Anatomy:
    t1w: File
    brain_mask: File | None
    to_template: dict[str, File]  # by space
    from_template: dict[str, File]


def find_anatomy(index: Index, run: File) -> Anatomy | None:
    """The anatomy that has a warp for a run: one that fits its session, from its own dataset if it can."""
    found = [_beside(index, t1w) for t1w in index.select("T1w", NIFTI, desc="preproc", space=None)]
    found = [anatomy for anatomy in found if anatomy.to_template or anatomy.from_template]
    found = [a for a in found if a.t1w.root == run.root or run.get("space") in a.to_template]

    def rank(anatomy: Anatomy) -> tuple[bool, ...]:
        session = anatomy.t1w.get("ses")
        return (
            session not in (run.get("ses"), None),
            anatomy.t1w.root != run.root,
            session != run.get("ses"),
        )

    best = [anatomy for anatomy in found if rank(anatomy) == min(map(rank, found))]
    # Among several, a guess could put the map on a T1w that the run was not registered to.
    best = [anatomy for anatomy in best if anatomy.t1w.root == best[0].t1w.root]
    return best[0] if len(best) == 1 else None


def find_registered(index: Index, mask: File, run: File) -> tuple[File, str, File] | None:
    """The copy of a lesion mask in the space of the run's T1w, with a template and the warp to it."""
    copies = index.select(
        "mask", NIFTI, label="L", desc=REGISTERED, space="T1w", ses=run.get("ses")
    )
    copies = [
        copy
        for copy in copies
        if Metadata(copy, index.files).get("SourceChecksum") == checksum(mask.path)
    ]
    anatomy = find_anatomy(index, run) if copies else None
    if anatomy is None or not anatomy.to_template:
        return None
    space = min(
        anatomy.to_template,
        key=lambda space: (space != run.get("space"), not space.startswith("MNI")),
    )
    for copy in copies:
        if Metadata(copy, index.files).get("ReferenceChecksum") == checksum(anatomy.t1w.path):
            return copy, space, anatomy.to_template[space]
    return None


def checksum(path: Path) -> str:
    with open_input(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]


def _beside(index: Index, t1w: File) -> Anatomy:
    def beside(files: list[File]) -> list[File]:
        return [
            file for file in files if file.root == t1w.root and file.acquisition == t1w.acquisition
        ]

    def warps(own_end: str, other_end: str) -> dict[str, File]:
        files = beside(index.select("xfm", (".h5",), **{own_end: "T1w"}))
        return {"+".join(file.pick(other_end, "cohort").values()): file for file in files}

    masks = beside(index.select("mask", NIFTI, desc="brain", space=None))
    return Anatomy(t1w, masks[0] if masks else None, warps("from", "to"), warps("to", "from"))
