"""Results on the T1w, with transforms laid out as fMRIPrep's."""

import json
from pathlib import Path
from types import SimpleNamespace

import h5py
import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine

from bids_mrfparc.analyses.networks import Networks
from bids_mrfparc.dataset.index import Dataset, Index
from bids_mrfparc.dataset.lesions import find_lesion
from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.formats.names import File
from bids_mrfparc.reports.native import native_sections
from bids_mrfparc.session.backdrop import backdrop
from bids_mrfparc.session.native import NativeCopies
from bids_mrfparc.session.native_plan import plan_native
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import box_grid
from bids_mrfparc.spaces.tissue import template_tissue
from tests.raw_phantom import ball, centre, load, only, rigid, save

pytestmark = pytest.mark.slow

SPACE = "MNI152NLin6Asym"
STEM = f"sub-1_task-a_space-{SPACE}"
TO_T1W = rigid([12, -8, 5], [10, -5, 20])
MARKER, LESION = np.array([-30, 9, 12]), np.array([30, 0, 0])
TEMPLATE, T1W = box_grid((-48,) * 3, (48,) * 3, 3), box_grid((-60, -70, -50), (70, 50, 60), 2)
IN_BRAIN = (0, 60, 0), (-62, -20, 0), (10, -98, 0), (10, -20, 72)
IN_FACE = (0, 80, -50), (33, 62, -38), (-45, 55, -65), (0, 84, -15)  # nose, eye, cheek, brow
LPS = np.diag([-1, -1, 1, 1])


def write_h5(path, matrix):
    lps = LPS @ matrix @ LPS
    with h5py.File(path, "w") as file:
        file["TransformGroup/0/TransformType"] = [b"CompositeTransform_double_3_3"]
        file["TransformGroup/1/TransformType"] = [b"AffineTransform_double_3_3"]
        file["TransformGroup/1/TransformParameters"] = np.append(lps[:3, :3], lps[:3, 3])
        file["TransformGroup/1/TransformFixedParameters"] = np.zeros(3)


def anatomy(root, axes="RAS"):
    """Returns the inverse transform's path."""
    anat = root / "in" / "sub-1" / "anat"
    save(anat / "sub-1_desc-preproc_T1w.nii.gz", 100.0 * ball(T1W, 0, 55), T1W.affine, axes)
    save(
        anat / "sub-1_space-T1w_label-L_mask.nii.gz",
        ball(T1W, apply_affine(TO_T1W, LESION), 8),
        T1W.affine,
        axes,
    )
    write_h5(anat / f"sub-1_from-T1w_to-{SPACE}_mode-image_xfm.h5", TO_T1W)
    write_h5(
        inverse := anat / f"sub-1_from-{SPACE}_to-T1w_mode-image_xfm.h5", np.linalg.inv(TO_T1W)
    )
    return inverse


def copied(root, kept=()):
    """The record of a staged result, after its maps were copied."""
    bundle, folder = Bundle(root / "stage", {"Sources": ["run"]}), Path("sub-1", "func")
    labels = (ball(TEMPLATE, 0, 45) * np.where(ball(TEMPLATE, MARKER, 8), 7, 2)).astype(np.int16)
    for ending, data in {
        "atlas-a_res-3_desc-mrf_dseg": labels,
        "atlas-a_res-3_desc-softmrf_dseg": labels,
        "atlas-a_res-3_desc-inlesion_dseg": labels * ball(TEMPLATE, LESION, 8),
        "atlas-a_res-3_desc-softmrf_probseg": np.stack([labels == 2, labels == 7], axis=-1).astype(
            np.float32
        ),
        "contrast-hand_desc-combo_statmap": (labels - 3.5 * (labels > 0)).astype(np.float32),
    }.items():
        bundle.image(folder / f"{STEM}_{ending}.nii.gz", TEMPLATE.image(data), Method="made up")
    columns = {
        "index": [2, 7],
        "name": ["a", "b"],
        "color": ["#ff0000", "#00ff00"],
        "n_voxels": [1, 1],
    }
    for method in ("mrf", "softmrf"):
        bundle.table(folder / f"{STEM}_atlas-a_res-3_desc-{method}_dseg.tsv", columns)
    index, run = (
        Index([Dataset("in", root / "in")], "1"),
        File.parse(Path(f"{STEM}_bold.nii"), "in", root / "in"),
    )
    native = plan_native(index, run, find_lesion(index, run, LesionOptions()), ())
    entities = {"source": {"sub": "1", "task": "a", "space": SPACE}, "atlas": {}, "grid": {}}
    content = {"Entities": entities, "Methods": {"mrf": {}}, "Warnings": [], "Files": bundle.files}
    path, content = NativeCopies().add(
        root / "stage", (folder / f"{STEM}_networks.json", content), native, kept
    )
    return Record(root / "stage", root / "stage" / path, content, Networks())


