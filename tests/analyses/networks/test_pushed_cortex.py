import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_mrfparc.simulate.tumour import grow_tumour
from bids_mrfparc.spaces.domain import lesion_distance
from bids_mrfparc.spaces.grid import Grid
from tests.study import SPACE, dice, in_ras, patient, run, save

ONLY = "--analyses", "networks", "--methods", "atlas", "softmrf", "--no-report", "--nprocs", 1
SOMATOMOTOR = 3, 4


@pytest.mark.slow
def test_the_motor_strip_of_a_real_run_is_found_where_a_tumour_put_it(real_data, tmp_path):
    root, rng = tmp_path / "bids", np.random.default_rng(0)
    others = shutil.ignore_patterns("sub-forrest", "lesion_masks", "*run-1*")
    shutil.copytree(real_data / "real", root, ignore=others, copy_function=shutil.copyfile)
    for folder in [root, *root.rglob("*/")]:
        folder.chmod(0o755)
    healthy = run(root, tmp_path / "healthy", "participant", *ONLY).ok().labels("softmrf")

    image = nib.load(path := next(root.rglob("*preproc_bold.nii.gz")))
    grid, brain = Grid.of(image.shape, image.affine), in_ras(next(root.rglob("*brain_mask.nii.gz")))
    lesion = (np.linalg.norm(grid.coordinates() - [36, -6, 48], axis=1) < 20).reshape(grid.shape)
    tumour = grow_tumour(rng, grid, lesion, 12, "radial")
    pushed = tumour.scan(rng, grid.orient(image.get_fdata(dtype=np.float32)))
    path.unlink()
    save(path.with_suffix(""), grid.image(pushed))
    save(
        root / f"sub-decnef/anat/sub-decnef_space-{SPACE}_label-L_mask.nii.gz", lesion, grid.affine
    )
    outcome = run(root, tmp_path / "out", "participant", *ONLY).ok()

    truth, distance = tumour.carry(healthy).reshape(grid.shape), lesion_distance(lesion, grid)
    near = (distance > 0) & (distance <= 15) & (truth > 0) & (brain > 0)
    atlas, softmrf = outcome.labels("atlas"), outcome.labels("softmrf")
    np.testing.assert_array_equal(atlas > 0, softmrf > 0)
    assert (softmrf[near] > 0).mean() > 0.95
    strip = [
        dice(*np.isin([labels[near], truth[near]], SOMATOMOTOR)) for labels in (atlas, softmrf)
    ]
    assert strip[1] > max(0.8, strip[0] + 0.05)

    (effect,) = outcome.json()["MassEffect"]
    assert 6 < effect["DisplacementMm"] < 15  # The prior shrinks it.
    written = in_ras(outcome.one("*_desc-masseffect_displacement.nii.gz"))
    true = (grid.coordinates() - tumour.origin).reshape(written.shape)
    assert np.median(np.linalg.norm(written - true, axis=3)[near]) < 5


@pytest.mark.slow
def test_maps_on_different_masks_are_not_pooled(empty):
    base = patient().template
    grey = (base.atlas > 0) & (base.grid.coordinates()[:, 1].reshape(base.grid.shape) > -80)
    empty.add_run("sub-01_task-rest")
    empty.add_run("sub-02_task-rest")
    save(empty.path(f"sub-02_space-{SPACE}_label-GM_probseg.nii.gz", "anat"), grey.astype("f4"))
    outcome = empty.run("--analyses", "networks", "--methods", "atlas").ok()
    np.testing.assert_array_equal(outcome.labels("atlas", "sub-01"), base.atlas)
    np.testing.assert_array_equal(outcome.labels("atlas", "sub-02"), base.atlas * grey)
    assert any("GM_probseg" in uri for uri in outcome.json("sub-02*_networks.json")["Sources"])
    log = empty.run(level="group").ok().log
    assert all(words in log for words in ("not pooled", "own grey matter", "template cortex"))
