"""A participant's T1w: the raw one to preprocess, or a preprocessed one with its transforms."""

import logging
from dataclasses import dataclass

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.names import NIFTI, File

from .index import Index
from .realignment import raw_t1ws, realignment

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Anatomy:
    """A preprocessed T1w, ours or fMRIPrep's."""

    t1w: File
    brain_mask: File | None
    to_template: dict[str, File]  # by space
    from_template: dict[str, File]


def find_anatomy(index: Index, run: File) -> Anatomy | None:
    """The anatomy with a warp for a run: one that fits its session, from its dataset if it can."""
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


def to_t1w(index: Index, anatomy: Anatomy, scan: File) -> tuple[File, ...] | None:
    """The transforms that move a scan onto the anatomy's T1w. None if it must be registered."""
    return realignment(index, anatomy.t1w, scan)


def choose_t1w(index: Index, session: str | None, preferred: tuple[File, ...] = ()) -> File | None:
    """The raw T1w of the session, else of the participant, else of the only other session."""
    scans, paths = raw_t1ws(index), [scan.path for scan in preferred]
    near = [scan for scan in scans if scan.get("ses") == session]
    near = near or [scan for scan in scans if not scan.get("ses")]
    fitting = [scan for scan in near or scans if scan.path in paths] or near or scans
    if not fitting:
        return None
    if len({scan.get("ses") for scan in fitting}) > 1:
        cause = f"session {session} has no T1w, and several other sessions have one."
        fix = "Copy the right one into this session's anat folder, under its name."
        raise refusal(cause, fix, scans=fitting)
    # Contrast agent misleads the tissue classes.
    chosen = min(fitting, key=lambda scan: "ce" in scan.entities)
    if not near:
        text = "This session has no T1w, so %s from another session was used."
        log.warning(text, chosen.path.name)
    elif len({scan.path.name for scan in fitting}) > 1:
        log.warning("There are several T1w scans. Only %s was used.", chosen.path.name)
    return chosen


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
