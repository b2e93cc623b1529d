"""One simulated patient from raw scans to the report.

Every scan has its own axis order and head position.
"""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine

from bids_mrfparc.cli.main import main
from bids_mrfparc.methods.alignment import correlation
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import resample
from tests.distortion import READOUT_S, echo_planar, sinus_field, write_field_map
from tests.raw_phantom import ball, centre, head, load, only, rigid, save, scan, shaken

pytest.importorskip("ants")
pytest.importorskip("onnxruntime")
pytest.importorskip("skimage")
pytestmark = pytest.mark.slow

MARKER, LESION = np.array([-40, -20, 40]), np.array([40, -30, 44])
T1W, FLAIR, BOLD = (
    rigid([20, -10, 30], [12, 0, -4]),
    rigid([28, -4, 22], [4, 3, 0]),
    rigid([-6, 8, 0], [-5, 2, 3]),
)
OPTIONS = ["participant", "--min-time", "0", "--denoise", "none", "--bandpass", "0", "0"]
OPTIONS += ["--fd-thresh", "0", "--methods", "atlas", "--nprocs", "1"]
N_VOLUMES, JERK = 24, 10


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    root = tmp_path_factory.mktemp("raw patient")
    bids, rng = root / "bids", np.random.default_rng(0)
    anat, func = bids / "sub-01" / "anat", bids / "sub-01" / "func"
    t1w, epi = head("T1w"), head("EPI")
    lesion = ball(t1w.grid, LESION, 14)

    image = scan(Volume(np.where(lesion, 150, t1w.data), t1w.grid), T1W, mm=4)
    save(anat / "sub-01_T1w.nii.gz", image.data, image.grid.affine, "PIR")
    image = scan(Volume(np.where(lesion, 1300, epi.data + 0.3 * t1w.data), t1w.grid), FLAIR)
    save(anat / "sub-01_FLAIR.nii.gz", image.data, image.grid.affine, "LAS")
    drawn = ball(image.grid, apply_affine(FLAIR, LESION), 14)
    save(anat / "sub-01_label-lesion_roi.nii.gz", drawn, image.grid.affine, "LAS")

    image = scan(Volume(epi.data + 1500 * ball(epi.grid, MARKER, 8), epi.grid), BOLD)
    series = np.stack([image.data, shaken(image, rigid([2, 0, 0], [0, 0, 0]))], axis=-1)
    field = sinus_field(apply_affine(BOLD, [0, -20, 10]), 40)
    series = echo_planar(series, image.grid.affine, field, "j")
    series = np.repeat(series, [JERK, N_VOLUMES - JERK], axis=-1)
    stem, link = bids / "sub-01/fmap/sub-01", "func/sub-01_task-rest_bold.nii.gz"
    write_field_map(
        stem, "phasediff", image.data, image.grid.affine, field, "j", rng, IntendedFor=link
    )
    series += rng.normal(0, 5, series.shape).astype(np.float32)
    series[..., 0] *= 1.3
    times = np.linspace(0, 1.8, series.shape[2]).tolist()
    save(
        func / "sub-01_task-rest_bold.nii.gz",
        series,
        image.grid.affine,
        "LPI",
        RepetitionTime=2,
        SliceTiming=times,
        PhaseEncodingDirection="j-",  # The file's axis runs backward.
        TotalReadoutTime=READOUT_S,
    )
    (bids / "dataset_description.json").write_text('{"Name": "Phantom", "BIDSVersion": "1.11.0"}')
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(root / "templateflow"))
        assert main([str(bids), str(root / "out"), *OPTIONS]) == 0
        yield bids, root / "out"


def test_the_marker_stays_on_the_left_in_the_template(patient):
    image = nib.load(only(patient[1], "*_space-MNI152NLin2009aSym_desc-preproc_bold.nii.gz"))
    for volume in (JERK - 3, N_VOLUMES - 1):
        assert np.linalg.norm(centre(image.dataobj[..., volume] > 1600, image.affine) - MARKER) < 4


def test_a_lesion_drawn_on_the_flair_lands_on_the_right_in_the_template(patient):
    mask = load(patient[1] / "sub-01", "*_label-L_mask.nii.gz")
    assert np.linalg.norm(centre(mask.data, mask.grid.affine) - LESION) < 4


def test_the_native_labels_are_on_the_t1w_grid_with_the_lesion_empty(patient):
    bids, out = patient
    t1w, image = (
        nib.load(only(bids, "*_T1w.nii.gz")),
        nib.load(only(out / "sub-01", "*_space-T1w_*atlas_dseg.nii.gz")),
    )
    assert image.shape == t1w.shape and np.allclose(image.affine, t1w.affine, atol=1e-3)
    native, template = (
        load(out / "sub-01", "*_space-T1w_*atlas_dseg.nii.gz"),
        load(out / "sub-01", "*_space-MNI*atlas_dseg.nii.gz"),
    )
    assert not native.data[ball(native.grid, apply_affine(T1W, LESION), 13)].any()
    assert native.data[ball(native.grid, apply_affine(T1W, LESION * [-1, 1, 1]), 13)].any()
    nodes = np.flatnonzero(native.data)
    expected = template.at(apply_affine(np.linalg.inv(T1W), native.grid.coordinates(nodes)))
    assert np.mean((native.data.flat[nodes] == expected)[expected > 0]) > 0.85


