"""A simulated head in a known field, from the files of its field map to each voxel's shift."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from nibabel.orientations import axcodes2ornt, ornt_transform
from scipy import ndimage

from bids_mrfparc.dataset.encoding import shift_per_hz
from bids_mrfparc.dataset.fieldmaps import OppositePair, Scan, find_field_map
from bids_mrfparc.dataset.index import Dataset, Index
from bids_mrfparc.dataset.raw import open_raw_run
from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.methods.alignment import correlation
from bids_mrfparc.preproc.distortion import Distortion
from bids_mrfparc.preproc.estimate import from_anatomy, from_field
from bids_mrfparc.preproc.field import Field, measure_field
from bids_mrfparc.settings import Selection
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import moved, resample
from tests.distortion import (
    READOUT_S,
    echo_planar,
    nudged,
    sinus_field,
    write_field_map,
    write_scan,
)
from tests.raw_phantom import MM, ball, head, only, rigid, scan

ants = pytest.importorskip("ants")
pytest.importorskip("onnxruntime")
pytest.importorskip("skimage")
pytestmark = pytest.mark.slow

OBLIQUE = rigid([0, 0, 0], [15, -6, 8])
PERIOD_HZ = 200
CENTRE = np.array([0, -20, 10])
FIELD = sinus_field(CENTRE, 8 / (READOUT_S * MM))


def stored(axes):
    """The head's voxels in some order on an oblique grid, and their affine."""
    image = moved(scan(head("EPI"), np.linalg.inv(OBLIQUE)), OBLIQUE)
    turn = ornt_transform(axcodes2ornt("RAS"), axcodes2ornt(axes))
    image = nib.Nifti1Image(image.data, image.grid.affine).as_reoriented(turn)
    return image.get_fdata(dtype=np.float32), image.affine


def session(root, kind, direction="j", axes="LAS"):
    """Returns the run as scanned, and the head as it is."""
    data, affine = stored(axes)
    scanned = echo_planar(data[..., None], affine, FIELD, direction)
    sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT_S}
    sidecar |= {"RepetitionTime": 2, "B0FieldSource": "b0"}
    write_scan(root / "sub-1/func/sub-1_task-a_bold", np.tile(scanned, 4), affine, **sidecar)
    then, field = nudged(data, affine, FIELD, CENTRE)
    stem, rng = root / "sub-1/fmap/sub-1", np.random.default_rng(0)
    write_field_map(stem, kind, then, affine, field, direction, rng, B0FieldIdentifier="b0")
    return Volume.of(scanned[..., 0], affine), Volume.of(data, affine)


def measure(root):
    index = Index([Dataset("input", root)], "1")
    run = open_raw_run(index.select("bold", (".nii.gz",))[0], index, Selection())
    shift = shift_per_hz(run.file, run.image, Metadata(run.file, index.files))
    return measure_field(find_field_map(run, index), 0), shift


def errors(distortion, brain, direction, axes):
    """In mm. A shift of the whole head is left to the registration to the T1w."""
    step = stored(axes)[1][:3, "ijk".index(direction[0])] * (-1 if "-" in direction else 1)
    points = brain.grid.coordinates(np.flatnonzero(brain.data))
    true = np.outer(FIELD(points) * READOUT_S, step)
    common = np.median(true - distortion.offsets(points), axis=0)
    return np.linalg.norm(common + distortion.offsets(points + common) - true, axis=1)


@pytest.mark.parametrize(
    ("kind", "direction", "axes"),
    [
        ("pair", "i", "PIL"),
        ("single", "j-", "LAS"),
        ("phasediff", "k", "SRA"),
        ("phases", "i-", "LPS"),
        ("rad/s", "j", "RPI"),
        ("T", "k-", "LAS"),
    ],
)
def test_a_known_field_comes_back_within_a_mm_after_the_head_moved(tmp_path, kind, direction, axes):
    scanned, true = session(tmp_path, kind, direction, axes)
    field, shift = measure(tmp_path)
    distortion, brain = from_field(field, scanned, shift, 0), Volume(true.data > 450, true.grid)
    assert np.percentile(errors(distortion, brain, direction, axes), 99) < 1


def test_the_jacobian_restores_the_brightness_and_ants_reads_the_shifts_alike(tmp_path):
    scanned, true = session(tmp_path, "Hz", "i-", "PIL")
    hz = Volume(FIELD(true.grid.coordinates()).reshape(true.grid.shape), true.grid)
    distortion = Distortion.of(hz, -READOUT_S * stored("PIL")[1][:3, 0])
    brain = true.data > 450
    unwarped, undone = distortion.unwarp(scanned).data, distortion.undo(scanned).data
    assert np.percentile(np.abs(unwarped[brain] / true.data[brain] - 1), 99) > 0.15
    assert np.percentile(np.abs(undone[brain] / true.data[brain] - 1), 99) < 0.08

    distortion.itk_image().to_filename(tmp_path / "xfm.nii.gz")
    scanned.grid.image(scanned.data).to_filename(tmp_path / "scan.nii")
    image = ants.image_read(str(tmp_path / "scan.nii"))
    theirs = ants.apply_transforms(image, image, [str(tmp_path / "xfm.nii.gz")], "bSpline")
    assert correlation(scanned.grid.orient(theirs.numpy()), unwarped, brain) > 0.999


def replace_voxels(path, change):
    image = nib.load(path)
    nib.Nifti1Image(change(image.get_fdata()), image.affine).to_filename(path)


FAULTS = {
    "the magnitude as the phase": ("phasediff", "*_phasediff.nii.gz", "never wraps"),
    "Hz as tesla": ("T", "*_fieldmap.nii.gz", "no head's field"),
    "blank": ("Hz", "*_fieldmap.nii.gz", "blank in most"),
    "constant": ("rad/s", "*_fieldmap.nii.gz", "blank in most"),
    "blank scan": ("single", "*_epi.nii.gz", "shows no head"),
}


