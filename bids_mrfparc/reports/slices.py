"""Slices through volumes, with the patient's left on the left and both sides marked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from scipy import ndimage

from bids_mrfparc.spaces.grid import Volume

LESION_COLOR = "#00e5ff"
MOTOR_CUTS_MM = (56.0, 30.0)  # The levels of the hand and the tongue areas.
_EXTENT_MM = ((-80, 80), (-114, 82), (-62, 88))
_PIXEL_MM = 2 / 3
_WIDEN_MM = 3.0


class Cut(NamedTuple):
    axis: int  # 1 coronal, 2 axial. Sagittal slices have no left and right to check.
    mm: float
    title: str = ""

    @property
    def axes(self) -> tuple[int, int]:
        return 0, 3 - self.axis

    def sample(self, volume: Volume, smooth: bool = False) -> np.ndarray:
        """(rows, columns) of the slice, from its bottom left."""
        across, up = (
            np.arange(low + _PIXEL_MM / 2, high, _PIXEL_MM)
            for low, high in (_EXTENT_MM[a] for a in self.axes)
        )
        inverse = np.linalg.inv(volume.grid.affine)[:3, :, None, None]
        position = inverse[:, 0] * across + (
            inverse[:, self.axes[1]] * up[:, None] + inverse[:, self.axis] * self.mm + inverse[:, 3]
        )
        data = volume.data.view(np.uint8) if volume.data.dtype == bool else volume.data
        return ndimage.map_coordinates(data, position, np.float32, order=int(smooth))


@dataclass(frozen=True)
class Palette:
    ids: np.ndarray
    colors: Sequence[str]

    def index(self, labels: np.ndarray) -> np.ndarray:
        """Labels renumbered from 1, with 0 kept."""
        return np.searchsorted(self.ids, labels, side="right")

    def paint(self, labels: np.ndarray, alpha: float | np.ndarray = 1.0) -> np.ndarray:
        rgba = np.vstack([np.zeros(4), to_rgba_array(list(self.colors))])[self.index(labels)]
        rgba[..., 3] *= alpha
        return rgba


class Widener:
    """Widens the thin ribbon, for display. It never paints the lesion, or cortex that has no label."""

    def __init__(self, labelled: Volume, keep_empty: np.ndarray) -> None:
        distance, nearest = ndimage.distance_transform_edt(
            ~labelled.data, labelled.grid.zooms, return_indices=True
        )
        self._nearest = tuple(nearest)
        self._shown = labelled.data | ((distance <= _WIDEN_MM + 0.01) & ~keep_empty)

    def __call__(self, volume: Volume) -> Volume:
        return Volume(volume.data[self._nearest] * self._shown, volume.grid)


def lesion_cuts(lesion: Volume) -> list[Cut]:
    """An axial and a coronal slice through the lesion's deepest point."""
    if not lesion.data.any():
        return []
    deepest = ndimage.distance_transform_edt(lesion.data, lesion.grid.zooms).argmax()
    point = lesion.grid.coordinates(np.array([deepest]))[0]
    return [Cut(axis, point[axis], "lesion") for axis in (2, 1)]


def motor_cuts() -> list[Cut]:
    hand, tongue = MOTOR_CUTS_MM
    return [Cut(2, hand, "hand level"), Cut(2, tongue, "tongue level"), Cut(1, -22, "motor strip")]


def slice_row(
    cuts: Sequence[Cut], titles: Sequence[str], background: Volume, lesion: Volume | None
) -> tuple[Figure, list[Axes]]:
    """A row of slices of `background`, ready for overlays, with the lesion outlined on top."""
    height = max(np.ptp(_EXTENT_MM[cut.axes[1]]) for cut in cuts) / np.ptp(_EXTENT_MM[0])
    width = max(1.7, 6.4 / len(cuts)) if len(cuts) > 2 else 2.6
    figure = Figure((width * len(cuts), width * height + 0.5), facecolor="black")
    margin = 0.25 / figure.get_figheight()
    figure.subplots_adjust(0, margin, 1, 1 - margin, wspace=0.01)
    axes = list(figure.subplots(1, len(cuts), squeeze=False)[0])
    for ax, cut, title in zip(axes, cuts, titles, strict=True):
        overlay(ax, cut, cut.sample(background, smooth=True), cmap="gray", vmin=0, vmax=255)
        if lesion is not None and (inside := cut.sample(lesion)).any():
            for color, line in (("black", 2.4), (LESION_COLOR, 1.2)):
                ax.contour(
                    inside,
                    [0.5],
                    colors=color,
                    linewidths=line,
                    extent=extent(cut),
                    origin="lower",
                    zorder=5,
                )
        ax.set_axis_off()
        ax.set_title(
            title, color="white", fontsize=11, pad=3, y=1
        )  # A fixed y spares a layout pass.
        for side, x, align in (("L", 0.03, "left"), ("R", 0.97, "right")):
            ax.text(
                x,
                0.97,
                side,
                transform=ax.transAxes,
                ha=align,
                va="top",
                fontweight="bold",
                zorder=6,
                color="white",
            )
        where = f"{'xyz'[cut.axis]} = {cut.mm:.0f}" + f", {cut.title}" * bool(cut.title)
        ax.text(
            0.5,
            -0.01,
            where,
            transform=ax.transAxes,
            ha="center",
            va="top",
            color="#ccc",
            fontsize=9,
        )
    return figure, axes


def overlay(ax: Axes, cut: Cut, image: np.ndarray, **options: Any) -> Any:
    return ax.imshow(
        image,
        origin="lower",
        extent=extent(cut),
        interpolation="nearest",
        interpolation_stage="data",
        **options,
    )


def add_colorbar(figure: Figure, shown: Any, label: str) -> None:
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
    return *_EXTENT_MM[0], *_EXTENT_MM[cut.axes[1]]
