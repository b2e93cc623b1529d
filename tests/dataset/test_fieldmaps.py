"""Which field map a run gets. The scans here hold no head."""

import shutil

import numpy as np
import pytest
from nibabel.affines import apply_affine

from bids_mrfparc.dataset.encoding import Incomplete, shift_per_hz
from bids_mrfparc.dataset.fieldmaps import find_field_map
from bids_mrfparc.dataset.index import Dataset, Index
from bids_mrfparc.dataset.raw import open_raw_run
from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.settings import Selection
from tests.distortion import echo_planar, write_scan
from tests.raw_phantom import rigid
from tests.real_heads import convert_session

RUN = "func/sub-1_task-rest_run-01_bold"
AP = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04}
PA = AP | {"PhaseEncodingDirection": "j"}
FOR = {"IntendedFor": f"{RUN}.nii.gz"}
TIMES = {"EchoTime1": 0.00492, "EchoTime2": 0.00738}
NAMED, SOURCE = {"B0FieldIdentifier": "b0"}, {"B0FieldSource": "b0"}


def open_run(root, suffix="bold"):
    index = Index([Dataset("input", root)], next(root.glob("sub-*")).name[4:])
    return open_raw_run(index.select(suffix, (".nii.gz",))[0], index, Selection()), index


def find(root, scans, suffix="bold"):
    """`scans` has each sidecar. A name without a folder is the ending of one in fmap."""
    for name, sidecar in scans.items():
        shape = (8, 8, 8, 10) if name.endswith(("bold", "asl")) else (8, 8, 8)
        stem = root / "sub-1" / (name if "/" in name else f"fmap/sub-1_{name}")
        write_scan(stem, np.ones(shape, np.int16), np.eye(4), RepetitionTime=2, **sidecar)
    return find_field_map(*open_run(root, suffix))


def endings(field_map):
    return " ".join(scan.file.path.name[6:-7] for scan in field_map.scans)


def phasediff(**sidecar):
    return {RUN: AP, "phasediff": TIMES | sidecar, "magnitude1": {}}


