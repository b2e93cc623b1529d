"""Chooses what is exported, and puts it on a series' voxels."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bids_mrfparc.derivatives.area_rows import Row
from bids_mrfparc.derivatives.areas import COLORS, VisitAreas
from bids_mrfparc.derivatives.head import Head
from bids_mrfparc.derivatives.summary import Evidence
from bids_mrfparc.errors import refusal
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.lesion import overlap
from bids_mrfparc.spaces.resampling import moved, resample_mask, within

from .series import Series

log = logging.getLogger(__name__)

Kind = Literal["lesion", "cortex"]

_WHOLE = 0.95
_GREY = "#9aa0a6"
_EVIDENCE = {
    Evidence.ATLAS: "the atlas alone",
    Evidence.REST: "resting fMRI",
    Evidence.TASK: "task fMRI",
    Evidence.TASK_AND_REST: "task and spontaneous fMRI",
}


@dataclass(frozen=True)
class Segment:
    """One named region."""

    name: str
    kind: Kind
    description: str
    color: str  # #rrggbb
    mask: np.ndarray  # (slices, rows, columns) of the series


def make_segments(
    mapping: VisitAreas,
    rows: Sequence[Row],
    networks: Sequence[str],
    series: Series,
    to_series: np.ndarray,
) -> list[Segment]:
    """The lesion, the summary's areas, and the networks that were asked for by name or number."""
    segments: list[Segment] = []

    def add(name: str, description: str, color: str, mask: Volume, kind: Kind = "cortex") -> None:
        mask = moved(mask, to_series)
        voxels = _on_series(mask, series)
        if not voxels.any():
            log.warning("%s is left out: it is empty, or lies outside the series.", name)
            return
        share = within(series.grid, mask.grid.coordinates(np.flatnonzero(mask.data))).mean()
        if share < _WHOLE:
            log.warning("%s is cut off: only %.0f%% of it lies in the series.", name, 100 * share)
            name, description = f"{name} (cut off)", f"Only {share:.0%} is shown. {description}"
        segments.append(Segment(name, kind, description, color, voxels))

    if mapping.lesion.data.any():
        add("Lesion", _lesion_text(mapping.head), COLORS["lesion"], mapping.lesion, "lesion")
    else:
        log.warning("The results have no lesion, so none is exported.")
    for row in rows:
        if row.name in mapping.chosen:
            add(*_area_texts(row, mapping), COLORS[row.name], mapping.mask(row.name))
        else:
            text = "The %s area was not assessed. That does not mean that it is absent."
            log.warning(text, row.name)
    unseen = [mapping.unseen(row.name) for row in rows if row.may_lie_unseen]
    if len(nodes := np.concatenate([mapping.margin, *unseen])):
        grid, text = mapping.head.grid, "No signal, or left out with the lesion. It may function."
        add(
            "Not assessed",
            text,
            _GREY,
            Volume(grid.scatter(nodes, np.ones_like(nodes, bool)), grid),
        )
    for label in dict.fromkeys(networks):
        title, color, mask = mapping.network(label)
        add(title, "A whole resting-state network, outside the lesion.", color, mask)
    if not segments:
        raise refusal("there is no lesion and no area to export.", "Name some with --networks.")
    return segments


def _lesion_text(head: Head) -> str:
    if head.dilation_mm and not head.lesion_is_own:
        return f"The lesion mask that was supplied, with a margin of {head.dilation_mm:g} mm."
    return "The lesion mask that was supplied."


def _area_texts(row: Row, mapping: VisitAreas) -> tuple[str, str]:
    """Its name and description. An outline far from the lesion must not pass for the nearest."""
    patches, name = mapping.chosen[row.name], row.name.capitalize()
    sources = {(patch.hemisphere, _EVIDENCE[patch.area.evidence]) for patch in patches}
    text = " ".join(f"In the {side} hemisphere from {kind}." for side, kind in sorted(sources))
    if row.needs_care and row.gap_mm is None:
        name += f" ({patches[0].hemisphere} hemisphere only)"
    return name, f"{text} {row.in_sentences()}"


def _on_series(mask: Volume, series: Series) -> np.ndarray:
    voxels = resample_mask(mask, series.grid)
    if mask.data.any() and not voxels.any():  # Thick slices must not lose a small region.
        voxels = overlap(mask, series.grid)
    return series.as_slices(voxels) > 0
