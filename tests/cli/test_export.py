"""From a scanner's own DICOM to the results, and back."""

import io
from contextlib import redirect_stderr, redirect_stdout

import nibabel as nib
import numpy as np
import pydicom
import pytest
from nibabel.affines import apply_affine, from_matvec

from bids_mrfparc.cli.export import main
from tests import dicom
from tests.session.test_native import write_h5
from tests.study import SPACE, Study, save

pytestmark = pytest.mark.slow
IN_TEMPLATE = np.array([-30, -30, 30])


def export(*arguments):
    log = io.StringIO()
    with redirect_stderr(log), redirect_stdout(log):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
    return code, log.getvalue()


@pytest.fixture(scope="module")
def analysed(real_data, tmp_path_factory):
    """A simulated run, beside the real T1w with a marker for a lesion. Also the marker's place."""
    folder = tmp_path_factory.mktemp("analysed")
    study, t1w = Study(folder), dicom.converted(real_data / "dicom" / "T1w", folder / "nifti")
    study.add_run()
    points = apply_affine(t1w.affine, np.moveaxis(np.indices(t1w.shape), 0, -1))
    head = points[t1w.get_fdata() > t1w.get_fdata().mean()]
    upper = head[head[:, 2] > head[:, 2].max() - 80]
    to_t1w = from_matvec(np.eye(3), upper.mean(axis=0) - [0, -20, 38])
    marker = np.linalg.norm(points - apply_affine(to_t1w, IN_TEMPLATE), axis=-1) < 9
    anat = study.preproc / "sub-01" / "anat"
    save(anat / "sub-01_desc-preproc_T1w.nii.gz", nib.as_closest_canonical(t1w))
    save(anat / "sub-01_space-T1w_label-L_mask.nii.gz", marker, t1w.affine)
    write_h5(anat / f"sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5", to_t1w)
    write_h5(anat / f"sub-01_from-{SPACE}_to-T1w_mode-image_xfm.h5", np.linalg.inv(to_t1w))
    study.run("--analyses", "networks", "--methods", "mrf").ok()
    return study.out, points[marker].mean(axis=0)


def test_the_scanners_own_series_is_found_and_gets_the_marker(analysed, real_data, tmp_path):
    out, marker = analysed
    before = sorted(out.rglob("*"))
    code, log = export(out, real_data / "dicom", tmp_path / "export", "--networks", "DefaultA")
    assert code == 0, log
    (folder,) = (tmp_path / "export").iterdir()
    segments = pydicom.dcmread(folder / "segmentation.dcm").SegmentSequence
    names = [segment.SegmentLabel for segment in segments]
    assert names == ["Lesion", "Hand", "Face", "Vision", "DefaultA"]
    assert "The foot area was not assessed" in log

    outlined = dicom.converted(folder / "outlines", tmp_path / "back")
    for found in (
        dicom.centre_of_level(outlined, outlined.get_fdata().max()),
        dicom.centre_of_first_segment(folder / "segmentation.dcm", len(names)),
    ):
        assert np.linalg.norm(found - marker) < 1
    (source,) = (real_data / "dicom" / "T1w").iterdir()
    for path in (folder / "segmentation.dcm", folder / "outlines" / "0040.dcm"):
        assert dicom.errors_in(path) <= dicom.errors_in(source)
    header = pydicom.dcmread(source)
    assert str(header.PatientName) not in log
    assert header.PatientID not in log
    assert sorted(out.rglob("*")) == before


def test_another_persons_series_is_refused_without_their_name(analysed, tmp_path):
    series = dicom.write_series(tmp_path / "Jörg Müller", lambda points: 500 + points[:, 0] % 9)
    code, log = export(analysed[0], series, tmp_path / "export")
    assert code == 1
    assert "series 3 cannot be used" in log
    assert "ller" not in log
    assert dicom.PATIENT_ID not in log


def test_wrong_usage_and_results_without_a_t1w_are_told(clean, tmp_path):
    for arguments, expected, words in [
        ([clean.out / "dicom"], 2, "keep it apart"),
        ([tmp_path / "export", "--participant-label", "02"], 2, "Choose from: 01"),
        ([tmp_path / "export", "--session-label", "post"], 2, "sessions: none"),
        ([tmp_path / "export"], 1, "no maps on the patient's own T1w"),
    ]:
        (tmp_path / "dicom").mkdir(exist_ok=True)
        code, log = export(clean.out, tmp_path / "dicom", *arguments)
        assert code == expected
        assert words in log
