"""Small parcellation problems, as arrays."""

from types import SimpleNamespace

import numpy as np
from scipy import ndimage

from bids_mrfparc.methods.graph import voxel_edges


def problem(seed, shape=(14, 12, 8), n_networks=7, n_times=60, noise=2.0, neighbors=6):
    """Voronoi networks whose centres have left the atlas's. Labels have gaps, and some are 0."""
    rng = np.random.default_rng(seed)
    voxels = np.argwhere(np.ones(shape, bool))
    centres = rng.uniform(0, shape, (n_networks, 3))

    def nearest(points):
        return np.linalg.norm(voxels[:, None] - points, axis=2).argmin(axis=1)

    truth = nearest(centres + rng.normal(0, 1.0, centres.shape))
    shared = ndimage.gaussian_filter(
        rng.standard_normal((*shape, n_times)), (0.7, 0.7, 0.7, 0)
    ).reshape(-1, n_times)
    series = rng.standard_normal((n_networks, n_times))[truth] + noise * shared / shared.std()
    inside = rng.random(len(voxels)) > 0.05
    edges, weights = voxel_edges(np.ones(shape, bool), np.ones(3), neighbors)
    return SimpleNamespace(
        series=series.astype(np.float32),
        atlas=(3 * nearest(centres) + 2) * inside,
        truth=(3 * truth + 2) * inside,
        edges=edges,
        weights=weights,
        coords=3.0 * (voxels - (np.array(shape) - 1) / 2),
    )
