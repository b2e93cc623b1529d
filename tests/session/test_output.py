"""Results of one participant beside each other, from one run of the command or from several."""

import numpy as np
import pytest

from tests.asl_study import GRID, box_series, write_study
from tests.study import in_ras, write

pytestmark = pytest.mark.slow
CHEAP = "--methods", "atlas"
NETWORKS = "--analyses", "networks", *CHEAP
BOTH = "--analyses", "networks", "cvr", *CHEAP


def test_a_rerun_of_networks_alone_still_warns_of_uncoupled_cortex(study):
    write_study(study.root, box_series(gain=np.indices(GRID.shape)[0] < 4))
    first = study.run(*BOTH).ok()
    (warning,) = [text for text in first.json()["Warnings"] if "vessels" in text]
    shares = first.table("atlas_dseg")["uncoupled_share"].tolist()
    again = study.run(*NETWORKS).ok()
    assert warning in first.log
    assert warning in again.log
    assert warning in again.json()["Warnings"]
    assert again.table("atlas_dseg")["uncoupled_share"].tolist() == shares


@pytest.mark.parametrize(
    ("kinds", "cause"),
    [(["control", "label"], "aslcontext.tsv"), (["label", "control"] * 90, "Swap control")],
    ids=["seen in the plan", "seen in the voxels"],
)
def test_bad_asl_costs_only_the_vasoreactivity(study, clean, kinds, cause):
    series = write_study(study.root, box_series())
    write(series.with_name("sub-01_aslcontext.tsv"), "\n".join(["volume_type", *kinds]))
    outcome = study.run(*BOTH)
    assert outcome.code == 1
    assert cause in outcome.log
    assert "Traceback" not in outcome.log
    assert "sub-01: done" not in outcome.log
    assert not outcome.all("*vasoreactivity.json")
    np.testing.assert_array_equal(outcome.labels("atlas"), clean.labels("atlas"))
    assert any(cause in text for text in outcome.json()["Warnings"])


def test_another_atlas_and_a_wider_lesion_change_no_file_of_the_first_result(study):
    first = study.run(*NETWORKS).ok()
    before = {path: path.read_bytes() for path in (first.out / "sub-01" / "func").iterdir()}
    plain = first.one("*label-L_mask.nii.gz")

    second = study.run(*NETWORKS, "--atlas", "Yeo7", "--lesion-dilate", 12).ok()
    assert {path: path.read_bytes() for path in before} == before
    wider = second.one("*seg-7n_label-L_mask.nii.gz")
    assert wider.name in second.json("sub-*seg-7n_networks.json")["Files"]
    assert in_ras(wider).sum() > in_ras(plain).sum()
    study.run(level="group").ok()
    overlap = (
        second.one("*desc-overlapVariant2_probseg.nii.gz"),
        second.one("*desc-overlap_probseg.nii.gz"),
    )
    assert {in_ras(path).sum() for path in overlap} == {in_ras(wider).sum(), in_ras(plain).sum()}
