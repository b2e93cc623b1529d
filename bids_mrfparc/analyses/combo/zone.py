"""Whether a motor task's response lies where its area can.

A patient who cannot move still sees or hears the cue, and that alone makes a strong map.
"""

import logging
from typing import Any

import numpy as np

from bids_mrfparc.methods.activation import MIN_SEED_ML, seed_threshold
from bids_mrfparc.spaces.zones import BESIDE_LESION_MM, in_zone, near_zone

from .contrasts import AREA_OF_PART, Contrast
from .methods.task_map import robustness, task_map

log = logging.getLogger(__name__)


def zone_facts(
    contrast: Contrast, z: np.ndarray, coords: np.ndarray, distance: np.ndarray, voxel_ml: float
) -> dict[str, Any]:
    """From the whole brain's (nodes,) z, at (nodes, 3) mm and `distance` mm from the lesion."""
    area = AREA_OF_PART.get(contrast.condition.part)
    if area is None:
        return {}
    zone = in_zone(area, coords) | (near_zone(area, coords) & (distance <= BESIDE_LESION_MM))
    strong, x = z > seed_threshold(z), coords[:, 0]
    responses = {
        side: robustness(task_map(z[own]))
        for side, own in (("left", zone & (x <= 0)), ("right", zone & (x >= 0)))
        if np.sum(strong & own) * voxel_ml >= MIN_SEED_ML
    }
    expected = {side: r for side, r in responses.items() if contrast.hemisphere in (None, side)}
    if not expected:
        advice = "The patient may not have moved, or the scan may miss that place."
        if responses:
            advice = "The other hemisphere has one: check that left and right are not swapped."
        text = "%r has no clear response where its %s area can lie. %s"
        log.warning(text, contrast.condition.name, area, advice)
    return {"RobustnessInZone": expected}
