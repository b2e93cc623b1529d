from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.distance import cdist

from bids_mrfparc.derivatives.areas import read_areas
from bids_mrfparc.derivatives.summary import Evidence, significant
from bids_mrfparc.derivatives.visits import by_visit, last_mapped
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.spaces.grid import Volume
from tests.stored import (
    GRID,
    LEFT_HAND_AREA,
    RIGHT_HAND_AREA,
    T1W,
    add_t1w,
    balls,
    centre,
    coarse_template,  # noqa: F401
    stored,
)

AAL = Path("/usr/share/mricron/templates/aal.nii.gz")
HESCHL, SUPERIOR_TEMPORAL, PRECENTRAL = (79, 80), (81, 82), (1, 2)
# Supplementary motor area, medial frontal gyrus, cingulate gyrus, precuneus, paracentral lobule.
MEDIAL_WALL = (19, 20, 23, 24, 31, 32, 33, 34, 35, 36, 67, 68, 69, 70)
# The patient's head is larger than the template's, and lies elsewhere.
TO_TEMPLATE = from_matvec(0.9 * np.eye(3), [6, -9, -12])
BOTH_HANDS = balls(LEFT_HAND_AREA, RIGHT_HAND_AREA)


def evidence_by_side(mapping, name="hand"):
    return {patch.hemisphere: patch.area.evidence.name for patch in mapping.chosen[name]}


@pytest.mark.slow
@pytest.mark.parametrize("on_t1w", [False, True])
def test_even_a_map_of_the_whole_brain_has_no_face_in_heschl_and_no_hand_on_the_wall(
    tmp_path, on_t1w
):
    if not AAL.exists():
        pytest.skip("Debian's mricron-data is not installed")
    record = stored(tmp_path, dict.fromkeys(["hand", "face"], np.ones(GRID.shape)))
    if on_t1w:
        add_t1w(record, TO_TEMPLATE, np.zeros(T1W.shape, bool))
    mapping, aal = read_areas([record]), Volume.read(open_volume(AAL))

    def gyri(name):
        points = mapping.head.grid.coordinates(np.flatnonzero(mapping.mask(name).data))
        return aal.at(apply_affine(TO_TEMPLATE, points) if on_t1w else points)

    assert not np.isin(gyri("face"), HESCHL + SUPERIOR_TEMPORAL).any()
    assert not np.isin(gyri("hand"), MEDIAL_WALL).any()
    for name in ("hand", "face"):
        assert np.isin(gyri(name), PRECENTRAL).sum() * mapping.head.grid.voxel_ml > 25


@pytest.mark.usefixtures("coarse_template")
def test_a_task_beats_rest_only_in_the_hemisphere_that_it_mapped(tmp_path):
    rest = stored(tmp_path, {"hand": BOTH_HANDS})
    echo = balls(LEFT_HAND_AREA) | balls(RIGHT_HAND_AREA, radius=4.5)
    for response, side, expected in [
        (BOTH_HANDS, None, {"left": "TASK", "right": "TASK"}),
        (BOTH_HANDS, "right", {"left": "REST", "right": "TASK"}),
        (echo, None, {"left": "TASK", "right": "REST"}),
    ]:
        task = stored(tmp_path, {"hand": response}, Evidence.TASK, side=side)
        assert evidence_by_side(read_areas([rest, task])) == expected


def test_the_foot_comes_only_from_a_task_and_language_may_have_one_side(tmp_path):
    broca, foot = (-51, 21, 12), balls((0, -27, 66))
    rest = stored(tmp_path, {"foot": foot, "language": balls(broca, (51, 21, 12))})
    assert list(read_areas([rest]).chosen) == ["language"]
    task = stored(tmp_path, {"foot": foot, "language": balls(broca)}, Evidence.TASK)
    mapping = read_areas([rest, task])
    assert list(mapping.chosen) == ["foot", "language"]
    assert centre(mapping.mask("language")) == pytest.approx(broca, abs=0.1)


