"""Finds the runs that are as the scanner made them, and reads what preprocessing needs to know."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, open_image
from bids_mrfparc.formats.names import (
    NIFTI,
    File,
    acquisition_key,
    companion,
    join_entities,
)
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.tables import read_table
from bids_mrfparc.notes import collect_notes
from bids_mrfparc.settings import Selection

from .echoes import Echo, main_echo, open_echoes
from .index import Index
from .runs import check_length
from .timing import UnusableRun, repetition_time

log = logging.getLogger(__name__)

_MIN_VOLUMES = 4
_MIN_SLICES = 8
_DERIVED = ("space", "desc", "res", "den", "cohort", "hemi", "extension")
_VOLUME_TYPES = ("label", "control", "m0scan", "deltam", "cbf", "norf", "n/a")
# What stays true of a series after it is resampled.
_KEPT = (
    "EchoTime",
    "MagneticFieldStrength",
    "FlipAngle",
    "MRAcquisitionType",
    "RepetitionTimePreparation",
    "ArterialSpinLabelingType",
    "PostLabelingDelay",
    "LabelingDuration",
    "LabelingEfficiency",
    "LookLocker",
    "NumberShots",
    "BackgroundSuppression",
    "BolusCutOffFlag",
    "BolusCutOffDelayTime",
    "BolusCutOffTechnique",
    "M0Type",
    "M0Estimate",
    "TotalAcquiredPairs",
)


@dataclass(frozen=True)
class RawRun:
    """A BOLD or ASL run to preprocess. `slice_times` are in seconds, along `slice_axis`."""

    file: File
    image: Image
    metadata: dict[str, Any]  # for the preprocessed series' sidecar
    slice_times: tuple[float, ...] = ()
    slice_axis: int = 2  # of the file
    volume_types: tuple[str, ...] = ()  # for ASL
    echoes: tuple[Echo, ...] = ()  # to combine; `file` is one of them

    @property
    def name(self) -> str:
        return join_entities(self.file.acquisition)


def is_raw(file: File) -> bool:
    """Whether it is a magnitude image that no pipeline has made."""
    return (
        file.extension in NIFTI
        and not file.pick("space", "desc")
        and file.get("part") in (None, "mag")
    )


def find_raw_runs(index: Index, selection: Selection, suffix: str) -> list[File]:
    """One series of each selected run, for the suffix bold or asl.

    The filter file is for BOLD only, and an ASL run need not name a task.
    """
    filters = {}
    if suffix == "bold":
        filters = {key: value for key, value in selection.filters.items() if key not in _DERIVED}
    echoes: dict[str, list[File]] = {}
    for file in index.query(**filters | {"suffix": suffix}):
        in_session = not selection.sessions or file.get("ses") in selection.sessions
        in_tasks = not selection.tasks or file.get("task") in selection.tasks
        if not file.get("task"):
            in_tasks = suffix == "asl"
        if is_raw(file) and in_session and in_tasks:
            echoes.setdefault(join_entities(file.acquisition), []).append(file)
    runs = [main_echo(files, index) for files in echoes.values()]
    return _without_unusable(runs, index) if suffix == "bold" else runs


def derived_series(index: Index, suffix: str) -> list[File]:
    """The series that some pipeline has already preprocessed, in any space."""
    return [
        file
        for file in index.files
        if file.suffix == suffix
        and file.extension != ".json"
        and (file.get("space") or file.get("desc") == "preproc")
    ]


def same_run(a: File, b: File) -> bool:
    """Whether two files are versions of one series."""
    return a.suffix == b.suffix and acquisition_key(a) == acquisition_key(b)


def open_raw_run(file: File, index: Index, selection: Selection) -> RawRun:
    """Check everything that can be seen without reading the voxels."""
    image = open_image(file.path)
    if image.n_volumes < _MIN_VOLUMES or min(image.shape) < _MIN_SLICES:
        raise refusal(
            f"a raw run has {image.n_volumes} volumes and {min(image.shape)} slices, "
            "too few to preprocess.",
            "Check that it is the whole 4D series. If it is, take it out of the dataset.",
            file=file,
        )
    echoes = open_echoes(file, _selected_echoes(file, index, selection), index)
    sidecars = Metadata(file, index.files)
    metadata = {key: value for key in _KEPT if (value := _plain(sidecars.get(key))) is not None}
    if task := file.get("task"):
        metadata["TaskName"] = task
    if file.suffix == "asl":
        if (tr := sidecars.number("RepetitionTime", 0.1, 30)) is not None:
            metadata["RepetitionTime"] = tr
        return RawRun(file, image, metadata, volume_types=_volume_types(file, image, index))
    try:
        tr = repetition_time(image, sidecars)
    except UnusableRun as reason:
        raise refusal("a raw run cannot be used:", str(reason), file=file) from None
    metadata["RepetitionTime"] = tr
    if echoes:
        del metadata["EchoTime"]
    return RawRun(file, image, metadata, *_slice_timing(file, image, sidecars, tr), echoes=echoes)


def _selected_echoes(file: File, index: Index, selection: Selection) -> list[File]:
    filters = {"echo": selection.filters["echo"]} if "echo" in selection.filters else {}
    files = index.query(suffix=file.suffix, **filters) if file.get("echo") else []
    return [other for other in files if is_raw(other) and same_run(other, file)]


def _without_unusable(runs: list[File], index: Index) -> list[File]:
    """Aborted and unevenly sampled runs are not worth preprocessing beside good ones."""
    derived, reasons = derived_series(index, "bold"), {}
    for file in runs:
        # Any other fault, and what is logged, comes up again when the run is opened.
        with collect_notes():
            try:
                check_length(image := open_image(file.path))
                repetition_time(image, Metadata(file, index.files))
            except UnusableRun as reason:
                reasons[file.path] = reason
            except InputError:
                continue
    if len(reasons) == len(runs):
        return runs
    for file in runs:
        if file.path in reasons and not any(same_run(file, other) for other in derived):
            log.warning("Skipped %s: %s", join_entities(file.acquisition), reasons[file.path])
    return [file for file in runs if file.path not in reasons]


def _plain(value: Any) -> Any:
    """A sidecar's entry as BIDS types it, or None. Users put numbers in quotes."""
    if isinstance(value, list):
        items = [_plain(item) for item in value]
        return None if None in items else items
    if isinstance(value, str):
        try:
            value = float(value.replace(",", "."))
        except ValueError:
            return None if value.strip() in ("", "n/a") else value.strip()
    return value if isinstance(value, int | float) and math.isfinite(value) else None


