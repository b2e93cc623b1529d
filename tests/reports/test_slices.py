import numpy as np
import pytest

from bids_mrfparc.reports.slices import Cut, extent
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
