"""What is to be preprocessed for a participant."""

from dataclasses import dataclass, field
from pathlib import Path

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
class RunJob:
    product: Product
    run: RawRun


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
