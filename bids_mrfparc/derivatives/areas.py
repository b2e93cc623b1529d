"""Chooses among the analyses' areas, so that the summary, the viewer and the export agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import get_args

import numpy as np

from bids_mrfparc.errors import refusal
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.zones import (
    BESIDE_LESION_MM,
    HAND_FACE_BORDER_MM,
    has_zones,
    in_zone,
    near_zone,
)
from bids_mrfparc.wording import listed

from .backdrops import stored_backdrop
from .coverage import unseen_cortex
from .current import current_results
from .head import Head, HeadMaps, read_head
from .maps import Legend
from .records import Record
from .summary import AREA_LEVEL, Area, AreaName, Evidence, Hemisphere

AREA_NAMES: tuple[AreaName, ...] = get_args(AreaName)
HEMISPHERES: tuple[Hemisphere, ...] = get_args(Hemisphere)
# They differ in brightness too, for the colour-blind and for prints in grey.
COLORS = {
    "hand": "#e8590c",
    "face": "#f0e442",
    "foot": "#e07bb8",
    "language": "#00b884",
    "vision": "#3d7bff",
    "lesion": "#00e5ff",
}

_LEAST_VALUE = 0.05
_LEAST_ML = 0.3
# Moving one hand also stirs the hemisphere on its own side, without mapping the other hand.
_LEAST_SHARE_OF_OTHER_SIDE = 0.2


@dataclass(frozen=True)
class Patch:
    """One result's area in one hemisphere, on a head's grid."""

    area: Area
    record: Record
    hemisphere: Hemisphere
    nodes: np.ndarray  # flat indices
    values: np.ndarray  # from 0 to 1

    @property
    def core(self) -> np.ndarray:
        """The nodes of the area itself, without its unlikely fringe."""
        return self.nodes[self.values >= AREA_LEVEL]


@dataclass(frozen=True)
class VisitAreas:
    """One visit's lesion and areas, on `head.grid`."""

    head: Head
    records: Sequence[Record]
    chosen: dict[AreaName, list[Patch]]  # An area that was not assessed has no entry.
    candidates: dict[AreaName, list[Patch]]  # with those that better evidence beat
    left_out: Sequence[str] = ()  # why each outdated result is not among the records

    @property
    def lesion(self) -> Volume:
        return Volume(self.head.lesion, self.head.grid)

    @cached_property
    def margin(self) -> np.ndarray:
        """Flat indices of what --lesion-dilate left out, where the lesion is shown without it."""
        head = self.head
        if not (head.lesion_is_own and head.dilation_mm):
            return np.zeros(0, int)
        left_out = head.carry(stored_backdrop(head.record, ("lesion",))["lesion"])
        return np.flatnonzero(left_out.on(head.grid) & ~head.lesion)

    def holes(self, name: AreaName) -> np.ndarray:
        """Flat indices of the cortex without signal, in the scans that an area was found from."""
        return np.unique(np.concatenate([self._holes[p.record.path] for p in self.chosen[name]]))

    def unseen(self, name: AreaName) -> np.ndarray:
        """The part of those `holes` in which the area could lie."""
        patches = self.chosen[name]
        parts = [_within_reach(p, self._holes[p.record.path], self.head) for p in patches]
        return np.unique(np.concatenate(parts))

    @cached_property
    def _holes(self) -> dict[Path, np.ndarray]:
        used = {p.record.path: p.record for patches in self.chosen.values() for p in patches}
        return {path: _read_holes(record, self.head) for path, record in used.items()}

    def percent(self, name: AreaName) -> Volume:
        """An area's values, as whole numbers from 0 to 100."""
        data = np.zeros(self.head.grid.shape, np.uint8)
        for patch in self.chosen[name]:
            percent = (100 * patch.values).astype(np.uint8)
            data.flat[patch.nodes] = np.maximum(data.flat[patch.nodes], percent)
        return Volume(data, self.head.grid)

    def mask(self, name: AreaName) -> Volume:
        """The area as the summary draws and measures it."""
        return Volume(self.percent(name).data >= 100 * AREA_LEVEL, self.head.grid)

    def networks(self) -> tuple[Volume, Legend] | None:
        """The label map of the first result that has one, in the head's space."""
        for record in self.records:
            if labels := record.analysis.network_labels(record):
                return HeadMaps(self.head, record).read(labels.stem), labels.legend
        return None

    def network(self, label: str) -> tuple[str, str, Volume]:
        """The name, colour and mask of the network that a user gave by name or by number."""
        known: list[str] = []
        for record in self.records:
            if not (labels := record.analysis.network_labels(record)):
                continue
            for index, name, color in zip(*labels.legend, strict=True):
                known.append(name)
                if label.lower() in (str(index), name.lower()):
                    found = HeadMaps(self.head, record).read(labels.stem).on(self.head.grid)
                    return name, color, Volume(found == index, self.head.grid)
        fix = "Give a number or a name." if known else "Run the analysis `networks` first."
        raise refusal(f"there is no network {label!r}.", fix, networks=listed(known, 20) or "none")


