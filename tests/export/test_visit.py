from functools import cache

import highdicom as hd
import numpy as np
import pydicom
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mrfparc.derivatives.head import Warp
from bids_mrfparc.errors import InputError
from bids_mrfparc.export.series import find_series, stack_series
from bids_mrfparc.export.visit import ExportOptions, export_visit
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import box_grid, sample
from bids_mrfparc.spaces.tissue import template_tissue
from tests import dicom
from tests.stored import LEFT_HAND_AREA, balls, stored
from tests.study import write

pytestmark = pytest.mark.slow
T1W = box_grid((-90, -120, -80), (90, 90, 100), 2)
MARKER = np.array([32, -46, 24])
MOVED = from_matvec(Rotation.from_euler("z", 7, degrees=True).as_matrix(), [5, -4, 6])


@cache
def head(person=0):
    """The template's outline, filled with this person's own folds."""
    noise = ndimage.gaussian_filter(np.random.default_rng(person).normal(size=T1W.shape), 2)
    folds = 140 + 50 * np.tanh(2 * noise / noise.std())
    return Volume(folds * (template_tissue().on(T1W) > 0), T1W)


def scanned(person=0, to_t1w=None):
    """Brighter than the stored T1w, and with a bias field."""

    def intensity(points):
        points = points if to_t1w is None else apply_affine(to_t1w, points)
        return 5 * sample(head(person), points) * (1 + points[:, 1] / 400)

    return intensity


def on_t1w(record):
    """With a lesion at MARKER."""
    warp = Warp.linear(T1W, np.eye(4))
    np.savez(
        record.path.with_name("backdrop.npz"),
        t1w=head().data.astype(np.uint8),
        lesion=balls(MARKER, grid=T1W),
        affine=T1W.affine,
        upright=np.eye(4),
        template_mm=warp.template_mm,
        template_mm_affine=warp.affine,
    )
    record.content["Native"] = {"T1w": "bids::T1w.nii.gz", "Backdrop": "backdrop.npz"}
    write(record.path, record.content)
    return record


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    return [on_t1w(stored(tmp_path_factory.mktemp("out"), {"hand": balls(LEFT_HAND_AREA)}))]


@pytest.fixture
def export(records, tmp_path):
    return lambda **options: export_visit(
        records, tmp_path / "dicom", tmp_path / "export", ExportOptions(**options)
    )


@pytest.mark.parametrize("plane", dicom.PLANES)
def test_other_tools_find_the_marker_within_half_a_voxel(export, tmp_path, plane):
    dicom.write_series(tmp_path / "dicom", scanned(), plane)
    folder = export()
    outlined = dicom.converted(folder / "outlines", tmp_path / "back")
    for found in (
        dicom.centre_of_level(outlined, outlined.get_fdata().max()),
        dicom.centre_of_first_segment(folder / "segmentation.dcm", 2),
    ):
        assert np.linalg.norm(found - MARKER) < min(dicom.SPACING) / 2
    for path in (folder / "segmentation.dcm", folder / "outlines" / "0030.dcm"):
        assert dicom.errors_in(path) == set()


def test_both_forms_join_the_study_as_new_series_and_keep_the_anatomy(export, tmp_path):
    dicom.write_series(tmp_path / "dicom", scanned())
    dicom.write_series(tmp_path / "dicom" / "other", scanned(1), number=2)
    (tmp_path / "dicom" / "notes.txt").write_text("not DICOM")
    export()
    folder = export()
    assert [path.name for path in folder.parent.iterdir()] == ["sub-01_series-3"]

    source = stack_series(find_series(tmp_path / "dicom")[1])
    made = [pydicom.dcmread(path) for path in sorted(folder.rglob("*.dcm"))]
    for keyword in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert all(image.get(keyword) == source.header.get(keyword) for image in made)
    every = [*made, *(one.header for one in source.slices)]
    assert len({image.SeriesInstanceUID for image in every}) == 3
    assert len({image.SOPInstanceUID for image in every}) == 2 * dicom.SHAPE[0] + 1
    assert [segment.SegmentLabel for segment in made[-1].SegmentSequence] == [
        "Lesion",
        "Hand (left hemisphere only)",
    ]

    volume = hd.seg.segread(folder / "segmentation.dcm").get_volume(segment_numbers=[1])
    by_position = apply_affine(volume.affine, np.argwhere(volume.array[..., 0]).mean(axis=0))
    assert np.linalg.norm(dicom.FLIP * by_position - MARKER) < 1

    burned = np.array([image.pixel_array for image in made[:-1]])
    changed = burned != source.pixels
    assert len(np.unique(burned[changed])) == 2
    assert burned[changed].min() > source.pixels.max()
    assert changed.mean() < 0.002


