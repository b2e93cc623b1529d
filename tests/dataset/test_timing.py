import nibabel as nib
import numpy as np
import pytest

from tests.study import N_VOLUMES, messages, scan, write

SLICES = [0, 0.8, 0.4, 1.2]
# As fMRIPrep 1.5 and 20.2.3 describe their output.
DESCRIPTIONS = [
    {"PipelineDescription": {"Name": "fMRIPrep", "Version": "1.5.1"}},
    {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "20.2.3"}]},
]
CORRECTED = "BOLD runs were slice-time corrected using `3dTshift` from\nAFNI 20160207."


def set_header_tr(study, tr, unit="sec"):
    image = nib.load(path := study.one("*_bold.nii.gz"))
    image.header["pixdim"][4] = tr
    image.header.set_xyzt_units("mm", unit)
    nib.Nifti1Image(scan().bold, None, image.header).to_filename(path)


@pytest.mark.slow
@pytest.mark.parametrize("tr", [0, 1, 2000])
def test_the_sidecars_tr_wins_with_a_warning(study, tr):
    set_header_tr(study, tr)
    assert study.job().runs[0].tr == 2
    assert "The sidecar's was used" in messages(study.plan())


def test_the_tr_is_inherited_from_the_raw_dataset(study):
    study.one("*_bold.json").unlink()
    write(study.root / "task-rest_bold.json", {"RepetitionTime": 2.5})
    assert study.job().runs[0].tr == 2.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tr", "unit", "expected"), [(2500, "msec", 2.5), (2000, "sec", None), (0, "sec", None)]
)
def test_without_a_sidecar_only_a_plausible_header_counts(study, tr, unit, expected):
    study.one("*_bold.json").unlink()
    set_header_tr(study, tr, unit)
    if expected:
        assert study.job().runs[0].tr == expected
    else:
        study.run().refused("cannot be trusted", 'Add "RepetitionTime"')


def test_a_tr_in_milliseconds_is_refused(study):
    path = write(study.one("*_bold.json"), {"RepetitionTime": 2000})
    study.run().refused("not milliseconds", path)


@pytest.mark.parametrize("first", [0, 5])
def test_even_volume_times_are_used(study, first):
    times = first + 3.5 * np.arange(N_VOLUMES)
    write(study.one("*_bold.json"), {"VolumeTiming": times.tolist(), "AcquisitionDuration": 2})
    np.testing.assert_allclose(study.job().runs[0].times, times)


@pytest.mark.slow
def test_uneven_volume_times_cost_only_their_own_run(study):
    times = np.cumsum(np.resize([2, 2, 6], N_VOLUMES)) - 2
    sidecar = write(study.one("*_bold.json"), {"VolumeTiming": times.tolist()})
    study.run().refused("VolumeTiming", "2 to 6 s apart", sidecar)
    study.add_run("sub-01_task-rest2")
    assert [run.task for run in study.job().runs] == ["rest2"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ([0, 2, 4], "has 3 times"),
        (list(range(0, 2000 * N_VOLUMES, 2000)), "not milliseconds"),
        ("every 2 s", "not a list of seconds"),
    ],
)
def test_wrong_volume_times_are_refused(study, times, cause):
    sidecar = write(study.one("*_bold.json"), {"VolumeTiming": times})
    study.run().refused(cause, sidecar)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "raw", "methods_text", "expected"),
    [
        ({}, {"SliceTiming": SLICES}, None, 0.6),
        ({}, {"SliceTiming": SLICES}, CORRECTED, 0.6),
        ({}, {"SliceTiming": SLICES}, "Run with --ignore slicetiming.", 0),
        ({}, {"TaskName": "rest"}, CORRECTED, 0),
        ({}, None, None, 0),
        ({}, None, CORRECTED, 1),
        ({"DelayTime": 0.4}, None, CORRECTED, 0.8),
        ({"SliceTimingCorrected": False}, {"SliceTiming": SLICES}, CORRECTED, 0),
        ({"SliceTimingCorrected": True, "StartTime": 0}, {"SliceTiming": SLICES}, CORRECTED, 0),
        ({"SliceTimingCorrected": True, "StartTime": 0.9}, None, None, 0.9),
    ],
)
def test_the_first_volumes_time_follows_the_slice_timing_correction(
    study, own, raw, methods_text, expected
):
    write(study.one("*_bold.json"), {"RepetitionTime": 2} | own)
    if raw:
        write(study.root / "task-rest_bold.json", raw)
    if methods_text:
        write(study.preproc / "logs" / "CITATION.md", methods_text)
    for description in DESCRIPTIONS:
        write(study.preproc / "dataset_description.json", description)
        assert study.job().runs[0].times[0] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sidecar", "expected"),
    [
        ({"SliceTiming": [1.5, 1, 0.5, 0]}, 1.5),
        ({"SliceTiming": [1.5, 1, 0.5, 0], "SliceTimingCorrected": True}, 0),
        ({"SliceTimingCorrected": False}, 2),
        ({}, 0),
    ],
)
def test_uncorrected_slices_span_some_time(study, sidecar, expected):
    write(study.one("*_bold.json"), {"RepetitionTime": 2} | sidecar)
    assert study.job().runs[0].slice_span == pytest.approx(expected)


def test_another_pipeline_is_not_assumed_to_correct_slice_timing(study):
    write(study.root / "task-rest_bold.json", {"SliceTiming": SLICES})
    assert study.job().runs[0].times[0] == 0