@pytest.mark.parametrize(("kind", "pattern", "cause"), FAULTS.values(), ids=FAULTS)
def test_a_field_map_with_wrong_voxels_is_refused_by_name(tmp_path, kind, pattern, cause):
    session(tmp_path, kind)
    changes = {"phasediff": lambda data: stored("LAS")[0], "T": lambda data: data * 42.576e6}
    changes["rad/s"] = np.ones_like
    replace_voxels(path := only(tmp_path, pattern), changes.get(kind, np.zeros_like))
    with pytest.raises(InputError, match=f"(?s){cause}.*{path.name}"):
        measure(tmp_path)


def test_what_a_program_blanked_in_a_direct_map_is_not_taken_for_no_field(tmp_path):
    session(tmp_path, "Hz")
    whole = measure(tmp_path)[0]
    inside = ndimage.binary_erosion(
        nib.load(only(tmp_path, "*_magnitude.nii.gz")).get_fdata() > 450
    )
    replace_voxels(only(tmp_path, "*_fieldmap.nii.gz"), lambda data: (data + 300) * inside)
    change = (measure(tmp_path)[0].hz.data - whole.hz.data)[whole.brain]
    assert np.percentile(np.abs(change), 99) * READOUT_S * MM < 2  # Zeros would make it 60.


def test_a_direct_map_that_wraps_is_unwrapped_or_not_used(tmp_path, caplog):
    session(tmp_path, "Hz")
    whole, path = measure(tmp_path)[0], only(tmp_path, "*_fieldmap.nii.gz")

    def wrap(hz):
        wrapped = hz % PERIOD_HZ
        wrapped[0, 0, 0] = 700
        return wrapped

    replace_voxels(path, wrap)
    change = (measure(tmp_path)[0].hz.data - whole.hz.data)[whole.brain]
    assert np.percentile(np.abs(change), 99) * READOUT_S * MM < 0.5
    replace_voxels(path, lambda hz: ndimage.shift(hz, (0.4, 0.4, 0.4), order=1, mode="nearest"))
    assert measure(tmp_path)[0] is None and "still has jumps" in caplog.text


def test_a_pair_that_was_scanned_in_one_direction_is_not_used(tmp_path, caplog):
    session(tmp_path, "pair")
    first, second = sorted(tmp_path.rglob("*_epi.nii.gz"))
    noise = np.random.default_rng(1).normal
    nib.load(first).to_filename(second)
    replace_voxels(second, lambda data: np.abs(data + noise(0, 10, data.shape)))
    assert measure(tmp_path)[0] is None and "the same distortion" in caplog.text


def test_a_slab_of_a_field_map_says_how_much_it_measured(tmp_path):
    scanned, _ = session(tmp_path, "Hz")
    field, shift = measure(tmp_path)
    assert from_field(field, scanned, shift, 0).measured_share > 0.95
    box = np.s_[0:, 0:, field.hz.grid.shape[2] // 2 :]
    upper = Field(field.hz.part(box), field.anatomy.part(box), field.brain[box])
    assert 0.2 < from_field(upper, scanned, shift, 0).measured_share < 0.8


def test_without_a_field_map_the_warp_keeps_to_its_axis_and_a_lesion_does_not_steer_it(tmp_path):
    scanned, true = session(tmp_path, "Hz", "i-", "PIL")
    t1w, brain = resample(head("T1w"), true.grid), Volume(true.data > 450, true.grid)
    distortion = from_anatomy(t1w, brain.data, np.empty((0, 3)), scanned, 1)
    none = Distortion(Volume(0 * true.data, true.grid), distortion.direction)
    before, after = (errors(d, brain, "i-", "PIL").mean() for d in (none, distortion))
    assert after < 0.8 * before

    # On the run it lies 8 mm further forward than on the T1w, as its oedema may.
    on_t1w, on_run = (ball(true.grid, [35, y, 35], 15) for y in (-44, -36))
    lesion = true.grid.coordinates(np.flatnonzero(on_t1w | on_run))
    t1w = Volume(np.where(on_t1w, 100, t1w.data), true.grid)
    scanned = Volume(np.where(on_run, 1500, scanned.data), true.grid)
    masked, unmasked = (
        from_anatomy(t1w, brain.data, points, scanned, 1).shift.data - distortion.shift.data
        for points in (lesion, lesion[:0])
    )
    assert np.abs(masked[on_t1w]).mean() < 0.5 < np.abs(unmasked[on_t1w]).mean()


def test_a_real_pair_agree_better_and_the_field_is_high_over_the_sinuses(real_data, tmp_path):
    """A phase map of any head is high there too, so the two kinds have one sign."""
    scans = []
    for name in ("AP", "PA"):
        image = nib.load(real_data / "fieldmaps" / f"dir-{name}_epi.nii.gz").slicer[
            34:94:2, :, 15:45
        ]
        image.to_filename(path := tmp_path / f"dir-{name}_epi.nii")
        scans.append(Scan(File.parse(path), open_volume(path)))
    shifts = np.outer([-0.0355, 0.0355], image.affine[:3, 1])
    field = measure_field(OppositePair(tuple(scans), shifts), 0)
    before = [Volume.read(one.image) for one in scans]
    after = [Distortion.of(field.hz, v).undo(one) for v, one in zip(shifts, before, strict=True)]
    was, now = (correlation(a.data, b.data, field.brain) for a, b in (before, after))
    assert was < 0.75 and now > 0.9
    assert field.hz.at(apply_affine(image.affine, [[15, 98, 14]]))[0] > 60
