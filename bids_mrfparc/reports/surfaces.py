"""Labels on the inflated fsLR surface. Each view is rasterised once, then only recoloured."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from scipy import ndimage

from bids_mrfparc.spaces.mesh import bundled_surfaces

from .slices import LESION_COLOR

_WIDTH = 280
_STEPS = 6
# The title, the hemisphere, and the side from which it is seen.
_VIEWS = (("L lateral", 0, -1), ("R lateral", 1, 1), ("L medial", 0, 1), ("R medial", 1, -1))
_UNLABELLED = 0.8


@dataclass(frozen=True)
class _View:
    title: str
    vertex: np.ndarray  # (rows, columns), -1 off the brain
    light: np.ndarray


def surface_views(title: str, rgba: np.ndarray, lesion: np.ndarray) -> Figure:
    """Four views of (vertices, 4) colours. The lesion is dark, with an outline."""
    colors = rgba[:, :3] * rgba[:, 3:] + _UNLABELLED * (1 - rgba[:, 3:])
    colors[lesion] = 0.25
    figure = Figure((5.4, 4.4))
    figure.suptitle(title, y=0.99, fontweight="bold", fontsize=13)
    for i, view in enumerate(_views()):
        on_brain = view.vertex >= 0
        image = np.where(on_brain[..., None], colors[view.vertex] * view.light[..., None], 1)
        inside = lesion[view.vertex] & on_brain
        image[inside & ~ndimage.binary_erosion(inside, iterations=2)] = to_rgb(LESION_COLOR)
        # The views are pasted pixel for pixel, since axes would take several times as long.
        across, up = (0.25, 0.75)[i % 2], (0.52, 0.06)[i // 2]
        left, bottom = across * figure.bbox.width - _WIDTH / 2, up * figure.bbox.height
        figure.figimage((255 * image).astype(np.uint8), round(left), round(bottom), origin="lower")
        figure.text(across, up - 0.005, view.title, ha="center", va="top", fontsize=11)
    return figure


@cache
def _views() -> list[_View]:
    surfaces = bundled_surfaces()
    points, faces = surfaces["inflated"].astype(np.float32), surfaces["faces"].astype(int)
    shares = (
        np.array([(a, b, _STEPS - a - b) for a in range(_STEPS + 1) for b in range(_STEPS + 1 - a)])
        / _STEPS
    ).astype(np.float32)
    low, span = points.min(axis=0), np.ptp(points, axis=0)
    scale = (_WIDTH - 1) / span[1]
    views = []
    for title, hemisphere, side in _VIEWS:
        own = faces[(faces[:, 0] >= len(points) // 2) == hemisphere]
        corners = points[own]
        normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facing = side * normal[:, 0] / np.maximum(np.linalg.norm(normal, axis=1), 1e-9)
        # Points spread over each triangle are painted from the back to the front.
        order = np.flatnonzero(facing > 0)
        order = order[np.argsort(side * corners[order, :, 0].mean(axis=1))]
        column, row = (
            np.rint((corners[order, :, axis] - low[axis]) * scale @ shares.T).astype(np.int32)
            for axis in (1, 2)
        )
        spot = np.full((round(span[2] * scale) + 1, _WIDTH), -1)
        spot.ravel()[(row * _WIDTH + column).ravel()] = np.arange(row.size)
        spot = spot[:, ::side]
        face, share = order[spot // len(shares)], spot % len(shares)
        vertex = np.where(spot >= 0, own[face, shares.argmax(axis=1)[share]], -1)
        views.append(_View(title, vertex, 0.55 + 0.45 * facing[face]))
    return views
