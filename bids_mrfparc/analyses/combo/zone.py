"""Whether a motor task's response lies where its area can.

A patient who cannot move still sees or hears the cue, and that alone makes a strong map.
"""

import logging
from typing import Any

import numpy as np

from bids_mrfparc.methods.activation import MIN_SEED_ML, seed_threshold
from bids_mrfparc.spaces.zones import in_zone

from .contrasts import AREA_OF_PART, Contrast
from .methods.seeds import hemisphere
from .methods.task_map import robustness, task_map

log = logging.getLogger(__name__)


def zone_facts(
    contrast: Contrast, z: np.ndarray, coords: np.ndarray, voxel_ml: float
) -> dict[str, Any]:
    """From the (nodes,) z of the whole brain, the lesion too, at (nodes, 3) mm."""
    area = AREA_OF_PART.get(contrast.condition.part)
    if area is None:
        return {}
    zone, expected = in_zone(area, coords), contrast.on_expected_side(hemisphere(coords))
    strong, own = z > seed_threshold(z), zone & expected
    responds = bool(np.sum(strong & own) * voxel_ml >= MIN_SEED_ML)
    if not responds:
        advice = "The patient may not have moved, or the scan may miss that place."
        if np.sum(strong & zone & ~expected) * voxel_ml >= MIN_SEED_ML:
            advice = "The other hemisphere has one: check that left and right are not swapped."
        text = "%r has no clear response where its %s area can lie. %s"
        log.warning(text, contrast.condition.name, area, advice)
    return {
        "RespondsInZone": responds,
        "RobustnessInZone": robustness(task_map(z[own])) if own.any() else 0.0,
    }
