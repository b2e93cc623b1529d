"""Opens a preprocessed BOLD run, with the sidecars, tables and mask that belong to it."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.images import Image, open_image, open_volume
from bids_mrfparc.formats.names import NIFTI, File, acquisition_key, companion, join_entities
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.formats.surfaces import MESHES, SERIES, SurfaceImage, open_surface
from bids_mrfparc.methods.glm import Events
from bids_mrfparc.settings import Denoising
from bids_mrfparc.spaces.warped import warp_image
from bids_mrfparc.wording import counted

from .confounds import Confounds, read_confounds
from .events import read_events
from .index import Index
from .timing import UnusableRun, repetition_time, slice_span, start_time

log = logging.getLogger(__name__)

SPACE_ORDER = ("MNI152NLin6Asym", "MNI152NLin2009cAsym", *MESHES.values())
MIN_VOLUMES = 10

# What labs put around "rest" to tell their resting runs apart. Any other word names a task.
_QUALIFIER = (
    r"(\d|\+|state|f?mri|bold|scan|run|task|eyes?|open|closed?|e[oc]|fix(ation)?|cross|pre|post|op"
    r"|baseline|awake|ap|pa|lr|rl|[ms][be]|multi(band|echo)|long|short|fast|slow)"
)
_REST = re.compile(rf"(?i:{_QUALIFIER}*rest(ing)?{_QUALIFIER}*)[A-D]?|(?i:(rs|rfmri){_QUALIFIER}*)")


@dataclass(frozen=True, kw_only=True)
class NativeSeries(File):
    """A series in T1w space. Its `space` entity names the template that `warp` takes it to."""

    warp: File


@dataclass(frozen=True)
class Run:
    """One BOLD run, checked as far as can be without its voxels. Times are in seconds."""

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
    slice_span: float = 0.0  # of uncorrected slice times, from the brain's bottom to its top

    @property
    def name(self) -> str:
        return join_entities(self.bold.acquisition)

    @property
    def task(self) -> str:
        return self.bold.entities["task"]

    @property
    def times(self) -> np.ndarray:
        """(volumes,) on the events' clock."""
        return self.start_time + self.tr * np.arange(self.image.n_volumes)

    @property
    def warp(self) -> File | None:
        """The transform to the template, if the series is stored in T1w space."""
        return self.bold.warp if isinstance(self.bold, NativeSeries) else None

    @property
    def spatial_reference(self) -> str:
        """The URI of what the run's results are aligned to."""
        if self.warp:
            template = self.bold.entities["space"].partition("+")[0]
            return f"https://github.com/templateflow/tpl-{template}"
        return self.bold.uri

    @property
    def files(self) -> list[File]:
        paths = self.image.paths if isinstance(self.image, SurfaceImage) else [self.bold.path]
        series = [File.parse(path, self.bold.dataset, self.bold.root) for path in paths]
        others = self.warp, self.brain_mask, self.confounds_file, self.events_file
        return [*series, *filter(None, others)]


def is_rest(bold: File) -> bool:
    """Whether the task's name says rest, and nothing else."""
    return bool(_REST.fullmatch(bold.entities["task"]))


def on_surface(bold: File) -> bool:
    """Whether the series is CIFTI or GIFTI."""
    return bold.extension in SERIES


def check_length(image: Image | SurfaceImage) -> None:
    """Raise UnusableRun for a scan that was aborted."""
    if image.n_volumes < MIN_VOLUMES:
        raise UnusableRun(
            f"{image.path.name} has only {counted(image.n_volumes, 'volume')}, and {MIN_VOLUMES} "
            "are needed. Check that it is the whole 4D series."
        )


def open_run(bold: File, index: Index, options: Denoising) -> Run:
    """Check everything about a run that can be seen without reading its voxels."""
    stored = File.parse(bold.path, bold.dataset, bold.root)  # Companions go by its own name.
    image = open_surface(bold.path) if on_surface(bold) else open_image(bold.path)
    check_length(image)  # The tables of an aborted run are often broken too.
    metadata = Metadata(stored, index.files)
    tr = repetition_time(image, metadata)
    if isinstance(bold, NativeSeries) and isinstance(image, Image):
        image = warp_image(image, bold.warp.path)

    events_file, events, events_fault = None, None, None
    try:
        if not is_rest(bold):
            events_file = companion(stored, index.select("events", (".tsv",)))
        if events_file:
            events = read_events(events_file, bold.entities["task"], tr * image.n_volumes)
    except InputError as error:
        events_fault = str(error)
    table = _confounds_table(stored, index)
    return Run(
        bold=bold,
        image=image,
        tr=tr,
        start_time=start_time(stored, metadata, tr),
        confounds=read_confounds(table, index.files, bold, image.n_volumes, options),
        confounds_file=table,
        brain_mask=None if on_surface(bold) else _brain_mask(stored, index),
        events=events,
        events_file=events_file,
        events_fault=events_fault,
        slice_span=slice_span(stored, metadata, tr),
    )


def _confounds_table(bold: File, index: Index) -> File | None:
    """Confounds are never inherited: a table with fewer entities is another run's."""
    tables = [
        file
        for file in index.files
        if file.get("desc") == "confounds"
        and file.extension in (".tsv", ".csv")
        and file.root == bold.root
        and acquisition_key(file) == acquisition_key(bold)
    ]
    tables.sort(key=lambda file: (file.suffix != "timeseries", file.extension != ".tsv"))
    return companion(bold, tables)


def _brain_mask(bold: File, index: Index) -> File | None:
    masks = index.select("mask", NIFTI, desc="brain", space=bold.get("space"))
    mask = companion(bold, [file for file in masks if file.root == bold.root and file.get("task")])
    if mask:
        open_volume(mask.path)
    else:
        log.info("%s has no brain mask. Every voxel whose signal varies is used.", bold.path.name)
    return mask
