"""The rule for applying a correction, on a fit that falls with the shift that is left."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from bids_mrfparc.formats.names import File
from bids_mrfparc.preproc.distortion import Distortion
from bids_mrfparc.preproc.plan import ByFieldMap, RunJob
from bids_mrfparc.preproc.trial import try_correction
from bids_mrfparc.spaces.grid import Volume

RUN = SimpleNamespace(file=File.parse(Path("sub-1_task-a_bold.nii")))
JOB = RunJob(None, RUN, ByFieldMap(SimpleNamespace(scans=[]), np.ones(3)))


def trial(true_mm, measured_mm, share=1.0):
    def agreement(distortion):
        return 0.32 - 0.004 * abs(true_mm - distortion.shift.data.mean())

    shift = Volume.of(np.full((2, 2, 2), float(measured_mm)), np.eye(4))
    found = Distortion(shift, np.eye(3)[1], share)
    before, after = agreement(found.times(0)), agreement(found)
    return try_correction(JOB, found, before, after, "the T1w", agreement)


@pytest.mark.parametrize(
    ("true_mm", "measured_mm", "is_applied", "warning"),
    [
        (8, 8, True, ""),
        (1, 1, True, ""),
        (8, -8, False, "made the fit to the T1w worse"),
        (1, -1, False, "opposite shifts fit"),
        (8, 15, True, "seems too strong"),
        (8, 17, False, "seems too strong"),
        (9, 1.5, True, "seems too weak"),
    ],
)
def test_a_wrong_sign_or_size_is_noticed(caplog, true_mm, measured_mm, is_applied, warning):
    assert trial(true_mm, measured_mm).is_applied == is_applied
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


def test_a_field_map_of_part_of_the_head_gets_a_warning(caplog):
    assert trial(8, 8, share=0.4).is_applied and "covers only 40%" in caplog.text
