import numpy as np
import pytest

from bids_mrfparc.simulate.cohort import simulate_cohort
from tests.study import read, run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    patients = simulate_cohort(folder / "bids", 3, voxel_mm=4)
    outcome = run(
        folder / "bids", folder / "out", "participant", "--no-report", "--analyses", "networks"
    ).ok()
    run(folder / "bids", folder / "out", "group", "--no-report").ok()
    return patients, outcome


def test_mrf_is_closer_to_the_truth_than_the_atlas_and_less_fragmented_than_liu(cohort):
    patients, outcome = cohort
    for label, patient in patients.items():
        atlas, mrf = (outcome.labels(method, f"sub-{label}") for method in ("atlas", "mrf"))
        truth = patient.networks[mrf > 0]
        assert np.mean(atlas[mrf > 0] == truth) < min(np.mean(mrf[mrf > 0] == truth), 0.9)
        liu, mrf = (
            outcome.table(f"{method}_dseg", f"sub-{label}")["fragmentation"]
            for method in ("liu", "mrf")
        )
        assert mrf.mean() < liu.mean()

    concordance = (
        read(outcome.out / "group" / "group_concordance.tsv")
        .groupby("method")["concordance"]
        .mean()
    )
    assert concordance["mrf"] > concordance["atlas"]


def test_only_the_third_patient_has_a_late_territory(cohort):
    patients, outcome = cohort
    shifts = [
        outcome.json(f"sub-{label}*desc-mrf_dseg.json")["Runs"][0]["LagCorrection"]
        for label in patients
    ]
    assert [shift["ShiftedNodes"] > 0 for shift in shifts] == [False, False, True]
    assert shifts[2]["MedianShiftSeconds"] == pytest.approx(4.5, abs=1)
