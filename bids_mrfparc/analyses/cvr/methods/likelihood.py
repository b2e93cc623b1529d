"""Eq. 1 of Vincent 2013 for one parcel, reduced to the few products that the sampler needs."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .design import Design, without_drift
from .noise import Noise
from .sampler import Data
from .shapes import smoothness


class Likelihood(NamedTuple):
    """The sampler holds a shape as coefficients, whose prior covariance is the identity."""

    data: Data
    bases: np.ndarray  # (2, lags, lags) from those coefficients to h and to g

    @classmethod
    def of(cls, series: np.ndarray, design: Design, noise: Noise, graph: csr_array) -> "Likelihood":
        white, x = noise.whitening, design.stimulus()
        # Flat priors on the drift and the baseline amount to projecting them out.
        nuisance = np.linalg.qr(white @ np.column_stack([design.drift(), design.w]))[0]
        f = without_drift(np.array([x.T, x.T * design.w]) @ white.T, nuisance).mT
        root = np.linalg.cholesky(smoothness())
        energy, turn = np.linalg.eigh((f @ root).mT @ (f @ root))
        bases = root @ turn
        f = f @ bases
        own = noise.own * noise.redundancy
        data = Data(
            energy=np.maximum(energy, 0),
            overlap=np.ascontiguousarray(f.mT @ f[::-1]),
            products=np.ascontiguousarray(series @ (white.T @ f)),
            noise=own,
            patterns=np.ascontiguousarray(noise.patterns),
            strength=noise.patterns**2 @ (1 / own),
            indptr=graph.indptr.astype(np.int32),
            indices=graph.indices.astype(np.int32),
        )
        return cls(data, bases)

    def coefficients(self, shapes: np.ndarray) -> np.ndarray:
        """(2, n, lags) for (n, lags) shapes, taken as h and as g."""
        return np.linalg.solve(self.bases, shapes.T).mT

    def information(self, coefficients: np.ndarray) -> np.ndarray:
        """(2, n) the precision of a level under each of those shapes, for noise of variance 1."""
        return np.vecdot(coefficients**2, self.data.energy[:, None])

    def least_squares(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(2, nodes) levels under one (2, lags) pair of shapes, and their (2,) information."""
        pair = coefficients[:, None]
        information = self.information(pair)
        return np.vecdot(self.data.products, pair) / information, information[:, 0]
