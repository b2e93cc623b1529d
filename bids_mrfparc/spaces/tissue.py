"""Where the brain, the deep white matter and the ventricles are."""

from functools import cache
from pathlib import Path

import numpy as np

from bids_mrfparc.formats.images import open_volume

from .grid import Grid, Volume
from .templates import BUNDLED, BUNDLED_SPACE

BRAIN, WHITE, CSF = 1, 2, 3
_CERTAIN = 0.9
_EROSION_MM = 2.0


@cache
def template_tissue() -> Volume:
    """The bundled classes at 1 mm. WHITE and CSF are eroded, and lie clear of the cortex."""
    return Volume.read(open_volume(BUNDLED / f"tpl-{BUNDLED_SPACE}_desc-tissue_dseg.nii.gz"))


def tissue_classes(grid: Grid, probabilities: tuple[Path, ...] = ()) -> np.ndarray:
    """The classes on a grid, from maps of white matter and CSF in its space if they are given."""
    classes = template_tissue().on(grid)
    if probabilities:
        from scipy.ndimage import distance_transform_edt

        classes = np.minimum(classes, BRAIN)
        deep = (
            distance_transform_edt(classes, grid.zooms) > 15
        )  # CSF at the surface borders on cortex.
        for tissue, path in zip((WHITE, CSF), probabilities, strict=True):
            volume = Volume.read(open_volume(path))
            core = distance_transform_edt(
                volume.data > _CERTAIN * volume.data.max(), volume.grid.zooms
            )
            classes[Volume(core > _EROSION_MM, volume.grid).on(grid) & deep] = tissue
    return classes
