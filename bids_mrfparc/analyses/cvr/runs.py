"""Chooses one preprocessed series for each ASL run, and reads what belongs to it."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bids_mrfparc.dataset.confounds import read_confounds
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.runs import SPACE_ORDER
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import Image, open_image, open_volume
from bids_mrfparc.formats.names import NIFTI, File, companion, join_entities
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.tables import read_table
from bids_mrfparc.settings import Denoising, Selection

from .methods.design import Design

log = logging.getLogger(__name__)

_SIGNS = {"control": 0.5, "label": -0.5}
_SET_ASIDE = ("m0scan", "norf", "n/a", "deltam", "cbf")
_PLAUSIBLE_TR = 0.5, 30.0
# Of control and of label, each on air and on CO2.
_LEAST_VOLUMES = 4
_SHORT_BLOCK_SECONDS = 30


@dataclass(frozen=True)
class AslRun:
    series: File
    image: Image
    context_file: File
    confounds_file: File | None
    brain_mask: File | None
    w: np.ndarray  # (volumes,) 1/2 for control, -1/2 for label, 0 for the rest
    keep: (
        np.ndarray
    )  # (volumes,) control and label volumes that are neither dummy scans nor censored
    times: np.ndarray  # (volumes,) when each began
    seconds: float

    @property
    def name(self) -> str:
        return join_entities(self.series.acquisition)


def find_asl(index: Index, selection: Selection) -> list[list[File]]:
    """Every series of each selected run, raw or not."""
    runs = defaultdict(list)
    for file in index.select("asl", NIFTI, sub=index.participant):
        in_session = not selection.sessions or file.get("ses") in selection.sessions
        # ASL runs seldom name a task, and --task-id should not drop those that have none.
        if in_session and (not selection.tasks or file.get("task") in (None, *selection.tasks)):
            label = file.acquisition | {"run": file.entities.get("run", "").zfill(9)}
            runs[join_entities(label)].append(file)
    return [runs[name] for name in sorted(runs)]


def choose_series(files: list[File], space: str | None, supported: Callable[[str], bool]) -> File:
    """One run's preprocessed series: by the order of spaces, then of datasets, then the one with fewest voxels."""
    usable = [
        file
        for file in files
        if file.get("desc") == "preproc"
        and file.get("part") in (None, "mag")
        and file.get("echo") is None
        and supported(file.entities.get("space", ""))
        and space in (None, file.get("space"))
    ]
    if not usable:
        raise refusal(
            f"an ASL run has no preprocessed series in {space or 'a supported template space'}.",
            f"Realign and normalise it, and name it *_space-{space or SPACE_ORDER[0]}_desc-preproc_asl.nii.gz. "
            "If it is not in BIDS_DIR/derivatives, pass its dataset with --derivatives.",
            found=files,
        )
    first = min(usable, key=lambda file: (*SPACE_ORDER, file.get("space")).index(file.get("space")))
    alike = [
        file
        for file in usable
        if (file.root, file.get("space")) == (first.root, first.get("space"))
    ]
    chosen = min(alike, key=lambda file: math.prod(open_image(file.path).shape))
    for file in usable:
        if file is not chosen:
            log.info("Skipped %s: the same run as %s.", file, chosen.path.name)
    return chosen


def perf_companion(series: File, candidates: list[File]) -> File | None:
    """Files of BOLD runs and anatomical scans can have names that would fit too."""
    return companion(
        series,
        [file for file in candidates if file.path.parent.name == "perf" or not file.get("sub")],
    )


def open_asl(series: File, index: Index, options: Denoising) -> AslRun:
    """Check everything about a run that can be seen without reading its voxels."""
    image, metadata = open_image(series.path), Metadata(series, index.files)
    context = perf_companion(series, index.select("aslcontext", (".tsv",)))
    if context is None:
        raise refusal(
            "an ASL series has no aslcontext.tsv, so control and label cannot be told apart.",
            "Put it beside the series, or pass the raw dataset as BIDS_DIR.",
            file=series,
            looked_for=f"{join_entities(series.acquisition)}_aslcontext.tsv",
        )
    w = _read_context(context, image)
    for key in ("PostLabelingDelay", "LabelingDuration"):
        if (values := _per_volume(series, metadata, key, w)) is not None and np.ptp(
            values[w != 0]
        ) > 1e-3:
            raise refusal(
                f"the series has several values of {key}, and the model needs a single delay and labelling time.",
                "Use a single-delay series, or leave cvr out of --analyses.",
                file=series,
                values=", ".join(f"{value:g}" for value in np.unique(values[w != 0])),
            )
    ends = np.cumsum(_repetition_times(series, image, metadata, w))

    own = [file for file in index.files if file.root == series.root]
    table = perf_companion(
        series, [f for f in own if f.get("desc") == "confounds" and f.extension == ".tsv"]
    )
    # No confound is regressed: motion and tissue signals follow the labelling and the CO2.
    confounds = read_confounds(
        table, index.files, series, len(w), replace(options, strategy="none")
    )
    masks = index.select("mask", NIFTI, desc="brain", space=series.get("space"))
    if mask := perf_companion(series, [file for file in masks if file in own]):
        open_volume(mask.path)
    else:
        log.info("%s has no brain mask. The template's is used.", series.path.name)
    keep = confounds.keep & (w != 0)
    if keep.sum() < np.count_nonzero(w) / 2:
        cause = f"only {keep.sum()} of {np.count_nonzero(w)} control and label volumes are left after censoring."
        raise refusal(
            cause,
            "Raise --fd-thresh, or lower --dummy-scans, if the run is still worth using.",
            file=series,
        )
    return AslRun(
        series, image, context, table, mask, w, keep, np.append(0, ends[:-1]), float(ends[-1])
    )


