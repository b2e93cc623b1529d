import numpy as np
import pytest

from bids_mrfparc.preproc.methods.cavities import find_cavities

MM = 2
POINTS = np.moveaxis(np.indices((70, 70, 70)), 0, -1) * MM - 70


def ball(centre, radius):
    return np.linalg.norm(POINTS - centre, axis=-1) <= radius


BRAIN = ball(0, 60)


def test_a_cavity_at_the_surface_is_found_whole():
    cavity = BRAIN & ball([50, 0, 0], 25)
    found = find_cavities(BRAIN, BRAIN & ~cavity, MM)
    assert found[cavity].mean() > 0.98 and not found[~cavity].any()


@pytest.mark.parametrize(
    "fluid",
    [ball(0, 25), abs(POINTS[..., 0]) <= 3, ~ball(0, 54), ball(0, 25) | (abs(POINTS[..., 0]) <= 2)],
    ids=["large ventricle", "wide fissure", "atrophy", "ventricle that meets a fissure"],
)
def test_the_brains_own_fluid_is_no_cavity(fluid):
    assert not find_cavities(BRAIN, BRAIN & ~fluid, MM).any()
