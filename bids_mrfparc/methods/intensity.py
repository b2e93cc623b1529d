"""Scales images for display."""

import numpy as np


def grey(volume: np.ndarray) -> np.ndarray:
    """256 grey levels, with the brightest 0.5% of the head at white."""
    positive = volume[volume > max(volume.mean(), 0)]
    white = np.percentile(positive, 99.5) if len(positive) else 1
    return np.clip(volume / white * 255, 0, 255).astype(np.uint8)
