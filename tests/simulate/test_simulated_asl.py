import nibabel as nib
import numpy as np

from bids_mrfparc.analyses.cvr.methods.design import BASELINE, PERFUSION
from bids_mrfparc.analyses.cvr.methods.glm import fit_glm
from bids_mrfparc.simulate.asl import add_asl_run, paper_design
from bids_mrfparc.simulate.patient import simulate_patient


def test_the_demos_run_is_small_and_reacts_only_away_from_the_lesion(tmp_path):
    still = add_asl_run(tmp_path, "01", simulate_patient(np.random.default_rng(0), voxel_mm=6))
    data = nib.as_closest_canonical(nib.load(next(tmp_path.rglob("*_asl.nii.gz")))).get_fdata()
    brain = data.any(axis=3)
    levels = fit_glm(data[brain], paper_design()).levels
    assert brain.sum() < 3000
    assert levels[still[brain], PERFUSION].mean() < 0
    assert levels[~still[brain], PERFUSION].mean() > 0.3 * levels[:, BASELINE].mean()
