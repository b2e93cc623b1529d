"""A row of pictures on one pair of axes. Axes for each picture would take three times as long."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

Extent = tuple[float, float, float, float]  # left, right, bottom and top, in mm
_TEXT_INCHES = 0.25


@dataclass(frozen=True)
class Panel:
    """One picture, drawn on in its own mm. `contour`, `plot` and `set_title` are as on axes."""

    axes: Axes
    pixels: np.ndarray  # (rows, columns, 3) bytes from the bottom left, to paint on
    extent: Extent
    shift: tuple[float, float]  # from its own mm to the row's

    def outline(self, inside: np.ndarray, lines: dict[str, float], level: float = 0.5) -> None:
        """Draw the edge of a (rows, columns) mask once for each colour, with that line width."""
        if not inside.max() > level:
            return
        left, right, bottom, top = self._box
        pixel = np.array([right - left, top - bottom]) / inside.shape[::-1]
        edges = contour_generator(z=inside, line_type="Separate").lines(level)
        paths = [(np.asarray(edge) + 0.5) * pixel + (left, bottom) for edge in edges]
        for color, width in lines.items():
            drawn = LineCollection(paths, colors=color, linewidths=width, zorder=5)
            self.axes.add_collection(drawn, autolim=False)

    def contour(
        self, values: np.ndarray, levels: Sequence[float], colors: str, linewidths: float, **_: Any
    ) -> None:
        for level in levels:
            self.outline(values, {colors: linewidths}, level)

    def plot(self, x: Any, y: Any, *style: str, **options: Any) -> None:
        self.axes.plot(np.add(x, self.shift[0]), np.add(y, self.shift[1]), *style, **options)

    def set_title(self, title: str, color: str = "white", fontsize: int = 11, pad: int = 3) -> None:
        left, right, _, top = self._box
        if title:
            style: Any = {"ha": "center", "va": "bottom", "color": color, "fontsize": fontsize}
            self.axes.text((left + right) / 2, top + pad / 3, title, **style)

    def set_footer(self, text: str) -> None:
        left, right, bottom, _ = self._box
        style: Any = {"ha": "center", "va": "top", "color": "#ccc", "fontsize": 9}
        self.axes.text((left + right) / 2, bottom - 1, text, **style)

    def mark_sides(self, on_left: str, on_right: str) -> None:
        left, right, _, top = self._box
        for text, x, align in ((on_left, left + 5, "left"), (on_right, right - 5, "right")):
            self.axes.text(x, top - 5, text, ha=align, va="top", weight="bold", color="white")

    @property
    def _box(self) -> Extent:
        (left, right, bottom, top), (across, up) = self.extent, self.shift
        return left + across, right + across, bottom + up, top + up


class _Canvas(AxesImage):
    """Shows its pixels as they are when it is drawn, where `set_data` would take a copy."""

    pixels: np.ndarray

    def draw(self, renderer: RendererBase) -> None:
        self.set_data(self.pixels)
        super().draw(renderer)


def panel_row(
    extents: Sequence[Extent], pixel_mm: float, inches: float
) -> tuple[Figure, list[Panel]]:
    """Black panels of one width, each `inches` wide, with room for titles and footers."""
    width = extents[0][1] - extents[0][0]
    height = max(top - bottom for _, _, bottom, top in extents)
    size = inches * len(extents), inches * height / width + 2 * _TEXT_INCHES
    figure = Figure(size, facecolor="black")
    figure.subplots_adjust(0, _TEXT_INCHES / size[1], 1, 1 - _TEXT_INCHES / size[1])
    axes = figure.add_subplot(aspect="equal", xlim=(0, width * len(extents)), ylim=(0, height))
    axes.set_axis_off()
    axes.set_title("", y=1)  # A fixed y spares a layout pass.

    n_rows, n_columns = round(height / pixel_mm), round(width / pixel_mm)
    whole = 0, width * len(extents), 0, height
    canvas = _Canvas(axes, origin="lower", extent=whole, interpolation="nearest")
    canvas.pixels = np.full((n_rows, n_columns * len(extents), 4), (0, 0, 0, 255), np.uint8)
    axes.add_image(canvas)
    panels = []
    for i, (left, right, bottom, top) in enumerate(extents):
        own_rows = round((top - bottom) / pixel_mm)
        first = (n_rows - own_rows) // 2
        pixels = canvas.pixels[first : first + own_rows, i * n_columns : (i + 1) * n_columns, :3]
        shift = i * width - left, first * pixel_mm - bottom
        panels.append(Panel(axes, pixels, (left, right, bottom, top), shift))
    return figure, panels