FOUND = {
    "relative path": (phasediff(**FOR), "phasediff magnitude1"),
    "URI in a list": (
        phasediff(IntendedFor=["bids::sub-1/dwi/sub-1_dwi.nii.gz", f"bids::sub-1/{RUN}.nii.gz"]),
        "phasediff magnitude1",
    ),
    "Windows, unpadded and unpacked": (
        phasediff(IntendedFor=r"func\sub-1_task-rest_run-1_bold.nii"),
        "phasediff magnitude1",
    ),
    "two phases": (
        {RUN: AP, "phase1": FOR | {"EchoTime": 0.005}, "phase2": {"EchoTime": 0.007}}
        | {"magnitude1": {}, "magnitude2": {}},
        "phase1 phase2 magnitude1",
    ),
    "direct": (
        {RUN: AP | SOURCE, "fieldmap": NAMED | {"Units": "rad/s"}, "magnitude": {}},
        "fieldmap magnitude",
    ),
    "pair": ({RUN: AP, "dir-AP_epi": AP | FOR, "dir-PA_epi": PA | FOR}, "dir-AP_epi dir-PA_epi"),
    "pair told apart by acq": (
        {RUN: AP, "acq-a_epi": AP | FOR, "acq-b_epi": PA | FOR},
        "acq-a_epi acq-b_epi",
    ),
    "one opposite scan": ({RUN: AP, "dir-PA_epi": PA | FOR}, "task-rest_run-01_bold dir-PA_epi"),
    "two runs": (
        {RUN: AP | NAMED | SOURCE, RUN.replace("01", "02"): PA | NAMED},
        "task-rest_run-01_bold task-rest_run-02_bold",
    ),
    "single-band references before their runs": (
        {RUN: AP | NAMED | SOURCE, RUN.replace("01", "02"): PA | NAMED}
        | {RUN.replace("bold", "sbref"): AP | NAMED, RUN.replace("1_bold", "2_sbref"): PA | NAMED},
        "task-rest_run-01_sbref task-rest_run-02_sbref",
    ),
    "B0FieldSource before IntendedFor": (
        phasediff(**FOR) | {RUN: AP | {"B0FieldSource": ["none", "b0"]}, "dir-PA_epi": PA | NAMED},
        "task-rest_run-01_bold dir-PA_epi",
    ),
    "the nearest in time": (
        {RUN: AP | {"AcquisitionTime": "12:09:5.225000"}}
        | {f"run-{n}_magnitude1": {} for n in (1, 2)}
        | {"run-1_phasediff": TIMES | FOR | {"AcquisitionTime": "11:40:00"}}
        | {"run-2_phasediff": TIMES | FOR | {"AcquisitionTime": "12:15:00"}},
        "run-2_phasediff run-2_magnitude1",
    ),
    "the nearest opposite scan": (
        {RUN: AP | {"AcquisitionTime": "12:09:05"}}
        | {f"run-{n}_epi": PA | FOR | {"AcquisitionTime": f"{10 + n}:00:00"} for n in (1, 2, 3)},
        "task-rest_run-01_bold run-2_epi",
    ),
    "the same shim before the nearest in time": (
        {RUN: AP | {"AcquisitionTime": "12:50:00", "ShimSetting": [1, 2]}}
        | {"run-1_epi": PA | FOR | {"AcquisitionTime": "12:30:00", "ShimSetting": [1, 2]}}
        | {"run-2_epi": PA | FOR | {"AcquisitionTime": "12:59:00", "ShimSetting": [1, 3]}},
        "task-rest_run-01_bold run-1_epi",
    ),
    "the nearest by date and time": (
        {RUN: AP | {"AcquisitionDateTime": "2022-07-11T12:09:05"}}
        | {
            f"run-{n}_epi": PA | FOR | {"AcquisitionDateTime": f"2022-07-11T1{n}:00:00"}
            for n in (1, 2)
        },
        "task-rest_run-01_bold run-2_epi",
    ),
    "the same shim before an unknown one": (
        {RUN: AP | {"AcquisitionTime": "12:50:00", "ShimSetting": [1, 2]}}
        | {"run-1_epi": PA | FOR | {"AcquisitionTime": "12:49:00"}}
        | {"run-2_epi": PA | FOR | {"AcquisitionTime": "12:30:00", "ShimSetting": [1, 2]}},
        "task-rest_run-01_bold run-2_epi",
    ),
    "one shim before one kind of scan": (
        {RUN: AP | SOURCE | {"ShimSetting": [1]}, "dir-AP_epi": AP | NAMED | {"ShimSetting": [2]}}
        | {"dir-PA_epi": PA | NAMED | {"ShimSetting": [1]}},
        "task-rest_run-01_bold dir-PA_epi",
    ),
    "one acq before the nearest in time": (
        {RUN: AP | SOURCE | {"AcquisitionTime": "12:09:00"}}
        | {"acq-f_dir-AP_epi": AP | NAMED | {"AcquisitionTime": "12:01:00"}}
        | {"acq-f_dir-PA_epi": PA | NAMED | {"AcquisitionTime": "12:00:00"}}
        | {"acq-d_dir-PA_epi": PA | NAMED | {"AcquisitionTime": "12:05:00"}},
        "acq-f_dir-AP_epi acq-f_dir-PA_epi",
    ),
    "no link from a sibling's sidecar": (
        {RUN: AP, "dir-AP_epi": AP | FOR, "dir-PA_epi": PA | FOR}
        | {"acq-dwi_dir-AP_epi": AP, "acq-dwi_dir-PA_epi": PA},
        "dir-AP_epi dir-PA_epi",
    ),
    "a pair beside a scan with no direction": (
        {RUN: AP, "dir-AP_epi": AP | FOR, "dir-LR_epi": FOR, "dir-PA_epi": PA | FOR},
        "dir-AP_epi dir-PA_epi",
    ),
    "the echo that is like the run's": (
        {RUN: AP | {"EchoTime": 0.03}}
        | {f"echo-{n}_epi": PA | FOR | {"EchoTime": 0.016 * n} for n in (1, 2, 3)},
        "task-rest_run-01_bold echo-2_epi",
    ),
    "a magnitude by its identifier": (
        {RUN: AP | SOURCE, "run-2_phasediff": TIMES | NAMED, "run-1_magnitude1": NAMED},
        "run-2_phasediff run-1_magnitude1",
    ),
    "a usable one behind one that is not": (
        phasediff(**FOR) | {"dir-AP_epi": AP | FOR},
        "phasediff magnitude1",
    ),
    "one identifier in every session": (
        {"ses-b/func/sub-1_ses-b_task-rest_bold": AP | SOURCE}
        | {f"ses-{s}/fmap/sub-1_ses-{s}_dir-PA_epi": PA | NAMED for s in "abc"},
        "ses-b_task-rest_bold ses-b_dir-PA_epi",
    ),
}


@pytest.mark.parametrize(("scans", "expected"), FOUND.values(), ids=FOUND)
def test_the_linked_field_map_is_found(tmp_path, scans, expected):
    assert endings(find(tmp_path, scans)) == expected


