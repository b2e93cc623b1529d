"""The motor tasks' part of the summary: hand, face and foot, where the task map is significant."""

from functools import partial
from pathlib import Path
from typing import Any

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.summary import (
    Area,
    Certainty,
    Evidence,
    Hemisphere,
    Limit,
    Maps,
    significant,
)
from bids_mrfparc.spaces.grid import Volume

from .contrasts import AREA_OF_PART
from .methods.combo import ROBUST

_THRESHOLD = 3.0  # -log10 p
_LEAST_SHARE_OF_OTHER_SIDE = 0.15


def areas(record: Record) -> list[Area]:
    """From the task map, since the combo map also shows a side that the task did not move."""
    return [
        Area(
            AREA_OF_PART[facts["Part"]],
            Evidence.TASK,
            partial(_response, record.file("statmap", contrast=label, desc="task")),
            *_certainty(facts),
            hemisphere=facts["ExpectedHemisphere"],
            faint_in=_faint_side(facts),
        )
        for label, facts in record["Contrasts"].items()
        if facts["Part"] in AREA_OF_PART and _responds(facts)
    ]


def limits(record: Record) -> list[Limit]:
    parts = {
        facts["Part"]
        for facts in record["Contrasts"].values()
        if facts["Part"] in AREA_OF_PART and not _responds(facts)
    }
    if not parts:
        return []
    text = (
        f"A task gave no clear response in its area, and was not used ({', '.join(sorted(parts))})."
    )
    return [Limit("Data", text, True)]


def _responds(facts: dict[str, Any]) -> bool:
    """Older results do not say where their response lies."""
    return not facts["NoBetterThanNoise"] and facts.get("RobustnessInZone") != {}


def _faint_side(facts: dict[str, Any]) -> Hemisphere | None:
    """When both sides were to move, the healthy one must not vouch for one that is paretic."""
    if facts["ExpectedHemisphere"] or "RobustnessInZone" not in facts:
        return None
    left, right = (facts["RobustnessInZone"].get(side, 0) for side in ("left", "right"))
    if min(left, right) >= _LEAST_SHARE_OF_OTHER_SIDE * max(left, right):
        return None
    return "left" if left < right else "right"


def _response(stem: Path, maps: Maps) -> Volume:
    return significant(maps.read(stem), _THRESHOLD)


def _certainty(facts: dict[str, Any]) -> tuple[Certainty, str]:
    faint, by_side = _faint_side(facts), facts.get("RobustnessInZone", {})
    if min([facts["Robustness"], *(r for side, r in by_side.items() if side != faint)]) >= ROBUST:
        return Certainty.HIGH, "strong response"
    return Certainty.MODERATE, "weak response"
