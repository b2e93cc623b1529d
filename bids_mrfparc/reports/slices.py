"""Slices through volumes, with the patient's left on the left and both sides marked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_mrfparc.derivatives.areas import COLORS
from bids_mrfparc.methods.separable import sample_axes
from bids_mrfparc.spaces.grid import Volume, bounding_box

from .panels import Panel, panel_row

LESION_COLOR = COLORS["lesion"]
MOTOR_CUTS_MM = (56.0, 30.0)  # The levels of the hand and the tongue areas.
_EXTENT_MM = ((-80, 80), (-114, 82), (-68, 88))
_PIXEL_MM = 2 / 3


class Cut(NamedTuple):
    """A slice across one of the world's axes, at a position in mm."""

    axis: int  # 0 sagittal, 1 coronal, 2 axial
    mm: float
    title: str = ""

    @property
    def axes(self) -> tuple[int, int]:
        """The world's axes that run across the picture, and up."""
        return (1, 2) if self.axis == 0 else (0, 3 - self.axis)

    def sample(
        self, volume: Volume, smooth: bool = False, pixel_mm: float = _PIXEL_MM
    ) -> np.ndarray:
        """(rows, columns) of the slice, from its bottom left."""
        left, right, bottom, top = extent(self)
        across, up = self.axes
        # From (row, column, 0) to mm.
        to_mm = np.diag([0.0, 0, 0, 1])
        to_mm[up, 0] = to_mm[across, 1] = pixel_mm
        to_mm[[across, up, self.axis], 3] = left + pixel_mm / 2, bottom + pixel_mm / 2, self.mm
        shape = round((top - bottom) / pixel_mm), round((right - left) / pixel_mm), 1
        data = volume.data.view(np.uint8) if volume.data.dtype == bool else volume.data
        to_voxels = np.linalg.inv(volume.grid.affine) @ to_mm
        if np.count_nonzero(volume.grid.affine[:3, :3]) == 3:
            (row, column, _, start), sizes = to_voxels[:3].T, {up: shape[0], across: shape[1]}
            positions = [
                start[a] + (row + column)[a] * np.arange(sizes.get(a, 1)) for a in range(3)
            ]
            return sample_axes(data, positions, smooth).squeeze(self.axis).T
        # Only the pixels that the volume can reach are looked up.
        corners = np.argwhere(np.ones((2, 2, 2))) * np.subtract(volume.grid.shape, 1)
        reach = apply_affine(volume.grid.affine, corners)[:, [up, across]]
        reach = (reach - (bottom, left)) / pixel_mm
        first = np.clip(np.floor(reach.min(axis=0)), 0, shape[:2]).astype(int)
        last = np.clip(np.ceil(reach.max(axis=0)), 0, shape[:2]).astype(int)
        image = np.zeros(shape, np.float32)
        window = image[first[0] : last[0], first[1] : last[1]]
        if window.size:
            to_voxels = to_voxels @ from_matvec(np.eye(3), [*first, 0])
            ndimage.affine_transform(data, to_voxels, 0, window.shape, window, order=int(smooth))
        return image[..., 0]


@dataclass(frozen=True)
class Palette:
    """The colours of labels, whose `ids` ascend."""

    ids: np.ndarray
    colors: Sequence[str]

    def index(self, labels: np.ndarray) -> np.ndarray:
        """Labels renumbered from 1, with 0 kept."""
        return np.searchsorted(self.ids, labels, side="right")

    def paint(self, labels: np.ndarray, alpha: float | np.ndarray = 1.0) -> np.ndarray:
        table = np.vstack([np.zeros(4), to_rgba_array(list(self.colors))], dtype=np.float32)
        rgba = table.take(self.index(labels), axis=0)
        rgba[..., 3] *= alpha
        return rgba


def deepest_point(mask: Volume) -> np.ndarray:
    """In mm, of a mask that is not empty."""
    box = bounding_box(mask.data)
    depth = ndimage.distance_transform_edt(np.pad(mask.data[box], 1), mask.grid.zooms)
    voxel = np.add(np.unravel_index(depth.argmax(), depth.shape), [part.start - 1 for part in box])
    return mask.grid.affine[:3] @ [*voxel, 1]