@pytest.mark.parametrize("has_own_m0", [True, False])
def test_asl_is_paired_with_an_opposite_m0_scan(tmp_path, has_own_m0):
    link = {"IntendedFor": "perf/sub-1_asl.nii.gz"}
    (tmp_path / "sub-1/perf").mkdir(parents=True)
    (tmp_path / "sub-1/perf/sub-1_aslcontext.tsv").write_text(
        "volume_type\n" + "label\ncontrol\n" * 5
    )
    scans = {"perf/sub-1_asl": AP, "dir-PA_m0scan": PA | link}
    if has_own_m0:
        scans["perf/sub-1_m0scan"] = AP | link
    own, opposite = find(tmp_path, scans, "asl").scans
    expected = ("m0scan", (0,)) if has_own_m0 else ("asl", (1, 3, 5, 7, 9))
    assert (own.file.suffix, own.volumes) == expected and opposite.file.get("dir") == "PA"


UNUSED = {
    "only a magnitude": ({RUN: AP, "magnitude1": {}}, "phase or field image is missing"),
    "no link": (phasediff(), f'add "bids::sub-1/{RUN}.nii.gz" to IntendedFor'),
    "another run's": (phasediff(IntendedFor=f"{RUN}.nii.gz".replace("01", "10")), "Nothing links"),
    "no such identifier": (
        phasediff(B0FieldIdentifier="B0") | {RUN: AP | SOURCE},
        "no field map has",
    ),
    "no partner": (
        {RUN: AP | NAMED | SOURCE, RUN.replace("bold", "sbref"): AP | NAMED},
        "no field map has",
    ),
}


@pytest.mark.parametrize(("scans", "warning"), UNUSED.values(), ids=UNUSED)
def test_a_field_map_that_is_not_linked_is_not_used_and_the_log_says_why(
    tmp_path, caplog, scans, warning
):
    assert find(tmp_path, scans) is None and warning in caplog.text


def test_a_diffusion_scans_field_map_is_no_cause_for_a_warning(tmp_path, caplog):
    assert find(tmp_path, phasediff(IntendedFor="dwi/sub-1_dwi.nii.gz")) is None
    assert "field map" not in caplog.text


FAULTS = {
    "milliseconds": (phasediff(**FOR, EchoTime1=4.92), "not milliseconds", "phasediff.json"),
    "one echo time": (phasediff(**FOR, EchoTime1=None), "two different echo", "phasediff.nii"),
    "no magnitude": ({RUN: AP, "phasediff": TIMES | FOR}, "lacks its magnitude1", "phasediff.nii"),
    "one phase": ({RUN: AP, "phase1": FOR, "magnitude1": {}}, "lacks its phase2", "phase1.nii"),
    "no units": ({RUN: AP, "fieldmap": FOR, "magnitude": {}}, "Units are not", "fieldmap.nii"),
    "one direction": ({RUN: AP, "dir-PA_epi": AP | FOR}, "the same phase-enc", "epi.nii"),
    "no direction": ({RUN: {}, "dir-PA_epi": PA | FOR}, "needs PhaseEncodingDir", "bold.nii"),
    "anatomical direction": (
        {RUN: AP, "dir-PA_epi": PA | FOR | {"PhaseEncodingDirection": "PA"}},
        "is 'PA'",
        "epi.json",
    ),
    "no readout time": (
        {RUN: AP, "dir-PA_epi": FOR | {"PhaseEncodingDirection": "j"}},
        "needs TotalReadoutTime",
        "epi.nii",
    ),
    "a partner from another session": (
        {
            "ses-b/func/sub-1_ses-b_task-rest_bold": AP | SOURCE,
            "ses-a/fmap/sub-1_ses-a_epi": PA | NAMED,
        },
        "two sessions",
        "epi.nii",
    ),
    "a link that is no text": (phasediff(IntendedFor={"a": 1}), "neither a text", "phasediff.json"),
}


@pytest.mark.parametrize(("scans", "cause", "file"), FAULTS.values(), ids=FAULTS)
def test_a_bad_field_map_is_reported_by_name(tmp_path, scans, cause, file):
    with pytest.raises(InputError, match=f"(?s){cause}") as error:
        find(tmp_path, scans)
    assert file in str(error.value)
    is_missing = cause.startswith(("two ", "lacks ", "needs ", "Units are not"))
    assert isinstance(error.value, Incomplete) == is_missing


@pytest.mark.parametrize(
    ("first", "warning"), [({}, "which is its own"), ({"EchoTime1": 4.92}, "not milliseconds")]
)
def test_a_choice_between_field_maps_that_may_be_wrong_is_told(tmp_path, caplog, first, warning):
    scans = {RUN: AP, "run-1_phasediff": TIMES | FOR | first, "run-2_phasediff": TIMES | FOR}
    assert find(tmp_path, scans | {"run-1_magnitude1": {}, "run-2_magnitude1": {}})
    assert warning in caplog.text