def read_areas(records: Sequence[Record]) -> VisitAreas:
    """The lesion and the areas of one visit's results, on the T1w if they have maps there.

    A task beats rest, but only in a hemisphere that it mapped. The foot comes only from a task.
    """
    records, left_out = current_results(records)
    head = read_head(records)
    candidates: dict[AreaName, list[Patch]] = {name: [] for name in AREA_NAMES}
    for record in records:
        maps = HeadMaps(head, record)
        for area in record.analysis.areas(record):
            if _is_admitted(area, record):
                candidates[area.name] += _patches(area, maps)
    chosen = {name: _choose(name, patches, head) for name, patches in candidates.items()}
    found = {name: patches for name, patches in chosen.items() if patches}
    return VisitAreas(head, records, found, candidates, left_out)


def _is_admitted(area: Area, record: Record) -> bool:
    if area.name == "foot" and area.evidence < Evidence.TASK:
        return False
    return has_zones(record.names.source["space"])


def _patches(area: Area, maps: HeadMaps) -> list[Patch]:
    head, record = maps.head, maps.record
    values = area.read(maps).on(head.grid).ravel()
    nodes = np.flatnonzero(values >= _LEAST_VALUE)
    points = head.in_template(nodes)
    kept = in_zone(area.name, points)
    if area.holds_hand_and_face:
        kept &= (points[:, 2] >= HAND_FACE_BORDER_MM) == (area.name == "hand")
    # A task can activate tissue inside a tumour, and that must be seen. Rest does not assess it.
    if area.evidence < Evidence.TASK:
        kept &= ~head.lesion.ravel()[nodes]
    elif head.lesion.any() and (pushed := ~kept & near_zone(area.name, points)).any():
        kept[pushed] = head.lesion_gaps(nodes[pushed]) <= BESIDE_LESION_MM
    is_left = points[:, 0] < 0
    sides = {"left": nodes[kept & is_left], "right": nodes[kept & ~is_left]}
    return [
        Patch(area, record, side, sides[side], np.minimum(values[sides[side]], 1))
        for side in HEMISPHERES
        if area.hemisphere in (None, side)
    ]


def _read_holes(record: Record, head: Head) -> np.ndarray:
    if (cortex := unseen_cortex(record)) is None:
        return np.zeros(0, int)
    return np.flatnonzero(head.carry(cortex).on(head.grid) & ~head.lesion)


def _within_reach(patch: Patch, nodes: np.ndarray, head: Head) -> np.ndarray:
    """Those of the nodes that lie in the patch's zone and hemisphere."""
    points = head.in_template(nodes)
    on_its_side = (points[:, 0] < 0) == (patch.hemisphere == "left")
    return nodes[in_zone(patch.area.name, points) & on_its_side]


def _choose(name: AreaName, patches: list[Patch], head: Head) -> list[Patch]:
    found = [patch for patch in patches if len(patch.core) * head.grid.voxel_ml >= _LEAST_ML]
    if name == "language":  # It may well lie on one side alone.
        best = _best(found)
        return [patch for patch in patches if any(patch.area is other.area for other in best)]
    mapped = [patch for patch in found if not _is_echo(patch, found)]
    return [
        patch
        for side in HEMISPHERES
        for patch in _best([patch for patch in mapped if patch.hemisphere == side])
    ]


def _is_echo(patch: Patch, patches: list[Patch]) -> bool:
    """Whether it is the faint twin of a task's response in the other hemisphere."""
    largest = max(len(other.core) for other in patches if other.area is patch.area)
    is_faint = len(patch.core) < _LEAST_SHARE_OF_OTHER_SIDE * largest
    return patch.area.evidence >= Evidence.TASK and (
        is_faint or patch.hemisphere == patch.area.faint_in
    )


def _best(patches: list[Patch]) -> list[Patch]:
    best = max((patch.area.evidence for patch in patches), default=None)
    return [patch for patch in patches if patch.area.evidence == best]
