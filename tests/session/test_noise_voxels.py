import numpy as np
from scipy.spatial import KDTree

from bids_mrfparc.formats.images import open_image
from bids_mrfparc.session.reading import Masks
from bids_mrfparc.session.sampling import sample_run
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.spaces.tissue import WHITE
from tests.study import save


def test_noise_is_not_taken_from_beside_a_lesion(tmp_path):
    grid = Grid.of((20, 14, 14), np.diag([3.0, 3, 3, 1]))
    bold = np.random.default_rng(0).normal(100, 1, (*grid.shape, 6)).astype(np.float32)
    image = open_image(save(tmp_path / "bold.nii", bold, grid.affine))
    points = grid.coordinates()
    inside = np.linalg.norm(points - [15, 21, 21], axis=1) < 16
    masks = Masks(np.ones(grid.shape, bool), inside.reshape(grid.shape), np.full(grid.shape, WHITE))
    samples = sample_run(
        image, np.ones(6, bool), masks, 6, grid, np.arange(len(points)), inside, tmp_path
    )
    clear = KDTree(points[inside]).query(points)[0] >= 10
    np.testing.assert_array_equal(samples.noise_coords, points[clear])
