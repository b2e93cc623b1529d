import numpy as np
import pytest

from tests.drawing_tools import save_as
from tests.study import ATLAS_ONLY, SPACE, messages, patient, save, write

MNI = f"space-{SPACE}"
NATIVE = np.array([[1.0, 0, 0, -10], [0, 1, 0, 7], [0, 0, 1, 3], [0, 0, 0, 1]])
BLOB = np.ones((9, 9, 9), np.uint8)
GRID = patient().template.grid


def head():
    return (1000 * patient().template.t1w).astype(np.float32)


@pytest.fixture
def unmasked(empty):
    empty.add_run()
    return empty


def found(study, *flags, sub="01"):
    lesion = study.job(*flags, sub=sub).anatomy.lesion
    lesion = lesion.mask if lesion else None
    return lesion and lesion.file.path


@pytest.mark.slow
@pytest.mark.parametrize("where", ["", "derivatives/fmriprep", "derivatives/manual/masks"])
@pytest.mark.parametrize(
    "ending",
    [
        "label-lesion_roi",
        "label-L_mask",
        "label-tumor_mask",
        "desc-lesion_mask",
        "label-L_desc-T1lesion_mask",
        "T1w_label-lesion_roi",
    ],
)
def test_a_mask_is_found_by_its_name(unmasked, ending, where):
    unmasked.add_lesion(f"sub-01_{MNI}_desc-brain_mask")
    path = unmasked.add_lesion(f"sub-01_{MNI}_{ending}", root=unmasked.root / where)
    assert found(unmasked) == path


@pytest.mark.slow
def test_a_missing_mask_is_a_warning_or_an_error(unmasked):
    unmasked.add_lesion(f"sub-01_{MNI}_desc-brain_mask")
    unmasked.run("--lesion", "require").refused("no lesion mask was found", "--lesion-dir")
    outcome = unmasked.run(*ATLAS_ONLY).ok()
    assert "WARNING sub-01: No lesion mask was found" in outcome.log
    assert any("No lesion mask" in warning for warning in outcome.json()["Warnings"])


def test_ignore_uses_no_mask_and_says_so(study):
    assert found(study, "--lesion", "ignore") is None
    assert "ignored" in messages(study.plan("--lesion", "ignore"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["sub-{}_mni.nii.gz", "patient{}_MNI_tumour.nii", "{}/lesion_mni.nii.gz", "{}.nii"]
)
def test_in_a_lesion_folder_1_never_takes_the_mask_of_10(empty, tmp_path, name):
    empty.add_run("sub-1_task-rest")
    flags = "--lesion-dir", tmp_path / "masks"
    for other in ("10", "11", "21"):
        save(tmp_path / "masks" / name.format(other), patient().lesion)
    assert found(empty, *flags, sub="1") is None
    own = save(tmp_path / "masks" / name.format("1"), patient().lesion)
    assert found(empty, *flags, sub="1") == own


@pytest.mark.slow
def test_sessions_are_searched_in_order(empty):
    empty.add_run("sub-01_ses-b_task-rest")
    other = empty.add_lesion(f"sub-01_ses-a_{MNI}_label-L_mask")
    assert found(empty) == other
    assert "from another session" in messages(empty.plan())
    third = empty.add_lesion(f"sub-01_ses-c_{MNI}_label-L_mask")
    empty.run().refused("several lesion masks fit equally well", other, third)
    for_all = empty.add_lesion(f"sub-01_{MNI}_label-L_mask")
    assert found(empty) == for_all
    own = empty.add_lesion(f"sub-01_ses-b_{MNI}_label-L_mask")
    assert found(empty) == own


@pytest.mark.slow
def test_another_mni_variant_is_used_with_a_warning(unmasked, clean):
    unmasked.add_lesion("sub-01_space-MNI152NLin2009aSym_label-L_mask")
    outcome = unmasked.run(*ATLAS_ONLY).ok()
    assert "resampled in world coordinates" in outcome.log
    assert "by world coordinates" in outcome.json()["Lesion"]["TemplateTransform"]
    np.testing.assert_array_equal(outcome.lesion(), clean.lesion())


def test_a_date_in_another_patients_name_is_not_a_label(unmasked, tmp_path):
    unmasked.add_run("sub-02_task-rest")
    path = save(tmp_path / "masks" / "patient02_2024-01-15_lesion.nii.gz", patient().lesion)
    flags = "--lesion-dir", path.parent, "--lesion", "require"
    assert "no lesion mask was found" in messages(unmasked.plan(*flags))
    assert found(unmasked, *flags, sub="02") == path
    assert f"The lesion mask is {path}" in messages(unmasked.plan(*flags, sub="02"))


def test_a_name_that_fits_two_participants_serves_neither_and_is_named(unmasked, tmp_path):
    unmasked.add_run("sub-02_task-rest")
    path = save(tmp_path / "masks" / "01_02_lesion.nii.gz", patient().lesion)
    for label in ("01", "02"):
        flags = "--lesion-dir", path.parent, "--participant-label", label
        assert found(unmasked, *flags, sub=label) is None
        assert f"{path} was passed over" in messages(unmasked.plan(*flags, sub=label))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        f"sub-01/anat/sub-01_{MNI}_T1w_lesion-manual.nii.gz",
        f"sub-01/anat/sub-01_{MNI}_desc-tumor_dseg.nii.gz",
        f"sub-01/anat/sub-01_{MNI}_resectioncavity.nii",
        f"sub-01/anat/sub-01_{MNI}_desc-braintumour_mask.voi",
        "sub-01/lesion_in_MNI.img",
        "sub-01/Bruno_lesion_brainstem_mni.nii",
        f"derivatives/masks/sub-01/dwi/sub-01_{MNI}_desc-lesion_mask.nii.gz",
        f"derivatives/masks/sub-01_{MNI}_stroke.mgz",
        f"derivatives/tumour_segmentation/sub-01/anat/sub-01_{MNI}_dseg.nii.gz",
    ],
)
def test_a_labs_own_name_is_used_if_it_can_only_be_a_lesion(unmasked, name):
    path = save_as(unmasked.root / name, patient().lesion, GRID.affine)
    assert found(unmasked) == path


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["T1w_seg-manual", "dseg", "mask"])
def test_a_mask_of_something_unnamed_is_named_with_the_flag_that_uses_it(unmasked, ending):
    save(unmasked.path(f"sub-01_{MNI}_T1w.nii.gz", "anat", unmasked.root), head())
    path = unmasked.add_lesion(f"sub-01_{MNI}_{ending}")
    assert found(unmasked) is None
    assert f"If {path} is the lesion, pass --lesion-dir {path.parent}" in messages(unmasked.plan())
    assert found(unmasked, "--lesion-dir", path.parent) == path


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "sub-01_ses-postresection_T1w",
        "sub-01_acq-stroke_desc-brain_mask",
        "sub-01_desc-lesionfilled_T1w",
        "sub-01_desc-nolesion_mask",
        "sub-01_label-lesion_desc-inverted_mask",
        "sub-01_hemi-L_desc-ribbon_mask",
    ],
)
def test_a_scan_or_another_mask_is_never_taken_for_the_lesion(unmasked, name):
    path = unmasked.add_lesion(name, head() if name.endswith("T1w") else None)
    assert found(unmasked) is None
    assert found(unmasked, "--lesion-dir", path.parent) is None


