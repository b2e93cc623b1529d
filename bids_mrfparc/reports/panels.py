"""A row of pictures on one pair of axes. Axes for each picture would take three times as long."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from contourpy import contour_generator
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont, ImageOps

from bids_mrfparc.wording import one_line

Extent = tuple[float, float, float, float]  # left, right, bottom and top, in mm
FONTS = Path(matplotlib.get_data_path(), "fonts", "ttf")
_TEXT_INCHES = 0.25


@cache
def font(pixels: float, bold: bool = False) -> ImageFont.FreeTypeFont:
    """Matplotlib's own, for text that Pillow draws."""
    path = FONTS / f"DejaVuSans{'-Bold' if bold else ''}.ttf"
    return ImageFont.truetype(str(path), pixels)  # Pillow 10.1 takes no Path.


class _Label(NamedTuple):
    place: tuple[float, float]  # in the row's mm
    text: str
    anchor: str  # as in Pillow
    color: str
    points: float
    bold: bool = False


class _Canvas(Artist):
    """The row's pixels and labels. Pillow draws both several times faster than Matplotlib."""

    def __init__(self, n_columns: int, n_rows: int) -> None:
        super().__init__()
        self.image = Image.new("RGB", (n_columns, n_rows))  # with its bottom row first
        self.labels: list[_Label] = []

    def draw(self, renderer: RendererBase) -> None:
        assert self.axes
        across, up = renderer.get_canvas_width_height()
        page = Image.new("RGBA", (int(across), int(up)), "black")
        left, bottom, width, height = (round(pixels) for pixels in self.axes.bbox.bounds)
        row = self.image.resize((width, height), Image.Resampling.NEAREST)
        page.paste(ImageOps.flip(row), (left, page.height - bottom - height))
        pen = ImageDraw.Draw(page)
        for label in self.labels:
            x, y = self.axes.transData.transform(label.place).round()
            face = font(round(label.points * self.axes.figure.dpi / 72), label.bold)
            pen.text((x, page.height - y), label.text, label.color, face, label.anchor)
        renderer.draw_image(renderer.new_gc(), 0, 0, np.array(ImageOps.flip(page)))


@dataclass(frozen=True)
class Panel:
    """One picture, drawn on in its own mm. `contour`, `plot` and `set_title` are as on axes."""

    axes: Axes
    canvas: _Canvas  # the whole row's
    corner: tuple[int, int]  # its own first column and row there
    extent: Extent
    shift: tuple[float, float]  # from its own mm to the row's

    def paint(self, layer: np.ndarray) -> None:
        """Lay (rows, columns) grey or (rows, columns, 4) RGBA bytes over the picture."""
        image = Image.fromarray(layer)
        self.canvas.image.paste(image, self.corner, image if image.mode == "RGBA" else None)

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
            place = (left + right) / 2, top + pad / 3
            self.canvas.labels.append(_Label(place, one_line(title), "md", color, fontsize))

    def set_footer(self, text: str) -> None:
        left, right, bottom, _ = self._box
        self.canvas.labels.append(_Label(((left + right) / 2, bottom), text, "ma", "#ccc", 9))

    def mark_sides(self, on_left: str, on_right: str) -> None:
        left, right, _, top = self._box
        for text, x, anchor in ((on_left, left + 5, "lt"), (on_right, right - 5, "rt")):
            self.canvas.labels.append(_Label((x, top - 5), text, anchor, "white", 10, bold=True))

    @property
    def _box(self) -> Extent:
        (left, right, bottom, top), (across, up) = self.extent, self.shift
        return left + across, right + across, bottom + up, top + up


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

    n_rows, n_columns = round(height / pixel_mm), round(width / pixel_mm)
    canvas = _Canvas(n_columns * len(extents), n_rows)
    axes.add_artist(canvas)
    panels = []
    for i, extent in enumerate(extents):
        left, _, bottom, top = extent
        first = (n_rows - round((top - bottom) / pixel_mm)) // 2
        shift = i * width - left, first * pixel_mm - bottom
        panels.append(Panel(axes, canvas, (i * n_columns, first), extent, shift))
    return figure, panels
