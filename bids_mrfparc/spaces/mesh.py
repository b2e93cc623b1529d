"""Cortical meshes."""

from functools import cache

import numpy as np

from .templates import BUNDLED


@cache
def bundled_surfaces() -> dict[str, np.ndarray]:
    """The fsLR-32k group surfaces and Yeo labels of both hemispheres, the left one first."""
    with np.load(BUNDLED / "tpl-fsLR_den-32k_surfaces.npz") as arrays:
        return dict(arrays)
