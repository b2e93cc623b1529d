"""Where in MNI space each function can lie. A network is cut to these zones to give an area.

The zones are generous, since a lesion moves the cortex. They only keep out what a network or a
task is known to bring along: hearing with the face, and the foot and the supplementary motor area
with the hand.
"""

import numpy as np

# Where the Yeo atlas divides the motor strip, for a map that holds both hand and face.
HAND_FACE_BORDER_MM = 45
# The paracentral lobule and the banks of the cingulate sulcus reach about this far out.
_MEDIAL_WALL_MM = 24
# The operculum, between the Sylvian fissure and the foot of the motor strip.
_OPERCULUM_MM = 10
# This near to a lesion, a task's response counts although it lies some way outside its zone.
BESIDE_LESION_MM, _FARTHEST_PUSH_MM = 15, 20


def in_zone(name: str, points: np.ndarray) -> np.ndarray:
    """Whether each of the (n, 3) points, in MNI mm, can belong to the area. Language has none."""
    lateral, y, z = np.abs(points[:, 0]), points[:, 1], points[:, 2]
    # The fissure, as a plane between Heschl's gyrus and the opercula of the Harvard-Oxford atlas.
    above_fissure = z - (4 - y / 2) > _OPERCULUM_MM
    match name:
        case "hand":
            return (lateral > _MEDIAL_WALL_MM) & above_fissure & (z > 35) & (y > -60) & (y < 10)
        case "face":
            insula = (lateral < 46) & (z < 26)
            return (lateral > 30) & above_fissure & ~insula & (z < 62) & (y > -35) & (y < 20)
        case "foot":
            return (lateral <= _MEDIAL_WALL_MM) & (z > 45) & (y > -55) & (y < -5)
        case "vision":
            return y < -40
    return np.ones(len(points), bool)


def near_zone(name: str, points: np.ndarray) -> np.ndarray:
    """Whether a lesion beside each of the (n, 3) points could have pushed the area there."""
    pushes = _FARTHEST_PUSH_MM * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    return np.any([in_zone(name, points + push) for push in pushes], axis=0)


def has_zones(space: str) -> bool:
    """Whether results in this space have the coordinates of an MNI152 brain, within a few mm."""
    return space == "MNI" or space.startswith(("MNI152", "MNIColin27", "MNIPediatricAsym", "fs"))