@pytest.mark.usefixtures("coarse_template")
def test_one_motor_network_is_divided_by_height(tmp_path):
    strip = balls((-45, -15, 45), radius=15)
    record = stored(tmp_path, {"hand": strip, "face": strip})
    areas = record.analysis.own_areas
    areas[:] = [replace(area, holds_hand_and_face=True) for area in areas]
    mapping = read_areas([record])
    hand, face = mapping.mask("hand"), mapping.mask("face")
    assert centre(hand)[2] > 48 > 43 > centre(face)[2]
    assert not (hand.data & face.data).any()


@pytest.mark.slow
@pytest.mark.parametrize("with_warp", [True, False])
def test_on_the_t1w_the_areas_and_a_lesion_from_the_template_move_and_the_face_goes(
    tmp_path, with_warp
):
    place = (-48, 9, 30)
    record = stored(tmp_path, {"hand": balls(LEFT_HAND_AREA)}, lesion=balls(place))
    mapping = read_areas([add_t1w(record, TO_TEMPLATE, np.zeros(T1W.shape, bool), with_warp)])
    head = mapping.head
    assert (head.kind, head.warp_is_rough) == ("T1w", not with_warp)
    for volume, truth in ((mapping.mask("hand"), LEFT_HAND_AREA), (mapping.lesion, place)):
        assert apply_affine(TO_TEMPLATE, centre(volume)) == pytest.approx(truth, abs=1)
    nose, eye, ear, thalamus = (0, 85, -45), (33, 62, -38), (80, -20, -45), (10, -18, 8)
    points = apply_affine(np.linalg.inv(TO_TEMPLATE), [nose, eye, ear, thalamus])
    assert (Volume(head.brain, head.grid).at(points) > 0).tolist() == [False, False, False, True]


def test_the_fast_gap_is_the_least_over_all_pairs_of_voxels(tmp_path):
    lesion = balls((-40, 10, 40), (30, -60, 20), radius=7, grid=T1W)
    head = read_areas([add_t1w(stored(tmp_path, {}, lesion=BOTH_HANDS), np.eye(4), lesion)]).head
    inside = T1W.coordinates(np.flatnonzero(lesion))
    rng = np.random.default_rng(0)
    for size in (1, 10, 100, 1000):
        nodes = rng.choice(lesion.size, size)
        points = T1W.coordinates(nodes)
        gaps = np.maximum(np.abs(points[:, None] - inside) - 2.5, 0)
        plain = np.linalg.norm(gaps, axis=2).min()
        assert head.lesion_gap(nodes) == pytest.approx(plain, abs=0.5)
        assert head.lesion_gap(nodes) < cdist(points, inside).min() or plain == 0


def test_small_clusters_of_a_statistic_are_no_area():
    statistic = 4.5 * balls(LEFT_HAND_AREA) + 9 * balls(RIGHT_HAND_AREA, radius=3) + 0.1
    values = significant(Volume(statistic, GRID), 4.6).data
    assert np.array_equal(values, 0.5 * balls(LEFT_HAND_AREA))


@pytest.mark.parametrize("labels", [["2", "10"], ["preop", "intraop", "postop"], ["pre", "6mo"]])
def test_visits_are_ordered_by_their_labels(tmp_path, labels):
    records = [stored(tmp_path, {"hand": BOTH_HANDS}, session=label) for label in labels[::-1]]
    assert list(by_visit(records)) == labels
    assert last_mapped(by_visit([*records, stored(tmp_path, {}, session="post99")])) == labels[-1]


def test_in_a_template_that_is_not_mni_nothing_is_cut_or_stripped_by_mni_coordinates(tmp_path):
    record = stored(tmp_path, {"hand": BOTH_HANDS}, lesion=balls((0, 0, 0)))
    record["Entities"]["source"]["space"] = "MNIInfant"
    mean, t1w = (np.full(GRID.shape, level, np.uint8) for level in (7, 200))
    np.savez(
        next(tmp_path.rglob("*qc.npz")), affine=GRID.affine, lesion=mean > 9, mean=mean, t1w=t1w
    )
    mapping = read_areas([record])
    assert (mapping.chosen, mapping.head.kind, mapping.head.brain.max()) == ({}, "mean BOLD", 7)
