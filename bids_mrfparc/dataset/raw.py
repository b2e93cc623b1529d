"""Finds the runs that are as the scanner made them, and reads what preprocessing needs to know."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import Image, open_image
from bids_mrfparc.formats.names import NIFTI, File, companion, join_entities, same_label
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.tables import read_table
from bids_mrfparc.settings import Selection

from .index import Index
from .runs import repetition_time

log = logging.getLogger(__name__)

_MIN_VOLUMES = 4
_MIN_SLICES = 8
_BEST_ECHO_S = 0.03
_DERIVED = ("space", "desc", "res", "den", "cohort", "hemi", "extension")
_VOLUME_TYPES = ("label", "control", "m0scan", "deltam", "cbf", "norf", "n/a")
# What stays true of a series after it is resampled.
_KEPT = (
    *(
        "EchoTime",
        "MagneticFieldStrength",
        "FlipAngle",
        "MRAcquisitionType",
        "RepetitionTimePreparation",
    ),
    *(
        "ArterialSpinLabelingType",
        "PostLabelingDelay",
        "LabelingDuration",
        "LabelingEfficiency",
        "LookLocker",
    ),
    *("BackgroundSuppression", "BolusCutOffFlag", "BolusCutOffDelayTime", "BolusCutOffTechnique"),
    *("M0Type", "M0Estimate", "TotalAcquiredPairs"),
)


@dataclass(frozen=True)
class RawRun:
    file: File
    image: Image
    metadata: dict[str, Any]  # for the preprocessed series' sidecar
    slice_times: tuple[float, ...] = ()
    slice_axis: int = 2  # of the file
    volume_types: tuple[str, ...] = ()  # for ASL

    @property
    def name(self) -> str:
        return join_entities(self.file.acquisition)


def is_raw(file: File) -> bool:
    return (
        file.extension in NIFTI
        and not file.pick("space", "desc")
        and file.get("part") in (None, "mag")
    )


def find_raw_runs(index: Index, selection: Selection, suffix: str) -> list[File]:
    """One series of each selected run. The filter file is for BOLD only, and an ASL run need not name a task."""
    bold = suffix == "bold"
    filters = {
        key: value for key, value in selection.filters.items() if bold and key not in _DERIVED
    }
    runs: dict[str, list[File]] = {}
    for file in index.query(**{**filters, "suffix": suffix}):
        in_session = not selection.sessions or file.get("ses") in selection.sessions
        in_tasks = (
            (not selection.tasks or file.get("task") in selection.tasks)
            if file.get("task")
            else not bold
        )
        if is_raw(file) and in_session and in_tasks:
            runs.setdefault(join_entities(file.acquisition), []).append(file)
    return [_one_echo(files, index) for files in runs.values()]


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
    same = (a.suffix, a.acquisition | {"run": ""}) == (b.suffix, b.acquisition | {"run": ""})
    return same and same_label(a.get("run"), b.get("run"))


def open_raw_run(file: File, index: Index) -> RawRun:
    """Check everything that can be seen without reading the voxels."""
    image = open_image(file.path)
    if image.n_volumes < _MIN_VOLUMES or min(image.shape) < _MIN_SLICES:
        raise refusal(
            f"a raw run has {image.n_volumes} volumes and {min(image.shape)} slices, too few to preprocess.",
            "Check that it is the whole 4D series. If it is, take it out of the dataset.",
            file=file,
        )
    if file.get("echo"):
        log.warning(
            "Echoes are not combined, so only %s was used. fMRIPrep combines them.", file.path.name
        )
    sidecars = Metadata(file, index.files)
    metadata = {key: value for key in _KEPT if (value := _plain(sidecars.get(key))) is not None}
    if task := file.get("task"):
        metadata["TaskName"] = task
    if file.suffix == "asl":
        if (tr := sidecars.number("RepetitionTime", 0.1, 30)) is not None:
            metadata["RepetitionTime"] = tr
        return RawRun(file, image, metadata, volume_types=_volume_types(file, image, index))
    tr = repetition_time(image, sidecars)
    metadata["RepetitionTime"] = tr
    return RawRun(file, image, metadata, *_slice_timing(file, image, sidecars, tr))


def _plain(value: Any) -> Any:
    """A sidecar's entry as BIDS types it, with None for one that is missing. Users put numbers in quotes."""
    if isinstance(value, list):
        return None if None in (items := [_plain(item) for item in value]) else items
    if isinstance(value, str):
        try:
            value = float(value.replace(",", "."))
        except ValueError:
            return None if value.strip() in ("", "n/a") else value.strip()
    return (
        value
        if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))
        else None
    )


def _one_echo(files: list[File], index: Index) -> File:
    def distance(file: File) -> float:
        seconds = Metadata(file, index.files).number("EchoTime", 0, 1)
        return (
            abs(seconds - _BEST_ECHO_S) if seconds else 1 + (not same_label(file.get("echo"), "2"))
        )

    return min(files, key=distance) if files[0].get("echo") else files[0]


def _slice_timing(
    file: File, image: Image, sidecars: Metadata, tr: float
) -> tuple[tuple[float, ...], int]:
    given, direction = sidecars.get("SliceTiming"), sidecars.get("SliceEncodingDirection")
    if given in (None, "n/a", "", []):
        log.info("No sidecar gives the SliceTiming of %s, so it was not corrected.", file.path.name)
        return (), 2
    fix = (
        "Correct it in the run's JSON sidecar, or remove it to go without slice-timing correction."
    )
    try:
        times = np.array(
            [float(str(time).replace(",", ".")) for time in given]
            if isinstance(given, list)
            else np.nan
        )
    except ValueError:
        times = np.array(np.nan)
    if not ((times >= 0) & (times <= tr)).all():
        raise refusal(
            f"SliceTiming is not a list of seconds from 0 to the TR of {tr:g} s.", fix, run=file
        )
    if direction in (None, "n/a", ""):
        fitting = [
            name for name, size in zip("ijk", image.shape, strict=True) if size == len(times)
        ]
        direction = fitting[0] if len(fitting) == 1 else "k"
    direction = str(direction).strip().lower()
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise refusal(
            f"SliceEncodingDirection is {direction!r}, and not i, j, k, i-, j- or k-.",
            fix,
            run=file,
        )
    axis = "ijk".index(direction[0])
    if len(times) != image.shape[axis]:
        cause = f"SliceTiming has {len(times)} entries, but the run has {image.shape[axis]} slices."
        raise refusal(cause, fix, run=file)
    return tuple(times[:: -1 if "-" in direction else 1].tolist()) if np.ptp(times) else (), axis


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
