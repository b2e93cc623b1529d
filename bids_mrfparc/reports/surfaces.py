"""Labels on the inflated fsLR surface. Each view is rasterised once, and then only recoloured."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from bids_mrfparc.spaces.mesh import bundled_surfaces

from .slices import LESION_COLOR

_WIDTH = 300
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
    figure.subplots_adjust(0.02, 0.07, 0.98, 0.92, wspace=0.04, hspace=0.16)
    figure.suptitle(title, y=0.99, fontweight="bold", fontsize=13)
    for ax, view in zip(figure.subplots(2, 2).flat, _views(), strict=True):
        on_brain = view.vertex >= 0
        ax.imshow(
            np.where(on_brain[..., None], colors[view.vertex] * view.light[..., None], 1),
            origin="lower",
        )
        if (inside := lesion[view.vertex] & on_brain).any():
            ax.contour(inside, [0.5], colors=[to_rgb(LESION_COLOR)], linewidths=1.2)
        ax.text(0.5, -0.02, view.title, transform=ax.transAxes, ha="center", va="top", fontsize=11)
        ax.set_axis_off()
    return figure


@cache
def _views() -> list[_View]:
    surfaces = bundled_surfaces()
    points, faces = surfaces["inflated"].astype(float), surfaces["faces"].astype(int)
    shares = (
        np.array([(a, b, _STEPS - a - b) for a in range(_STEPS + 1) for b in range(_STEPS + 1 - a)])
        / _STEPS
    )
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
        spots = np.rint((shares @ corners[order] - low) * scale).astype(int)
        row, column = spots[..., 2], spots[..., 1] if side > 0 else _WIDTH - 1 - spots[..., 1]
        vertex = np.full((round(span[2] * scale) + 1, _WIDTH), -1)
        light = np.zeros(vertex.shape)
        vertex[row, column] = own[order][:, shares.argmax(axis=1)]
        light[row, column] = 0.55 + 0.45 * facing[order, None]
        views.append(_View(title, vertex, light))
    return views
