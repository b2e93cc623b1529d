"""For each area: how far it is from the lesion, and how sure that is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from bids_mrfparc.spaces.zones import in_zone

from .areas import AREA_NAMES, HEMISPHERES, Patch, VisitAreas
from .head import Head
from .summary import AreaName, Certainty, Evidence, Hemisphere
from .trust import NOTABLE_SHARE, Trust

CLOSE_MM = 10
# The fringe of an area, which gives the distance that it may reach.
_POSSIBLE = 0.2
_WORTH_TELLING_MM = 3
_LEAST_INSIDE_ML = 0.1
_LEAST_BULK_ML = 0.5
_DOUBT_REACH_MM = 30
_MOSTLY_IN_ZONE = 0.95
_EVIDENCE = {
    Evidence.ATLAS: "Atlas",
    Evidence.REST: "Rest",
    Evidence.TASK: "Task",
    Evidence.TASK_AND_REST: "Task and rest",
}


@dataclass
class Row:
    """One line of the table, in the words that the page shows."""

    name: AreaName
    distance: str
    side: str = ""
    caveats: list[str] = field(default_factory=list)  # of the distance
    evidence: str = ""
    certainty: str = ""
    notes: list[str] = field(default_factory=list)
    gap_mm: int | None = None  # rounded down, as it is shown
    needs_care: bool = False
    may_lie_unseen: bool = False

    def in_sentences(self) -> str:
        """All of it, for where there is no table."""
        place = (
            f"{self.distance} from the lesion" if self.distance.endswith("mm") else self.distance
        )
        sure = f"Certainty: {self.certainty.lower()}." if self.certainty else ""
        notes = [f"{note[0].upper()}{note[1:]}." for note in self.notes]
        return " ".join(filter(None, [f"{place}.", *self.caveats, sure, *notes]))


def area_rows(mapping: VisitAreas, trust: Trust) -> list[Row]:
    sides = lesion_hemispheres(mapping.head)
    return [
        _row(name, mapping, trust, sides) if name in mapping.chosen else _absent(name, mapping)
        for name in AREA_NAMES
    ]


def lesion_hemispheres(head: Head) -> list[Hemisphere]:
    """Those that hold a tenth of the lesion, or 1 ml of it."""
    is_left = head.in_template(np.flatnonzero(head.lesion))[:, 0] < 0
    least = max(1, min(0.1 * len(is_left), 1 / head.grid.voxel_ml))
    counts = is_left.sum(), (~is_left).sum()
    return [side for side, count in zip(HEMISPHERES, counts, strict=True) if count >= least]


def _absent(name: AreaName, mapping: VisitAreas) -> Row:
    was_sought = bool(mapping.candidates[name])
    row = Row(name, "Not found" if was_sought else "Not assessed")
    if name == "foot" and not was_sought:
        row.notes.append("only a task can map it")
    head = mapping.head
    if name != "language" and in_zone(name, head.in_template(np.flatnonzero(head.lesion))).any():
        row.notes.append("the lesion is where it can lie")
        row.needs_care = True
    return row


def _row(name: AreaName, mapping: VisitAreas, trust: Trust, lesion_sides: list[Hemisphere]) -> Row:
    head, patches = mapping.head, [patch for patch in mapping.chosen[name] if len(patch.core)]
    if not lesion_sides:
        row = Row(name, "No lesion to measure from")
        _judge(row, min(patches, key=lambda patch: patch.area.certainty), trust, [])
        return row

    gaps = [head.lesion_gap(patch.core) for patch in patches]
    nearest, gap = patches[int(np.argmin(gaps))], min(gaps)
    missing = [side for side in lesion_sides if all(p.hemisphere != side for p in patches)]
    if name != "language" and missing == lesion_sides:
        # The distance to the other hemisphere's area would pass for a safe margin.
        note = "it may lie in the lesion, or not have been tested on that side"
        return Row(name, "Not found on the lesion's side", notes=[note], needs_care=True)

    row = Row(name, _in_words(gap, patches, head), _side(name, nearest.hemisphere), gap_mm=int(gap))
    unseen, doubts = _unseen_gap(mapping.unseen(name), gap, head), []
    if gap <= _DOUBT_REACH_MM and trust.unreliable_share >= NOTABLE_SHARE:
        doubts.append("poor blood flow nearby")
    if math.isfinite(unseen):
        row.may_lie_unseen = True
        doubts.append("missing signal")
        where = "the lesion's edge" if unseen <= head.blur_mm else f"{math.floor(unseen)} mm"
        row.caveats.append(f"It may lie unseen at {where}.")
    _judge(row, nearest, trust, doubts)
    if in_zone(name, head.in_template(nearest.core)).mean() < _MOSTLY_IN_ZONE:
        row.notes.append("partly outside its usual place")
    if missing:
        row.notes.append(f"none found in the {missing[0]} hemisphere")
    if _task_was_silent(nearest, mapping.candidates[name]):
        row.notes.append("the task showed little or nothing on this side")
    possible = _possible_gap(mapping.candidates[name], head)
    if gap > head.blur_mm and gap - possible >= _WORTH_TELLING_MM:
        reach = "the lesion" if possible <= head.blur_mm else f"to {math.floor(possible)} mm"
        row.caveats.append(f"It may reach {reach}.")
    bulk = min(head.lesion_gap(_bulk(patch.core, head)) for patch in patches)
    if math.isfinite(bulk) and bulk - max(gap, head.blur_mm) >= _WORTH_TELLING_MM:
        row.caveats.append(f"A small patch is nearest; the bulk is at {math.floor(bulk)} mm.")
    row.needs_care = int(min(gap, possible, unseen)) <= CLOSE_MM or bool(missing)
    return row


def _in_words(gap: float, patches: Sequence[Patch], head: Head) -> str:
    n_inside = max(np.count_nonzero(head.lesion.ravel()[patch.core]) for patch in patches)
    if n_inside * head.grid.voxel_ml >= _LEAST_INSIDE_ML:
        return "Reaches into the lesion"
    return "At the lesion's edge" if gap <= head.blur_mm else f"{math.floor(gap)} mm"


def _bulk(nodes: np.ndarray, head: Head) -> np.ndarray:
    """Without the small separate patches, which can be noise but are not hidden."""
    voxels = np.transpose(np.unravel_index(nodes, head.grid.shape))
    in_box = tuple((voxels - voxels.min(axis=0)).T)
    box = np.zeros(np.ptp(voxels, axis=0) + 1, bool)
    box[in_box] = True
    pieces = ndimage.label(box, np.ones((3, 3, 3)))[0][in_box]
    return nodes[np.bincount(pieces)[pieces] * head.grid.voxel_ml >= _LEAST_BULK_ML]


def _side(name: AreaName, hemisphere: Hemisphere) -> str:
    opposite = "right" if hemisphere == "left" else "left"
    served = {"hand": "hand", "foot": "foot", "vision": "field"}.get(name)
    return (
        f"{hemisphere} hemisphere ({opposite} {served})" if served else f"{hemisphere} hemisphere"
    )


def _judge(row: Row, patch: Patch, trust: Trust, own_doubts: list[str]) -> None:
    """The analysis's own certainty, one step lower if anything else speaks against it."""
    doubts = [*trust.doubts[patch.record.path], *own_doubts]
    certainty = Certainty(max(patch.area.certainty - 1, 0)) if doubts else patch.area.certainty
    row.evidence, row.certainty = _EVIDENCE[patch.area.evidence], certainty.name.capitalize()
    row.notes += [f"lowered by {' and '.join(doubts)}"] if doubts else [patch.area.reason]


def _task_was_silent(chosen: Patch, candidates: Sequence[Patch]) -> bool:
    return chosen.area.evidence < Evidence.TASK and any(
        patch.area.evidence >= Evidence.TASK and patch.hemisphere == chosen.hemisphere
        for patch in candidates
    )


def _possible_gap(candidates: Sequence[Patch], head: Head) -> float:
    """By any of the patient's own maps, at a low probability too."""
    own = [patch for patch in candidates if patch.area.evidence > Evidence.ATLAS]
    gaps = [head.lesion_gap(patch.nodes[patch.values >= _POSSIBLE]) for patch in own]
    return min(gaps, default=math.inf)


def _unseen_gap(unseen: np.ndarray, gap: float, head: Head) -> float:
    """To the cortex without signal. Infinite unless a notable part is nearer than the area."""
    if not len(unseen) or gap <= head.blur_mm:
        return math.inf
    gaps = head.lesion_gaps(unseen)
    nearer = gaps[gaps <= min(gap - _WORTH_TELLING_MM, _DOUBT_REACH_MM)]
    return float(nearer.min()) if len(nearer) * head.grid.voxel_ml >= _LEAST_BULK_ML else math.inf
