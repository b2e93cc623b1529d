import numpy as np
import pytest
from nibabel import load
from nibabel.affines import apply_affine

from bids_mrfparc.analyses.networks.options import DEFAULT_METHODS
from bids_mrfparc.simulate.patient import template
from tests.study import ATLAS_ONLY, run, validator_errors

pytestmark = pytest.mark.slow

PEOPLE = "sub-decnef", "sub-forrest"


def test_both_real_participants_run_with_no_options(real_data, tmp_path):
    outcome = run(real_data / "real", tmp_path / "out", "participant").ok()
    for who in PEOPLE:
        (mask,) = map(load, (real_data / "real").rglob(f"{who}*label-L_mask.nii.gz"))
        points = apply_affine(mask.affine, np.argwhere(mask.get_fdata()))
        for method in DEFAULT_METHODS:
            image = load(outcome.one(f"{who}*desc-{method}_dseg.nii.gz"))
            voxels = np.rint(apply_affine(np.linalg.inv(image.affine), points)).astype(int)
            assert not image.get_fdata()[tuple(voxels.T)].any()
        atlas, mrf, liu = (
            outcome.table(f"{method}_dseg", who)["cohesion"] for method in ("atlas", "mrf", "liu")
        )
        assert atlas.mean() < mrf.mean() < liu.mean()
        assert (mrf > atlas).sum() >= 14
        assert "could not be drawn" not in outcome.one(f"{who}.html").read_text()
    assert validator_errors(outcome.out) == []


@pytest.mark.parametrize(("who", "condition"), [("forrest", "face"), ("decnef", "living")])
def test_the_seed_of_a_visual_task_is_in_visual_cortex(real_data, tmp_path, who, condition):
    flags = "--participant-label", who, "--task-networks", f"{condition}=1,2", *ATLAS_ONLY
    outcome = run(real_data / "real", tmp_path, "participant", *flags, "--no-report").ok()
    row = outcome.table("concordance").iloc[0]
    base = template(3.0)
    (voxel,) = base.grid.nearest(row[["seed_x", "seed_y", "seed_z"]].to_numpy(float)[None])
    assert base.atlas.flat[voxel] in (1, 2)
    assert row["concordance"] > 0.5
