"""Skull stripping of real heads. benchmarks/raw_heads.py tries them all, and registers them too."""

import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.names import File
from bids_mrfparc.preproc.checks import judge_warp
from bids_mrfparc.preproc.normalise import Target, measure_warp, normalise
from bids_mrfparc.preproc.scans import fit_to_t1w, stripping
from bids_mrfparc.preproc.strip import extract_brain, generous_brain
from bids_mrfparc.preproc.template import NILEARN_SPACE, find_template
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.resampling import moved, narrow, resample_mask, widen
from tests import real_heads
from tests.raw_phantom import rigid
from tests.real_heads import HEADS, TILT, read_head, read_scan

pytest.importorskip("ants")
pytest.importorskip("onnxruntime")
pytestmark = pytest.mark.slow


@cache
def stripped(data_folder, name):
    return extract_brain(read_head(data_folder, name), None)


def stripped_head(data_folder, name):
    """The T1w without its bias, and its brain."""
    head = stripped(data_folder, name)
    return head.image, head.brain


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def test_a_tilted_mp2rage_with_a_long_neck_gives_the_same_brain(real_data):
    t1w, brain = stripped_head(real_data, "coarse")
    head = extract_brain(moved(real_heads.mp2rage(*with_neck(t1w, brain)), TILT), None)
    expected = resample_mask(moved(Volume(brain, t1w.grid), TILT), head.image.grid)
    assert 1400 < brain.sum() * t1w.grid.voxel_ml < 1750
    assert dice(head.brain, expected) > 0.95


def with_neck(t1w, brain):
    longer = real_heads.long_neck(t1w, brain)
    return longer, resample_mask(Volume(brain, t1w.grid), longer.grid)


@pytest.mark.parametrize("has_mask", [False, True])
def test_a_large_cavity_at_the_surface_stays_in_the_brain(real_data, has_mask):
    t1w, brain = stripped_head(real_data, "coarse")
    lesion = Volume(real_heads.surface_lesion(brain, t1w.grid, (0.5, 1, 0.5), 45), t1w.grid)
    scan = real_heads.cavity(t1w, brain, lesion.data, brightness=0.03)
    head = extract_brain(scan, lesion if has_mask else None)
    painted = resample_mask(lesion, head.image.grid)
    assert head.brain[painted].mean() >= (1 if has_mask else 0.95)
    assert widen(head.abnormal, head.image.grid, 4)[painted].mean() > 0.95
    assert dice(head.brain, resample_mask(Volume(brain, t1w.grid), head.image.grid)) > 0.97


def test_the_glioma_stays_in_the_brain_without_a_mask(real_data):
    head = stripped(real_data, "tumour")
    t1w, brain = head.image, generous_brain(head)
    files = [File.parse(real_data / HEADS[name]) for name in ("tumour-brats", "tumour")]
    to_t1w = fit_to_t1w(*files, seed=0)[0]
    labels = read_scan(real_data / "heads" / "tumour_brats_seg.nii.gz")
    tumour = resample_mask(moved(Volume(labels.data > 0, labels.grid), to_t1w), t1w.grid)
    assert tumour.sum() * t1w.grid.voxel_ml > 20
    # The segmentation is automatic, and from 5.5 mm slices: it reaches into the skull.
    assert brain[tumour].mean() > 0.98 and widen(brain, t1w.grid, 4)[tumour].all()


def test_a_head_that_syn_has_fitted_back_to_front_is_refused(real_data):
    head, target = stripped(real_data, "coarse"), Target.of(find_template(NILEARN_SPACE).brain())
    turned = replace(head, pose=head.pose @ rigid([0, -40, 0], [0, 0, 180]))
    fit = measure_warp(head, target, normalise(turned, target, 0).to_scan())
    with pytest.raises(InputError, match="registration to MNI failed"):
        judge_warp(fit, File.parse(real_data / HEADS["coarse"]), "MNI")


def test_another_persons_scan_is_refused(real_data):
    t2w, t1w = (
        File.parse(real_data / "heads" / f"{n}.nii.gz") for n in ("stroke_T2w", "tumour_T1w")
    )
    with pytest.raises(InputError, match=r"(?s)registration to the T1w failed.*stroke_T2w"):
        fit_to_t1w(t2w, t1w, seed=0)


def test_a_mean_bold_image_registers_without_a_t1w(real_data):
    if not shutil.which("dcm2niix"):
        pytest.skip("dcm2niix is not installed")
    head = extract_brain(read_scan(real_data / "dicom" / "bold"), None, is_t1w=False)
    target = Target.of(find_template(NILEARN_SPACE).brain())
    to_scan = normalise(head, target, 0, is_t1w=False).to_scan()
    fit = measure_warp(head, target, to_scan)
    judge_warp(fit, File.parse(real_data / "sub-1_bold.nii"), NILEARN_SPACE)
    bright = head.image.data > 0.6 * np.median(head.image.data[head.brain])
    signal = resample_mask(Volume(bright, head.image.grid), target.image.grid, to_scan)
    grid = target.image.grid
    cerebrum = narrow(target.brain, grid, 6) & (grid.coordinates()[:, 2] > 10).reshape(grid.shape)
    assert signal[cerebrum].mean() > 0.98
    assert widen(target.brain, grid, 6)[signal].mean() > 0.98


@pytest.mark.parametrize("scale", [0, 1])
def test_a_scan_with_no_head_is_refused_by_name(tmp_path, scale):
    noise = scale * np.random.default_rng(0).random((20, 20, 20), np.float32)
    file = File.parse(tmp_path / "sub-1_T1w.nii")
    with pytest.raises(InputError, match=r"(?s)skull stripping failed.*sub-1_T1w"), stripping(file):
        extract_brain(Volume.of(noise, np.diag([2, 2, 2, 1])), None)
