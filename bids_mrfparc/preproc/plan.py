"""What is to be preprocessed for a participant."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bids_mrfparc.dataset.fieldmaps import FieldMap
from bids_mrfparc.dataset.lesions import Drawn
from bids_mrfparc.dataset.raw import RawRun
from bids_mrfparc.derivatives.preproc import Product
from bids_mrfparc.formats.images import Image
from bids_mrfparc.formats.names import File
from bids_mrfparc.notes import Note

from .template import Template


@dataclass(frozen=True)
class Reference:
    """The preprocessed T1w that runs are registered to. Its files may be yet to make."""

    t1w: File
    brain_mask: File
    warp: File
    product: Product | None  # None if it is another pipeline's


@dataclass(frozen=True)
class Placed:
    """A lesion mask, and the transforms that take it to the template."""

    path: Path
    transforms: tuple[Path, ...] = ()


@dataclass(frozen=True)
class AnatomyJob:
    product: Product
    file: File
    image: Image


@dataclass(frozen=True)
class LesionJob:
    """The registration of the scan that a mask was drawn on."""

    product: Product
    scan: File
    t1w: File


@dataclass(frozen=True)
class ByFieldMap:
    """Distortion is corrected with a measured field, which moves the run's signal so far per Hz."""

    field_map: FieldMap
    shift_per_hz: np.ndarray  # (3,) RAS mm

    @property
    def method(self) -> str:
        return self.field_map.method

    @property
    def files(self) -> list[File]:
        return [scan.file for scan in self.field_map.scans]

    @property
    def parameters(self) -> object:
        return self.field_map.parameters, self.shift_per_hz.round(6).tolist()


@dataclass(frozen=True)
class ByAnatomy:
    """Distortion is corrected by a warp onto the T1w, along one axis of the run's grid."""

    axis: int
    method = "registration to the T1w"

    @property
    def files(self) -> list[File]:
        return []

    @property
    def parameters(self) -> object:
        return self.axis


@dataclass(frozen=True)
class RunJob:
    product: Product
    run: RawRun
    correction: ByFieldMap | ByAnatomy | None = None
    notes: list[Note] = field(default_factory=list)  # of its planning

    @property
    def sources(self) -> list[File]:
        """The raw scans that it reads."""
        series = [echo.file for echo in self.run.echoes] or [self.run.file]
        others = self.correction.files if self.correction else []
        return series + [file for file in others if file not in series]

    def describe(self) -> list[str]:
        """What a dry run says of it."""
        lines = [f"echoes: {len(self.run.echoes)}, combined by T2*"] if self.run.echoes else []
        if self.correction is None:
            return [*lines, "distortion: not corrected"]
        return [*lines, f"distortion: {self.correction.method}", *map(str, self.correction.files)]


@dataclass
class Visit:
    """One session's work."""

    space: str = ""
    template: Template | None = None  # None if another pipeline's warp serves
    reference: Reference | None = None
    drawn: Drawn | None = None
    placed: Placed | None = None
    anatomy: AnatomyJob | None = None
    lesion: LesionJob | None = None
    runs: list[RunJob] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @property
    def products(self) -> list[Product]:
        return [job.product for job in (self.anatomy, self.lesion, *self.runs) if job]

    @property
    def to_make(self) -> list[Product]:
        return [product for product in self.products if not product.finished()]


@dataclass
class RawPlan:
    """The work of each session. With a `fault`, the participant is refused."""

    participant: str
    visits: list[Visit] = field(default_factory=list)
    # Other pipelines' series that must not be used.
    replaced: list[Path] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    fault: str | None = None

    @property
    def products(self) -> list[Product]:
        return [product for visit in self.visits for product in visit.products]

    @property
    def to_make(self) -> list[Product]:
        return [product for visit in self.visits for product in visit.to_make]
