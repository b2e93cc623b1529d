import numpy as np
import pytest

from tests.study import SPACE, messages, patient, save, write

MNI = f"space-{SPACE}"
NATIVE = np.array([[1.0, 0, 0, -10], [0, 1, 0, 7], [0, 0, 1, 3], [0, 0, 0, 1]])
BLOB = np.ones((9, 9, 9), np.uint8)


@pytest.fixture
def unmasked(empty):
    empty.add_run()
    return empty


def found(study, *flags, sub="01"):
    lesion = study.job(*flags, sub=sub).anatomy.lesion
    lesion = lesion.mask if lesion else None
    return lesion and lesion.file.path


def add_transform(study, name, shift=(0, 0, 0)):
    numbers = " ".join(map(str, [1, 0, 0, 0, 1, 0, 0, 0, 1, *shift]))
    text = "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
    path = study.path(f"{name}_mode-image_xfm.txt", "anat")
    return write(path, f"{text}Parameters: {numbers}\nFixedParameters: 0 0 0\n")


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


def test_a_missing_mask_is_a_warning_or_an_error(unmasked):
    unmasked.add_lesion(f"sub-01_{MNI}_desc-brain_mask")
    unmasked.run("--lesion", "require").refused("no lesion mask was found", "--lesion-dir")
    outcome = unmasked.run("--methods", "atlas").ok()
    assert "WARNING sub-01: No lesion mask was found" in outcome.log
    assert any("No lesion mask" in warning for warning in outcome.json()["Warnings"])


def test_ignore_uses_no_mask_and_says_so(study):
    assert found(study, "--lesion", "ignore") is None
    assert "ignored" in messages(study.plan("--lesion", "ignore"))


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


def test_a_native_mask_with_no_transform_is_refused(unmasked):
    path = unmasked.add_lesion("sub-01_label-lesion_roi", BLOB, NATIVE)
    unmasked.run().refused(path, f"sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5", "--derivatives")


def test_a_native_mask_moves_through_both_transforms(empty):
    empty.add_run("sub-01_ses-a_task-rest")
    empty.add_lesion("sub-01_ses-a_T1w", BLOB, NATIVE)
    mask = empty.add_lesion(
        "sub-01_ses-a_label-lesion_roi", np.pad([[[1]]], 4).astype(np.uint8), NATIVE
    )
    add_transform(empty, "sub-01_ses-b_from-orig_to-T1w", (50, 50, 50))
    add_transform(empty, f"sub-01_from-{SPACE}_to-T1w", (-50, 0, 0))
    chain = [
        add_transform(empty, "sub-01_ses-a_from-orig_to-T1w", (0, 0, -23)),
        add_transform(empty, f"sub-01_from-T1w_to-{SPACE}", (-30, 1, 0)),
    ]
    outcome = empty.run("--methods", "atlas").ok()
    # The voxel is at (-6, 11, 7). ITK's shifts are in LPS, and lead from the template back to the mask.
    assert patient().template.grid.coordinates(np.flatnonzero(outcome.lesion())).tolist() == [
        [-36, 12, 30]
    ]
    sources = outcome.json("*label-L_mask.json")["Sources"]
    assert [source.rpartition("/")[2] for source in sources] == [
        path.name for path in (mask, *chain)
    ]


@pytest.mark.parametrize(
    "name", ["space-T2w_label-lesion_roi", "FLAIR_label-lesion_roi", "label-lesion_roi"]
)
def test_a_mask_on_another_contrast_is_not_taken_to_line_up(unmasked, name):
    add_transform(unmasked, f"sub-01_from-T1w_to-{SPACE}")
    unmasked.add_lesion("sub-01_FLAIR", BLOB, NATIVE)
    path = unmasked.add_lesion(f"sub-01_{name}", BLOB, NATIVE)
    unmasked.run("--dry-run").refused("may not line up with the T1w", path)


def test_an_unnamed_space_on_a_template_grid_is_refused(unmasked):
    add_transform(unmasked, f"sub-01_from-T1w_to-{SPACE}")
    unmasked.add_lesion("sub-01_label-lesion_roi")
    unmasked.run().refused("lies on an MNI grid", f"Add {MNI}")


def test_another_mni_variant_is_used_with_a_warning(unmasked, clean):
    unmasked.add_lesion("sub-01_space-MNI152NLin2009aSym_label-L_mask")
    outcome = unmasked.run("--methods", "atlas").ok()
    assert "resampled in world coordinates" in outcome.log
    assert "by world coordinates" in outcome.json()["Lesion"]["TemplateTransform"]
    np.testing.assert_array_equal(outcome.lesion(), clean.lesion())
