"""What the runs of every modality share in a session: the lesion, the tissue maps and the T1w."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.runs import on_surface
from bids_mrfparc.formats.names import NIFTI, File
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.templates import BUNDLED_SPACE

from .lesion import SessionLesion, resolve_lesion
from .native_plan import Native, plan_native


@dataclass(frozen=True)
class SessionAnatomy:
    """All but `native` are in the template `space`."""

    space: str  # For surface runs, the template that the mesh lies in.
    lesion: SessionLesion | None
    t1w: File | None
    probsegs: dict[str, File]  # the participant's own, by label: GM, WM, CSF
    native: Native | None  # the way back to the T1w

    def tissue_maps(self, *labels: str) -> list[File]:
        """The participant's maps with these labels, or none if one is missing."""
        if all(label in self.probsegs for label in labels):
            return [self.probsegs[label] for label in labels]
        return []

    def describe(self) -> Iterator[str]:
        """Its lines in --dry-run."""
        yield f"lesion:       {self.lesion.mask.file if self.lesion else 'none'}"
        for path in self.lesion.transforms if self.lesion else []:
            yield f"  transform:  {path}"


def open_anatomy(index: Index, series: File, options: LesionOptions) -> SessionAnatomy:
    """The anatomy for a preprocessed series, from names and headers alone."""
    space = BUNDLED_SPACE if on_surface(series) else series.entities["space"]
    series = replace(series, entities=series.entities | {"space": space})
    lesion = resolve_lesion(index, series, options)
    probsegs = {
        label: file
        for label in ("GM", "WM", "CSF")
        if (file := _in_space(index, series, "probseg", label=label))
    }
    native = None
    if not on_surface(series):
        native = plan_native(index, series, lesion.mask if lesion else None, options.labels)
    t1w = _in_space(index, series, "T1w", desc="preproc")
    return SessionAnatomy(space, lesion, t1w, probsegs, native)


def _in_space(index: Index, series: File, suffix: str, **entities: str) -> File | None:
    """An anatomical derivative in the series' space: if it can, of its dataset and session."""
    files = [
        file
        for file in index.select(suffix, NIFTI, space=series.get("space"), **entities)
        if file.get("ses") in (series.get("ses"), None) and file.path.is_file()
    ]
    return min(
        files, key=lambda file: (file.root != series.root, not file.get("ses")), default=None
    )
