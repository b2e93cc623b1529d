"""Which responses to a motor task become the summary's areas."""

import numpy as np
import pandas as pd
import pytest

from bids_mrfparc.analyses.combo import Combo
from bids_mrfparc.derivatives.areas import read_areas
from bids_mrfparc.derivatives.records import read_records
from bids_mrfparc.derivatives.summary import Certainty
from bids_mrfparc.methods.glm import Events, responses
from tests.study import N_VOLUMES, SPACE, patient, write

pytestmark = pytest.mark.slow

GRID = patient().template.grid
LEFT_KNOB, RIGHT_KNOB = (-40, -22, 56), (40, -22, 56)
ONSETS = np.arange(0.0, 2 * N_VOLUMES, 40)


def ball(centre, radius=14):
    return np.linalg.norm(GRID.coordinates() - centre, axis=1).reshape(GRID.shape) < radius


def mapped(study, **conditions):
    """Each condition is its onsets, and its response in percent. Returns the log and the record."""
    study.add_run("sub-01_task-motor", run=1)
    tables = []
    for name, (onsets, percent) in conditions.items():
        events = Events(onsets, np.full(len(onsets), 20), (name,) * len(onsets))
        gain = 1 + percent[..., None] / 100 * responses(events, 2.0 * np.arange(N_VOLUMES))[:, 0]
        study.change_bold(lambda bold, gain=gain: (bold * gain).astype(np.float32))
        tables.append(pd.DataFrame({"onset": onsets, "duration": 20, "trial_type": name}))
    write(study.path("sub-01_task-motor_events.tsv", root=study.root), pd.concat(tables))
    outcome = study.run("--analyses", "combo").ok()
    (record,) = read_records(outcome.out, "01", [Combo()])
    return outcome.log, record


@pytest.mark.parametrize(
    ("centre", "advice"), [((0, -85, 5), "may not have moved"), (RIGHT_KNOB, "are not swapped")]
)
def test_a_strong_response_elsewhere_is_not_the_hand(empty, centre, advice):
    log, record = mapped(empty, right_hand=(ONSETS, 4 * ball(centre, 18)))
    (facts,) = record["Contrasts"].values()
    assert facts["Robustness"] > 6 and advice in log
    assert not Combo().areas(record) and Combo().limits(record)[0].serious


def test_a_response_that_a_lesion_has_pushed_out_of_its_zone_counts(empty):
    pushed = (-12, -24, 60)
    empty.add_lesion(f"sub-01_space-{SPACE}_label-L_mask", ball((-34, -24, 58)))
    _, record = mapped(empty, right_hand=(ONSETS, 5 * ball(pushed, 9)))
    assert read_areas([record]).mask("hand").at(np.array([pushed]))[0]


def test_the_healthy_hand_does_not_vouch_for_the_paretic_one(empty):
    _, record = mapped(empty, fingers=(ONSETS, 8 * ball(RIGHT_KNOB) + 0.7 * ball(LEFT_KNOB, 20)))
    mapping = read_areas([record])
    assert [patch.hemisphere for patch in mapping.chosen["hand"]] == ["right"]
    assert all(len(patch.core) for patch in mapping.candidates["hand"])


def test_hands_that_take_turns_without_rest_are_compared_with_each_other(empty):
    right, left = (ONSETS, 2 * ball(LEFT_KNOB)), (ONSETS + 20, 2 * ball(RIGHT_KNOB))
    log, record = mapped(empty, right_hand=right, left_hand=left)
    assert "has no rest" in log
    assert [area.certainty for area in Combo().areas(record)] == [Certainty.HIGH] * 2
    assert read_areas([record]).mask("hand").at(np.array([LEFT_KNOB, RIGHT_KNOB])).all()