def lesion_cuts(lesion: Volume) -> list[Cut]:
    """An axial and a coronal slice through the lesion's deepest point."""
    if not lesion.data.any():
        return []
    point = deepest_point(lesion)
    return [Cut(axis, point[axis], "lesion") for axis in (2, 1)]


def motor_cuts() -> list[Cut]:
    """Axial slices at the hand and the tongue, and a coronal one along the motor strip."""
    hand, tongue = MOTOR_CUTS_MM
    return [Cut(2, hand, "hand level"), Cut(2, tongue, "tongue level"), Cut(1, -22, "motor strip")]


def slice_row(
    cuts: Sequence[Cut], titles: Sequence[str], background: Volume, lesion: Volume | None
) -> tuple[Figure, list[Panel]]:
    """Axial or coronal slices of `background` (0 to 255), with the lesion outlined."""
    inches = max(1.7, 6.4 / len(cuts)) if len(cuts) > 2 else 2.6
    figure, panels = panel_row([extent(cut) for cut in cuts], _PIXEL_MM, inches)
    grey = {
        cut: cut.sample(background, smooth=True).clip(0, 255).astype(np.uint8) for cut in set(cuts)
    }
    inside = {cut: cut.sample(lesion) for cut in set(cuts)} if lesion else {}
    for panel, cut, title in zip(panels, cuts, titles, strict=True):
        panel.paint(grey[cut])
        if cut in inside:
            panel.outline(inside[cut], {"black": 2.4, LESION_COLOR: 1.2})
        panel.set_title(title)
        panel.mark_sides("L", "R")
        where = f"{'xyz'[cut.axis]} = {cut.mm:.0f}"
        panel.set_footer(f"{where}, {cut.title}" if cut.title else where)
    return figure, panels


def overlay(
    panel: Panel,
    cut: Cut,
    image: np.ndarray,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    alpha: float = 1.0,
) -> ScalarMappable:
    """Paint what `cut.sample` gave: values, masked where they are not shown, or RGBA colours.

    Returns the scale, for a colour bar.
    """
    scale = ScalarMappable(Normalize(vmin, vmax), cmap)
    if image.ndim == 3:
        layer = (
            (image * np.array([255, 255, 255, 255 * alpha], np.float32)).round().astype(np.uint8)
        )
    else:
        values = np.ma.getdata(image)
        shown = ~np.ma.getmaskarray(image) & np.isfinite(values)
        layer = np.zeros((*image.shape, 4), np.uint8)
        layer[shown] = scale.to_rgba(values[shown], alpha, bytes=True)
    panel.paint(layer)
    return scale


def add_colorbar(figure: Figure, shown: Any, label: str) -> None:
    """To the right of a `slice_row`, for the scale that `overlay` returned."""
    inch = 1 / figure.get_figwidth()
    figure.subplots_adjust(right=1 - 0.75 * inch)
    bar = figure.colorbar(shown, figure.add_axes((1 - 0.7 * inch, 0.15, 0.1 * inch, 0.7)))
    bar.set_label(label, color="white")
    bar.ax.tick_params(colors="white")


def compare(
    cut: Cut,
    maps: dict[str, Volume],
    palette: Palette,
    background: Volume,
    lesion: Volume | None,
    alpha: float = 0.9,
) -> Figure:
    """Label maps side by side on one slice."""
    figure, axes = slice_row([cut] * len(maps), list(maps), background, lesion)
    for ax, labels in zip(axes, maps.values(), strict=True):
        overlay(ax, cut, palette.paint(cut.sample(labels), alpha))
    return figure


def extent(cut: Cut) -> tuple[float, float, float, float]:
    """Left, right, bottom and top, in mm."""
    return *_EXTENT_MM[cut.axes[0]], *_EXTENT_MM[cut.axes[1]]
