"""Which of a visit's results still hold. A rerun leaves those of other names in the folder."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from bids_mrfparc.spaces.grid import TOLERANCE_MM
from bids_mrfparc.spaces.zones import has_zones
from bids_mrfparc.wording import listed

from .backdrops import stored_backdrop
from .records import Record

# How far the same place can lie apart in two MNI templates.
_BETWEEN_TEMPLATES_MM = 4


def current_results(records: Sequence[Record]) -> tuple[list[Record], list[str]]:
    """The results that agree with the latest run, and a sentence on each kind that does not."""
    latest = max(record.made for record in records)
    withdrawn = {
        name
        for record in records
        if record.made == latest
        for name in record.content.get("Withdrawn", [])
    }
    gone = [record for record in records if record.path.name in withdrawn]
    kept = [record for record in records if record.path.name not in withdrawn]
    stale = []
    if with_mask := [record for record in kept if record.content.get("Lesion")]:
        newest = max(with_mask, key=lambda record: record.made)
        stale = [r for r in kept if r.made < newest.made and not _same_lesion(r, newest)]
    reasons = {
        "since their scans are no longer in the dataset": gone,
        "since they were made without this lesion mask": stale,
    }
    sentences = [
        f"Earlier results ({_analyses(own)}) were left out, {reason}."
        for reason, own in reasons.items()
        if own
    ]
    return [record for record in kept if record not in stale], sentences


def _analyses(records: Sequence[Record]) -> str:
    return listed(list(dict.fromkeys(record.analysis.name for record in records)), 5)


def _same_lesion(a: Record, b: Record) -> bool:
    """To within what their grids, their templates and --lesion-dilate can explain."""
    if not a.content.get("Lesion"):
        return False
    spaces = {record.names.source["space"] for record in (a, b)}
    first, second = (stored_backdrop(record, ("lesion",)).get("lesion") for record in (a, b))
    if not first or not second or (len(spaces) > 1 and not all(map(has_zones, spaces))):
        return True
    slack = abs(a["Settings"].get("lesion_dilate", 0) - b["Settings"].get("lesion_dilate", 0))
    if slack or len(spaces) > 1 or not first.grid.matches(second.grid):
        slack += max(np.linalg.norm(lesion.grid.zooms) for lesion in (first, second))
    if len(spaces) > 1:
        slack += _BETWEEN_TEMPLATES_MM
    points = [lesion.grid.coordinates(np.flatnonzero(lesion.data)) for lesion in (first, second)]
    return _farthest_apart(*points) <= slack + TOLERANCE_MM


def _farthest_apart(a: np.ndarray, b: np.ndarray) -> float:
    """The Hausdorff distance of two sets of (n, 3) points."""
    if not len(a) or not len(b):
        return 0.0 if len(a) == len(b) else np.inf
    return max(KDTree(a).query(b)[0].max(), KDTree(b).query(a)[0].max())
