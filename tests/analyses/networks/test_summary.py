import numpy as np
import pytest

from bids_mrfparc.analyses.networks import Networks
from bids_mrfparc.derivatives.areas import read_areas
from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.summary import Certainty, Evidence
from tests.stored import GRID, balls, centre, coarse_template, stored  # noqa: F401

pytestmark = pytest.mark.usefixtures("coarse_template")
HAND, FACE, OCCIPITAL = (-39, -21, 57), (-54, -6, 33), (-12, -90, 3)


def networks(root, names, motor, method="softmrf", dice=0.9, **content):
    """Its first three networks are balls at the hand, the face and the occipital pole."""
    made = stored(root, {})
    bundle, paths = Bundle(root, {}), made.names
    layers = np.zeros((len(names), *GRID.shape), np.float32)
    layers[:3] = [balls(place) for place in (HAND, FACE, OCCIPITAL)]
    labels = np.tensordot([1, 2, 3], layers[:3], 1).astype(np.int16)
    bundle.map(paths.path("dseg", desc=method), GRID, labels)
    if len(names) < 64:
        bundle.layers(paths.path("probseg", desc=method), GRID, names, iter(0.8 * layers))
    same = {"color": "#ff0000", "coverage": 1.0, "split_half_dice": dice}
    table = {"index": range(1, len(names) + 1), "name": names}
    table |= {column: [value] * len(names) for column, value in same.items()}
    bundle.table(paths.path("dseg.tsv", desc=method), table)
    content = made.content | {"Methods": {method: {}}, "Atlas": {"MotorNetworks": motor}} | content
    return Record(root, made.path, content, Networks())


@pytest.mark.parametrize(
    ("names", "percent"),
    [
        (["SomMotA", "SomMotB", "VisCent"], 80),
        (["Sensorimotor 1", "Sensorimotor 2", "Visual"], 80),
        (["LH_SomMotA_1", "LH_SomMotB_Cent_1", "LH_VisPeri_StriCal_1", *["Default"] * 70], 100),
    ],
)
def test_areas_are_found_by_the_names_of_any_atlas(tmp_path, names, percent):
    mapping = read_areas([networks(tmp_path, names, [1, 2])])
    for name, place in {"hand": HAND, "face": FACE, "vision": OCCIPITAL}.items():
        assert centre(mapping.mask(name)) == pytest.approx(place, abs=1)
        assert mapping.percent(name).data.max() == percent
    assert "foot" not in mapping.chosen


def test_names_that_say_nothing_give_no_area(tmp_path):
    record = networks(tmp_path, ["label1", "Supervision", "Visceral"], [])
    assert read_areas([record]).chosen == {}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (Evidence.REST, Certainty.MODERATE)),
        ({"dice": 0.3}, (Evidence.REST, Certainty.LOW)),
        ({"method": "atlas", "dice": 1.0}, (Evidence.ATLAS, Certainty.LOW)),
    ],
)
def test_rest_is_at_most_moderately_sure(tmp_path, options, expected):
    record = networks(tmp_path, ["SomMotA", "SomMotB", "VisCent"], [1, 2], **options)
    assert {(area.evidence, area.certainty) for area in Networks().areas(record)} == {expected}


def test_a_push_is_told_in_mm(tmp_path):
    lesions = [{"Moved": True, "DisplacementMm": 10.8}, {"Moved": False, "DisplacementMm": 1.0}]
    record = networks(tmp_path, ["a", "b", "c"], [], MassEffect=lesions, Settings={"mask": "own"})
    (limit,) = Networks().limits(record)
    assert "pushed aside by about 11 mm" in limit.text and "Healthy" not in limit.text
    lesions[0]["DisplacementMm"] = 5
    assert "Healthy cortex can lie that far" in Networks().limits(record)[0].text
