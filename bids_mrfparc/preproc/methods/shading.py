"""A first estimate of a strong bias field, which N4 alone would take hundreds of steps to reach."""

from itertools import product

import numpy as np

from bids_mrfparc.methods.graph import voxel_edges

_DEGREE = 3
# Two voxels of one tissue differ by about this much in the logarithm.
_SAME_TISSUE = 0.05
_ITERATIONS = 20


def estimate_shading(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A smooth positive field on the image's voxels. The image must be positive in the mask.

    Its logarithm is the polynomial that best explains the steps between neighbours. Steps between
    tissues are outliers (Zheng 2009), so a large lesion does not pass for shade.
    """
    voxels = np.argwhere(mask)
    positions = (np.indices(mask.shape).reshape(3, -1).T - voxels.mean(axis=0)) / voxels.std()
    terms = polynomial_terms(positions)

    nodes = np.flatnonzero(mask)
    first, second = nodes[voxel_edges(mask, np.ones(3), 6)[0]].T
    design, steps = terms[first] - terms[second], np.log(image.flat[first] / image.flat[second])
    residuals = steps
    for _ in range(_ITERATIONS):
        weighted = design.T / (1 + (residuals / _SAME_TISSUE) ** 2)
        coefficients = np.linalg.lstsq(weighted @ design, weighted @ steps)[0]
        residuals = steps - design @ coefficients
    field = terms @ coefficients
    # Beyond the mask a polynomial runs off.
    return np.exp(np.clip(field, field[nodes].min(), field[nodes].max())).reshape(mask.shape)


def polynomial_terms(positions: np.ndarray) -> np.ndarray:
    """(n, 19): the terms of a cubic in (n, 3) positions, without the constant."""
    powers = [p for p in product(range(_DEGREE + 1), repeat=3) if 0 < sum(p) <= _DEGREE]
    x, y, z = (np.vander(axis, _DEGREE + 1, increasing=True) for axis in positions.T)
    return np.column_stack([x[:, i] * y[:, j] * z[:, k] for i, j, k in powers])
