import numpy as np

from bids_mrfparc.session.products import SILENT_AREA, Uncoupled, uncoupled_at, uncoupled_warning
from bids_mrfparc.spaces.grid import Volume

POINTS = np.column_stack([np.arange(4), np.zeros((4, 2))])


def product(mask, measured, from_rest):
    maps = (Volume.of(np.reshape(values, (4, 1, 1)), np.eye(4)) for values in (mask, measured))
    return Uncoupled(*maps, "source", from_rest)


REST = product([1, 1, 0, 0], [1, 1, 1, 1], from_rest=True)
CHALLENGE = product([0, 0, 1, 0], [1, 0, 1, 0], from_rest=False)


def test_rest_counts_only_where_no_challenge_could_tell():
    uncoupled, measured = uncoupled_at([REST, CHALLENGE], POINTS)
    assert uncoupled.tolist() == [False, True, True, False]
    assert measured.all()


def test_the_warning_marks_rest_as_weaker_evidence():
    weak, strong = (uncoupled_warning([("SomMotA", 0.3)], [each]) for each in (REST, CHALLENGE))
    assert "weaker evidence" in weak
    assert "weaker evidence" not in strong
    assert SILENT_AREA in weak
    assert SILENT_AREA in strong
