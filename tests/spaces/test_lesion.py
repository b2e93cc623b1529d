import logging
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_mrfparc import InputError
from bids_mrfparc.formats.images import open_image, open_volume
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.simulate.patient import template
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.lesion import mask_lesion, overlap
from bids_mrfparc.spaces.transforms import pull_back
from tests.study import ATLAS_ONLY, SPACE, dice, patient, save

GRID, LESION = patient().template.grid, patient().lesion
STRIPES = np.indices(GRID.shape)[1] % 2 == 0


def place(data, affine=GRID.affine, transforms=(), **options):
    with TemporaryDirectory() as folder:
        image = open_image(save(Path(folder, "m.nii"), data, affine))
        return mask_lesion(image, transforms, GRID, LesionOptions(**options))


@pytest.mark.parametrize(
    ("values", "logged"),
    [
        (LESION * 255, "labels 255"),
        (np.where(LESION, 0.6, 0.4), "cut at 0.5"),
        (np.where(LESION, 1, np.nan), "labels 1"),
        (LESION * np.where(STRIPES, 1, 4), "labels 1, 4"),
    ],
)
def test_any_coding_gives_the_same_lesion(caplog, values, logged):
    caplog.set_level(logging.INFO)
    np.testing.assert_array_equal(place(values.astype(np.float32)), LESION)
    assert logged in caplog.text


def test_lesion_labels_pick_among_tumour_labels():
    values = LESION * np.where(STRIPES, 1, 4)
    np.testing.assert_array_equal(place(values, labels=(4,)), LESION & ~STRIPES)
    with pytest.raises(InputError, match="none of the --lesion-labels"):
        place(values, labels=(2,))


def test_an_absent_label_gets_a_warning_if_another_is_not_picked(caplog):
    values = LESION * np.where(STRIPES, 1, 3)
    place(values, labels=(1, 2, 3))
    assert "--lesion-labels" not in caplog.text
    place(values, labels=(1, 4))
    assert "has no label 4, and holds labels 1, 3" in caplog.text


def test_a_speck_survives_and_a_voxel_that_it_only_touches_stays_healthy():
    assert place(np.ones((1, 1, 1)), from_matvec(np.eye(3), [32.5, 2.5, 32.5])).sum() == 1
    assert place(np.ones((1, 1, 1)), from_matvec(np.eye(3), [33, 2.5, 32.5])).sum() == 2


def test_dilation_is_in_millimetres():
    np.testing.assert_array_equal(place(LESION, dilate=6), ndimage.binary_dilation(LESION))


def test_an_empty_mask_warns(caplog):
    assert not place(np.zeros(GRID.shape)).any()
    assert "is empty" in caplog.text


def test_an_inverted_or_misplaced_mask_is_refused():
    with pytest.raises(InputError, match=r"(?s)of the brain.*inverted"):
        place(~LESION)
    with pytest.raises(InputError, match=r"(?s)of the brain.*brain mask"):
        place(patient().template.tissue > 0)
    with pytest.raises(InputError, match="without its header"):
        place(LESION, np.eye(4))
    with pytest.raises(InputError, match="outside the brain"):
        place(LESION, from_matvec(np.eye(3), [0, 0, 200]) @ GRID.affine)


@pytest.fixture(scope="module")
def warp(tmp_path_factory):
    """A nonlinear registration of a turned, shifted and bent head to the template, by ANTsPy."""
    ants = pytest.importorskip("ants")
    folder, base = tmp_path_factory.mktemp("warp"), template(4.0)
    x, y, z = np.indices(base.grid.shape)
    bent = ndimage.map_coordinates(
        base.t1w, [x + 1.5 * np.sin(y / 7), y + 1.5 * np.sin(z / 7), z], order=1
    )
    pose = from_matvec(nib.eulerangles.euler2mat(0.12, 0, 0.1), [9, -14, 6])
    fixed = ants.image_read(str(save(folder / "fixed.nii", base.t1w, base.grid.affine)))
    moving = ants.image_read(str(save(folder / "moving.nii", bent, pose @ base.grid.affine)))
    fit = ants.registration(
        fixed, moving, "SyN", write_composite_transform=True, outprefix=str(folder / "x")
    )
    return ants, Path(fit["fwdtransforms"])


@pytest.mark.slow
def test_a_native_mask_lands_where_ants_puts_it(empty, real_data, warp, tmp_path):
    ants, transform = warp
    source = real_data / "lesions" / "bwsrsub-1029_lesion.nii.gz"
    mask = empty.add_lesion("sub-01_space-T1w_label-lesion_roi", nib.load(source))
    empty.add_run(voxel_mm=4.0)
    (link := empty.path(f"sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5", "anat")).parent.mkdir()
    link.write_bytes(transform.read_bytes())

    # ANTs resamples to 1 mm. A run's voxel is lesion if any of the 64 within it is.
    grid = template(4.0).grid
    fine = np.zeros(np.multiply(grid.shape, 4), np.uint8)
    reference = ants.image_read(
        str(save(tmp_path / "r.nii", fine, grid.affine @ from_matvec(np.eye(3) / 4, [-0.375] * 3)))
    )
    moved = ants.apply_transforms(
        reference, ants.image_read(str(mask)), [str(transform)], "nearestNeighbor"
    ).numpy()
    expected = moved.reshape(grid.shape[0], 4, grid.shape[1], 4, grid.shape[2], 4).any(
        axis=(1, 3, 5)
    )

    assert dice(empty.run(*ATLAS_ONLY).ok().lesion(), expected) >= 0.95
    assert dice(overlap(Volume.read(open_volume(source)), grid), expected) < 0.7


@pytest.mark.slow
def test_a_speck_survives_a_nonlinear_warp(warp):
    for x in np.linspace(30, 33, 5):
        speck = place(np.ones((1, 1, 1)), from_matvec(0.4 * np.eye(3), [x, -20, 30]), [warp[1]])
        centre = GRID.coordinates(np.flatnonzero(speck))[0]
        assert np.linalg.norm(pull_back([warp[1]])(centre[None]) - [x, -20, 30]) < 7


def test_a_damaged_transform_is_refused(tmp_path, warp):
    (path := tmp_path / "x.h5").write_bytes(warp[1].read_bytes()[:5000])
    with pytest.raises(InputError, match=r"(?s)transform is damaged.*x\.h5"):
        pull_back([path])
