import numpy as np
import pytest
from scipy import ndimage

from bids_mrfparc.simulate.patient import template
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.tissue import BRAIN, CSF, WHITE, tissue_classes
from tests.study import save


@pytest.mark.slow
def test_the_patients_maps_are_eroded_and_kept_below_the_surface(tmp_path):
    grid, fine = template(4.0).grid, template(2.0).grid
    field = np.random.default_rng(0).standard_normal(fine.shape, np.float32)
    white = (ndimage.uniform_filter(field, 12) > 0).astype(np.float32)
    maps = {WHITE: white, CSF: 1 - white}
    paths = tuple(save(tmp_path / f"{kind}.nii", maps[kind], fine.affine) for kind in maps)

    plain = np.minimum(tissue_classes(grid), BRAIN)
    deep = ndimage.distance_transform_edt(plain, 4) > 15
    for kind, probability in maps.items():
        core = ndimage.distance_transform_edt(probability, 2) > 2
        plain[Volume(core, fine).on(grid) & deep] = kind
    assert (plain == WHITE).any() and (plain == CSF).any()
    np.testing.assert_array_equal(tissue_classes(grid, paths), plain)
