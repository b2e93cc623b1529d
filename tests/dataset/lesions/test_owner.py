import pytest

from bids_mrfparc.dataset.lesions.owner import mentions, owner

COHORT = ["1", "01", "02", "10", "15", "24"]
COHORT += ["control01", "P07", "scan07", "ann", "maryann", "TCGAFG6692"]
OWNERS = {
    "sub-01_ses-02_lesion.nii.gz": "01",
    "bwsrsub-10_lesion.nii.gz": "10",
    "sub-010_lesion.nii.gz": "010",
    "patient02_2024-01-15_lesion.nii.gz": "02",
    "2024-01-15_02.nii": "02",
    "2024_01_15/02/lesion.nii": "02",
    "2024/01/15/02.nii": "02",
    "15.01.2024 Patient 02.nii": "02",
    "02_01-15-24.nii": "02",
    "02_15-Jan-2024.nii": "02",
    "02_2024-01.nii": "02",
    "20240115_02_lesion.voi": "02",
    "02_2024-01-15T10-01-24.nii": "02",
    "02_visit-01_rater_1.nii": "02",
    "02 (1).nii": "02",
    "02_T1_1mm.nii": "02",
    "T1_lesion_02_v1.nii": "02",
    "site1/lesion02.nii": "02",
    "02lesion.nii": "02",
    "02/Segment_1.seg.nrrd": "02",
    "01_patient02.nii": "02",
    "patient02_lesion_01.nii": "02",
    "02_lesion_3.nii": "02",
    "control_01.nii": "control01",
    "p-07_lesion.nii": "P07",
    "mary-ann.nii": "maryann",
    "TCGA-FG-6692_seg.nii.gz": "TCGAFG6692",
    "02-marked.nii": "02",
    "scan_07.nii": "scan07",
    "smith_2024_01_lesion.nii": None,
    "smith_01_17_23.nii": None,
    "smith_01-17.nii": None,
    "joanna.nii": None,
    "patient03_2024-01-15_lesion.nii.gz": None,
    "patient03_lesion_01.nii": None,
    "03_lesion_01.nii": None,
    "03/lesion_1.nii": None,
    "ABC03_01.nii": None,
    "hc_02.nii": None,
    "TCGA-02-0003.nii": None,
    "01_02_lesion.nii": None,
    "patient01_patient02.nii": None,
    "sub-01/sub-02_lesion.nii": None,
}


@pytest.mark.slow
@pytest.mark.parametrize(("path", "expected"), OWNERS.items())
def test_a_path_has_one_owner_at_most(path, expected):
    assert owner(path, COHORT) == expected


@pytest.mark.parametrize("path", OWNERS)
def test_jobs_that_each_see_one_numbered_participant_never_share_a_file(path):
    numbers = [label for label in COHORT if label.isdecimal()]
    takers = [label for label in numbers if owner(path, [label]) == label]
    assert len(takers) <= 1
    assert all(mentions(path, label) for label in takers)