@pytest.mark.parametrize("axes", ["RAS", "LAS", "PSL", "IRP"])
def test_a_marker_stays_on_its_side_in_every_kind_of_map(tmp_path, axes):
    anatomy(tmp_path, axes)
    folder, t1w = copied(tmp_path).root, nib.load(only(tmp_path / "in", "*_T1w.nii.gz"))
    for ending, value in (
        ("atlas-a_desc-mrf_dseg", 7),
        ("atlas-a_desc-softmrf_dseg", 7),
        ("atlas-a_desc-softmrf_probseg", 1),
        ("contrast-hand_desc-combo_statmap", 3.5),
    ):
        image = nib.load(only(folder, f"sub-1_task-a_space-T1w_{ending}.nii.gz"))
        assert image.shape[:3] == t1w.shape and np.allclose(image.affine, t1w.affine)
        marked = image.get_fdata().reshape(*t1w.shape, -1)[..., -1] == value
        assert np.linalg.norm(centre(marked, image.affine) - apply_affine(TO_T1W, MARKER)) < 1


def test_the_lesion_is_empty_except_in_its_own_map_and_nothing_else_is_lost(tmp_path):
    anatomy(tmp_path)
    folder, lesion = copied(tmp_path).root, load(tmp_path / "in", "*_mask.nii.gz").data > 0
    assert not load(folder, "*T1w*-mrf_dseg.nii.gz").data[lesion].any()
    assert load(folder, "*T1w*-mrf_dseg.nii.gz").data[ball(T1W, TO_T1W[:3, 3], 42) & ~lesion].all()
    assert (
        load(folder, "*T1w*statmap.nii.gz").data[lesion].any()
    )  # A task can activate tissue in a tumour.
    assert not nib.load(only(folder, "*T1w*probseg.nii.gz")).get_fdata()[lesion].any()
    assert (load(folder, "*T1w*inlesion_dseg.nii.gz").data[lesion] > 0).mean() > 0.8


def test_the_labels_are_the_winners_of_the_probabilities_on_the_t1w(tmp_path):
    anatomy(tmp_path)
    folder = copied(tmp_path).root
    labels = nib.load(only(folder, "*T1w*softmrf_dseg.nii.gz")).get_fdata()
    first, second = nib.load(only(folder, "*T1w*probseg.nii.gz")).get_fdata().T
    assert ((second > 0.1) & (second < 0.9)).any()
    np.testing.assert_array_equal(labels.T == 7, second > first)


def test_the_record_lists_every_file_and_the_report_draws_them(tmp_path):
    anatomy(tmp_path)
    record = copied(tmp_path)
    assert sorted(record["Files"]) == sorted(path.name for path in record.path.parent.iterdir())
    sidecar = json.loads(only(record.root, "*T1w*probseg.json").read_text())
    assert sidecar["Method"] == "made up" and sidecar["Sources"][-1].endswith(
        "to-T1w_mode-image_xfm.h5"
    )
    assert "n_voxels" not in only(record.root, "*T1w*-mrf_dseg.tsv").read_text()
    (section,) = native_sections([record])
    assert [(picture.error, len(picture.panels)) for picture in section.context.values()] == [
        (None, 1)
    ]


def test_another_results_maps_on_the_t1w_are_not_overwritten(tmp_path):
    anatomy(tmp_path)
    record = copied(tmp_path, kept=[copied(tmp_path)])
    assert not [name for name in record["Files"] if "T1w" in name]
    assert "have the same names" in record["Warnings"][0]


@pytest.mark.parametrize(
    "harm",
    [
        Path.unlink,
        lambda path: path.write_bytes(path.read_bytes()[:900]),
        lambda path: write_h5(path, TO_T1W),
    ],
    ids=["missing", "cut off", "of the wrong direction"],
)
def test_a_bad_inverse_costs_only_the_native_maps(tmp_path, caplog, harm):
    harm(anatomy(tmp_path))
    record = copied(tmp_path)
    assert "no maps on the T1w" in caplog.text and "to-T1w_mode-image_xfm.h5" in caplog.text
    assert sorted(record["Files"]) == sorted(path.name for path in record.path.parent.iterdir())
    assert len(record["Files"]) == 12 and not native_sections([record])


def test_the_stored_t1w_holds_the_brain_and_no_face(tmp_path):
    """The head is bright all over. A nose and an eye are placed where the template has them."""
    anatomy(tmp_path)
    head = box_grid((-110, -150, -130), (110, 150, 130), 4)
    path = only(tmp_path / "in", "*_T1w.nii.gz")
    save(path, np.full(head.shape, 100.0), head.affine)
    with np.load(only(copied(tmp_path).root, "*space-T1w*_qc.npz")) as arrays:
        stored = Volume.of(arrays["t1w"], arrays["affine"])
    assert stored.at(apply_affine(TO_T1W, IN_BRAIN)).all()
    assert not stored.at(apply_affine(TO_T1W, IN_FACE)).any()


@pytest.mark.parametrize("space", [SPACE, "MNIInfant+2"])
def test_the_stored_normalised_t1w_holds_the_brain_and_no_face(tmp_path, space):
    head = box_grid((-96, -132, -78), (96, 96, 114), 3)
    t1w = File.parse(save(tmp_path / "T1w.nii", np.full(head.shape, 100.0), head.affine))
    session = SimpleNamespace(anatomy=SimpleNamespace(t1w=t1w, space=space))
    mean = Volume(1.0 * (template_tissue().on(head) > 0), head)
    arrays = backdrop(session, head, ball(head, (0, -20, 96), 9), [mean])
    stored = Volume.of(arrays["t1w"], arrays["t1w_affine"])
    assert stored.at(np.array([*IN_BRAIN, (0, -20, 100)])).all()
    assert not stored.at(np.array(IN_FACE)).any()