def make_design(run: AslRun, blocks: np.ndarray, events: File) -> Design:
    design = Design(run.times[run.keep], run.w[run.keep], blocks)
    on = design.stimulus(np.zeros(1))[:, 0] > 0.5
    for gas, chosen in (("CO2", on), ("air", ~on)):
        if (
            fewest := min((design.w[chosen] == sign).sum() for sign in _SIGNS.values())
        ) < _LEAST_VOLUMES:
            raise refusal(
                f"only {fewest} pairs of control and label were taken on {gas}, and {_LEAST_VOLUMES} are needed.",
                "List only the CO2 blocks, in seconds from the start of the first volume.",
                events=events,
                run=run.series,
            )
    if (longest := np.ptp(blocks, axis=1).max()) < _SHORT_BLOCK_SECONDS:
        log.warning(
            "The CO2 blocks of %s last %g s at most, so the plateau is extrapolated.",
            run.name,
            longest,
        )
    return design


def _read_context(file: File, image: Image) -> np.ndarray:
    table = read_table(file.path, "volume_type".__eq__, "the column volume_type")
    kinds = [cell.lower() for cell in table.text("volume_type")]
    for row, kind in enumerate(kinds):
        if kind not in (*_SIGNS, *_SET_ASIDE):
            raise table.fault(
                row,
                "volume_type",
                f"holds {kind!r}",
                "Use control, label, m0scan, deltam, cbf or noRF.",
            )
    if not set(_SIGNS) <= set(kinds):
        raise refusal(
            f"the series has {'only ' + ', '.join(sorted(set(kinds))) if kinds else 'no'} volumes, "
            "and the model needs the control and label volumes themselves.",
            "Export the series without subtraction, or leave cvr out of --analyses.",
            file=file,
        )
    if len(kinds) != image.n_volumes:
        raise refusal(
            f"aslcontext.tsv has {len(kinds)} rows, but the series has {image.n_volumes} volumes.",
            "If preprocessing dropped volumes, put a table of those that are left beside the series, "
            "and count the events' onsets from the first of them.",
            table=file,
            run=image.path,
        )
    return np.array([_SIGNS.get(kind, 0.0) for kind in kinds])


def _per_volume(series: File, metadata: Metadata, key: str, w: np.ndarray) -> np.ndarray | None:
    """A sidecar's number, or its list of one for each volume."""
    entry = metadata.get(key)
    if entry in (None, "n/a", "", []):
        return None
    try:
        values = np.array(
            [
                float(str(v).replace(",", "."))
                for v in (entry if isinstance(entry, list) else [entry])
            ]
        )
    except ValueError:
        values = np.array([math.nan])
    if not np.isfinite(values).all() or (len(values) != len(w) and np.ptp(values)):
        cause = f"{key} is neither a number nor a list of one for each of the {len(w)} volumes."
        raise refusal(
            cause, "Correct it in the JSON sidecar. The model needs a single delay.", file=series
        )
    return np.resize(values, len(w))


def _repetition_times(series: File, image: Image, metadata: Metadata, w: np.ndarray) -> np.ndarray:
    """An M0 volume may take longer than the others, and so shifts all that follow."""
    low, high = _PLAUSIBLE_TR
    fix = 'Give "RepetitionTimePreparation", in seconds, in the JSON sidecar.'
    for key in ("RepetitionTimePreparation", "RepetitionTime"):
        if (times := _per_volume(series, metadata, key, w)) is not None:
            if not ((times >= low * (w != 0)) & (times <= high)).all():
                raise refusal(
                    f"{key} is not a number of seconds from {low:g} to {high:g}.", fix, file=series
                )
            if not np.isclose(tr := np.median(times[w != 0]), image.tr, rtol=0.001):
                text = "The header of %s gives a TR of %g s, and its sidecar %g s. The sidecar's was used."
                log.warning(text, series.path.name, image.tr, tr)
            return times
    if (
        image.tr == 1 or not low <= image.tr <= high
    ):  # Programs that do not know the TR write exactly 1.
        raise refusal(
            f"no sidecar gives the TR, and the header's {image.tr:g} s cannot be trusted.",
            fix,
            file=series,
        )
    log.warning(
        "No sidecar gives the TR of %s. The header's %g s was used.", series.path.name, image.tr
    )
    return np.full(len(w), round(image.tr, 6))
