import numpy as np
import pytest

from bids_mrfparc.dataset.raw import RawRun
from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.images import open_image, stream_volumes
from bids_mrfparc.formats.names import File
from bids_mrfparc.preproc.methods.motion import remove_zigzag, to_matrices, to_parameters
from bids_mrfparc.preproc.motion import gather_motion, survey_run, track_motion
from bids_mrfparc.preproc.realign import Tracker
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.registration import centre_of_mass
from tests.raw_phantom import head, rigid, save, scan, shaken

pytest.importorskip("ants")

MM_AND_DEGREES = np.array([1, 1, 1, *np.radians([1, 1, 1])])


def simulated():
    return scan(head("EPI"), rigid([40, -30, 60], [10, 0, 0]), mm=3.5)


@pytest.fixture(params=["simulated", "real"])
def reference(request):
    if request.param == "simulated":
        return simulated()
    folder = request.getfixturevalue("real_data") / "real" / "sub-forrest" / "func"
    image = open_image(next(folder.glob("*_bold.nii.gz")))
    return Volume.of(next(stream_volumes(image)).astype(np.float32), image.affine)


def raw_run(folder, volumes, affine, types=()):
    path = save(folder / "sub-1_asl.nii", np.stack(volumes, axis=-1), affine, "LAS")
    return RawRun(File.parse(path), open_image(path), {}, volume_types=types)


@pytest.mark.parametrize("same_contrast", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_known_motion_is_recovered_within_a_fifth_of_a_mm_and_degree(reference, same_contrast):
    truth = np.array([[0.4, -0.3, 0.5, 0.3, -0.4, 0.3], [-2, 3, 1.5, 3, -2, 2.5]])
    centre, tracker = centre_of_mass(reference), Tracker(reference)
    found = [
        tracker.locate(shaken(reference, matrix), 0, same_contrast)
        for matrix in to_matrices(truth * MM_AND_DEGREES, centre)
    ]
    assert np.abs(to_parameters(np.array(found), centre) / MM_AND_DEGREES - truth).max() < 0.2


@pytest.mark.slow
def test_a_jerk_is_found_in_spite_of_a_brighter_volume_and_a_spoilt_slice(reference):
    truth, centre = np.array([[6, -8, 5, 8, -3, 5]]), centre_of_mass(reference)
    volume = 1.2 * shaken(reference, to_matrices(truth * MM_AND_DEGREES, centre)[0])
    volume[..., volume.shape[2] // 3] *= 0.3
    found = to_parameters(Tracker(reference).locate(volume, 0)[None], centre)
    assert np.abs(found / MM_AND_DEGREES - truth).max() < 0.3


@pytest.mark.slow
def test_a_seed_makes_a_registration_repeatable():
    reference = simulated()
    volume, tracker = shaken(reference, rigid([1, 0, 0], [0, 0, 0])), Tracker(reference)
    first, again, other = (tracker.locate(volume, seed, same_contrast=False) for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_label_and_control_are_not_taken_for_movement(tmp_path):
    control = scan(head("EPI"), np.eye(4))
    # One hemisphere's edge loses most of its signal with labelling, which looks like a shift.
    label = Volume(
        control.data
        * np.where(control.grid.coordinates()[:, 0] > 50, 0.3, 1).reshape(control.grid.shape),
        control.grid,
    )
    step = rigid([0, 1.5, 0], [0, 0, 0])
    volumes = [label.data, control.data] * 3 + [
        shaken(label, step),
        shaken(control, step),
        0 * label.data,
    ]
    run = raw_run(tmp_path, volumes, control.grid.affine, ("label", "control") * 4 + ("deltam",))
    survey = survey_run(run)
    parameters = (
        gather_motion(run, survey, [track_motion(run, survey, 0, 9, 0)]).parameters / MM_AND_DEGREES
    )
    assert np.abs(parameters[:6]).max() < 0.1
    assert np.abs(parameters[6:] - [0, 1.5, 0, 0, 0, 0]).max() < 0.2


def test_the_zigzag_goes_and_a_drift_stays():
    label, drift = np.arange(20) % 2 == 0, np.outer(np.arange(20), np.linspace(0.1, 0.6, 6))
    assert np.allclose(remove_zigzag(drift + 0.3 * label[:, None], label, ~label), drift)


def test_a_blank_volume_is_refused_by_its_number(tmp_path):
    volume = np.random.default_rng(0).random((8, 8, 8), np.float32)
    with pytest.raises(InputError, match="volume 3 of a run is blank"):
        survey_run(raw_run(tmp_path, [volume, volume, 0 * volume, volume], np.eye(4)))
