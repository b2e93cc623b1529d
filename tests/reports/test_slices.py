import io

import numpy as np
import pytest
from PIL import Image

from bids_mrfparc.reports.page import draw
from bids_mrfparc.reports.slices import Cut, Palette, compare, extent
from bids_mrfparc.spaces.grid import Volume
from tests.raw_phantom import rigid
from tests.stored import GRID, balls


@pytest.mark.parametrize("degrees", [0, 10])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_marker_is_drawn_where_it_is(axis, degrees):
    turn = rigid([0, 0, 0], [degrees, 0, degrees])
    place = (turn @ [-30, 12, 42, 1])[:3]
    cut = Cut(axis, place[axis])
    image = cut.sample(Volume.of(balls((-30, 12, 42)), turn @ GRID.affine), pixel_mm=1)
    row, column = np.argwhere(image).mean(axis=0) + 0.5
    left, _, bottom, _ = extent(cut)
    assert (left + column, bottom + row) == pytest.approx(place[list(cut.axes)], abs=0.7)


def test_an_oblique_volume_is_drawn_up_to_its_edges():
    volume = Volume.of(np.ones((30, 40, 20)), rigid([-10, 5, 8], [10, 5, 20]))
    image = Cut(2, 20).sample(volume, smooth=True, pixel_mm=1)
    row, column = np.indices(image.shape).reshape(2, -1) + 0.5
    position = volume.grid.position(np.column_stack([column - 80, row - 114, 0 * row + 20]))
    inside = ((position >= 0) & (position <= (29, 39, 19))).all(axis=1)
    assert inside.sum() > 500
    np.testing.assert_array_equal(image.ravel() > 0, inside)


def test_paint_and_outline_meet_at_the_left_front_of_the_picture():
    marker = Volume(balls((-30, 42, 12)) > 0, GRID)
    black, red = Volume(np.zeros(GRID.shape), GRID), Palette(np.array([1]), ["red"])
    picture = draw("", "", lambda: compare(Cut(2, 12), {"title": marker}, red, black, marker))
    pixels = np.asarray(Image.open(io.BytesIO(picture.panels[0]))).astype(int)
    redness = pixels[..., 0] - pixels[..., 2]
    painted, outlined = (np.argwhere(found).mean(axis=0) for found in (redness > 99, redness < -99))
    assert painted == pytest.approx(outlined, abs=1)
    assert (painted < 0.4 * np.array(redness.shape)).all()
