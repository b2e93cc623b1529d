import numpy as np
import pytest

from tests.asl_study import GRID, box_series, write_study
from tests.study import in_ras, patient


def test_networks_and_combo_maps_give_their_share_in_the_uncoupled_mask(empty):
    empty.add_patient(motor=1.5)
    write_study(empty.root, box_series(gain=np.indices(GRID.shape)[0] < 4))
    outcome = empty.run("--methods", "mrf", report=True).ok()

    voxels = GRID.nearest(patient().template.grid.coordinates())
    uncoupled = np.append(in_ras(outcome.one("*desc-uncoupled_mask.nii.gz")), 0)[voxels] > 0
    expected = [uncoupled[outcome.labels().ravel() == k].mean() for k in range(1, 18)]
    assert max(expected) > 0.05
    table = outcome.table()
    np.testing.assert_allclose(table["uncoupled_share"], expected, atol=1e-6)
    assert (table["cvr_measured_share"] >= table["uncoupled_share"]).all()

    hand = in_ras(outcome.one("*finger_desc-anatomical_statmap.nii.gz")).ravel() > 0
    assert outcome.table("finger_snr")["uncoupled_share"].to_numpy() == pytest.approx(
        uncoupled[hand].mean()
    )
    page = outcome.one("sub-01.html").read_text()
    assert page.count("BOLD may miss function there") >= 4
    assert "could not be drawn" not in page
