"""Images' intensities: their usual level, and their scale for display."""

import numpy as np

# Under this share of the brain's median intensity a voxel holds only noise, as beside a clip.
DARK = 0.15
# A run has intensities if its mean is this many times its changes. Some pipelines remove the mean.
_LEAST_BASELINE = 5


def usual_intensity(mean: np.ndarray, one_volume: np.ndarray) -> float | None:
    """The median of the brain's (nodes,) means, or None if the run has no intensities."""
    if not len(mean):
        return None
    usual, change = np.median(mean), np.median(np.abs(one_volume - mean))
    return float(usual) if usual > _LEAST_BASELINE * change else None


def grey(volume: np.ndarray) -> np.ndarray:
    """256 grey levels, with the brightest 0.5% of the head at white."""
    positive = volume[volume > max(volume.mean(), 0)]
    white = np.percentile(positive, 99.5) if len(positive) else 1
    return np.clip(volume / white * 255, 0, 255).astype(np.uint8)
