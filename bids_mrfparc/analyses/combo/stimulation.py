"""Compares maps with the results of electrical stimulation."""

import logging
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .contrasts import Contrast
from .electrodes import Electrodes
from .methods.combo import to_peak
from .methods.roc import THRESHOLDS, auc, counts_above
from .methods.seeds import hemisphere

log = logging.getLogger(__name__)


def positive_nodes(
    coords: np.ndarray, electrodes: Electrodes, contrast: Contrast, radius: float
) -> np.ndarray:
    """Which of the (n, 3) nodes lie within `radius` mm of an electrode positive for the contrast.

    A one-sided movement is judged only by the electrodes over its own hemisphere.
    """
    condition = contrast.condition
    positive = electrodes.positive(condition.part, condition.trial_type, condition.name)
    positive &= contrast.on_expected_side(hemisphere(electrodes.points))
    return _near(coords, electrodes.points[positive], radius)


def roc_rows(
    maps: dict[str, np.ndarray],
    electrodes: Electrodes,
    contrast: Contrast,
    coords: np.ndarray,
    healthy: np.ndarray,
    radius: float,
) -> list[dict[str, Any]]:
    """One row for each map, scope and threshold."""
    positive = positive_nodes(coords, electrodes, contrast, radius)
    if not positive.any():
        text = "No electrode is positive for %r, so it has no ROC curve."
        log.info(text, contrast.condition.name)
        return []
    side = hemisphere(coords)
    expected = contrast.on_expected_side(side)
    scopes = {
        "all": np.ones(len(coords), bool),
        "hemisphere": positive | (expected & np.isin(side, hemisphere(electrodes.points))),
        "tested": positive | (expected & _near(coords, electrodes.points, radius)),
    }
    rows = []
    for name, values in maps.items():
        scaled = to_peak(values, healthy)
        for scope, counted in scopes.items():
            # In the precision of the stored map, whose ties a reader would find.
            area = auc(values[counted].astype(np.float32), positive[counted])
            points = _curve(scaled[positive], scaled[counted & ~positive])
            rows += [{"map": name, "scope": scope, "auc": area} | point for point in points]
    return rows


def _curve(positives: np.ndarray, negatives: np.ndarray) -> list[dict[str, Any]]:
    counts = zip(THRESHOLDS, counts_above(positives), counts_above(negatives), strict=True)
    return [
        {
            "threshold": threshold,
            "tpr": true_positives / len(positives),
            "fpr": false_positives / len(negatives) if len(negatives) else np.nan,
            "true_positives": true_positives,
            "false_positives": false_positives,
        }
        for threshold, true_positives, false_positives in counts
    ]


def _near(coords: np.ndarray, points: np.ndarray, radius: float) -> np.ndarray:
    if not len(points):
        return np.zeros(len(coords), bool)
    distance, _ = KDTree(points).query(coords, distance_upper_bound=radius + 1e-6)
    return np.isfinite(distance)
