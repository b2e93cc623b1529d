"""The summary's slices: three planes through the lesion, and one through each area."""

import io
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from PIL import Image, ImageColor, ImageDraw
from scipy import ndimage

from bids_mrfparc.derivatives.areas import AREA_NAMES, COLORS, VisitAreas
from bids_mrfparc.derivatives.summary import AREA_LEVEL, AreaName
from bids_mrfparc.reports.panels import font
from bids_mrfparc.reports.slices import Cut, deepest_point, extent
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import crop

_HAND_KNOB = (-38.0, -22.0, 56.0)
_PLANE_PIXEL_MM, _AREA_PIXEL_MM = 0.4, 2 / 3
_HEIGHT_MM = 206
_OPACITY = 0.55
_HATCH_MM = 4
# A slice through an area's nearest voxel would show only its tip, so those a little farther count.
_NEARNESS_MM = 3
_WITH_LESION = 10  # how much more a slice counts if it shows the lesion too


@dataclass(frozen=True)
class Strip:
    """Slices side by side."""

    png: bytes
    width: int
    height: int


def draw_strips(mapping: VisitAreas) -> tuple[Strip, Strip]:
    scene = _Scene(mapping)
    point = deepest_point(scene.lesion) if scene.lesion.data.any() else _HAND_KNOB
    planes = [
        scene.slice(Cut(axis, point[axis]), list(scene.areas), _PLANE_PIXEL_MM)
        for axis in (2, 1, 0)
    ]
    return _strip(planes), _strip([scene.area_slice(name) for name in AREA_NAMES])


class _Scene:
    def __init__(self, mapping: VisitAreas) -> None:
        self.mapping, self.head = mapping, mapping.head
        self.grid = replace(self.head.grid, affine=self.head.upright @ self.head.grid.affine)
        self.brain = Volume(self.head.brain, self.grid)
        self.lesion = self._cropped(self.head.lesion)
        self.areas = {name: self._cropped(mapping.mask(name).data) for name in mapping.chosen}
        holes = {name: np.union1d(mapping.holes(name), mapping.margin) for name in mapping.chosen}
        self.holes = {
            name: self._cropped(self.grid.scatter(nodes, np.ones(len(nodes), bool)))
            for name, nodes in holes.items()
            if len(nodes)
        }

    def _cropped(self, mask: np.ndarray) -> Volume:
        """A small volume is quick to slice."""
        whole = Volume(mask, self.grid)
        return crop(whole, mask, 1) if mask.any() else whole

    @cached_property
    def lesion_heights(self) -> np.ndarray:
        """The range, in mm, that holds all but its tips."""
        return np.percentile(self.grid.coordinates(np.flatnonzero(self.head.lesion))[:, 2], [3, 97])

    def slice(self, cut: Cut, names: list[AreaName], pixel_mm: float) -> Image.Image:
        grey = cut.sample(self.brain, True, pixel_mm).astype(np.uint8)
        pixels = np.dstack([grey, grey, grey])
        stripes = np.indices(grey.shape).sum(axis=0) * pixel_mm % _HATCH_MM < _HATCH_MM / 2
        for name in self.holes.keys() & names:
            pixels[stripes & (cut.sample(self.holes[name], True, pixel_mm) >= 0.5)] = 0
        for name in names:
            inside = cut.sample(self.areas[name], True, pixel_mm) >= AREA_LEVEL
            color = np.array(ImageColor.getrgb(COLORS[name]))
            pixels[inside] = _OPACITY * color + (1 - _OPACITY) * pixels[inside]
            pixels[inside & ~ndimage.binary_erosion(inside, mask=inside)] = color
        inside = cut.sample(self.lesion, True, pixel_mm) >= 0.5
        edge = inside & ~ndimage.binary_erosion(inside, iterations=2)
        pixels[ndimage.binary_dilation(edge) & inside] = 0
        pixels[edge] = ImageColor.getrgb(COLORS["lesion"])
        # All slices get the height of an axial one, so that their marks line up.
        n_missing = round(_HEIGHT_MM / pixel_mm) - len(pixels)
        rows = n_missing // 2, n_missing - n_missing // 2
        image = Image.fromarray(np.pad(pixels[::-1], (rows, (0, 0), (0, 0))))
        if cut.axis == 0:
            side = "Left" if cut.mm < 0 else "Right"
            _label(image, "Back", "Front", f"{side} hemisphere", 20)
        else:
            title = names[0].capitalize() if pixel_mm == _AREA_PIXEL_MM else ""
            _label(image, "L", "R", title, 20)
        return image

    def area_slice(self, name: AreaName) -> Image.Image:
        """The axial slice with most of the area near the lesion, or a blank that says why not."""
        if name not in self.areas:
            left, right, _, _ = extent(Cut(2, 0))
            rows, columns = (
                round(_HEIGHT_MM / _AREA_PIXEL_MM),
                round((right - left) / _AREA_PIXEL_MM),
            )
            blank = Image.new("RGB", (columns, rows))
            words = "not found" if self.mapping.candidates[name] else "not assessed"
            _label(blank, "", "", name.capitalize(), 20)
            middle = columns / 2, rows / 2
            ImageDraw.Draw(blank).text(middle, words, "#bbb", font(20, bold=True), "mm")
            return blank
        nodes = np.concatenate([patch.core for patch in self.mapping.chosen[name]])
        nodes = nodes[:: len(nodes) // 3000 + 1]
        heights, weights = self.grid.coordinates(nodes)[:, 2], np.ones(len(nodes))
        if self.head.lesion.any():
            gaps = self.head.lesion_gaps(nodes)
            weights = np.exp((gaps.min() - gaps) / _NEARNESS_MM)
            low, high = self.lesion_heights
            weights[(heights > low) & (heights < high)] *= _WITH_LESION
        levels = np.round((heights - heights.min()) / 2).astype(int)
        best = levels == np.bincount(levels, weights).argmax()
        return self.slice(Cut(2, float(np.median(heights[best]))), [name], _AREA_PIXEL_MM)


def _label(image: Image.Image, on_left: str, on_right: str, below: str, size: int) -> None:
    pen, face = ImageDraw.Draw(image), font(size, bold=True)
    pen.text((10, 6), on_left, "white", face, "la")
    pen.text((image.width - 10, 6), on_right, "white", face, "ra")
    pen.text(
        (10, image.height - 4), below, "white", face, "ld", stroke_width=2, stroke_fill="black"
    )


def _strip(images: list[Image.Image]) -> Strip:
    width, height = sum(image.width for image in images), max(image.height for image in images)
    strip, left = Image.new("RGB", (width, height)), 0
    for image in images:
        strip.paste(image, (left, 0))
        # Without a line, one picture's R would read as the next one's.
        if left:
            ImageDraw.Draw(strip).line((left, 0, left, height), "white", 2)
        left += image.width
    ImageDraw.Draw(strip).line((0, height - 1, width, height - 1), "white", 2)
    stream = io.BytesIO()
    strip.save(stream, "png", compress_level=2)
    return Strip(stream.getvalue(), width, height)
