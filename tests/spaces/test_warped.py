import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec

from bids_mrfparc.formats.images import open_image
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.warped import read_run_mask, read_series, warp_image
from tests.study import SPACE, patient, save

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


@pytest.mark.slow
def test_a_run_in_t1w_space_gives_the_maps_of_the_same_run_in_the_template(empty, tmp_path):
    """The head lies tilted and shifted, and the voxels meet the template's after the warp."""
    empty.add_patient()
    grid = patient().template.grid
    affine = from_matvec(grid.affine[:3, :3], 6 * np.round(grid.affine[:3, 3] / 6))
    to_t1w = from_matvec(TILT, [20, -15, 30])

    def store(image, name, affine):
        save(empty.path(f"sub-01_task-rest_{name}.nii.gz"), np.asanyarray(image.dataobj), affine)

    for name in ("desc-preproc_bold", "desc-brain_mask"):
        image = nib.load(empty.one(f"*{name}.nii.gz"))
        store(image, f"space-T1w_{name}", to_t1w @ affine)
        store(image, f"space-{SPACE}_{name}", affine)
    sidecar = empty.one("*_bold.json")
    sidecar.rename(empty.root / "task-rest_bold.json")
    flags = "--analyses", "networks", "--methods", "mrf", "--lag-correction", "never"
    ready = empty.run(*flags, out=tmp_path / "ready").ok()

    for path in list(empty.preproc.rglob(f"*space-{SPACE}*")):
        path.unlink()
    save(empty.path("sub-01_desc-preproc_T1w.nii.gz", "anat"), patient().lesion, to_t1w @ affine)
    warp = write_warp(empty.path(f"sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5", "anat"), to_t1w)
    warped = empty.run(*flags).ok()

    expected, found = (
        Volume.read(open_image(outcome.one(f"*space-{SPACE}*desc-mrf_dseg.nii.gz")))
        for outcome in (ready, warped)
    )
    labelled = expected.data > 0
    assert np.mean(found.on(expected.grid)[labelled] == expected.data[labelled]) > 0.99
    assert any(warp.name in source for source in warped.json()["Sources"])
