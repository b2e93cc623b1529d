"""How a scan lies on a pipeline's preprocessed T1w, as far as the pipeline's own files tell.

With one T1w, fMRIPrep keeps its world coordinates and writes no transform. With several, it
realigns them, and writes `from-orig_to-T1w` for each that it kept. The sidecar of its brain mask
lists them in `RawSources`.
"""

import re
from contextlib import suppress

import numpy as np

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.images import Image, open_volume
from bids_mrfparc.formats.names import ACQUISITION, NIFTI, File, join_entities, same_label
from bids_mrfparc.formats.sidecars import read_json
from bids_mrfparc.spaces.grid_match import lies_on, same_voxels
from bids_mrfparc.spaces.transforms import linear_matrix

from .index import Index
from .raw import is_raw

# Until these releases, FreeSurfer's lta_convert wrote wrong ITK files (sMRIPrep's issue 185).
_FIRST_SOUND_RELEASE = {"fmriprep": (20, 1), "smriprep": (0, 6)}


def realignment(index: Index, anchor: File, scan: File) -> tuple[File, ...] | None:
    """The transforms that move `scan` onto a preprocessed T1w. None if it must be registered.

    `anchor` is that T1w, or one of its warps.
    """
    t1w = _beside(index.select("T1w", NIFTI, desc="preproc", space=None), anchor)
    if t1w and scan.path == t1w.path:
        return ()
    if scan.suffix != "T1w" or not is_raw_scan(scan) or _is_moved_copy(index, scan):
        return None
    image, reference = header(scan), header(t1w) if t1w else None
    transforms = [
        transform
        for transform in from_orig(index)
        if transform.root == anchor.root and has_entities(transform, anchor)
    ]
    own = [x for x in transforms if has_entities(x, scan) and has_entities(scan, x)]
    if own:
        if not has_faulty_transforms(anchor):
            return (own[0],)
        is_identity = np.allclose(linear_matrix([own[0].path]), np.eye(4), atol=1e-3)
        return () if is_identity and image and reference and same_voxels(image, reference) else None
    if transforms or (image and reference and not lies_on(reference, image)):
        return None
    return () if _is_source(index, anchor, scan, reference) else None


def is_raw_scan(file: File) -> bool:
    """Whether a file is in a dataset, and named as a raw scan: not as a copy or a mask."""
    entities = file.pick(*ACQUISITION, "echo", "inv", "part")
    is_named = set(stem(file).split("_")) == {*join_entities(entities).split("_"), file.suffix}
    return file.root is not None and is_raw(file) and "sub" in entities and is_named


def raw_t1ws(index: Index) -> list[File]:
    """The participant's raw T1w scans, in every dataset."""
    return list(filter(is_raw_scan, index.select("T1w", NIFTI)))


def from_orig(index: Index) -> list[File]:
    """The transforms from raw T1w scans, in every dataset. Each has its scan's entities."""
    return index.select("xfm", (".txt", ".mat", ".h5"), task=None, to="T1w", **{"from": "orig"})


def has_faulty_transforms(file: File) -> bool:
    """Whether the release that wrote a file's dataset is known for wrong `from-orig` transforms."""
    with suppress(InputError, LookupError, TypeError, AttributeError):
        description = read_json((file.root or file.path.parent) / "dataset_description.json")
        pipeline = description.get("PipelineDescription") or description["GeneratedBy"][0]
        release = tuple(int(number) for number in re.findall(r"\d+", pipeline["Version"])[:2])
        return (0, 0) < release < _FIRST_SOUND_RELEASE[pipeline["Name"].lower()]
    return False


def has_entities(file: File, other: File) -> bool:
    """Whether `file` has each entity of the acquisition of `other`, the participant's aside."""
    return all(
        same_label(value, file.get(key)) if key == "run" else value == file.get(key)
        for key, value in other.pick(*ACQUISITION[1:]).items()
    )


def header(scan: File) -> Image | None:
    """None if it is not a readable volume. Raw scans are often not fetched."""
    with suppress(InputError):
        return open_volume(scan.path)
    return None


def named_sources(file: File, *keys: str) -> set[str]:
    """The names of the files that these keys of a file's own sidecar give, as paths or URIs."""
    names = set()
    with suppress(InputError):
        sidecar = read_json(file.path.with_name(file.path.name.partition(".")[0] + ".json"))
        for value in map(sidecar.get, keys):
            for source in value if isinstance(value, list) else [value]:
                if isinstance(source, str):
                    names.add(re.split(r"[/\\:]", source)[-1].partition(".")[0])
    return names


def stem(file: File) -> str:
    """The name as `named_sources` gives it."""
    return file.path.name.partition(".")[0]


def _beside(files: list[File], anchor: File) -> File | None:
    own = (f for f in files if f.root == anchor.root and f.acquisition == anchor.acquisition)
    return next(own, None)


def _is_moved_copy(index: Index, scan: File) -> bool:
    """A segmenter's derivative may hold a moved copy under the raw scan's own name."""
    namesakes = [file for file in raw_t1ws(index) if stem(file) == stem(scan)]
    original = min(namesakes, key=lambda file: file.dataset != "input", default=scan)
    a, b = header(original), header(scan)
    return a is not None and b is not None and not same_voxels(a, b)


def _is_source(index: Index, anchor: File, scan: File, reference: Image | None) -> bool:
    """Whether the scan is the one T1w that was preprocessed. Scans can share a grid."""
    brain_mask = _beside(index.select("mask", NIFTI, desc="brain", space=None), anchor)
    sources = named_sources(brain_mask, "RawSources", "Sources") if brain_mask else set()
    if sources := {name for name in sources if name.endswith("_T1w") and "_desc-" not in name}:
        return sources == {stem(scan)}
    rivals = [
        file
        for file in raw_t1ws(index)
        if has_entities(file, anchor)
        and not (reference and (image := header(file)) and not lies_on(reference, image))
    ]
    # fMRIPrep names its output after the scan.
    rivals = [file for file in rivals if has_entities(anchor, file)] or rivals
    return {stem(file) for file in rivals} == {stem(scan)}