def test_a_pair_with_one_link_missing_costs_only_the_correction(tmp_path):
    with pytest.raises(Incomplete, match="link the scan"):
        find(tmp_path, {RUN: AP, "dir-AP_epi": AP | FOR, "dir-PA_epi": PA})


def test_diffusion_weighted_volumes_are_not_averaged(tmp_path):
    stem = tmp_path / "sub-1/fmap/sub-1_dir-PA_epi"
    write_scan(stem, np.ones((8, 8, 8, 4), np.int16), np.eye(4), **PA, **FOR)
    stem.with_suffix(".bval").write_text("0 1000 5 1000\n")
    assert find(tmp_path, {RUN: AP}).scans[1].volumes == (0, 2)
    stem.with_suffix(".bval").write_text("0 1000\n")
    with pytest.raises(InputError, match=r"(?s)b-values.*epi\.bval"):
        find(tmp_path, {RUN: AP})


def test_a_damaged_sidecar_of_another_field_map_costs_only_that_one(tmp_path, caplog):
    find(tmp_path, phasediff(**FOR) | {"acq-dwi_epi": {}})
    (tmp_path / "sub-1/fmap/sub-1_acq-dwi_epi.json").write_text('{"IntendedFor": "dwi",}')
    assert endings(find_field_map(*open_run(tmp_path))) == "phasediff magnitude1"
    assert "acq-dwi_epi.json" in caplog.text


def shift_of(root):
    run, index = open_run(root)
    return shift_per_hz(run.file, run.image, Metadata(run.file, index.files))


@pytest.mark.parametrize(
    "readout",
    [
        {"TotalReadoutTime": "0,035", "EffectiveEchoSpacing": 0.001},
        {"EffectiveEchoSpacing": 0.0025, "EstimatedTotalReadoutTime": 0.1},
        {"EstimatedTotalReadoutTime": 0.035},
        {"EstimatedEffectiveEchoSpacing": 0.0025},
    ],
)
def test_the_readout_time_comes_from_the_best_entry(tmp_path, readout):
    sidecar = {"RepetitionTime": 2, "PhaseEncodingDirection": "j", **readout}
    write_scan(tmp_path / "sub-1" / RUN, np.ones((8, 15, 8, 10)), np.eye(4), **sidecar)
    assert np.allclose(shift_of(tmp_path), [0, 0.035, 0])


@pytest.mark.parametrize("direction", ["i", "i-", "j", "j-", "k", "k-"])
def test_the_sign_is_sdcflows_and_the_simulated_scanners(tmp_path, direction):
    """SDCFlows 2.16 looks for a voxel's signal field × TotalReadoutTime further along the file's
    axis, or back if the direction has a minus (transform.py, `fmap_to_disp` and `_sdc_unwarp`).
    """
    affine = rigid([5, 0, -9], [20, 10, 0]) @ [
        [0, -2, 0, 0],
        [0, 0, 3, 0],
        [-4, 0, 0, 0],
        [0, 0, 0, 1],
    ]
    spot = np.zeros((21, 21, 21, 10), np.float32)
    spot[10, 10, 10] = 1
    scanned = echo_planar(spot, affine, lambda points: np.full(len(points), 50), direction)
    sidecar = AP | {"RepetitionTime": 2, "PhaseEncodingDirection": direction}
    write_scan(tmp_path / "sub-1" / RUN, scanned, affine, **sidecar)
    voxel = [10, 10, 10]
    voxel["ijk".index(direction[0])] += -2 if "-" in direction else 2
    assert list(np.unravel_index(scanned[..., 0].argmax(), spot.shape[:3])) == voxel
    start, end = apply_affine(affine, [[10, 10, 10], voxel])
    assert np.allclose(50 * shift_of(tmp_path), end - start, atol=1e-4)


@pytest.mark.slow
def test_what_dcm2niix_writes_is_understood(tmp_path, real_data):
    if not shutil.which("dcm2niix"):
        pytest.skip("dcm2niix is not installed")
    subject = convert_session(real_data, tmp_path)
    (tmp_path / "task-rest_bold.json").write_text('{"B0FieldSource": "gre"}')
    field_map = find_field_map(*open_run(tmp_path))
    assert field_map.seconds == pytest.approx(0.00246)
    assert field_map.magnitude.file.path == subject / "fmap" / "sub-01_magnitude1.nii.gz"
    assert shift_of(tmp_path)[1] == pytest.approx(-0.0340202 * 3.34, rel=0.01)