@pytest.mark.parametrize(
    ("intensity", "register", "words"),
    [
        (scanned(1), False, "not the image that was analysed"),
        (scanned(1), True, "does not show the head that was analysed"),
        (scanned(0, from_matvec(np.eye(3), [0, 1, 0])), False, "add --register"),
        (scanned(0, np.diag([-1, 1, 1, 1])), False, "not the image that was analysed"),
    ],
    ids=["another person", "another person, registered", "1 mm away", "mirrored"],
)
def test_any_other_image_is_refused(export, tmp_path, intensity, register, words):
    dicom.write_series(tmp_path / "dicom", intensity)
    with pytest.raises(InputError, match=words):
        export(register=register)
    assert not (tmp_path / "export").exists()


def test_another_scan_of_the_same_head_is_registered_on_request(export, tmp_path):
    dicom.write_series(tmp_path / "dicom", scanned(0, MOVED), "sagittal")
    found = dicom.centre_of_first_segment(export(register=True) / "segmentation.dcm", 2)
    assert np.linalg.norm(apply_affine(MOVED, found) - MARKER) < min(dicom.SPACING) / 2


@pytest.mark.parametrize(
    ("fault", "words"),
    [("missing", "unevenly spaced"), ("cut off", "cut off"), ("echo", "several images at one")],
)
def test_a_broken_series_is_refused_with_the_cause(export, tmp_path, fault, words):
    folder = dicom.write_series(tmp_path / "dicom", scanned())
    path = find_series(folder)[0][0].path
    image = pydicom.dcmread(path)
    assert 1 < image.InstanceNumber < dicom.SHAPE[0]
    if fault == "missing":
        path.unlink()
    elif fault == "cut off":
        path.write_bytes(path.read_bytes()[:-500])
    else:
        image.SOPInstanceUID += "1"
        image.save_as(folder / "echo2")
    with pytest.raises(InputError, match=words):
        export()


def labels_of(folder):
    segmentation = pydicom.dcmread(folder / "segmentation.dcm")
    return [segment.SegmentLabel for segment in segmentation.SegmentSequence], segmentation


def test_the_summarys_doubts_travel_with_the_export(export, tmp_path, caplog):
    dicom.write_series(tmp_path / "dicom", scanned())
    folder = export()
    image = pydicom.dcmread(folder / "outlines" / "0030.dcm")
    for text in (caplog.text, labels_of(folder)[1].ImageComments, image.ImageComments):
        assert "Hand: Not found on the lesion's side" in text


def test_a_lesion_alone_is_exported_with_its_margin_and_its_session(tmp_path):
    dicom.write_series(tmp_path / "dicom", scanned())
    record = on_t1w(stored(tmp_path, {}, lesion=balls(MARKER, radius=18), session="pre"))
    arguments = [record], tmp_path / "dicom", tmp_path / "export", ExportOptions()
    labels, segmentation = labels_of(export_visit(*arguments))
    assert labels == ["Lesion"] and segmentation.SeriesDescription.endswith("ses-pre")

    record.content["Settings"]["lesion_dilate"] = 9
    write(record.path, record.content)
    assert labels_of(export_visit(*arguments))[0] == ["Lesion", "Not assessed"]


def test_a_series_that_ends_in_the_lesion_says_so(export, tmp_path, caplog):
    dicom.write_series(tmp_path / "dicom", scanned())
    for one in find_series(tmp_path / "dicom")[0]:
        if one.position[2] > MARKER[2]:
            one.path.unlink()
    assert labels_of(export())[0] == ["Lesion (cut off)"] and "is cut off" in caplog.text


def test_an_anonymised_copy_beside_the_original_is_refused(export, tmp_path):
    dicom.write_series(tmp_path / "dicom", scanned())
    dicom.write_series(tmp_path / "dicom" / "copy", scanned(), number=4)
    for path in (tmp_path / "dicom" / "copy").iterdir():
        image = pydicom.dcmread(path)
        image.PatientID = "0042"
        image.save_as(path)
    with pytest.raises(InputError, match="more than one patient ID"):
        export()
