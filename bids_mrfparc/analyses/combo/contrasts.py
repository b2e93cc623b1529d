"""What is mapped for a condition."""

from dataclasses import dataclass

import numpy as np

from bids_mrfparc.dataset.conditions import Condition
from bids_mrfparc.derivatives.summary import AreaName
from bids_mrfparc.spaces.atlas import Atlas

from .methods.seeds import LEFT, RIGHT

# "hand", "tongue", or the atlas's labels that --task-networks gives.
Target = str | tuple[int, ...]
AREA_OF_PART: dict[str | None, AreaName] = {"hand": "hand", "tongue": "face", "foot": "foot"}


@dataclass(frozen=True)
class Contrast:
    """A condition against the baseline, and the network that its spontaneous map shows."""

    condition: Condition
    target: Target | None  # None if it gets only a task map

    @classmethod
    def of(cls, condition: Condition, atlas: Atlas) -> "Contrast":
        # The foot shares its network with the hand, whose area a failed task would then show.
        if condition.part == "foot":
            return cls(condition, None)
        labels = tuple(sorted({atlas.find(label) for label in condition.networks}))
        return cls(condition, labels or condition.part)

    @property
    def hemisphere(self) -> str | None:
        """The one that a one-sided movement should activate."""
        return {"left": "right", "right": "left"}.get(self.condition.side or "")

    def on_expected_side(self, side: np.ndarray) -> np.ndarray:
        """False for the other hemisphere of a one-sided movement."""
        if self.hemisphere is None:
            return np.ones(len(side), bool)
        return side != (RIGHT if self.hemisphere == "left" else LEFT)
