"""What limits trust in one visit's maps, in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np

from bids_mrfparc.spaces.atlas import template_cortex
from bids_mrfparc.spaces.domain import as_volume
from bids_mrfparc.spaces.grid import bounding_box

from .areas import VisitAreas
from .head import Head
from .preproc import products_behind
from .records import Record
from .summary import Evidence, Limit, Topic

_MUCH_MOTION_MM = 0.3  # mean framewise displacement
_MUCH_DROPPED = 0.2
_ENOUGH_SECONDS = 300
_SURROUNDINGS_MM = 10
NOTABLE_SHARE, _MOST_UNMEASURED = 0.1, 0.5  # of those surroundings
_UNCHECKED: dict[Topic, str] = {
    "Motion": "Not measured.",
    "Lag": "Not measured. Where blood arrives late, rest can miss an area.",
    "Vessels": "Not measured. Beside a lesion, fMRI can miss cortex that works.",
}


@dataclass(frozen=True)
class Trust:
    limits: list[Limit]  # one for each topic that has anything to say
    doubts: dict[Path, list[str]]  # by a record's path, what lowers the certainty of its areas
    unreliable_share: float  # of the lesion's surroundings, where BOLD may miss function
    warnings: list[str]  # all others, those about the lesion first


def judge_trust(mapping: VisitAreas) -> Trust:
    head, records = mapping.head, mapping.records
    preprocessed = products_behind(records)
    from_preprocessing = [text for product in preprocessed for text in product["Warnings"]]
    fits_poorly = any(" poorly " in text for text in from_preprocessing)
    was_checked = any(product["Kind"] in ("bold", "asl") for product in preprocessed)
    limits = [
        *_reruns(mapping),
        *_motion([run for record in records for run in record.content.get("Runs", [])]),
        *_length(mapping),
        *_registration(head, was_checked, fits_poorly),
        *(limit for record in records for limit in record.analysis.limits(record)),
    ]
    doubts = {record.path: _doubts(record, fits_poorly) for record in records}

    around = _surroundings(head)
    unreliable = np.zeros(len(around), bool)
    for i, limit in enumerate(limits):
        if limit.where is not None and len(around):
            covered = as_volume(limit.where).at(around) > 0
            unreliable |= covered
            if covered.mean() >= NOTABLE_SHARE:
                text = (
                    f"{limit.text} This affects {covered.mean():.0%} of the lesion's surroundings."
                )
                limits[i] = replace(limit, text=text, serious=True)

    limits = [*_unmeasured(limits, around), *limits]

    warnings = [*(text for record in records for text in record["Warnings"]), *from_preprocessing]
    shown = {limit.text for limit in limits}
    others = [text for text in dict.fromkeys(warnings) if text not in shown]
    others.sort(key=lambda text: ("lesion mask" not in text, "lesion" not in text.lower()))
    return Trust(_by_topic(limits), doubts, float(unreliable.sum() / max(len(around), 1)), others)


def _unmeasured(limits: list[Limit], around: np.ndarray) -> list[Limit]:
    """A pass elsewhere in the brain says nothing of the vessels beside the lesion."""
    masks = [as_volume(limit.measured) for limit in limits if limit.measured is not None]
    if not masks or not len(around):
        return []
    cortex = around[template_cortex().at(around) > 0]
    n_unknown = np.sum(~np.any([mask.at(cortex) > 0 for mask in masks], axis=0))
    if n_unknown <= _MOST_UNMEASURED * len(cortex):
        return []
    text = f"They could not be judged in {n_unknown / len(cortex):.0%} of the cortex by the lesion."
    return [Limit("Vessels", text, True)]


def _doubts(record: Record, fits_poorly: bool) -> list[str]:
    doubts = []
    if any(limit.serious for limit in _motion(record.content.get("Runs", []))):
        doubts.append("head motion")
    if fits_poorly:
        doubts.append("a poor registration")
    return doubts


def _reruns(mapping: VisitAreas) -> list[Limit]:
    texts, drawn = list(mapping.left_out), mapping.head.record
    later = [record for record in mapping.records if record.made > drawn.made]
    if drawn.content.get("Lesion") and not all(record.content.get("Lesion") for record in later):
        texts.append("The lesion is drawn from an earlier run: later results were made without it.")
    return [Limit("Reruns", text, True) for text in texts]


def _motion(runs: Sequence[dict]) -> list[Limit]:
    """By the worst of the runs whose motion is known."""
    runs = [run for run in runs if run.get("MeanFramewiseDisplacement") is not None]
    if not runs:
        return []
    moved = [run["MeanFramewiseDisplacement"] for run in runs]
    dropped = max(run["CensoredVolumes"] / run["Volumes"] for run in runs)
    serious = max(moved) > _MUCH_MOTION_MM or dropped > _MUCH_DROPPED
    verdict = "The head moved a lot" if serious else "The head was still enough"
    figures = f"{max(moved):.2f} mm between images on average; {dropped:.0%} of them dropped"
    return [Limit("Motion", f"{verdict}: {figures}.", serious)]


def _length(mapping: VisitAreas) -> list[Limit]:
    """Of the scans behind the areas that were found without a task."""
    seconds = [
        sum(run["Seconds"] for run in patch.record["Runs"])
        for patches in mapping.chosen.values()
        for patch in patches
        if patch.area.evidence == Evidence.REST and "Runs" in patch.record.content
    ]
    if not seconds or min(seconds) >= _ENOUGH_SECONDS:
        return []
    text = f"Only {min(seconds) // 6 / 10:g} minutes of rest were usable, where 5 are wanted."
    return [Limit("Data", text, True)]


def _registration(head: Head, was_checked: bool, fits_poorly: bool) -> list[Limit]:
    if fits_poorly:
        text = "A scan fits poorly, so the maps may be misplaced. See the full report."
    elif was_checked:
        text = "It passed the automatic checks. The maps can still be a few mm off."
    else:
        text = (
            "Done by another program, and not judged here. Check that the maps follow the cortex."
        )
    limits = [Limit("Registration", text, fits_poorly)]
    if head.warp_is_rough:
        text = "These older results are cut into areas only roughly: run the participant again."
        limits.append(Limit("Registration", text, True))
    return limits


def _surroundings(head: Head) -> np.ndarray:
    """(n, 3) mm in the template: a sample of the brain outside the lesion and near it."""
    if not head.lesion.any():
        return np.zeros((0, 3))
    spans = []
    for part, zoom in zip(bounding_box(head.lesion), head.grid.zooms, strict=True):
        margin = int(np.ceil(_SURROUNDINGS_MM / zoom))
        spans.append(
            slice(max(part.start - margin, 0), part.stop + margin, max(1, round(2 / zoom)))
        )
    sampled = np.zeros(head.grid.shape, bool)
    sampled[tuple(spans)] = True
    nodes = np.flatnonzero(sampled & (head.brain > 0) & ~head.lesion)
    return head.in_template(nodes[head.lesion_gaps(nodes) <= _SURROUNDINGS_MM])


def _by_topic(limits: list[Limit]) -> list[Limit]:
    """Each topic's two weightiest sentences. The full report has the rest."""
    merged = []
    for topic in get_args(Topic):
        own = sorted((one for one in limits if one.topic == topic), key=lambda one: not one.serious)
        if own:
            texts = list(dict.fromkeys(one.text for one in own))[:2]
            merged.append(Limit(topic, " ".join(texts), own[0].serious))
        elif topic in _UNCHECKED:
            merged.append(Limit(topic, _UNCHECKED[topic], False))
    return merged
