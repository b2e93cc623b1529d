"""What an analysis gives to the summary, the viewer and the export, from a stored record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Literal, Protocol

import numpy as np
from scipy import ndimage

from bids_mrfparc.spaces.domain import Map
from bids_mrfparc.spaces.grid import Volume, bounding_box

from .maps import Legend

AreaName = Literal["hand", "face", "foot", "language", "vision"]
Hemisphere = Literal["left", "right"]
Topic = Literal["Reruns", "Motion", "Data", "Lag", "Vessels", "Registration", "Lesion"]

# An area is where its map reaches this.
AREA_LEVEL = 0.5


class Evidence(IntEnum):
    """What an area was found from. A higher kind beats a lower one."""

    ATLAS = 0
    REST = 1
    TASK = 2
    TASK_AND_REST = 3


class Certainty(IntEnum):
    """How sure an area's place is. It is a judgement by rule, not a probability."""

    LOW = 0
    MODERATE = 1
    HIGH = 2


class Maps(Protocol):
    """A result's stored maps, either in the template or on the T1w."""

    def read(self, stem: Path, volumes: Sequence[int] = (0,)) -> Volume:
        """The sum of these volumes of the map that `Record.file` names, without its extension."""


@dataclass(frozen=True)
class Area:
    """Where one function lies, by one result.

    `read` gives values from 0 to 1, and must work on any grid. It need not leave out the lesion,
    or cut hand, face, foot and vision by anatomy: `areas.read_areas` does both.
    """

    name: AreaName
    evidence: Evidence
    read: Callable[[Maps], Volume]
    certainty: Certainty
    reason: str  # for the certainty, in a few words: "strong response"
    hemisphere: Hemisphere | None = None  # the only one that it speaks for
    holds_hand_and_face: bool = False  # so that only their height tells them apart
    faint_in: Hemisphere | None = None  # where it is too weak to beat other evidence


@dataclass(frozen=True)
class Finding:
    """One line of the summary. Of those with one title, the page shows the best evidence."""

    title: str  # "Side of language"
    value: str  # "Left"
    detail: str  # one plain sentence, which names the kind of evidence
    evidence: Evidence


@dataclass(frozen=True)
class Limit:
    """What one check says about trust, in one short plain sentence. Give it for a pass too."""

    topic: Topic
    text: str
    serious: bool
    # A mask, in the template, of where BOLD may miss function. Areas beside it count as less sure.
    where: Map | None = None
    measured: Map | None = None  # where the check could be made, if it is not everywhere


@dataclass(frozen=True)
class NetworkLabels:
    """A stored label map, for the viewer and for a network that is asked for by name."""

    stem: Path
    legend: Legend


def significant(statistic: Volume, threshold: float, min_ml: float = 0.3) -> Volume:
    """A statistical map as an area's values: AREA_LEVEL at `threshold`, and 1 from twice that.

    Only clusters above the threshold of at least `min_ml` are kept.
    """
    above = statistic.data >= threshold
    values = np.zeros(above.shape, np.float32)
    if above.any():
        box = bounding_box(above)
        clusters, _ = ndimage.label(above[box])
        sizes = np.bincount(clusters[clusters > 0]) * statistic.grid.voxel_ml
        scaled = np.minimum(statistic.data[box] * (AREA_LEVEL / threshold), 1)
        values[box] = np.where((sizes >= min_ml)[clusters], scaled, 0)
    return Volume(values, statistic.grid)