def test_the_brain_mask_keeps_the_lesion_and_drops_the_scalp(patient):
    mask = load(patient[1], "sub-01_desc-brain_mask.nii.gz")
    assert mask.data[ball(mask.grid, apply_affine(T1W, LESION), 12)].all()
    assert not mask.at(apply_affine(T1W, [[85, -20, 10], [-85, -20, 10], [0, -20, 95]])).any()


def test_the_confounds_hold_the_movement_and_the_unsteady_volume(patient):
    table = pd.read_csv(only(patient[1], "*_desc-confounds_timeseries.tsv"), sep="\t")
    assert table["trans_x"][JERK] - table["trans_x"][JERK - 1] == pytest.approx(2, abs=0.2)
    assert table["framewise_displacement"].idxmax() == JERK
    assert table["non_steady_state_outlier00"].tolist() == [1] + [0] * (N_VOLUMES - 1)


def test_the_sidecar_gives_the_fit_and_the_time_of_the_slices(patient):
    sidecar = json.loads(only(patient[1], "*_desc-preproc_bold.json").read_text())
    assert (
        sidecar["StartTime"] == pytest.approx(0.9)
        and sidecar["RegistrationFit"]["EdgeAgreement"] > 0.5
    )


def test_the_series_is_where_the_head_was_and_not_where_the_scanner_put_it(patient):
    series = nib.load(only(patient[1], "*_desc-preproc_bold.nii.gz"))
    found = Volume.of(series.dataobj[..., 3], series.affine)
    true, front = resample(head("EPI"), found.grid).data, ball(found.grid, [0, 30, -5], 25)
    assert correlation(found.data, true, front) > 0.9
    sidecar = json.loads(only(patient[1], "*_desc-preproc_bold.json").read_text())
    assert sidecar["FieldMapCorrected"] and "phasediff" in " ".join(sidecar["Sources"])


def rerun_with(patient, copy, **entries):
    """With these entries in the run's sidecar. Returns the output folder."""
    bids, out = (shutil.copytree(folder, copy / folder.name) for folder in patient)
    shutil.rmtree(out / "sub-01")
    sidecar = only(bids, "*_bold.json")
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | entries))
    assert main([str(bids), str(out), *OPTIONS, "--analyses", "networks"]) == 0
    return out


def test_a_readout_time_that_is_too_long_gets_a_warning(patient, tmp_path):
    out = rerun_with(patient, tmp_path, TotalReadoutTime=1.8 * READOUT_S)
    assert "seems too strong" in (out / "sub-01.html").read_text()
    assert "seems too strong" not in (patient[1] / "sub-01.html").read_text()


def test_a_correction_with_the_wrong_sign_is_not_applied(patient, tmp_path):
    out = rerun_with(patient, tmp_path, PhaseEncodingDirection="j")
    sidecar = json.loads(only(out, "*_desc-preproc_bold.json").read_text())
    trial, page = sidecar["DistortionCorrection"], (out / "sub-01.html").read_text()
    assert not sidecar["FieldMapCorrected"] and not list(out.rglob("*_desc-sdc_xfm.nii.gz"))
    assert sidecar["RegistrationFit"]["EdgeAgreement"] == trial["EdgeAgreementBefore"]
    assert "which was not applied" in page and "Check the sign of PhaseEncodingDirection" in page
    assert "distortion was not corrected" in (out / "logs" / "CITATION.md").read_text()


def test_the_report_shows_each_step_and_the_limits(patient):
    page = (patient[1] / "sub-01.html").read_text()
    assert page.count('data-figure="alignment') == 5 and 'data-figure="nativelabels"' in page
    assert (
        "corrected in 1 of 1 runs, by phase difference" in page and "could not be drawn" not in page
    )
    assert "left out of the cost function" in (patient[1] / "logs" / "CITATION.md").read_text()


def test_a_second_run_reuses_the_preprocessing(patient):
    bids, out = patient
    before = {path: path.stat().st_mtime_ns for path in (out / "derivatives").rglob("*.nii.gz")}
    assert main([str(bids), str(out), *OPTIONS, "--no-report"]) == 0
    assert before and before == {path: path.stat().st_mtime_ns for path in before}


def test_products_of_another_recipe_are_made_again(patient, monkeypatch, capsys):
    monkeypatch.setattr("bids_mrfparc.preproc.visit.RECIPE", 0)
    assert main([*map(str, patient), *OPTIONS, "--dry-run"]) == 0
    assert capsys.readouterr().out.count("(to MNI152NLin2009aSym)") == 3
    assert main([*map(str, patient), *OPTIONS, "--dry-run", "--preprocess", "never"]) == 1


@pytest.mark.parametrize(
    "changed",
    ["*_roi.nii.gz", "*_T1w.nii.gz", "*_FLAIR.nii.gz", "*_bold.nii.gz", "*_phasediff.nii.gz"],
)
def test_a_changed_input_is_never_served_from_the_old_result(patient, tmp_path, capsys, changed):
    bids, out = shutil.copytree(patient[0], tmp_path / "bids"), patient[1]
    image = nib.load(path := only(bids, changed))
    nib.Nifti1Image(np.roll(np.asarray(image.dataobj), 1, axis=0), image.affine).to_filename(path)
    assert main([str(bids), str(out), *OPTIONS, "--dry-run"]) == 0
    # A finished result cites the old products, so all three are made again in a new folder.
    assert capsys.readouterr().out.count("(to MNI152NLin2009aSym)") == 3
    assert main([str(bids), str(out), *OPTIONS, "--dry-run", "--preprocess", "never"]) == 1
