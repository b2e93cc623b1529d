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
from bids_mrfparc.settings import Denoising, Selection

from .context import Context, read_context
from .methods.design import Design
from .timing import Timing, read_timing

log = logging.getLogger(__name__)

_LEAST_PAIRS = 4  # on air, and on CO2
_SHORT_BLOCK_SECONDS = 30


@dataclass(frozen=True)
class AslRun:
    series: File
    image: Image
    context_file: File
    confounds_file: File | None
    brain_mask: File | None
    w: np.ndarray  # (volumes,) 1/2 for control, -1/2 for label, 0 for the rest
    keep: np.ndarray  # (volumes,) control and label volumes, less dummy scans and censored ones
    timing: Timing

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
    """One run's preprocessed series: by the order of spaces, then of datasets, then of size."""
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
            f"Realign and normalise it, and name it "
            f"*_space-{space or SPACE_ORDER[0]}_desc-preproc_asl.nii.gz. "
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
    image = open_image(series.path)
    context = _open_context(series, index, image)
    timing = read_timing(Metadata(series, index.files), context, image)

    own = [file for file in index.files if file.root == series.root]
    tables = [file for file in own if file.get("desc") == "confounds" and file.extension == ".tsv"]
    table = perf_companion(series, tables)
    # No confound is regressed: motion and tissue signals follow the labelling and the CO2.
    censoring = replace(options, strategy="none")
    confounds = read_confounds(table, index.files, series, image.n_volumes, censoring)
    masks = index.select("mask", NIFTI, desc="brain", space=series.get("space"))
    if mask := perf_companion(series, [file for file in masks if file in own]):
        open_volume(mask.path)
    else:
        log.info("%s has no brain mask. The template's is used.", series.path.name)
    keep, n_paired = confounds.keep & (context.w != 0), context.paired.sum()
    if keep.sum() < n_paired / 2:
        raise refusal(
            f"only {keep.sum()} of {n_paired} control and label volumes are left after censoring.",
            "Raise --fd-thresh, or lower --dummy-scans, if the run is still worth using.",
            file=series,
        )
    return AslRun(series, image, context.file, table, mask, context.w, keep, timing)


def _open_context(series: File, index: Index, image: Image) -> Context:
    tables = index.select("aslcontext", (".tsv",))
    nearest = perf_companion(series, tables)
    if nearest is None:
        raise refusal(
            "an ASL series has no aslcontext.tsv, so control and label cannot be told apart.",
            "Put it beside the series, or pass the raw dataset as BIDS_DIR.",
            file=series,
            looked_for=f"{join_entities(series.acquisition)}_aslcontext.tsv",
        )
    raw = perf_companion(series, [file for file in tables if file.root != series.root])
    return read_context(nearest, raw, image)


def make_design(run: AslRun, blocks: np.ndarray, events: File) -> Design:
    design = Design(run.timing.times[run.keep], run.w[run.keep], blocks, run.timing.span)
    on = design.stimulus(np.zeros(1))[:, 0] > 0.5
    for gas, w in (("CO2", design.w[on]), ("air", design.w[~on])):
        if (n_pairs := min(np.sum(w > 0), np.sum(w < 0))) < _LEAST_PAIRS:
            raise refusal(
                f"only {n_pairs} pairs of control and label were taken on {gas}, "
                f"and {_LEAST_PAIRS} are needed.",
                "List only the CO2 blocks, in seconds from the start of the first volume.",
                events=events,
                run=run.series,
            )
    if (longest := np.ptp(blocks, axis=1).max()) < _SHORT_BLOCK_SECONDS:
        text = "The CO2 blocks of %s last %g s at most, so the plateau is extrapolated."
        log.warning(text, run.name, longest)
    return design
