import numpy as np

from bids_mrfparc.preproc.methods.shading import estimate_shading


def test_a_strong_field_is_found_and_a_large_dark_lesion_is_not_taken_for_it():
    rng = np.random.default_rng(0)
    x, y, z = np.indices((24, 24, 24)) / 12 - 1
    mask, lesion = x**2 + y**2 + z**2 < 0.9, (x - 0.7) ** 2 + y**2 + z**2 < 0.4
    tissue = np.where(lesion, 0.1, rng.choice([0.6, 1], mask.shape)) * rng.normal(
        1, 0.02, mask.shape
    )
    field = 2**y * (1 + x**2 + z**2)
    error = np.log(estimate_shading(tissue * field, mask) / field)[mask]
    assert np.log(field)[mask].std() > 0.3 and error.std() < 0.03
