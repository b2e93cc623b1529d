import numpy as np
import pytest
from nibabel.affines import from_matvec

from bids_mrfparc.formats.images import open_image
from bids_mrfparc.spaces.warped import read_run_mask, read_series, warp_image
from tests.study import save

TILT = np.array([[0.96, -0.28, 0], [0.28, 0.96, 0], [0, 0, 1]])
LPS = np.diag([-1.0, -1, 1, 1])


def write_warp(path, matrix):
    """An ITK file by which RAS points of the template move to `matrix` times themselves."""
    ants = pytest.importorskip("ants")
    itk = LPS @ matrix @ LPS
    transform = ants.create_ants_transform(matrix=itk[:3, :3], translation=itk[:3, 3])
    path.parent.mkdir(parents=True, exist_ok=True)
    ants.write_transform(ants.compose_ants_transforms([transform]), str(path))
    return path


def test_a_warped_series_and_its_mask_equal_what_ants_makes(tmp_path):
    ants = pytest.importorskip("ants")
    voxels = np.random.default_rng(0).random((20, 24, 18, 2), np.float32)
    affine = from_matvec(np.diag([-7.0, 7, 8]), [61.3, -90.2, -50.4])
    mask = save(tmp_path / "mask.nii", voxels[..., 1] > 0.5, affine)
    second = save(tmp_path / "second.nii", voxels[..., 1], affine)
    warp = write_warp(tmp_path / "warp.h5", from_matvec(1.1 * TILT, [9, -4, 12]))
    image = warp_image(open_image(save(tmp_path / "bold.nii", voxels, affine)), warp)
    template = save(tmp_path / "template.nii", np.zeros(image.shape, np.float32), image.affine)

    def by_ants(path, interpolator):
        fixed, moving = ants.image_read(str(template)), ants.image_read(str(path))
        return ants.apply_transforms(fixed, moving, [str(warp)], interpolator).numpy()

    np.testing.assert_allclose(list(read_series(image))[1], by_ants(second, "linear"), atol=1e-3)
    assert np.mean(read_run_mask(image, mask) == by_ants(mask, "nearestNeighbor")) > 0.999
