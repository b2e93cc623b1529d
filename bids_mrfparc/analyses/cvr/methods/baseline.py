"""The perfusion baseline alpha (Vincent 2013, eq. 4), under a flat prior.

Given the responses it is a least-squares estimate, so it need not be part of the chain.
"""

from typing import NamedTuple

import numpy as np

from .design import Design, without_drift
from .noise import Noise


class Baseline(NamedTuple):
    mean_perfusion: np.ndarray  # (nodes,) what alpha would be with no response
    variance: np.ndarray  # (nodes,) given the responses
    leak: np.ndarray  # (2, lags) what a response at each lag adds to `mean_perfusion`

    @classmethod
    def of(cls, series: np.ndarray, design: Design, noise: Noise) -> "Baseline":
        drift = np.linalg.qr(noise.whitening @ design.drift())[0]
        w = without_drift(noise.whitening @ design.w, drift)
        weights = w @ noise.whitening / (w @ w)
        leak = np.array([weights, weights * design.w]) @ design.stimulus()
        return cls(series @ weights, noise.total / (w @ w), leak)

    def given(self, levels: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """(draws, nodes) means, from (draws, 2, nodes) levels and (draws, 2, lags) shapes."""
        return self.mean_perfusion - np.einsum("di,din->dn", np.vecdot(shapes, self.leak), levels)