def _slice_timing(
    file: File, image: Image, sidecars: Metadata, tr: float
) -> tuple[tuple[float, ...], int]:
    """The slices' times in the order of the file, and their axis."""
    times = sidecars.times("SliceTiming")
    if times is None:
        log.info("No sidecar gives the SliceTiming of %s, so it was not corrected.", file.path.name)
        return (), 2
    fix = "Correct it in the run's sidecar, or remove it to go without slice-timing correction."
    if times.max() > tr:
        cause = f"SliceTiming is not a list of seconds from 0 to the TR of {tr:g} s."
        raise refusal(cause, fix, run=file)
    direction = sidecars.get("SliceEncodingDirection")
    if direction in (None, "n/a", ""):
        fitting = [name for axis, name in enumerate("ijk") if image.shape[axis] == len(times)]
        direction = fitting[0] if len(fitting) == 1 else "k"
    direction = str(direction).strip().lower()
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        cause = f"SliceEncodingDirection is {direction!r}, and not i, j, k, i-, j- or k-."
        raise refusal(cause, fix, run=file)
    axis = "ijk".index(direction[0])
    if len(times) != image.shape[axis]:
        cause = f"SliceTiming has {len(times)} entries, but the run has {image.shape[axis]} slices."
        raise refusal(cause, fix, run=file)
    if np.ptp(times) == 0:
        return (), axis
    if direction.endswith("-"):
        times = times[::-1]
    return tuple(times.tolist()), axis


def _volume_types(file: File, image: Image, index: Index) -> tuple[str, ...]:
    context = companion(
        file, [f for f in index.select("aslcontext", (".tsv",)) if f.root == file.root]
    )
    if context is None:
        cause = "an ASL run has no aslcontext.tsv, so label and control cannot be told apart."
        raise refusal(
            cause, "Add it, with a column volume_type and one row for each volume.", run=file
        )
    table = read_table(context.path, "volume_type".__eq__, "the column volume_type")
    types = tuple(cell.lower() for cell in table.text("volume_type"))
    for row, kind in enumerate(types):
        if kind not in _VOLUME_TYPES:
            raise table.fault(
                row, "volume_type", f"holds {kind!r}", f"Choose from {', '.join(_VOLUME_TYPES)}."
            )
    if len(types) != image.n_volumes:
        cause = f"aslcontext.tsv has {len(types)} rows, but the run has {image.n_volumes} volumes."
        raise refusal(cause, "Give it one row for each volume.", table=context, run=file)
    if not {"label", "control"} <= set(types):
        cause = "an ASL run lacks label or control volumes."
        raise refusal(cause, "Export the series before subtraction.", table=context)
    return tuple(kind.replace("norf", "noRF") for kind in types)
