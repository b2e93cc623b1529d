"""Chooses what is exported, and puts it on a series' voxels."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bids_mrfparc.derivatives.areas import AREA_NAMES, COLORS, VisitAreas
from bids_mrfparc.derivatives.summary import Evidence
from bids_mrfparc.errors import refusal
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.lesion import overlap
from bids_mrfparc.spaces.resampling import moved, resample_mask

from .series import Series

log = logging.getLogger(__name__)

Kind = Literal["lesion", "cortex"]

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
    mapping: VisitAreas, networks: Sequence[str], series: Series, to_series: np.ndarray
) -> list[Segment]:
    """The lesion, the summary's areas, and the networks that were asked for by name or number."""
    segments: list[Segment] = []

    def add(name: str, description: str, color: str, mask: Volume, kind: Kind = "cortex") -> None:
        voxels = _on_series(moved(mask, to_series), series)
        if voxels.any():
            segments.append(Segment(name, kind, description, color, voxels))
        else:
            log.warning("%s is left out: it is empty, or lies outside the series.", name)

    lesion = mapping.lesion
    if lesion.data.any():
        add("Lesion", "The lesion mask that was supplied.", COLORS["lesion"], lesion, "lesion")
    else:
        log.warning("The results have no lesion, so none is exported.")
    for name in AREA_NAMES:
        if name not in mapping.chosen:
            log.warning("The %s area was not assessed. That does not mean that it is absent.", name)
            continue
        sources = {
            (patch.hemisphere, _EVIDENCE[patch.area.evidence]) for patch in mapping.chosen[name]
        }
        text = " ".join(f"In the {side} hemisphere from {kind}." for side, kind in sorted(sources))
        add(
            name.capitalize(),
            f"{text} The summary page says how sure.",
            COLORS[name],
            mapping.mask(name),
        )
    for label in dict.fromkeys(networks):
        title, color, mask = mapping.network(label)
        add(title, "A whole resting-state network, outside the lesion.", color, mask)
    if not segments:
        raise refusal("there is no lesion and no area to export.", "Name some with --networks.")
    return segments


def _on_series(mask: Volume, series: Series) -> np.ndarray:
    voxels = resample_mask(mask, series.grid)
    if mask.data.any() and not voxels.any():  # Thick slices must not lose a small region.
        voxels = overlap(mask, series.grid)
    return series.as_slices(voxels) > 0
