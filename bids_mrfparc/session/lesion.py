"""A session's lesion: the one place where analyses get it, in the plan and as a step."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.lesions import Lesion, find_lesion
from bids_mrfparc.engine.graph import BASE_GB, Graph, Step
from bids_mrfparc.formats.names import File
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.spaces.lesion import mask_lesion
from bids_mrfparc.spaces.templates import TemplateMapping, find_mapping
from bids_mrfparc.spaces.transforms import WARP_GB, check_transform


@dataclass(frozen=True)
class SessionLesion:
    """A mask, and its whole way to the template of the runs."""

    mask: Lesion
    mapping: TemplateMapping  # from the template that the mask's own transforms end in

    @property
    def files(self) -> list[File]:
        """Those of the participant's files that it is made from, the mask first."""
        return [self.mask.file, *self.mask.transforms]

    @property
    def transforms(self) -> list[Path]:
        """In the order in which they move the mask."""
        own = [file.path for file in self.mask.transforms]
        return [*own, self.mapping.transform] if self.mapping.transform else own

    @property
    def provenance(self) -> dict[str, Any]:
        """The entry "Lesion" of sidecars."""
        return {
            "Mask": self.mask.file.uri,
            "DrawnOn": self.mask.drawn_on,
            "Transforms": [file.uri for file in self.mask.transforms],
            "TemplateTransform": str(self.mapping),
        }


def resolve_lesion(index: Index, series: File, options: LesionOptions) -> SessionLesion | None:
    """The lesion for a preprocessed series in a template, from names and headers alone."""
    mask = find_lesion(index, series, options)
    if mask is None:
        return None
    for transform in mask.transforms:
        check_transform(transform.path)
    space = series.entities["space"]
    return SessionLesion(mask, find_mapping(mask.space, space, "lesion mask", mask.file.path))


def add_lesion_step(
    graph: Graph, name: str, lesion: SessionLesion | None, grid: Grid, options: LesionOptions
) -> Step:
    """Its value is True at each voxel of `grid` that the lesion touches."""
    image, transforms = (lesion.mask.image, lesion.transforms) if lesion else (None, [])
    mem_gb = BASE_GB + WARP_GB if transforms else BASE_GB
    return graph.add(
        name, mask_lesion, mem_gb, image=image, transforms=transforms, grid=grid, options=options
    )
