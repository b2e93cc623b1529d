"""The field that makes two differently encoded images agree (Andersson 2003; Ruthotto 2012).

A field f moves signal by f v, where v is an image's shift per Hz, and conserves it. So the true
image is I(x + f v) (1 + v · ∇f), from either. Gauss-Newton steps minimise the squared difference
of the two plus the field's roughness, from coarse voxels to fine ones. Fitted with the field are
the head's movement between the images, and a gain for their shading and contrast.

Points are in mm along the first image's axes, from its first voxel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg

from bids_mrfparc.methods.interpolation import linear_at

from .motion import to_matrices
from .shading import polynomial_terms

# From coarse to fine: the voxels' size and the smoothing's sigma in mm, and the number of steps.
_LEVELS = (10, 6, 8), (6, 3, 6), (3.5, 1, 4)
# What the shift's slope and curvature cost, in squares of the typical difference between the
# images. So noise, or another contrast, makes the field stiffer.
_SLOPE, _BEND_MM2 = 10, 3000
# In units of the head's brightness.
_LEAST_DIFFERENCE, _HEAD = 0.01, 0.5
# In typical differences. What differs by far more is lost signal.
_OUTLIER = 5
_NEIGHBOURHOOD_MM = 15
_CG_ITERATIONS = 40


@dataclass(frozen=True)
class Encoded:
    """An image with its geometry."""

    data: np.ndarray
    to_voxels: np.ndarray  # 4 × 4, from points
    shift: np.ndarray  # (3,) mm per Hz
    counts: np.ndarray | None = None  # the voxels that may steer the fit, if not all

    @property
    def zooms(self) -> np.ndarray:
        return 1 / np.linalg.norm(self.to_voxels[:3, :3], axis=1)


def fit_field(first: Encoded, second: Encoded, stiffness: float = 1) -> np.ndarray:
    """The field in Hz, on the first image's voxels.

    It is known up to a constant, which no pair can tell from a shift of the head.
    `stiffness` multiplies the cost of its roughness.
    """
    # In these units the field is a shift in mm, so its roughness costs alike in every protocol.
    mm_per_hz = np.linalg.norm(first.shift - second.shift) / 2
    images = [
        replace(image, data=_scaled(image.data), shift=image.shift / mm_per_hz)
        for image in (first, second)
    ]
    field: np.ndarray = np.zeros((2, 2, 2))
    pose = np.eye(4)
    for mm, sigma, steps in _LEVELS:
        level = _Level([_smoothed(image, sigma) for image in images], mm, stiffness)
        field = _resized(field, level.shape).ravel()
        for _ in range(steps):
            field, pose = level.improve(field, pose)
        field = field.reshape(level.shape)
    return _resized(field, first.data.shape) / mm_per_hz


@dataclass(frozen=True)
class _Corrected:
    """One image at the points of a level."""

    sampled: np.ndarray  # I(x + f v)
    values: np.ndarray  # that times the stretch
    in_view: np.ndarray  # from 0 to 1
    along: sparse.csr_array  # v · ∇


class _Regression:
    """Weighted least squares on (n, k) columns."""

    def __init__(self, columns: np.ndarray, weights: np.ndarray) -> None:
        self.columns, self.weights = columns, weights
        self.inverse = np.linalg.pinv((columns.T * weights) @ columns, 1e-12, hermitian=True)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return self.inverse @ ((self.weights * values) @ self.columns)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.columns @ self.coefficients(values)


class _Level:
    """The problem on one lattice, whose corners are those of the first image."""

    def __init__(self, images: list[Encoded], mm: float, stiffness: float) -> None:
        self.images, zooms = images, images[0].zooms
        extent = np.subtract(images[0].data.shape, 1) * zooms
        self.shape = tuple(np.maximum(2, np.round(extent / np.maximum(zooms, mm)) + 1).astype(int))
        self.spacing, self.centre = extent / np.subtract(self.shape, 1), extent / 2
        self.points = np.indices(self.shape).reshape(3, -1).T * self.spacing
        self.shading = polynomial_terms(self.points / self.centre - 1)
        self.slopes = [self._on_axis(np.gradient, axis) for axis in range(3)]
        steps = [self._on_axis(np.diff, axis) for axis in range(3)]
        laplacian = sparse.csr_array(sum(step.T @ step for step in steps))
        self.roughness = stiffness * (_SLOPE * laplacian + _BEND_MM2 * laplacian @ laplacian)

    def improve(self, field: np.ndarray, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One step, which is halved until it lowers the cost."""
        a, b = self._correct(field, pose)
        gain, fit, typical = self._fit_gain(a, b)
        roughness = typical**2 * self.roughness

        def cost(field: np.ndarray, a: _Corrected, b: _Corrected) -> float:
            difference = fit.residuals(a.values - gain * b.values)
            return fit.weights @ difference**2 + field @ (roughness @ field)

        # A small change d of the field changes a corrected image by v · ∇(sampled d).
        by_field = sparse.csr_array(a.along * a.sampled - b.along * (gain * b.sampled))
        slopes = np.column_stack([gain * (slope @ b.values) for slope in self.slopes])
        turns = np.cross(self.points - self.centre, slopes)
        others = _Regression(np.hstack([slopes, turns, fit.columns]), fit.weights)
        difference = a.values - gain * b.values
        change = _field_step(by_field, others, difference, roughness, field)
        movement = others.coefficients(difference + by_field @ change)[None, :6]

        before = cost(field, a, b)
        for length in (1, 0.5, 0.25):
            new_field = field + length * change
            new_pose = pose @ to_matrices(length * movement, self.centre)[0]
            if cost(new_field, *self._correct(new_field, new_pose)) < before:
                return new_field, new_pose
        return field, pose

    def _correct(self, field: np.ndarray, pose: np.ndarray) -> list[_Corrected]:
        corrected = []
        for image, matrix in zip(self.images, (np.eye(4), pose), strict=True):
            # The field turns with the head, and the phase encoding stays with the scanner.
            direction, to_voxels = matrix[:3, :3].T @ image.shift, image.to_voxels @ matrix
            points = self.points + np.outer(field, direction)
            voxels = points @ to_voxels[:3, :3].T + to_voxels[:3, 3]
            sampled = linear_at(image.data, to_voxels, points)
            margin = np.minimum(voxels, np.subtract(image.data.shape, 1) - voxels).min(axis=1)
            in_view = np.clip(1 + 2 * margin, 0, 1)
            if image.counts is not None:
                in_view *= linear_at(image.counts, to_voxels, points)
            along = sum(v * slope for v, slope in zip(direction, self.slopes, strict=True))
            corrected.append(_Corrected(sampled, sampled * (1 + along @ field), in_view, along))
        return corrected

    def _fit_gain(self, a: _Corrected, b: _Corrected) -> tuple[np.ndarray, _Regression, float]:
        """The factor from b to a, its robust fit, and the typical difference that it leaves.

        It is a polynomial in space, plus one in b's brightness relative to the tissue around.
        """
        image, sigma = b.values.reshape(self.shape).clip(0), _NEIGHBOURHOOD_MM / self.spacing
        squares, means = (ndimage.gaussian_filter(image**n, sigma) for n in (2, 1))
        relative = (image * means / (squares + 1e-6)).ravel().clip(0, 3)
        terms = np.column_stack([self.shading, *(relative**n for n in range(4))])
        columns, in_view = terms * b.values[:, None], a.in_view * b.in_view
        fit = _Regression(columns, in_view)
        for _ in range(2):
            residuals = fit.residuals(a.values)
            typical = np.median(np.abs(residuals[a.values * in_view > _HEAD])) + _LEAST_DIFFERENCE
            fit = _Regression(columns, in_view / (1 + (residuals / (_OUTLIER * typical)) ** 2))
        return terms @ fit.coefficients(a.values), fit, typical

    def _on_axis(self, difference: Callable[..., np.ndarray], axis: int) -> sparse.csr_array:
        factors = [sparse.eye_array(size) for size in self.shape]
        matrix = difference(np.eye(self.shape[axis]), axis=0) / self.spacing[axis]
        factors[axis] = sparse.csr_array(matrix)
        return sparse.kron(sparse.kron(factors[0], factors[1], "csr"), factors[2], "csr")


def _field_step(
    by_field: sparse.csr_array,
    others: _Regression,
    difference: np.ndarray,
    roughness: sparse.csr_array,
    field: np.ndarray,
) -> np.ndarray:
    """Solves the normal equations, with what the other parameters explain projected out."""

    def gradient(difference: np.ndarray, field: np.ndarray) -> np.ndarray:
        return by_field.T @ (others.weights * others.residuals(difference)) + roughness @ field

    normal = LinearOperator(roughness.shape, lambda d: gradient(by_field @ d, d), dtype=float)
    jacobi = sparse.diags_array(1 / (by_field.power(2).T @ others.weights + roughness.diagonal()))
    return cg(normal, -gradient(difference, field), rtol=0.01, maxiter=_CG_ITERATIONS, M=jacobi)[0]


def _scaled(data: np.ndarray) -> np.ndarray:
    return (data / np.median(data[data > data.mean()])).astype(np.float32)


def _smoothed(image: Encoded, sigma: float) -> Encoded:
    data = ndimage.gaussian_filter(image.data, sigma / image.zooms, mode="nearest")
    return replace(image, data=data)


def _resized(field: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return ndimage.zoom(field, np.divide(shape, field.shape), order=1, mode="nearest")
