"""Chooses one preprocessed series for each BOLD run, and reads what belongs to it."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, open_image, open_volume
from bids_mrfparc.formats.names import NIFTI, File, companion, join_entities
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.surfaces import MESHES, SERIES, SurfaceImage, open_surface
from bids_mrfparc.methods.glm import Events
from bids_mrfparc.settings import Denoising, Selection

from .confounds import Confounds, read_confounds
from .events import read_events
from .index import Index

log = logging.getLogger(__name__)

SPACE_ORDER = ("MNI152NLin6Asym", "MNI152NLin2009cAsym", *MESHES.values())
_PLAUSIBLE_TR = 0.1, 20.0
_REST = re.compile(
    r"(?i:rs|rsfmri|rest(ing)?(state)?(eyes[a-z]*|e[oc]|open|closed|pre|post|ap|pa)?)([A-Z0-9+].*)?"
)


@dataclass(frozen=True)
class Run:
    bold: File
    image: Image | SurfaceImage
    tr: float
    start_time: float
    confounds: Confounds
    confounds_file: File | None
    brain_mask: File | None
    events: Events | None
    events_file: File | None
    events_fault: str | None = None  # Why the events cannot be used. Only some analyses need them.

    @property
    def name(self) -> str:
        return join_entities(self.bold.acquisition)

    @property
    def task(self) -> str:
        return self.bold.entities["task"]

    @property
    def times(self) -> np.ndarray:
        return self.start_time + self.tr * np.arange(self.image.n_volumes)

    @property
    def files(self) -> list[File]:
        paths = getattr(self.image, "paths", [self.bold.path])
        series = [File.parse(path, self.bold.dataset, self.bold.root) for path in paths]
        return [
            file
            for file in (*series, self.brain_mask, self.confounds_file, self.events_file)
            if file
        ]


def is_rest(bold: File) -> bool:
    return bool(_REST.fullmatch(bold.entities["task"]))


def on_surface(bold: File) -> bool:
    return bold.extension in SERIES


def find_runs(
    index: Index, selection: Selection, supported: Callable[[str], bool]
) -> dict[str | None, list[File]]:
    """For each session, one series of each selected run, all in one space. Empty if the selection has none."""
    everything = [
        f for f in index.query(suffix="bold") if not f.extension.endswith(".json") and f.get("task")
    ]
    selected = [
        file
        for file in index.query(**{**selection.filters, "suffix": "bold"})
        if file in everything
        and (not selection.sessions or file.get("ses") in selection.sessions)
        and (not selection.tasks or file.get("task") in selection.tasks)
    ]
    if everything and not selected:
        return {}
    usable = [
        file
        for file in selected
        if _is_preprocessed(file)
        and file.get("part") in (None, "mag")
        and file.get("echo") is None
        and supported(space := file.entities.get("space", ""))
        and selection.space in (None, space)
    ]
    if not usable:
        raise refusal(
            f"there is no preprocessed BOLD run in {selection.space or 'a supported template space'}.",
            f"Run fMRIPrep with `--level full --output-spaces {selection.space or SPACE_ORDER[0]}`. "
            "If its output is not in BIDS_DIR/derivatives, pass it with --derivatives.",
            found=sorted({_kind(file) for file in selected}) or _without_series(index),
        )
    sessions = {
        session: _one_series_each([file for file in usable if file.get("ses") == session])
        for session in sorted({file.get("ses") for file in usable}, key=str)
    }
    chosen = {_identity(file) for files in sessions.values() for file in files}
    for file in selected:
        if _identity(file) not in chosen:
            name = join_entities(file.acquisition)
            log.warning(
                "Skipped %s: it has no preprocessed series in the space of the other runs.", name
            )
    return sessions


def open_run(bold: File, index: Index, options: Denoising) -> Run:
    """Check everything about a run that can be seen without reading its voxels."""
    image = open_surface(bold.path) if on_surface(bold) else open_image(bold.path)
    if image.n_volumes == 1:
        raise refusal(
            "a BOLD run has only one volume.", "Check that it is the whole 4D series.", file=bold
        )
    metadata = Metadata(bold, index.files)
    tr = repetition_time(image, metadata)

    own = [file for file in index.files if file.root == bold.root and file.get("task")]
    tables = [
        file
        for file in own
        if file.get("desc") == "confounds" and file.extension in (".tsv", ".csv")
    ]
    table = companion(
        bold,
        sorted(tables, key=lambda file: (file.suffix != "timeseries", file.extension != ".tsv")),
    )
    masks = index.select("mask", NIFTI, desc="brain", space=bold.get("space"))
    mask = None if on_surface(bold) else companion(bold, [file for file in masks if file in own])
    if mask:
        open_volume(mask.path)
    elif not on_surface(bold):
        log.info("%s has no brain mask. Every voxel whose signal varies is used.", bold.path.name)

    events_file, events, fault = None, None, None
    try:
        if not is_rest(bold) and (
            events_file := companion(bold, index.select("events", (".tsv",)))
        ):
            events = read_events(events_file, bold.entities["task"], tr * image.n_volumes)
    except InputError as error:
        fault = str(error)
    confounds = read_confounds(table, index.files, bold, image.n_volumes, options)
    start_time = metadata.number("StartTime", -tr, tr) or 0.0
    return Run(bold, image, tr, start_time, confounds, table, mask, events, events_file, fault)


def _is_preprocessed(file: File) -> bool:
    """A surface run is known by its CIFTI file, or by its left hemisphere's."""
    if file.get("space") not in MESHES.values():
        return file.extension in NIFTI and file.get("desc") == "preproc"
    densities = (
        (None, "32k", "91k") if file.get("space") == "fsLR" else (None, "10k", "41k", "164k")
    )
    return (
        on_surface(file)
        and file.get("desc") in (None, "preproc")
        and file.get("hemi") in (None, "L")
        and file.get("den") in densities
    )


