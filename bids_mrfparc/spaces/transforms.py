"""ITK transforms, as fMRIPrep and TemplateFlow write them.

A file named from-A_to-B resamples an image from A to B. So it maps *points* from B to A.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.text import open_input

# The memory that a step needs to hold a displacement field.
WARP_GB = 0.8

PointMap = Callable[[np.ndarray], np.ndarray]


def pull_back(paths: Sequence[Path]) -> PointMap:
    """Maps (n, 3) RAS points to their place in an image that `paths` would move, in that order."""
    steps = [step for path in reversed(paths) for step in _load(path)]

    def apply(points: np.ndarray) -> np.ndarray:
        for step in steps:
            points = step(points)
        return points

    return apply


def linear_matrix(paths: Sequence[Path]) -> np.ndarray:
    """The 4 × 4 matrix that takes an image's RAS points to where linear transforms move them."""
    origin, *ends = pull_back(paths)(np.vstack([np.zeros(3), np.eye(3)]))
    return np.linalg.inv(from_matvec(np.transpose(ends - origin), origin))


def check_transform(path: Path) -> None:
    """Refuse a file that cannot be a transform, without loading a displacement field."""
    _load(path, only_linear=True)


def _load(path: Path, only_linear: bool = False) -> list[PointMap]:
    from nitransforms import linear
    from nitransforms.io.itk import ITKCompositeH5, ITKLinearTransform

    open_input(path).close()
    try:
        if path.suffix != ".h5":
            return [_linear(linear.load(path, fmt="itk").matrix)]
        # ITK applies the last part of a composite first.
        return [
            _linear(part.to_ras())
            if isinstance(part, ITKLinearTransform)
            else partial(_displace, np.asanyarray(part.dataobj), np.linalg.inv(part.affine))
            for part in reversed(ITKCompositeH5.from_filename(path, only_linear=only_linear))
        ]
    except Exception as error:  # h5py and nitransforms raise many kinds on a damaged file.
        raise refusal(
            f"a transform is damaged, or is not an ITK transform ({error}).",
            "Copy the file again, or supply the lesion mask in MNI space.",
            file=path,
        ) from None


def _linear(matrix: np.ndarray) -> PointMap:
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        raise ValueError("it is not one invertible matrix")
    return partial(apply_affine, matrix)


def _displace(field: np.ndarray, to_voxels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolates linearly, as ITK does. nitransforms is cubic, and fails beyond the field."""
    from scipy.ndimage import map_coordinates

    position = apply_affine(to_voxels, points).T
    inside = ((position.T >= -0.5) & (np.array(field.shape[:3]) - 0.5 > position.T)).all(axis=1)
    shift = [
        map_coordinates(field[..., axis], position, order=1, mode="nearest") for axis in range(3)
    ]
    return points + np.nan_to_num(np.transpose(shift)) * inside[:, None]
