import pytest

from bids_mrfparc.dataset.conditions import read_conditions


@pytest.mark.parametrize(
    ("trial_type", "task", "expected"),
    [
        ("Finger", "fingerfootlips", "hand"),
        ("Lips", "fingerfootlips", "tongue"),
        ("LeftHand", "motor", "left hand"),
        ("toe_right", "motor", "right foot"),
        ("leftfingertapping", "x", "left hand"),
        ("tapping", "x", "hand"),
        ("foot tapping", "x", "foot"),
        ("clips", "movie", "not motor"),
        ("handle", "x", "not motor"),
        ("on", "fingertapping", "hand"),
        ("left", "foot", "left foot"),
        ("rest", "fingertapping", "not motor"),
        ("cue_hand", "motor", "not motor"),
        ("Verbs", "language", "networks 14, 17"),
    ],
)
def test_a_name_is_read_as_a_movement(trial_type, task, expected):
    (condition,) = read_conditions([trial_type], task, {"verbs": ("14", "17")})
    assert str(condition) == expected