def _identity(file: File) -> tuple[tuple[str, str], ...]:
    return tuple(
        (key, value.zfill(9) if key == "run" else value) for key, value in file.acquisition.items()
    )


def _kind(file: File) -> str:
    entities = file.pick("echo", "part", "space", "desc")
    return (
        f"{file.path.parent}/*{'_' * bool(entities)}{join_entities(entities)}_bold{file.extension}"
    )


def _without_series(index: Index) -> str:
    if any(file.suffix == "boldref" for file in index.files):
        return "reference images but no series, as `--level minimal` writes"
    return f"no *_bold file for sub-{index.participant}"


def _one_series_each(files: list[File]) -> list[File]:
    def space_rank(space: str) -> tuple[bool, int, int, int, str]:
        runs = {_identity(file): is_rest(file) for file in files if file.get("space") == space}
        return (
            space in MESHES.values(),
            -sum(runs.values()),
            -len(runs),
            (*SPACE_ORDER, space).index(space),
            space,
        )

    def resolution_rank(file: File) -> tuple[str, int, str]:
        label = (file.get("res") or file.get("den") or "native").lstrip("0")
        return file.extension * on_surface(file), ("2", "native", "3", label).index(label), label

    space = min({file.entities["space"] for file in files}, key=space_rank)
    roots = [file.root for file in files]
    chosen: dict[object, File] = {}
    for file in sorted(files, key=lambda file: (roots.index(file.root), resolution_rank(file))):
        if file.get("space") == space:
            kept = chosen.setdefault(_identity(file), file)
            if kept.root != file.root:
                name = join_entities(file.acquisition)
                log.warning(
                    "%s is in both %s and %s. The first was used; --derivatives chooses.",
                    name,
                    kept.root,
                    file.root,
                )
    for file in files:
        if (kept_instead := chosen.get(_identity(file), file)) is not file:
            log.info("Skipped %s: the same run as %s.", file.path.name, kept_instead.path.name)
    return sorted(chosen.values(), key=_identity)


def repetition_time(image: Image | SurfaceImage, metadata: Metadata) -> float:
    tr = metadata.number("RepetitionTime", *_PLAUSIBLE_TR)
    name = image.path.name
    if tr is not None:
        if image.path.suffix != ".gii" and not np.isclose(tr, image.tr, rtol=0.001):
            log.warning(
                "The header of %s gives a TR of %g s, and its sidecar %g s. The sidecar's was used.",
                name,
                image.tr,
                tr,
            )
        return tr
    # Programs that do not know the TR write exactly 1.
    if image.tr == 1 or not _PLAUSIBLE_TR[0] <= image.tr <= _PLAUSIBLE_TR[1]:
        raise refusal(
            f"no sidecar gives RepetitionTime, and the header's TR of {image.tr:g} s cannot be trusted.",
            'Add "RepetitionTime", in seconds, to the run\'s JSON sidecar.',
            file=image.path,
        )
    log.warning("No sidecar gives the TR of %s. The header's %g s was used.", name, image.tr)
    return round(image.tr, 6)
