"""Masks in each tool's format and coding give the same lesion."""

import logging

import nibabel as nib
import numpy as np
import pytest

from bids_mrfparc import InputError
from bids_mrfparc.formats.images import open_image
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.masks import read_mask
from tests.drawing_tools import EXTENSIONS, save_as, save_segments
from tests.raw_phantom import rigid

# Oblique, sagittal and mirrored, with three voxel sizes.
AFFINE = rigid([31, -40, 12], [8, -5, 11]) @ np.array(
    [[0, 0, 3.0, 0], [-1, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1]]
)
CORE, OEDEMA, CYST = np.zeros((3, 14, 12, 10), bool)
CORE[3:6, 2:5, 4], OEDEMA[2:9, 2:4, 3:6], CYST[11, 8:10, 7] = True, True, True


def assert_lesion(path, expected, labels=()):
    mask, truth = read_mask(open_image(path), labels), Volume.of(expected, AFFINE)
    found, wanted = (v.grid.coordinates(np.flatnonzero(v.data)) for v in (mask, truth))
    np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize("extension", [*EXTENSIONS, ".img.gz"])
def test_each_format_gives_the_same_voxels_in_the_world(tmp_path, extension):
    assert_lesion(save_as(tmp_path / f"m{extension}", CORE | CYST, AFFINE), CORE | CYST)


def test_either_file_of_a_pair_may_be_named(tmp_path):
    assert_lesion(save_as(tmp_path / "m.img", CORE, AFFINE).with_suffix(".hdr"), CORE)


def test_analyze_is_read_only_with_spms_orientation(tmp_path):
    nib.Spm2AnalyzeImage(CORE.astype(np.uint8), AFFINE).to_filename(path := tmp_path / "m.img")
    assert_lesion(path, CORE)
    path.with_suffix(".mat").unlink()
    with pytest.raises(InputError, match=r"Analyze 7\.5.*left and right cannot be told"):
        open_image(path)


def test_overlapping_segments_are_joined_or_picked_in_slicers_order(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    segments = [("oedema", 0, 1), ("core", 1, 1), ("cyst", 0, 2)]
    path = save_segments(tmp_path / "m.seg.nrrd", [OEDEMA + 2 * CYST, CORE], AFFINE, segments)
    assert_lesion(path, CORE | OEDEMA | CYST)
    assert "segments 1 (oedema), 2 (core), 3 (cyst)" in caplog.text
    assert_lesion(path, CORE, [2])
    assert_lesion(path, OEDEMA | CYST, [1, 3])
    with pytest.raises(InputError, match=r"(?s)none of the --lesion-labels.*2 \(core\)"):
        read_mask(open_image(path), [4])


def test_an_old_slicer_gives_each_segment_a_layer(tmp_path):
    segments = [("oedema", None, None), ("core", None, None)]
    assert_lesion(
        save_segments(tmp_path / "m.seg.nrrd", [OEDEMA, CORE], AFFINE, segments), CORE, [2]
    )


@pytest.mark.parametrize(("values", "label"), [((1, 1), 2), ((0.7, 0.9), 2), ((2, 4), 4)])
def test_volumes_are_joined_or_picked_by_their_value_or_else_their_number(tmp_path, values, label):
    data = (np.stack([OEDEMA, CYST], axis=-1) * values).astype(np.float32)
    path = save_as(tmp_path / "m.nii.gz", data, AFFINE)
    assert_lesion(path, OEDEMA | CYST)
    assert_lesion(path, CYST, [label])


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("share", [0, 0.05, 0.5, 0.9])
def test_a_cut_file_of_any_format_is_refused(tmp_path, extension, share):
    noise = np.random.default_rng(0).random(CORE.shape) < 0.5
    whole = (path := save_as(tmp_path / f"m{extension}", noise, AFFINE)).read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=path.name):
        read_mask(open_image(path))


@pytest.mark.parametrize(
    ("extension", "old", "new", "cause"),
    [
        (".nrrd", b"left-posterior-superior", b"3D-right-handed", "left and right cannot be told"),
        (".nrrd", b"sizes: 14 12 10", b"sizes: 900 900 900", "The limits are"),
        (".nrrd", b"encoding", b"data file: m.raw\nencoding", "in another file"),
        (".mha", b"TransformMatrix", b"Comment", "left and right cannot be told"),
        (".mha", b"DimSize = 14 12 10", b"DimSize = 900 900 900", "The limits are"),
        (".mha", b"= LOCAL", b"= m.raw", "in another file"),
    ],
)
def test_an_unusable_header_is_refused_with_its_cause(tmp_path, extension, old, new, cause):
    path = save_as(tmp_path / f"m{extension}", CORE, AFFINE)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=cause):
        open_image(path)
