"""Wrong registrations must stop a participant. They are built here, without ANTs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.names import File
from bids_mrfparc.preproc.checks import judge_rigid, judge_warp
from bids_mrfparc.preproc.head import StrippedHead
from bids_mrfparc.preproc.normalise import Target, measure_warp
from bids_mrfparc.preproc.template import NILEARN_SPACE, find_template
from bids_mrfparc.spaces.coregister import measure_rigid
from bids_mrfparc.spaces.resampling import linear_map
from tests.raw_phantom import head, rigid, scan

pytestmark = pytest.mark.slow

T1W, BOLD = File.parse(Path("sub-1_T1w.nii")), File.parse(Path("sub-1_task-a_bold.nii"))
MIDDLE = np.array([0, -20, 10])


@pytest.fixture(scope="module")
def judge():
    image, target = (
        scan(head("T1w"), np.eye(4), 3),
        Target.of(find_template(NILEARN_SPACE).brain()),
    )
    none = np.zeros(image.grid.shape, bool)
    whole = StrippedHead(image, np.ones(none.shape), ~none, image.grid, none, none, np.eye(4))
    return lambda to_scan: judge_warp(measure_warp(whole, target, to_scan), T1W, "MNI")


def squeezed_in(points):
    """The deep brain fits, and skull and scalp are pulled inside the template's outline."""
    reach = np.linalg.norm((points - MIDDLE) / [70, 88, 72], axis=1, keepdims=True)
    return points + (points - MIDDLE) * 0.2 * np.clip((reach - 0.75) / 0.25, 0, 1)


def test_a_right_warp_passes(judge):
    assert min(judge(lambda points: points).values()) > 0.8


def test_scalp_inside_the_templates_brain_stops_the_participant(judge):
    with pytest.raises(InputError, match=r"(?s)scalp lies inside.*sub-1_T1w\.nii"):
        judge(squeezed_in)


def test_a_warp_that_overshoots_a_brain_with_no_scalp_stops_the_participant():
    brain = find_template(NILEARN_SPACE).brain()
    image, target = scan(brain, np.eye(4), 3), Target.of(brain)
    inside = image.data > 0.1 * image.data.max()
    none = np.zeros_like(inside)
    stripped = StrippedHead(image, np.ones(none.shape), inside, image.grid, none, none, np.eye(4))
    fit = replace(measure_warp(stripped, target, squeezed_in), rim=0.5)
    with pytest.raises(InputError, match="lands outside the scan's brain"):
        judge_warp(fit, T1W, "MNI")


def test_a_head_the_wrong_way_round_stops_the_participant(judge):
    with pytest.raises(InputError, match="registration to MNI failed"):
        judge(lambda points: linear_map(rigid([0, 0, 0], [0, 0, 180]))(points - MIDDLE) + MIDDLE)


@pytest.mark.parametrize(
    ("shift", "degrees", "right"), [(0, 0, True), (5, 0, False), (0, 90, False), (300, 0, False)]
)
def test_only_a_right_rigid_registration_passes(shift, degrees, right):
    t1w, epi = scan(head("T1w"), np.eye(4)), scan(head("EPI"), np.eye(4))
    found = measure_rigid(t1w, epi.data > 300, epi, epi.grid, rigid([0, shift, 0], [degrees, 0, 0]))
    if right:
        assert judge_rigid(found, BOLD)["EdgeAgreement"] > 0.5
    else:
        with pytest.raises(InputError, match="registration to the T1w failed"):
            judge_rigid(found, BOLD)
