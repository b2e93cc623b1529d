"""Grey and white matter throughout the brain, where `tissue` has only the deep white matter."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.spaces.grid import Volume

OTHER, GREY, WHITE, LESION = range(4)


def matter_at(points: np.ndarray, maps: Sequence[Path] = ()) -> np.ndarray:
    """The class of each (n, 3) point, from maps of grey and white matter, or else the MNI's."""
    if maps:
        volumes = [Volume.read(open_volume(path)) for path in maps]
    else:
        from nilearn.datasets import GM_MNI152_FILE_PATH, WM_MNI152_FILE_PATH

        volumes = [
            Volume.read(open_volume(Path(path)))
            for path in (GM_MNI152_FILE_PATH, WM_MNI152_FILE_PATH)
        ]
    grey, white = (volume.at(points) > volume.data.max() / 2 for volume in volumes)
    return np.select([grey, white], [GREY, WHITE], OTHER).astype(np.uint8)