def test_a_scan_beside_the_mask_is_no_tie_whatever_its_name(unmasked, tmp_path):
    save(tmp_path / "masks" / "stroke_01_mni.nii.gz", head())
    save(tmp_path / "masks" / "stroke_01_mni_brainmask.nii.gz", head() > 0)
    path = save(tmp_path / "masks" / "stroke_01_mni_drawn.nii.gz", patient().lesion)
    assert found(unmasked, "--lesion-dir", path.parent) == path


def test_one_lesion_in_two_formats_is_no_tie_but_two_raters_are(unmasked, tmp_path):
    for extension in (".nii", ".voi", ".seg.nrrd"):
        save_as(tmp_path / "masks" / f"01_mni{extension}", patient().lesion, GRID.affine)
    flags = "--lesion-dir", tmp_path / "masks"
    assert found(unmasked, *flags)
    save(tmp_path / "masks" / "01_mni_rater2.nii", np.roll(patient().lesion, 1, axis=1))
    assert "several lesion masks fit equally well" in messages(unmasked.plan(*flags))


def test_a_cropped_segmentation_of_a_normalised_image_is_in_mni(unmasked, tmp_path):
    path = save_as(tmp_path / "masks" / "01.seg.nrrd", patient().lesion, GRID.affine)
    assert unmasked.job("--lesion-dir", path.parent).anatomy.lesion.mask.space == "MNI"


@pytest.mark.slow
def test_a_bids_name_wins_and_the_masks_beside_it_are_named(study):
    others = [f"sub-01_{MNI}_lesion-old", f"sub-01_{MNI}_label-edema_mask"]
    for name in others:
        study.add_lesion(name, np.roll(patient().lesion, 1, axis=1))
    assert found(study).name.endswith("label-L_mask.nii.gz")
    assert all(f"{name}.nii.gz was not" in messages(study.plan()) for name in others)


def test_a_loose_name_may_give_the_session(empty, tmp_path):
    empty.add_run("sub-01_ses-preop_task-rest")
    empty.add_lesion("sub-01_ses-postop_T1w", BLOB, NATIVE)
    own = save(tmp_path / "masks" / "01_preop_mni.nii", patient().lesion)
    save(tmp_path / "masks" / "01_postop_mni.nii", np.roll(patient().lesion, 1, axis=1))
    assert found(empty, "--lesion-dir", own.parent) == own


@pytest.mark.slow
def test_a_mask_in_a_format_that_cannot_be_read_is_not_passed_over(unmasked, tmp_path):
    path = write(tmp_path / "masks" / "01_lesion.mnc", "CDF")
    unmasked.run("--lesion-dir", path.parent).refused("format that cannot be read", path)
